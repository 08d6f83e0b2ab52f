"""Cholesky factors and triangular inverses of many small matrices.

JAX's own can hang on a CPU: a large batch waits inside XLA's thread pool for help from that pool,
so as many at once as there are cores never finish. Nor do they survive a pivot lost to rounding.

A CPU eliminates a column at a time, with the batch along the axis that XLA vectorises. An
accelerator pays for each launch, so it eliminates four columns in one kernel.
"""

import functools
import math
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from nlpmix_jax.numerics.batching import folds_vmap
from nlpmix_jax.numerics.machine import on_accelerator

Matrices = Float[Array, "*batch p p"]
# The entries of a small lower triangle, row by row, each of shape (*batch, 1).
Triangle = list[list[Array]]

# How far below 0 rounding can take a pivot, in units of its own rounding error.
_ROUNDING_REACH = 1000.0
# XLA unrolls a shorter last axis rather than vectorise it, which is three times as slow.
_LANES = 32
_BLOCK = 4


@jax.jit
@folds_vmap
def cholesky(matrix: Matrices) -> Matrices:
    """The lower Cholesky factor; NaN where the matrix is not positive definite."""
    if matrix.shape[-1] == 1:
        return jnp.sqrt(matrix)
    if on_accelerator():
        return _by_blocks(matrix, is_factor=False, inverts=False)
    index, start = np.arange(matrix.shape[-1], dtype=np.int32)[:, None], _batch_last(matrix)

    def eliminate(step: Array, work: Array) -> Array:
        pivot, below = _pivot_column(step, work, start)
        column = jnp.where(index == step, pivot, below) * lax.rsqrt(pivot)
        rest = jnp.where(index > step, work - column[:, None] * column, work)
        return jnp.where(index == step, column[:, None], rest)

    return _by_columns(eliminate, start, matrix.shape)


@jax.jit
@folds_vmap
def invert_lower(factor: Matrices) -> Matrices:
    """The inverse of a lower triangular matrix."""
    if factor.shape[-1] == 1:
        return 1.0 / factor
    if on_accelerator():
        return _by_blocks(factor, is_factor=True, inverts=True)
    index, lower = np.arange(factor.shape[-1], dtype=np.int32)[:, None, None], _batch_last(factor)

    def substitute(step: Array, work: Array) -> Array:
        column = _slice(lower, step, 1)
        row = _slice(work, step, 0) / _slice(column, step, 0)
        return jnp.where(
            index == step, row, jnp.where(index > step, work - column[:, None] * row, work)
        )

    identity = jnp.broadcast_to(jnp.eye(len(lower), dtype=lower.dtype)[..., None], lower.shape)
    return _by_columns(substitute, identity, factor.shape)


@jax.jit
@folds_vmap
def whitener(covariance: Matrices) -> Matrices:
    """The lower triangular W with W' W = inv(covariance); NaN unless that is positive definite."""
    size = covariance.shape[-1]
    if size == 1:
        return lax.rsqrt(covariance)
    if on_accelerator():
        return _by_blocks(covariance, is_factor=False, inverts=True)
    index, start = np.arange(size, dtype=np.int32)[:, None], _batch_last(covariance)

    def eliminate(step: Array, work: Array) -> Array:
        # The inverse grows in the columns that elimination clears.
        pivot, below = _pivot_column(step, work, start)
        scale, is_pivot = lax.rsqrt(pivot), index == step
        row = jnp.where(is_pivot, 1.0, _slice(work, step, 0)) * scale
        unchanged = (~((index > step)[:, None] & is_pivot) & ~is_pivot[:, None]).astype(work.dtype)
        return unchanged * work + (is_pivot - below * scale)[:, None] * row

    return jnp.tril(_by_columns(eliminate, start, covariance.shape))


def _pivot_column(
    step: Array, work: Float[Array, "p p batch"], start: Float[Array, "p p batch"]
) -> tuple[Float[Array, " batch"], Float[Array, "p batch"]]:
    """The resolved pivot, and its column below it."""
    column = _slice(work, step, 1)
    found = _slice(column, step, 0)
    pivot = _resolved(found, _slice(_slice(start, step, 1), step, 0))
    is_below = np.arange(len(work), dtype=np.int32)[:, None] > step
    return pivot, jnp.where(is_below & ~(pivot > found), column, 0.0)


def _resolved(pivot: Array, entry: Array) -> Array:
    """A pivot, raised to the rounding error of its diagonal entry if it was lost in that error.

    A nearly singular matrix then keeps the smallest pivot that can be resolved. What is
    below such a pivot is rounding error too, and would grow with each column, so callers zero it.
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


def _by_blocks(matrix: Matrices, is_factor: bool, inverts: bool) -> Matrices:
    """L or its inverse, from L itself or from L L'.

    Forward substitution turns the rows of [L L' | I] into those of [L' | inv(L)].
    """
    size, dtype = matrix.shape[-1], matrix.dtype
    if size <= _BLOCK:
        entries = [[matrix[..., i, j : j + 1] for j in range(i + 1)] for i in range(size)]
        lower = entries if is_factor else _factor(entries, [row[-1] for row in entries])[0]
        eye = np.eye(size, dtype=dtype)
        if inverts:
            rows = _substitute(lower, list(eye))
        else:
            rows = [functools.reduce(jnp.add, map(jnp.multiply, row, eye)) for row in lower]
        return lax.optimization_barrier(_as_rows(rows, np.arange(size)[:, None]))

    width = size + -size % _BLOCK
    index = np.arange(width, dtype=np.int32)
    matrix = jnp.pad(matrix, [(0, 0)] * (matrix.ndim - 2) + [(0, width - size)] * 2)
    matrix = matrix + np.diag(index >= size).astype(dtype)
    start = jnp.broadcast_to(jnp.eye(width, dtype=dtype), matrix.shape)
    if not is_factor:
        start = jnp.concatenate([matrix, start], axis=-1) if inverts else matrix

    def eliminate(block: Array, work: Array) -> Array:
        def cut(array: Array, axis: int) -> Array:
            return lax.dynamic_slice_in_dim(
                array, first, _BLOCK, array.ndim + axis, allow_negative_indices=False
            )

        first, places = block * _BLOCK, range(_BLOCK)
        given, rows = cut(cut(matrix, -2), -1), cut(work, -2)
        corner = given if is_factor else cut(rows, -1)
        lower = [[corner[..., i, j : j + 1] for j in range(i + 1)] for i in places]
        if not is_factor:
            lower, lost = _factor(lower, [given[..., i, i : i + 1] for i in places])
        solved = _substitute(lower, jnp.unstack(rows, axis=-2))
        if not is_factor:
            # These rows of L' must agree with the resolved pivots.
            across = np.arange(work.shape[-1], dtype=np.int32)
            solved = [jnp.where(lost[i] & (across < width), 0.0, solved[i]) for i in places]
            solved = [jnp.where(across == first + i, lower[i][i], solved[i]) for i in places]
        panel = lax.optimization_barrier(_as_rows(solved, np.arange(_BLOCK)[:, None]))
        columns = cut(matrix, -1).mT if is_factor else panel[..., :width]
        rest = _less(
            work,
            jnp.unstack(columns[..., None], axis=-3),
            jnp.unstack(panel[..., None, :], axis=-3),
        )
        place = index[:, None] - first
        done = _as_rows(jnp.unstack(panel, axis=-2), place)
        return jnp.where(place < 0, work, jnp.where(place < _BLOCK, done, rest))

    work = lax.fori_loop(0, width // _BLOCK, eliminate, start)
    return jnp.tril((work[..., -width:] if inverts else work.mT)[..., :size, :size])


def _factor(entries: Triangle, diagonal: list[Array]) -> tuple[Triangle, list[Array]]:
    """The Cholesky factor, and which pivots were lost in the rounding of the first `diagonal`."""
    lower: Triangle = []
    lost: list[Array] = []
    for given, entry in zip(entries, diagonal, strict=True):
        row: list[Array] = []
        for value, above, is_lost in zip(given, lower, lost, strict=False):
            row.append(jnp.where(is_lost, 0.0, _less(value, row, above) / above[-1]))
        found = _less(given[-1], row, row)
        pivot = _resolved(found, entry)
        lower.append([*row, jnp.sqrt(pivot)])
        lost.append(pivot > found)
    return lower, lost


def _substitute(lower: Triangle, rows: Sequence) -> list[Array]:
    """inv(lower) @ rows."""
    solved: list[Array] = []
    for line, row in zip(lower, rows, strict=True):
        solved.append(_less(row, line, solved) / line[-1])
    return solved


def _less(value: Array, left: Sequence[Array], right: Sequence[Array]) -> Array:
    """`value` less an inner product, a term at a time: what cancels first then rounds no more."""
    for first, second in zip(left, right, strict=False):
        value = value - first * second
    return value


def _as_rows(rows: Sequence[Array], place: Array | np.ndarray) -> Float[Array, "*batch rows width"]:
    """A matrix whose row i is `rows[place[i]]`. Unlike a stack, this is elementwise."""
    matrix = rows[0][..., None, :]
    for at, row in enumerate(rows[1:], 1):
        matrix = jnp.where(place == at, row[..., None, :], matrix)
    return matrix
