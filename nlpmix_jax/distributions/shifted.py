"""A count distribution moved up by one."""

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Int
from numpyro.distributions import Distribution, constraints
from numpyro.distributions.util import validate_sample

from nlpmix_jax.numerics.contexts import usual_settings


def masked_log_prob(
    distribution: Distribution, value: Int[ArrayLike, "..."]
) -> Float[Array, "..."]:
    """`log_prob`, but -inf outside the support, where NumPyro warns or extrapolates."""
    support = distribution.support
    assert support is not None
    inside = support(value)
    safe = jnp.where(inside, value, support.feasible_like(jnp.asarray(value)))
    return jnp.where(inside, distribution.log_prob(safe.astype(jnp.result_type(value))), -jnp.inf)


def is_count_distribution(value: object) -> bool:
    """Whether `value` is a NumPyro distribution of single integers."""
    return (
        isinstance(value, Distribution)
        and value.event_shape == ()
        and value.support is not None
        and value.support.is_discrete
    )


class Shifted(Distribution):
    """X + 1, which turns a prior on 0, 1, ... into one on the number of components.

    Args:
        base_dist: the distribution of X, such as `dist.Poisson(4.0)`.
    """

    pytree_data_fields = ("base_dist",)

    def __init__(self, base_dist: Distribution, *, validate_args: bool | None = None) -> None:
        if not is_count_distribution(base_dist):
            raise TypeError(
                "Shifted needs a NumPyro distribution on the integers, such as dist.Poisson(4.0); "
                f"got {type(base_dist).__name__}."
            )
        self.base_dist = base_dist
        super().__init__(base_dist.batch_shape, validate_args=validate_args)

    @constraints.dependent_property(is_discrete=True, event_dim=0)
    def support(self) -> constraints.Constraint:
        base = self.base_dist.support
        if base is constraints.boolean:
            return constraints.integer_interval(1, 2)
        lower = getattr(base, "lower_bound", 0) + 1
        upper = getattr(base, "upper_bound", None)
        if upper is None:
            return constraints.integer_greater_than(lower)
        return constraints.integer_interval(lower, upper + 1)

    @property
    def has_rsample(self) -> bool:
        return False

    @usual_settings()
    def sample(self, key: Array | None, sample_shape: tuple[int, ...] = ()) -> Int[Array, "..."]:
        return jnp.asarray(self.base_dist.sample(key, sample_shape)) + 1

    @usual_settings()
    @validate_sample
    def log_prob(self, value: Int[ArrayLike, "..."]) -> Float[Array, "..."]:
        return masked_log_prob(self.base_dist, value - 1)

    @property
    def mean(self) -> Float[Array, "*batch"]:
        return self.base_dist.mean + 1

    @property
    def variance(self) -> Float[Array, "*batch"]:
        return self.base_dist.variance
