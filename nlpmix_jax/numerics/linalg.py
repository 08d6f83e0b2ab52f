"""Algebra on batches of small matrices, at full precision on every device."""

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from nlpmix_jax.numerics.batching import materialize, sum_short
from nlpmix_jax.numerics.draws import log_gamma
from nlpmix_jax.numerics.factorizations import Matrices as Matrices
from nlpmix_jax.numerics.factorizations import cholesky as cholesky
from nlpmix_jax.numerics.factorizations import invert_lower as invert_lower
from nlpmix_jax.numerics.factorizations import whitener as whitener
from nlpmix_jax.numerics.machine import on_accelerator
from nlpmix_jax.numerics.noise import Noise

Vectors = Float[Array, "*batch p"]

# Below this size a fused multiply and sum beats a call to the matrix product.
_FUSED_SIZE = 8
# A product that sums over a long table has too few entries to keep an accelerator busy. So it is
# taken in blocks of rows, side by side.
_LONG_SUM, _SUMMED_ROWS = 2**15, 2048


def dot(left: Float[Array, "... inner"], right: Float[Array, "..."]) -> Array:
    """A matrix product that a GPU does not round to half precision."""
    length = left.shape[-1]
    if length < _LONG_SUM or min(left.ndim, right.ndim) < 2 or not on_accelerator():
        return jnp.matmul(left, right, precision=lax.Precision.HIGHEST)

    def in_blocks(matrix: Array) -> Array:
        matrix = jnp.pad(matrix, [(0, 0)] * (matrix.ndim - 1) + [(0, -length % _SUMMED_ROWS)])
        return matrix.reshape(*matrix.shape[:-1], -1, _SUMMED_ROWS).swapaxes(-2, -3)

    return dot(in_blocks(left), in_blocks(right.mT).mT).sum(axis=-3)


def row_sums(matrix: Float[Array, "*batch n"]) -> Float[Array, "*batch"]:
    """Sums along the last axis. For a few long rows, a CPU's own reduction is ten times slower."""
    if on_accelerator():
        return matrix.sum(axis=-1)
    return dot(matrix, jnp.ones(matrix.shape[-1], matrix.dtype))


def product(
    left: Float[Array, "*#batch a b"], right: Float[Array, "*#batch b c"]
) -> Float[Array, "*#batch a c"]:
    """The product of small matrices."""
    if left.shape[-1] < _FUSED_SIZE:
        return sum_short(left[..., :, :, None] * right[..., None, :, :], -2)
    return dot(left, right)


def apply(
    matrix: Float[Array, "*#batch a b"], vector: Float[Array, "*#batch b"]
) -> Float[Array, "*#batch a"]:
    """matrix @ vector."""
    return sum_short(matrix * vector[..., None, :], -1)


def gram(factor: Float[Array, "*batch rows p"]) -> Matrices:
    """factor' @ factor."""
    return product(factor.mT, factor)


def outer(vector: Vectors) -> Matrices:
    """vector @ vector'."""
    return vector[..., :, None] * vector[..., None, :]


def diagonal(matrix: Matrices) -> Vectors:
    """The diagonal of each matrix."""
    return sum_short(jnp.where(np.eye(matrix.shape[-1], dtype=bool), matrix, 0.0), -1)


def log_diagonal_sum(factor: Matrices) -> Float[Array, "*batch"]:
    """The log determinant of a triangular matrix."""
    return sum_short(jnp.log(diagonal(factor)), -1)


def log_normal_kernel(errors: Float[Array, "..."], covariance: Matrices) -> Float[Array, "*batch"]:
    """log N(errors; 0, covariance), without its powers of 2 pi."""
    white = whitener(covariance)
    return log_diagonal_sum(white) - 0.5 * jnp.sum(apply(white, errors) ** 2, axis=-1)


def bartlett_factor(noise: Noise, log_gammas: Vectors) -> Matrices:
    """A triangle with sqrt(2 Gamma) draws on the diagonal and standard Normals below it."""
    size = log_gammas.shape[-1]
    roots = jnp.exp(0.5 * (log_gammas + np.log(2.0).item()))[..., None]
    if size == 1:
        return roots
    normals = jnp.tril(noise.normal((*log_gammas.shape, size)), -1)
    return materialize(jnp.where(np.eye(size, dtype=bool), roots, normals))


def inverse_wishart_whitener(
    noise: Noise, df: Float[Array, "*batch"], scale: Float[Array, "*#batch p p"]
) -> Matrices:
    """The whitener of a draw from `scipy.stats.invwishart(df, scale)`."""
    size = scale.shape[-1]
    # The degrees of freedom rise down the diagonal, since the precision is W' W and not W W'.
    shapes = 0.5 * (df[..., None] - size + jnp.arange(1, size + 1))
    return product(bartlett_factor(noise, log_gamma(noise, shapes)), whitener(scale))
