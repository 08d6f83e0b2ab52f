"""Special functions that keep their digits in float32."""

import math

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

# B_2j / (2j (2j - 1)), the coefficients of Stirling's series.
_STIRLING = (1 / 12, -1 / 360, 1 / 1260, -1 / 1680, 1 / 1188, -691 / 360360, 1 / 156)


@jax.jit
def log_beta(first: Float[ArrayLike, "..."], second: Float[ArrayLike, "..."]) -> Float[Array, "..."]:
    """log B(first, second), with an error relative to the result, not to log Gamma of the sum.

    Use it for ratios of Gamma functions, which a difference of `gammaln` ruins at large n.
    """
    dtype = jnp.result_type(float)
    shift, terms = (4, 3) if dtype == jnp.float32 else (10, 7)
    low = jnp.minimum(first, second).astype(dtype)
    high = jnp.maximum(first, second).astype(dtype)

    def correction(value: Array) -> Array:
        inverse = 1.0 / value
        series = jnp.zeros_like(value)
        for coefficient in reversed(_STIRLING[:terms]):
            series = series * inverse**2 + coefficient
        return series * inverse

    # Move both arguments up to where Stirling's series is exact, then divide the steps out.
    rising = low * (high / (high + low))
    for step in range(1, shift):
        rising = rising * (low + step) * ((high + step) / (high + low + step))
    total = high + low + shift
    return (
        (low + shift - 0.5) * jnp.log((low + shift) / total)
        - (high + shift - 0.5) * jnp.log1p(low / (high + shift))
        + (shift - 0.5) * jnp.log(total)
        + (0.5 * math.log(2.0 * math.pi) - shift)
        + correction(low + shift)
        + correction(high + shift)
        - correction(total)
        - jnp.log(rising)
    )


def log_one_minus_exp(value: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """log(1 - exp(value)) for value <= 0."""
    return jnp.where(value > -0.7, jnp.log(-jnp.expm1(value)), jnp.log1p(-jnp.exp(value)))
