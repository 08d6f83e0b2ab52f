"""The small parts of log densities whose large parts cancel, for float32 at large counts."""

import math

import jax.numpy as jnp
from jax.scipy.special import gammaln
from jaxtyping import Array, ArrayLike, Float


def gamma_remainder(value: Float[ArrayLike, "*shape"]) -> Float[Array, "*shape"]:
    """log Gamma(x) - (x log x - x), which grows only like log x.

    It is the log of the area under a log-Gamma density over its height.
    """
    value = jnp.asarray(value, jnp.result_type(float))
    switch = 4.0 if value.dtype == jnp.float32 else 40.0
    small, large = jnp.minimum(value, switch), jnp.where(value < switch, switch, value)
    square = 1.0 / large**2
    series = (1 / 12 - square * (1 / 360 - square * (1 / 1260 - square / 1680))) / large
    return jnp.where(
        value < switch,
        gammaln(small) - small * (jnp.log(small) - 1.0),
        0.5 * jnp.log(2.0 * math.pi / large) + series,
    )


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
