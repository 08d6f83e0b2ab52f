"""Bessel jumps."""

import math

import jax.numpy as jnp
from jax.nn import sigmoid, softplus
from jaxtyping import Array, ArrayLike, Float, Int, Num

from nlpmix_jax.distributions.arguments import check_range
from nlpmix_jax.distributions.jumps.law import HUGE_SIZE, JumpLaw
from nlpmix_jax.numerics.draws import log_gamma
from nlpmix_jax.numerics.noise import Noise
from nlpmix_jax.numerics.special import log_beta
from nlpmix_jax.numerics.unimodal import (
    Drop,
    as_floats,
    bisect,
    log_integral,
    sample_offset,
)

_LOG_TWO = math.log(2.0)


class Bessel(JumpLaw):
    """Jumps with density proportional to exp(-rate s) I_order(s) / s, for rate >= 1.

    They tend to Gamma(order) jumps as the rate grows, and have a heavy tail at rate 1.

    Poisson's integral for I makes this a mixture of Gamma(order, rate - 1 + 2 B) over B in (0, 1).
    The methods integrate or draw logit B, which unlike a series costs the same at any size.
    """

    def __init__(self, order: Float[ArrayLike, "*batch"], rate: Float[ArrayLike, "*batch"]) -> None:
        check_range("order", order, "positive", lambda value: value > 0)
        check_range("rate", rate, "at least 1", lambda value: value >= 1)
        self.order, self.rate = order, rate

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return jnp.broadcast_shapes(jnp.shape(self.order), jnp.shape(self.rate))

    def log_laplace(self, log_u: Float[Array, "..."]) -> Float[Array, "..."]:
        # order (arccosh(rate) - arccosh(rate + u)), arranged so that nothing cancels.
        log_gap = self._log_gap(log_u)
        log_roots = jnp.logaddexp(
            (log_gap + jnp.logaddexp(log_gap, _LOG_TWO)) / 2,
            (jnp.log(self.rate - 1.0) + jnp.log1p(self.rate)) / 2,
        )
        log_slope = softplus(jnp.logaddexp(log_u, jnp.log(2.0 * self.rate)) - log_roots)
        value = -softplus(log_u + log_slope - jnp.arccosh(self.rate)) * self.order
        return jnp.where(jnp.greater(self.order, 0), value, jnp.nan)

    def log_scaled_cumulant(
        self, size: Num[Array, "..."], log_u: Float[Array, "..."]
    ) -> Float[Array, "..."]:
        order, size, log_gap = as_floats(self.order, size, self._log_gap(log_u))
        mode, drop = _mixing(order, size, log_gap)
        log_extra = jnp.logaddexp(jnp.log(self.rate - 1.0), _LOG_TWO - softplus(-mode))
        return (
            jnp.log(order / math.pi)
            + order * (jnp.arccosh(self.rate) + _LOG_TWO - jnp.logaddexp(log_u, log_extra))
            - size * softplus(log_extra - log_u)
            - (order + 0.5) * (softplus(mode) + softplus(-mode))
            + log_beta(order, 0.5)
            - log_beta(order, size)
            + log_integral(drop, mode.shape)
        )

    def sample_log_tilted(
        self, noise: Noise, size: Int[Array, "..."], log_u: Float[Array, "..."]
    ) -> Float[Array, "..."]:
        order, size, log_gap = as_floats(self.order, size, self._log_gap(log_u))
        mode, drop = _mixing(order, size, log_gap)
        logit = mode + sample_offset(noise, drop, mode.shape)
        return log_gamma(noise, order + size) - jnp.logaddexp(log_gap, _LOG_TWO - softplus(-logit))

    def log_density(self, log_jump: Float[Array, "..."]) -> Float[Array, "..."]:
        return self.log_scaled_cumulant(jnp.asarray(HUGE_SIZE), math.log(HUGE_SIZE) - log_jump)

    def _log_gap(self, log_u: Array) -> Array:
        """log(rate - 1 + u). An exact zero becomes e^-80, which no draw can tell from it."""
        log_gap = jnp.logaddexp(jnp.log(self.rate - 1.0), log_u)
        return jnp.where(jnp.isneginf(log_gap), -80.0, log_gap)


def _mixing(order: Array, size: Array, log_gap: Array) -> tuple[Array, Drop]:
    """The mode of logit B, and how its log density changes at an offset from there.

    The density is proportional to (B (1 - B))^(order + 1/2) (gap + 2 B)^-(order + size).
    """
    power, shift = order + size, _LOG_TWO - log_gap

    def rising(logit: Array) -> Array:
        share = sigmoid(shift - softplus(-logit))
        return (order + 0.5) * -jnp.expm1(logit) > power * share

    low = -jnp.maximum(shift, 0.0) - jnp.log1p(power) - 3.0
    mode = bisect(rising, low, jnp.zeros_like(low), 28)
    point, share = sigmoid(mode), sigmoid(shift - softplus(-mode))
    rest = sigmoid(softplus(-mode) - shift)

    def drop(offset: Array) -> Array:
        change = offset - jnp.log1p(point * jnp.expm1(jnp.minimum(offset, 80.0)))
        # `rate` is the change in log(gap + 2 B). log1p is accurate near the mode, but cancels far
        # to its left, where the direct sum does not.
        step = share * jnp.expm1(change)
        rate = jnp.where(
            step > -0.5, jnp.log1p(jnp.maximum(step, -0.5)), jnp.log(rest + share * jnp.exp(change))
        )
        return (order + 0.5) * (2.0 * change - offset) - power * rate

    return mode, drop
