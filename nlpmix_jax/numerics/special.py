"""Special functions that keep their digits in float32."""

import math

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Num

from nlpmix_jax.numerics.batching import compute_once, sum_short
from nlpmix_jax.numerics.deviance import gamma_remainder
from nlpmix_jax.numerics.linalg import log_diagonal_sum, whitener

# B_2j / (2j (2j - 1)), the coefficients of Stirling's series.
_STIRLING = (1 / 12, -1 / 360, 1 / 1260, -1 / 1680, 1 / 1188, -691 / 360360, 1 / 156)


@jax.jit
def log_beta(first: Num[ArrayLike, "..."], second: Num[ArrayLike, "..."]) -> Float[Array, "..."]:
    """log B(first, second), with an error relative to the result, not to log Gamma of the sum.

    Use it for ratios of Gamma functions, which a difference of `gammaln` ruins at large n.
    """
    return compute_once(_log_beta, first, second)


def _log_beta(first: Num[Array, "..."], second: Num[Array, "..."]) -> Float[Array, "..."]:
    dtype = jnp.result_type(float)
    shift, terms = (4, 3) if dtype == jnp.float32 else (10, 7)
    low = jnp.minimum(first, second).astype(dtype)
    high = jnp.maximum(first, second).astype(dtype)

    def correction(value: Array) -> Array:
        # Over one denominator, since each reused quotient would become a kernel of its own.
        square, series = jnp.minimum(value, 1e6) ** 2, jnp.zeros_like(value)
        for coefficient in _STIRLING[:terms]:
            series = series * square + coefficient
        return series / square ** (terms - 1) / value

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


def log_wishart_integral(
    df: Float[Array, "*batch"], scale: Float[Array, "*batch p p"]
) -> Float[Array, "*batch"]:
    """log of the integral of |S|^(-(df + p + 1) / 2) exp(-tr(scale inv(S)) / 2) over S.

    The terms of order df log df are cancelled by hand.
    """
    size = scale.shape[-1]
    half = df[..., None] / 2
    lag = jnp.arange(size) / 2
    shapes = half - lag
    gammas = gamma_remainder(shapes) + shapes * (jnp.log1p(-lag / half) - 1) - lag * jnp.log(half)
    # XLA vectorises the steps of `whitener`, and not those of `cholesky`.
    log_determinant = -2 * log_diagonal_sum(whitener(scale / df[..., None, None]))
    return (
        sum_short(gammas, -1) - df / 2 * log_determinant + size * (size - 1) / 4 * math.log(math.pi)
    )
