"""Inverse Gaussian jumps."""

import math

import jax.numpy as jnp
from jax.nn import sigmoid, softplus
from jaxtyping import Array, ArrayLike, Float, Int, Num

from nlpmix_jax.distributions.arguments import check_range
from nlpmix_jax.distributions.jumps.law import JumpLaw
from nlpmix_jax.numerics.deviance import exp_excess, gamma_remainder
from nlpmix_jax.numerics.noise import Noise
from nlpmix_jax.numerics.unimodal import Drop, as_floats, log_integral, sample_offset


class InverseGaussian(JumpLaw):
    """Inverse Gaussian jumps, of variance mean^3 / shape.

    The weights depend only on shape / mean: the larger it is, the more even they are.
    """

    def __init__(self, mean: Float[ArrayLike, "*batch"], shape: Float[ArrayLike, "*batch"]) -> None:
        check_range("mean", mean, "positive", lambda value: value > 0)
        check_range("shape", shape, "positive", lambda value: value > 0)
        self.mean, self.shape = mean, shape

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return jnp.broadcast_shapes(jnp.shape(self.mean), jnp.shape(self.shape))

    def log_laplace(self, log_u: Float[Array, "..."]) -> Float[Array, "..."]:
        return -jnp.divide(self.shape, self.mean) * jnp.expm1(
            softplus(log_u - self._log_rate()) / 2
        )

    def log_scaled_cumulant(
        self, size: Num[Array, "..."], log_u: Float[Array, "..."]
    ) -> Float[Array, "..."]:
        # The Bessel function K as an integral, with every term of order n log n cancelled by hand.
        size, relative = as_floats(size, log_u - self._log_rate())
        middle, gap, drop = self._tilt(size, log_u)
        peak = (
            size * (jnp.log1p((jnp.exp(middle - gap) - 0.5) / size) - softplus(-relative))
            + (2.0 * size - 1.0) * sigmoid(-gap)
            + (1.0 + middle - gap - math.log(math.pi)) / 2
            - gamma_remainder(size)
        )
        single = log_u + jnp.log(self.mean) - softplus(relative) / 2
        several = peak + log_integral(drop, size.shape)
        return self.log_laplace(log_u) + jnp.where(size == 1, single, several)

    def sample_log_tilted(
        self, noise: Noise, size: Int[Array, "..."], log_u: Float[Array, "..."]
    ) -> Float[Array, "..."]:
        middle, gap, drop = self._tilt(size, log_u)
        mode = middle + gap - jnp.logaddexp(log_u, self._log_rate())
        return mode + sample_offset(noise, drop, mode.shape)

    def log_density(self, log_jump: Float[Array, "..."]) -> Float[Array, "..."]:
        offset = jnp.clip(log_jump - jnp.log(self.mean), -60.0, 60.0)
        exponent = 2.0 * jnp.divide(self.shape, self.mean) * jnp.sinh(offset / 2) ** 2
        return (jnp.log(self.shape / (2.0 * math.pi)) - log_jump) / 2 - exponent

    def _log_rate(self) -> Array:
        return jnp.log(self.shape / 2) - 2.0 * jnp.log(self.mean)

    def _tilt(self, size: Array, log_u: Array) -> tuple[Array, Array, Drop]:
        """At the mode of log S, the terms in s and 1 / s of its exponent are e^(middle +- gap)."""
        middle = (jnp.logaddexp(log_u, self._log_rate()) + jnp.log(self.shape / 2)) / 2
        gap = jnp.arcsinh((size - 0.5) / 2 * jnp.exp(-middle))
        upper, lower = jnp.exp(middle + gap), jnp.exp(middle - gap)
        return middle, gap, lambda offset: -upper * exp_excess(offset) - lower * exp_excess(-offset)
