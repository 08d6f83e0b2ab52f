"""Algebra on batches of small matrices, at full precision on every device.

The factorisations are written out because JAX's own can hang on a CPU: a large batch waits inside
XLA's thread pool for help from that pool, so as many at once as there are cores never finish.
"""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from nlpmix_jax.numerics.batching import folds_vmap
from nlpmix_jax.numerics.draws import log_gamma
from nlpmix_jax.numerics.noise import Noise

Matrices = Float[Array, "*batch p p"]
Vectors = Float[Array, "*batch p"]

# Below this size a fused multiply and sum beats a call to the matrix product.
_FUSED_SIZE = 8
# How far below 0 rounding can take a pivot, in units of its own rounding error.
_ROUNDING_REACH = 1000.0
# XLA unrolls a shorter last axis rather than vectorise it, which is three times as slow.
_LANES = 32


def dot(left: Float[Array, "*batch a b"], right: Float[Array, "*batch b c"]) -> Array:
    """A matrix product that a GPU does not round to half precision."""
    return jnp.matmul(left, right, precision=lax.Precision.HIGHEST)


def product(left: Matrices, right: Matrices) -> Matrices:
    """The product of small square matrices."""
    if left.shape[-1] < _FUSED_SIZE:
        return jnp.sum(left[..., :, :, None] * right[..., None, :, :], axis=-2)
    return dot(left, right)


def apply(matrix: Matrices, vector: Vectors) -> Vectors:
    """matrix @ vector."""
    return jnp.sum(matrix * vector[..., None, :], axis=-1)


def gram(factor: Matrices) -> Matrices:
    """factor' @ factor."""
    return product(factor.mT, factor)


def outer(vector: Vectors) -> Matrices:
    """vector @ vector'."""
    return vector[..., :, None] * vector[..., None, :]


def diagonal(matrix: Matrices) -> Vectors:
    """The diagonal of each matrix."""
    return jnp.sum(jnp.where(np.eye(matrix.shape[-1], dtype=bool), matrix, 0.0), axis=-1)


def log_diagonal_sum(factor: Matrices) -> Float[Array, "*batch"]:
    """The log determinant of a triangular matrix."""
    return jnp.sum(jnp.log(diagonal(factor)), axis=-1)


@jax.jit
@folds_vmap
def cholesky(matrix: Matrices) -> Matrices:
    """The lower Cholesky factor; NaN where the matrix is not positive definite."""
    if matrix.shape[-1] == 1:
        return jnp.sqrt(matrix)
    index = np.arange(matrix.shape[-1], dtype=np.int32)[:, None]
    entries = _batch_last(diagonal(matrix)[..., None])[:, 0]

    def eliminate(step: Array, work: Array) -> Array:
        column = _slice(work, step, 1)
        pivot = _resolved(_slice(column, step, 0), _slice(entries, step, 0))
        column = jnp.where(index == step, pivot, column)
        column = jnp.where(index >= step, column * lax.rsqrt(pivot), 0.0)
        rest = jnp.where(index > step, work - column[:, None] * column, work)
        return jnp.where(index == step, column[:, None], rest)

    return _by_columns(eliminate, _batch_last(matrix), matrix.shape)


@jax.jit
@folds_vmap
def invert_lower(factor: Matrices) -> Matrices:
    """The inverse of a lower triangular matrix."""
    if factor.shape[-1] == 1:
        return 1.0 / factor
    index, lower = np.arange(factor.shape[-1], dtype=np.int32)[:, None, None], _batch_last(factor)

    def substitute(step: Array, work: Array) -> Array:
        column = _slice(lower, step, 1)
        row = _slice(work, step, 0) / _slice(column, step, 0)
        return jnp.where(
            index == step, row, jnp.where(index > step, work - column[:, None] * row, work)
        )

    identity = jnp.broadcast_to(jnp.eye(len(lower), dtype=lower.dtype)[..., None], lower.shape)
    return _by_columns(substitute, identity, factor.shape)


def _resolved(pivot: Array, entry: Array) -> Array:
    """A pivot, raised to the rounding error of its diagonal entry if it was lost in that error.

    A cluster far longer than it is wide then stays as thin as the precision can hold.
    """
    error = 2.0 * jnp.finfo(pivot.dtype).eps * entry
    return jnp.where((pivot < error) & (pivot > -_ROUNDING_REACH * error), error, pivot)


def _batch_last(matrix: Matrices) -> Float[Array, "p p batch"]:
    flat = jnp.reshape(matrix, (-1, *matrix.shape[-2:]))
    if _LANES // 2 <= len(flat) < _LANES:
        flat = jnp.pad(flat, [(0, _LANES - len(flat)), (0, 0), (0, 0)], constant_values=1)
    return jnp.moveaxis(flat, 0, -1)


def _slice(array: Array, index: Array, axis: int) -> Array:
    return lax.dynamic_index_in_dim(array, index, axis, False, allow_negative_indices=False)


def _by_columns(
    step: Callable[[Array, Array], Array], work: Float[Array, "p p batch"], shape: tuple[int, ...]
) -> Matrices:
    work = lax.fori_loop(0, len(work), step, work)[..., : math.prod(shape[:-2])]
    return jnp.moveaxis(work, -1, 0).reshape(shape)


@jax.jit
@folds_vmap
def whitener(covariance: Matrices) -> Matrices:
    """The lower triangular W with W' W = inv(covariance); NaN unless that is positive definite."""
    size = covariance.shape[-1]
    if size == 1:
        return lax.rsqrt(covariance)
    index = np.arange(size, dtype=np.int32)[:, None]
    entries = _batch_last(diagonal(covariance)[..., None])[:, 0]

    def eliminate(step: Array, work: Array) -> Array:
        # The inverse of the unit triangle grows in the columns that elimination clears.
        row, is_pivot, below = _slice(work, step, 0), index == step, index > step
        pivot = _resolved(_slice(row, step, 0), _slice(entries, step, 0))
        column = jnp.where(below, _slice(work, step, 1) / pivot, 0.0)
        kept = (~(below[:, None] & is_pivot)).astype(work.dtype)
        return kept * work - column[:, None] * jnp.where(is_pivot, 1.0, row)

    work = _by_columns(eliminate, _batch_last(covariance), covariance.shape)
    unit = jnp.where(np.tri(size, k=-1, dtype=bool), work, np.eye(size, dtype=work.dtype))
    return unit * lax.rsqrt(_resolved(diagonal(work), diagonal(covariance)))[..., None]


def bartlett_factor(noise: Noise, log_gammas: Vectors) -> Matrices:
    """A triangle with sqrt(2 Gamma) draws on the diagonal and standard Normals below it."""
    size = log_gammas.shape[-1]
    roots = jnp.exp(0.5 * (log_gammas + np.log(2.0).item()))[..., None]
    if size == 1:
        return roots
    normals = jnp.tril(noise.normal((*log_gammas.shape, size)), -1)
    return jnp.where(np.eye(size, dtype=bool), roots, normals)


def inverse_wishart_whitener(noise: Noise, df: Float[Array, "*batch"], scale: Matrices) -> Matrices:
    """The whitener of a draw from `scipy.stats.invwishart(df, scale)`."""
    size = scale.shape[-1]
    # The degrees of freedom rise down the diagonal, since the precision is W' W and not W W'.
    shapes = 0.5 * (df[..., None] - size + jnp.arange(1, size + 1))
    return product(bartlett_factor(noise, log_gamma(noise, shapes)), whitener(scale))
