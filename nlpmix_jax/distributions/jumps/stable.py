"""Positive stable jumps (AD Examples 4.2 and 4.4)."""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.nn import softplus
from jaxtyping import Array, ArrayLike, Float, Int, Num

from nlpmix_jax.distributions.arguments import check_range
from nlpmix_jax.distributions.jumps.law import HUGE_SIZE, JumpLaw
from nlpmix_jax.distributions.jumps.stable_draws import sample_log_stable, sample_log_tilted_stable
from nlpmix_jax.numerics.noise import Noise
from nlpmix_jax.numerics.unimodal import as_floats, bisect, by_precision, leading

# The contour leans this far from the vertical: enough to damp the oscillation of z^-n, and too
# little to undo the decay away from the saddle point.
_LEAN = math.tan(math.pi / 8)
_MARGIN = 1e-3


class PositiveStable(JumpLaw):
    """Jumps with Laplace transform exp(-u^index), for an index from 0.001 to 0.999.

    A small index gives one dominant weight, and an index near 1 gives nearly equal weights.
    """

    def __init__(self, index: Float[ArrayLike, "*batch"]) -> None:
        check_range("index", index, f"from {_MARGIN} to {1 - _MARGIN}", _within_limits)
        self.index = index

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return jnp.shape(self.index)

    def log_laplace(self, log_u: Float[Array, "..."]) -> Float[Array, "..."]:
        return -jnp.exp(self._index() * log_u)

    def log_scaled_cumulant(
        self, size: Num[Array, "..."], log_u: Float[Array, "..."]
    ) -> Float[Array, "..."]:
        index, size, log_u = as_floats(self._index(), size, log_u)
        single = jnp.log(index) + index * log_u - jnp.exp(index * log_u)
        several = _log_coefficient(index, jnp.maximum(size - 1.0, 1.0), index * log_u)
        return jnp.where(size == 1, single, several)

    def sample_log_tilted(
        self, noise: Noise, size: Int[Array, "..."], log_u: Float[Array, "..."]
    ) -> Float[Array, "..."]:
        return sample_log_tilted_stable(noise, *as_floats(self._index(), size, log_u))

    def sample_log(self, noise: Noise, shape: tuple[int, ...]) -> Float[Array, "..."]:
        return sample_log_stable(noise, jnp.broadcast_to(self._index(), shape))

    def log_density(self, log_jump: Float[Array, "..."]) -> Float[Array, "..."]:
        return self.log_scaled_cumulant(jnp.asarray(HUGE_SIZE), math.log(HUGE_SIZE) - log_jump)

    def _index(self) -> Array:
        return jnp.where(_within_limits(self.index), self.index, jnp.nan)


def _within_limits(index: Any) -> Any:
    return abs(index - 0.5) <= 0.5 - _MARGIN + 1e-7


def _log_coefficient(index: Array, power: Array, log_rate: Array) -> Array:
    """The log coefficient of z^power in the derivative of exp(-rate (1 - z)^index).

    At rate = u^index and power = n - 1 this is the scaled cumulant. Cauchy's integral, along a
    hyperbola in log z through the saddle point, replaces AD's table of n^2 factorial coefficients.
    """
    log_rest, log_pull = jnp.log1p(-index), jnp.log(index) + log_rate

    def before(logit: Array) -> Array:
        return jnp.logaddexp(log_rest, log_pull - index * softplus(-logit)) - logit > jnp.log(power)

    # The saddle point, as logit(1 - z).
    high = jnp.logaddexp(log_rest, log_pull) - jnp.log(power)
    logit = bisect(before, log_rest - jnp.log(power), high, 32)
    odds, log_gap = jnp.exp(-logit), -softplus(-logit)
    # `peak` is the log of the integrand at the saddle point; `area` below integrates the rest.
    tilt = jnp.exp(log_rate + index * log_gap)
    peak = log_pull + (index - 1.0) * log_gap - tilt + power * softplus(logit)

    depth, nodes = by_precision(17.0, 30.0), int(by_precision(48, 128))
    # Beyond this tilt, the area's share of the result is lost to rounding.
    steepest = by_precision(1e7, 1e14)
    tilt = jnp.minimum(tilt, steepest)
    # Nodes are evenly spaced in arcsinh(t / width): dense across the peak, and out to the `reach`
    # at which the integrand has fallen by exp(-depth).
    decay = (1.0 - index) * odds * (1.0 + index * tilt)
    width = jnp.minimum(2.0 * lax.rsqrt(power + odds * decay), 1.5 * softplus(logit))
    slowest = depth / (_LEAN * (power + 1.0 - index)) + 1.3 * jnp.sqrt(2.0 * depth / power)
    reach = 6.0 * width + jnp.minimum(depth / (_LEAN * decay), slowest)
    width, step = lax.stop_gradient((width, jnp.arcsinh(reach / width) / nodes))

    half = jnp.sinh(leading(np.arange(nodes) + 0.5, index.ndim) * step / 2)
    cosh, sinh = 1.0 + 2.0 * half**2, 2.0 * half * jnp.sqrt(1.0 + half**2)
    # The angle levels off at pi, so the contour wraps round the origin and closes.
    turn = jnp.tanh(width * sinh / math.pi)
    path = lax.complex(2.0 * _LEAN * width * half**2, math.pi * turn)
    velocity = lax.complex(_LEAN * sinh, (1.0 - turn**2) * cosh)
    change = jnp.log1p(-odds * jnp.expm1(path))
    exponent = (index - 1.0) * change - tilt * jnp.expm1(index * change)
    area = (jnp.exp(exponent - power * path) * velocity).imag.sum(axis=0) * width * step / math.pi
    return peak + jnp.log(jnp.where(tilt < steepest, area, 1.0))
