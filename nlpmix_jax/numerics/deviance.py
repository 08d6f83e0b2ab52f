"""The small parts of log densities whose large parts cancel, for float32 at large counts."""

import math

import jax
import jax.numpy as jnp
from jax.scipy.special import gammaln
from jaxtyping import Array, ArrayLike, Float


@jax.jit
def gamma_remainder(value: Float[ArrayLike, "*shape"]) -> Float[Array, "*shape"]:
    """log Gamma(x) - (x log x - x), which grows only like log x.

    It is the log of the area under a log-Gamma density over its height.
    """
    value = jnp.asarray(value, jnp.result_type(float))
    if value.dtype == jnp.float64:
        small, large = jnp.minimum(value, 40.0), jnp.where(value < 40.0, 40.0, value)
        direct = gammaln(small) - small * (jnp.log(small) - 1.0)
        return jnp.where(value < 40.0, direct, _stirling(large))
    # Four steps up, the series has float32's digits, in a fifth of the operations of `gammaln`.
    is_small = value < 4.0
    small, large = jnp.where(is_small, value, 1.0), jnp.where(is_small, value + 4.0, value)
    top = small + 4.0
    steps = (small + 1.0) * (small + 2.0) * (small + 3.0) / top**4
    back = small * jnp.log(top) - (small + 1.0) * jnp.log(small) - jnp.log(steps) - 4.0
    return _stirling(large) + jnp.where(is_small, back, 0.0)


def log_gamma_function(value: Float[ArrayLike, "*shape"]) -> Float[Array, "*shape"]:
    """`gammaln`, in fewer operations to compile."""
    return gamma_remainder(value) + value * (jnp.log(value) - 1.0)


def _stirling(value: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    square = 1.0 / value**2
    series = (1 / 12 - square * (1 / 360 - square * (1 / 1260 - square / 1680))) / value
    return 0.5 * jnp.log(2.0 * math.pi / value) + series


def deviance(count: Float[Array, "..."], mean: Float[Array, "..."]) -> Float[Array, "..."]:
    """count log(count / mean) - count + mean: how far a Poisson log density is below its peak."""
    divisor = jnp.where(count > 0, count, 1.0)
    gap = (mean - count) / divisor
    near = jnp.abs(gap) < 0.5
    far = jnp.log(jnp.maximum(mean, jnp.finfo(gap.dtype).tiny)) - jnp.log(divisor)
    return mean - count - count * jnp.where(near, jnp.log1p(jnp.where(near, gap, 0.0)), far)


def exp_excess(value: Array) -> Array:
    """exp(value) - 1 - value, with its digits kept near 0."""
    near = abs(value) < 0.03
    small = jnp.where(near, value, 0.0)
    series = 1.0 + small / 3 * (1.0 + small / 4 * (1.0 + small / 5 * (1.0 + small / 6)))
    return jnp.where(near, 0.5 * small**2 * series, jnp.expm1(value) - value)
