"""A mixture of any NumPyro distribution, whose weights may be padded with zeros."""

import contextlib
import warnings
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float
from numpyro.distributions import Distribution, constraints
from numpyro.distributions.util import validate_sample

from nlpmix_jax.distributions.wrappers import is_masked, mask_of
from nlpmix_jax.numerics.contexts import usual_settings


class _AnyComponent(constraints.Constraint):
    """The union of the components' supports."""

    def __init__(self, base: constraints.Constraint, event_dim: int) -> None:
        self.base, self._dimensions = base, event_dim

    @property
    def is_discrete(self) -> bool:
        return self.base.is_discrete

    @property
    def event_dim(self) -> int:
        return self._dimensions

    def __call__(self, value: ArrayLike) -> Bool[Array, "*batch"]:
        return jnp.any(self.base(jnp.expand_dims(value, -1 - self.event_dim)), axis=-1)

    def feasible_like(self, prototype: ArrayLike) -> Array:
        """A value in the first component's support, which NumPyro puts in a masked one's place."""
        axis = -1 - self.event_dim
        return jnp.take(_feasible(self.base, jnp.expand_dims(prototype, axis)), 0, axis)

    def tree_flatten(self) -> tuple[tuple[Any, ...], tuple[Any, ...]]:
        return (self.base,), (("base",), {"_dimensions": self._dimensions})


class ComponentMixture(Distribution):
    """Pick a component with probabilities `weights`, then draw from it.

    Unlike `MixtureSameFamily`, it takes components whose support depends on their parameters, such
    as `Binomial` and `Categorical`. A component of weight 0 is ignored, whatever it holds.

    Args:
        weights: probabilities along the last axis.
        components: a distribution whose last batch axis is the component.
    """

    arg_constraints = {"weights": constraints.simplex}  # noqa: RUF012
    pytree_data_fields = ("weights", "components")

    def __init__(
        self,
        weights: Float[ArrayLike, "*batch slots"],
        components: Distribution,
        *,
        validate_args: bool | None = None,
    ) -> None:
        if isinstance(weights, Distribution):
            raise TypeError(
                "weights must be an array of probabilities, such as the value of a sample site; "
                f"got the distribution {type(weights).__name__}."
            )
        if not isinstance(components, Distribution):
            raise TypeError(
                "components must be one NumPyro distribution, with the component as its last "
                f"batch axis; got {type(components).__name__}."
            )
        self.weights, self.components = jnp.asarray(weights), components
        if self.weights.ndim == 0 or components.batch_shape[-1:] != self.weights.shape[-1:]:
            raise ValueError(
                f"The weights have shape {self.weights.shape} and the components batch shape "
                f"{components.batch_shape}; both must end in the number of components. Use "
                "to_event for the axes of one observation."
            )
        batch_shape = jnp.broadcast_shapes(self.weights.shape, components.batch_shape)[:-1]
        super().__init__(batch_shape, components.event_shape, validate_args=validate_args)

    @constraints.dependent_property
    def support(self) -> constraints.Constraint:
        base = self.components.support
        assert base is not None
        return _AnyComponent(base, self.event_dim) if _has_bounds(base) else base

    @usual_settings()
    def sample(self, key: Array | None, sample_shape: tuple[int, ...] = ()) -> Array:
        assert key is not None
        label_key, value_key = jax.random.split(key)
        shape = sample_shape + self.batch_shape
        labels = jax.random.categorical(label_key, jnp.log(self.weights), shape=shape)
        values = self.components.expand(shape + self.weights.shape[-1:]).sample(value_key)
        labels = labels.reshape(shape + (1,) * (1 + self.event_dim))
        return jnp.take_along_axis(jnp.asarray(values), labels, len(shape)).squeeze(len(shape))

    @usual_settings()
    def log_prob(self, value: ArrayLike) -> Float[Array, "*batch"]:
        # A cell that the components mask may hold anything, so it is not validated.
        return self._log_prob(value) if is_masked(self.components) else self._validated(value)

    def _log_prob(self, value: ArrayLike) -> Float[Array, "*batch"]:
        return mix(self.weights, component_log_probs(self.components, value))

    _validated = validate_sample(_log_prob)

    @property
    def mean(self) -> Array:
        return self._average(self.components.mean)

    @property
    def variance(self) -> Array:
        gaps = self.components.mean - jnp.expand_dims(self.mean, -1 - self.event_dim)
        return self._average(self.components.variance + gaps**2)

    def cdf(self, value: ArrayLike) -> Array:
        return self._average(self.components.cdf(jnp.expand_dims(value, -1 - self.event_dim)))

    def _average(self, values: ArrayLike) -> Array:
        weights = self.weights.reshape(self.weights.shape + (1,) * self.event_dim)
        return jnp.sum(weights * jnp.where(weights > 0, values, 0), axis=-1 - self.event_dim)


def component_log_probs(components: Distribution, value: ArrayLike) -> Float[Array, "*batch slots"]:
    """The log density of `value` under each component, and -inf outside that one's support."""
    value, support = jnp.expand_dims(value, -1 - components.event_dim), components.support
    assert support is not None
    if not _has_bounds(support):
        return jnp.asarray(components.log_prob(value))
    inside = support(value)
    # Outside a support the density's gradient may be NaN, which a later `where` would let through.
    with contextlib.suppress(NotImplementedError):
        feasible = _feasible(support, value)
        if is_masked(components):
            shape = jnp.broadcast_shapes(feasible.shape, components.shape())
            inside = support(value := jnp.where(mask_of(components, shape), value, feasible))
        value = jnp.where(jnp.expand_dims(inside, range(-support.event_dim, 0)), value, feasible)
    with warnings.catch_warnings():
        # A value need only lie in the support of one component.
        warnings.filterwarnings("ignore", "Out-of-support values")
        return jnp.where(inside, components.log_prob(value), -jnp.inf)


def _feasible(support: constraints.Constraint, value: Array) -> Array:
    """A point in each component's support, broadcast with `value`."""
    shape = jnp.shape(support(value)) + value.shape[value.ndim - support.event_dim :]
    feasible = jnp.asarray(support.feasible_like(jnp.broadcast_to(value, shape)))
    return jax.lax.stop_gradient(feasible.astype(value.dtype) if support.is_discrete else feasible)


def mix(
    weights: Float[Array, "*#batch slots"], log_probs: Float[Array, "*#batch slots"]
) -> Float[Array, "*#batch"]:
    """The log of the weighted sum of densities, over the positive weights."""
    absent = weights == 0
    terms = jnp.log(jnp.where(absent, 1.0, weights)) + log_probs
    return jax.nn.logsumexp(jnp.where(absent | jnp.isneginf(terms), -jnp.inf, terms), axis=-1)


def _has_bounds(support: constraints.Constraint) -> bool:
    while hasattr(support, "base_constraint"):
        support = support.base_constraint
    return not isinstance(support, constraints.ParameterFreeConstraint)
