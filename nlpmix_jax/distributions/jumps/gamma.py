"""Gamma jumps, which give Dirichlet weights (AD Example 4.3)."""

import jax.numpy as jnp
from jax.nn import softplus
from jaxtyping import Array, ArrayLike, Float, Int, Num

from nlpmix_jax.distributions.jumps.law import JumpLaw
from nlpmix_jax.numerics.deviance import exp_excess, gamma_remainder
from nlpmix_jax.numerics.draws import log_gamma
from nlpmix_jax.numerics.noise import Noise
from nlpmix_jax.numerics.special import log_beta
from nlpmix_jax.numerics.unimodal import as_floats


class GammaJumps(JumpLaw):
    """S ~ Gamma(concentration, rate)."""

    def __init__(
        self, concentration: Float[ArrayLike, "*batch"], rate: Float[ArrayLike, "*batch"]
    ) -> None:
        self.concentration, self.rate = concentration, rate

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return jnp.broadcast_shapes(jnp.shape(self.concentration), jnp.shape(self.rate))

    def log_laplace(self, log_u: Float[Array, "..."]) -> Float[Array, "..."]:
        return -softplus(log_u - jnp.log(self.rate)) * self.concentration

    def log_scaled_cumulant(
        self, size: Num[Array, "..."], log_u: Float[Array, "..."]
    ) -> Float[Array, "..."]:
        tilt = size * softplus(jnp.log(self.rate) - log_u)
        return self.log_laplace(log_u) - tilt - log_beta(self.concentration, size)

    def sample_log_tilted(
        self, noise: Noise, size: Int[Array, "..."], log_u: Float[Array, "..."]
    ) -> Float[Array, "..."]:
        log_rate = jnp.logaddexp(jnp.log(self.rate), log_u)
        return log_gamma(noise, self.concentration + size + jnp.zeros_like(log_rate)) - log_rate

    def log_density(self, log_jump: Float[Array, "..."]) -> Float[Array, "..."]:
        shape, offset = as_floats(self.concentration, log_jump + jnp.log(self.rate))
        offset = jnp.minimum(offset - jnp.log(shape), 60.0)
        return -shape * exp_excess(offset) - gamma_remainder(shape)
