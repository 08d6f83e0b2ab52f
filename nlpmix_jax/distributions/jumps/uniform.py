"""Uniform jumps."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int, Num

from nlpmix_jax.distributions.jumps.law import JumpLaw
from nlpmix_jax.numerics.deviance import exp_excess, gamma_remainder
from nlpmix_jax.numerics.noise import Noise
from nlpmix_jax.numerics.unimodal import as_floats, by_precision, leading, sample_offset


class UniformJumps(JumpLaw):
    """S ~ Uniform(0, high)."""

    def __init__(self, high: Float[ArrayLike, "*batch"]) -> None:
        self.high = high

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return jnp.shape(self.high)

    def log_laplace(self, log_u: Float[Array, "..."]) -> Float[Array, "..."]:
        log_rate = jnp.maximum(log_u + jnp.log(self.high), -40.0)
        rate = jnp.exp(jnp.minimum(log_rate, 4.0))
        return jnp.log(-jnp.expm1(-rate) / rate) - jnp.maximum(log_rate - 4.0, 0.0)

    def log_scaled_cumulant(
        self, size: Num[Array, "..."], log_u: Float[Array, "..."]
    ) -> Float[Array, "..."]:
        # An incomplete Gamma function, by Gauss-Legendre over the bulk of s^n exp(-u s).
        size, log_rate = as_floats(size, log_u + jnp.log(self.high))
        excess = log_rate - jnp.log(size)
        below, above = jnp.minimum(excess, 0.0), jnp.maximum(excess, 0.0)
        slope = -size * jnp.expm1(below)
        depth = by_precision(17.0, 34.0)
        spread = jnp.sqrt(2.0 * depth / size)
        left = jnp.minimum(jnp.minimum(spread, 1.0), depth / jnp.maximum(slope, 1.0))
        right = jnp.minimum(jnp.expm1(jnp.minimum(above, 10.0)), spread + depth / size)
        nodes, weights = np.polynomial.legendre.leggauss(int(by_precision(24, 48)))
        offset = leading((nodes + 1.0) / 2, size.ndim) * (left + right) - left
        drop = slope * offset - size * exp_excess(jnp.log1p(offset))
        area = (left + right) * (leading(weights / 2, size.ndim) * jnp.exp(drop)).sum(axis=0)
        return jnp.log(area) - size * exp_excess(below) - gamma_remainder(size) - above

    def sample_log_tilted(
        self, noise: Noise, size: Int[Array, "..."], log_u: Float[Array, "..."]
    ) -> Float[Array, "..."]:
        shape, log_rate = as_floats(size + 1, log_u + jnp.log(self.high))
        excess = log_rate - jnp.log(shape)
        below, above = jnp.minimum(excess, 0.0), jnp.maximum(excess, 0.0)

        def drop(offset: Array) -> Array:
            inside = -shape * (jnp.expm1(below) * offset + jnp.exp(below) * exp_excess(offset))
            return jnp.where(offset <= above, inside, -jnp.inf)

        return jnp.log(self.high) - above + sample_offset(noise, drop, shape.shape)

    def log_weights_density(
        self, weights: Float[Array, "*shape slots"], count: Int[Array, "*shape"]
    ) -> Float[Array, "*shape"]:
        return -jnp.log(count) - count * jnp.log(weights.max(axis=-1))
