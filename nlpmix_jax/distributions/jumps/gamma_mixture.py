"""Jumps from a finite mixture of Gammas."""

import jax.numpy as jnp
from jax.nn import logsumexp
from jaxtyping import Array, ArrayLike, Float, Int, Num

from nlpmix_jax.distributions.jumps.gamma import GammaJumps
from nlpmix_jax.distributions.jumps.law import JumpLaw
from nlpmix_jax.numerics.draws import categorical
from nlpmix_jax.numerics.noise import Noise


class GammaMixtureJumps(JumpLaw):
    """S ~ the mixture of `terms`, along their last axis, with weights exp(`log_weights`)."""

    def __init__(self, log_weights: Float[Array, "*batch terms"], terms: GammaJumps) -> None:
        self.log_weights, self.terms = log_weights, terms

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return jnp.broadcast_shapes(self.log_weights.shape, self.terms.batch_shape)[:-1]

    def log_laplace(self, log_u: Float[Array, "..."]) -> Float[Array, "..."]:
        return logsumexp(self.log_weights + self.terms.log_laplace(_per_term(log_u)), axis=-1)

    def log_scaled_cumulant(
        self, size: Num[Array, "..."], log_u: Float[Array, "..."]
    ) -> Float[Array, "..."]:
        terms = self.terms.log_scaled_cumulant(_per_term(size), _per_term(log_u))
        return logsumexp(self.log_weights + terms, axis=-1)

    def sample_log_tilted(
        self, noise: Noise, size: Int[Array, "..."], log_u: Float[Array, "..."]
    ) -> Float[Array, "..."]:
        size, log_u = _per_term(size), _per_term(log_u)
        filled = self.terms.log_scaled_cumulant(jnp.maximum(size, 1), log_u)
        logits = self.log_weights + jnp.where(size > 0, filled, self.terms.log_laplace(log_u))
        term, usable = categorical(noise, logits)

        def chosen(values: ArrayLike) -> Array:
            values = jnp.broadcast_to(values, logits.shape)
            return jnp.take_along_axis(values, term[..., None], axis=-1)[..., 0]

        own = GammaJumps(chosen(self.terms.concentration), chosen(self.terms.rate))
        return jnp.where(usable, own.sample_log_tilted(noise, size[..., 0], log_u[..., 0]), jnp.nan)

    def log_density(self, log_jump: Float[Array, "..."]) -> Float[Array, "..."]:
        return logsumexp(self.log_weights + self.terms.log_density(_per_term(log_jump)), axis=-1)


def _per_term(value: Array) -> Array:
    return jnp.asarray(value)[..., None]
