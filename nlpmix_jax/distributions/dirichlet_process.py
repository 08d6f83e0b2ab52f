"""The Dirichlet process, as a prior on the weights."""

import math

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Num
from numpyro.distributions import constraints
from numpyro.distributions.util import validate_sample

from nlpmix_jax.distributions.arguments import check_count, check_range
from nlpmix_jax.distributions.padded_simplex import normalize_jumps
from nlpmix_jax.distributions.weights import MixingWeights
from nlpmix_jax.numerics.contexts import usual_settings


class DirichletProcess(MixingWeights):
    """Infinitely many components, whose clusters follow the Chinese restaurant process.

    The samplers give the exact posterior given at most `max_components` clusters. The queries of
    `nlpmix_jax.priors` ignore the cap. `sample` and `log_prob` break a stick into that many pieces.

    Args:
        concentration: FMG's alpha.
        max_components: the most clusters that a sampler allows, and the length of a draw.
    """

    arg_constraints = {"concentration": constraints.positive}  # noqa: RUF012
    pytree_data_fields = ("concentration",)
    is_process = True

    def __init__(
        self,
        concentration: Float[ArrayLike, "*batch"],
        max_components: int = 100,
        *,
        validate_args: bool | None = None,
    ) -> None:
        check_range("concentration", concentration, "positive", lambda value: value > 0)
        self.concentration, cap = concentration, check_count("max_components", max_components)
        super().__init__(cap, cap, jnp.shape(concentration), validate_args)

    @property
    def num_components(self) -> float:
        return math.inf

    @property
    def has_rsample(self) -> bool:
        return True

    def dirichlet_concentration(self, count: Num[ArrayLike, "..."]) -> Float[Array, "..."]:
        """What each of `count` components has if they share the concentration."""
        return jnp.divide(self.concentration, jnp.asarray(count, jnp.result_type(float)))

    def jump_law(self) -> None:
        return None

    @usual_settings()
    def sample(self, key: Array | None, sample_shape: tuple[int, ...] = ()) -> Float[Array, "..."]:
        assert key is not None
        cuts = (*sample_shape, *self.batch_shape, self.max_components - 1)
        log_remaining = -jax.random.exponential(key, cuts) / jnp.expand_dims(self.concentration, -1)
        zero = jnp.zeros((*cuts[:-1], 1))
        log_left = jnp.concatenate([zero, jnp.cumsum(log_remaining, axis=-1)], axis=-1)
        log_taken = jnp.concatenate([jnp.log(-jnp.expm1(log_remaining)), zero], axis=-1)
        return normalize_jumps(log_left + log_taken, jnp.full(cuts[:-1], self.max_components))

    @usual_settings()
    @validate_sample
    def log_prob(self, value: Float[ArrayLike, "*batch max_components"]) -> Float[Array, "..."]:
        """The generalised Dirichlet density of the pieces (Connor and Mosimann 1969)."""
        value = jnp.asarray(value, jnp.result_type(float))
        value = jnp.maximum(value, jnp.finfo(value.dtype).tiny)
        log_left = jnp.log(jnp.cumsum(value[..., ::-1], axis=-1))
        cuts = (self.max_components - 1) * jnp.log(self.concentration)
        return cuts + self.concentration * log_left[..., 0] - log_left.sum(axis=-1)

    @property
    def mean(self) -> Float[Array, "*batch max_components"]:
        alpha, slots = jnp.expand_dims(self.concentration, -1), jnp.arange(self.max_components)
        return (alpha / (1 + alpha)) ** slots / jnp.where(slots < slots[-1], 1 + alpha, 1.0)
