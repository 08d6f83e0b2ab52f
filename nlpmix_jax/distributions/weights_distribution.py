"""The prior of K and of K exchangeable weights, from which the induced priors are computed."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int, Num
from numpyro.distributions import Distribution, constraints
from numpyro.distributions.util import validate_sample

from nlpmix_jax.distributions.arguments import check_count
from nlpmix_jax.distributions.jumps import JumpLaw
from nlpmix_jax.distributions.padded_simplex import normalize_jumps, padded_simplex
from nlpmix_jax.distributions.shifted import is_count_distribution, masked_log_prob
from nlpmix_jax.numerics.contexts import usual_settings
from nlpmix_jax.numerics.deviance import exp_excess, gamma_remainder


class WeightsDistribution(Distribution):
    """K ~ `num_components`, then K exchangeable weights, padded with zeros.

    The prior on K is truncated at `max_components` and renormalised. With a fixed K the draw has
    length K and the support is the plain simplex, so NUTS and SVI can sample it.
    """

    pytree_data_fields: tuple[str, ...] = ("_count_prior",)
    pytree_aux_fields = ("max_components",)
    # Whether this is a Dirichlet process, whose K is infinite.
    is_process = False

    def __init__(
        self,
        num_components: int | Distribution,
        max_components: int,
        batch_shape: tuple[int, ...],
        validate_args: bool | None,
    ) -> None:
        check_count("max_components", max_components)
        if isinstance(num_components, Distribution):
            _check_count_prior(num_components, max_components)
            self._count_prior: Distribution | None = num_components
            self.max_components = int(max_components)
            batch_shape = jnp.broadcast_shapes(batch_shape, num_components.batch_shape)
        else:
            check_count("num_components", num_components, alternative=" or a NumPyro distribution")
            self._count_prior = None
            self.max_components = int(num_components)
        super().__init__(batch_shape, (self.max_components,), validate_args=validate_args)

    @property
    def num_components(self) -> int | float | Distribution:
        """The fixed K, which may be infinite, or its prior before truncation."""
        return self.max_components if self._count_prior is None else self._count_prior

    @constraints.dependent_property(is_discrete=False, event_dim=1)
    def support(self) -> constraints.Constraint:
        return constraints.simplex if self._count_prior is None else padded_simplex

    @property
    def has_rsample(self) -> bool:
        # No gradient passes through a draw of K.
        return self._count_prior is None

    @usual_settings()
    def num_components_log_pmf(self) -> Float[Array, "*batch max_components"]:
        """log P(K = 1), ..., log P(K = max_components), after truncation."""
        counts = jnp.arange(1, self.max_components + 1)
        if self._count_prior is None:
            table = jnp.where(counts == self.max_components, 0.0, -jnp.inf)
        else:
            column = counts.reshape((-1,) + (1,) * len(self._count_prior.batch_shape))
            raw = jnp.moveaxis(masked_log_prob(self._count_prior, column), 0, -1)
            table = jax.nn.log_softmax(raw, axis=-1)
        return jnp.broadcast_to(table, self.shape())

    @usual_settings()
    def sample(self, key: Array | None, sample_shape: tuple[int, ...] = ()) -> Float[Array, "..."]:
        assert key is not None
        count_key, jump_key = jax.random.split(key)
        shape = sample_shape + self.batch_shape
        count = 1 + jax.random.categorical(count_key, self.num_components_log_pmf(), shape=shape)
        return normalize_jumps(self._sample_log_jumps(jump_key, count), count)

    @usual_settings()
    @validate_sample
    def log_prob(self, value: Float[ArrayLike, "*batch max_components"]) -> Float[Array, "..."]:
        """log P(K) plus the density of the first K weights on their simplex."""
        value = jnp.asarray(value, jnp.result_type(float))
        if value.shape[-1:] != self.event_shape:
            raise ValueError(
                f"These weights have length {self.max_components}, with zeros after the first K; "
                f"got shape {value.shape}."
            )
        value = jnp.broadcast_to(value, jnp.broadcast_shapes(value.shape, self.shape()))
        count = jnp.sum(value > 0, axis=-1)
        if self._count_prior is None:
            # A weight that underflows to 0 must not pass for a smaller K.
            value = jnp.maximum(value, jnp.finfo(value.dtype).tiny)
            return self._log_density(value, jnp.full_like(count, self.max_components))
        table = jnp.broadcast_to(self.num_components_log_pmf(), value.shape)
        log_count = jnp.take_along_axis(table, count[..., None] - 1, axis=-1)[..., 0]
        return log_count + self._log_density(value, count)

    @property
    @usual_settings()
    def mean(self) -> Float[Array, "*batch max_components"]:
        shares = jnp.exp(self.num_components_log_pmf()) / jnp.arange(1, self.max_components + 1)
        return jnp.flip(jnp.cumsum(jnp.flip(shares, -1), -1), -1)

    def dirichlet_concentration(self, count: Num[ArrayLike, "..."]) -> Float[Array, "..."] | None:
        """FMG's gamma_K at K = `count`, or None if the weights given K are not Dirichlet."""
        raise NotImplementedError

    def jump_law(self) -> JumpLaw | None:
        """The distribution of the unnormalised weights, or None if it changes with K."""
        raise NotImplementedError

    def _sample_log_jumps(self, key: Array, count: Int[Array, "*shape"]) -> Array:
        concentration = self.dirichlet_concentration(count)
        assert concentration is not None
        shape = (*count.shape, self.max_components)
        return jax.random.loggamma(key, concentration[..., None], shape)

    def _log_density(
        self, value: Float[Array, "*shape slots"], count: Int[Array, "*shape"]
    ) -> Array:
        concentration = self.dirichlet_concentration(count)
        assert concentration is not None
        log_weights = jnp.log(jnp.where(value > 0, value, 1.0))
        # The Dirichlet density, with its terms of order gamma log gamma cancelled by hand.
        excess = jnp.where(value > 0, exp_excess(log_weights + jnp.log(count)[..., None]), 0.0)
        normalizer = gamma_remainder(count * concentration) - count * gamma_remainder(concentration)
        return normalizer - concentration * excess.sum(axis=-1) - log_weights.sum(axis=-1)


def _check_count_prior(prior: Distribution, max_components: int) -> None:
    name = type(prior).__name__
    if not is_count_distribution(prior):
        raise TypeError(
            f"num_components must be an int or a distribution on 1, 2, ...; {name} is not one."
        )
    lower = getattr(prior.support, "lower_bound", 0)
    if isinstance(lower, jax.core.Tracer):
        return
    if np.any(np.asarray(lower) > max_components):
        raise ValueError(
            f"The prior on num_components has no mass at or below max_components={max_components}. "
            "Raise max_components."
        )
    if np.all(np.asarray(lower) >= 1):
        return
    with jax.ensure_compile_time_eval():
        at_zero = masked_log_prob(prior, np.zeros((), int))
    if isinstance(at_zero, jax.core.Tracer) or np.any(np.asarray(at_zero) > -np.inf):
        raise ValueError(
            f"The prior on num_components ({name}) has mass at 0, but a mixture needs at least one "
            "component. Wrap it as Shifted(prior), the distribution of the count plus one."
        )
