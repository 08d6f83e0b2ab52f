"""Passes over the data: a chunk at a time, and across devices when the rows are sharded."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Int, PyTree

from nlpmix_jax.families.base import Params, Rows, Stats
from nlpmix_jax.numerics.batching import take
from nlpmix_jax.numerics.noise import Noise
from nlpmix_jax.samplers.model import ROW_AXIS, Model
from nlpmix_jax.samplers.state import State


def positions(model: Model) -> Int[Array, " n"]:
    """The number of each row held here. Padding is numbered from `model.num_rows`."""
    count = jax.tree.leaves(model.rows)[0].shape[-1]
    return jnp.arange(count, dtype=jnp.int32) + count * _shard(model)


def add(first: PyTree, second: PyTree) -> PyTree:
    """The sum of two pytrees."""
    return jax.tree.map(jnp.add, first, second)


def map_rows(
    model: Model,
    visit: Callable[[Array, Rows, PyTree], tuple[PyTree, PyTree]],
    columns: PyTree,
    combine: Callable[[PyTree, PyTree], PyTree] = add,
) -> tuple[PyTree, PyTree]:
    """Call `visit(chunk number, rows, columns) -> (summary, new columns)` on each chunk.

    Columns are (n,) arrays. Returns the summaries combined over all rows, and the new columns.
    """
    size = model.chunk_size
    count = jax.tree.leaves(model.rows)[0].shape[-1] // size
    first = count * _shard(model)

    def visit_chunk(index: Array) -> tuple[PyTree, PyTree]:
        pieces = jax.tree.map(
            lambda leaf: lax.dynamic_slice_in_dim(leaf, index * size, size, -1),
            (model.rows, columns),
        )
        return visit(first + index, *pieces)

    def reduce(stacked: PyTree) -> PyTree:
        head, tail = take(stacked, 0), take(stacked, slice(1, None))
        return lax.scan(lambda total, item: (combine(total, item), None), head, tail)[0]

    if count == 1:
        summary, outputs = visit(first, model.rows, columns)
    else:
        summaries, outputs = lax.map(visit_chunk, jnp.arange(count, dtype=jnp.int32))
        summary, outputs = reduce(summaries), jax.tree.map(jnp.ravel, outputs)
    if model.num_shards > 1 and jax.tree.leaves(summary):
        # Every shard combines in the same order, so their copies of the state never drift apart.
        summary = reduce(lax.all_gather(summary, ROW_AXIS))
    return summary, outputs


def gather_rows(model: Model, tree: PyTree, index: Int[Array, " picks"]) -> PyTree:
    """The given rows of leaves whose last axis is the row, whichever shard holds them."""

    def gather(leaf: Array) -> Array:
        leaf = jnp.asarray(leaf)
        if model.num_shards == 1:
            return leaf[..., index]
        owner, local = jnp.divmod(index, leaf.shape[-1])
        mine = jnp.where(owner == _shard(model), leaf[..., local], 0)
        return lax.psum(mine, ROW_AXIS).astype(leaf.dtype)

    return jax.tree.map(gather, tree)


def sum_rows(
    model: Model, labels: Int[Array, " n"], term: Callable[[Rows, Array], PyTree]
) -> PyTree:
    """The sum of `term(rows, labels)` over all the data."""
    return map_rows(model, lambda _, rows, own: (term(rows, own), None), labels)[0]


def summarize(latent: Noise, model: Model, params: Params, labels: Int[Array, " n"]) -> Stats:
    """Each slot's stats. A replay of `latent` draws the same latent values in every row."""
    family, slots = model.family, jax.tree.leaves(params)[0].shape[0]

    def visit(chunk: Array, rows: Rows, labels: Array) -> tuple[Stats, None]:
        rows = family.complete(latent.replay().fork(chunk), params, rows, labels)
        return family.summarize_labels(rows, labels, slots), None

    return map_rows(model, visit, labels, family.merge)[0]


def refresh_stats(noise: Noise, latent: Noise, state: State, model: Model) -> State:
    """The state with new latent values in its rows, and the stats that they give."""
    total = functools.partial(sum_rows, model, state.labels)
    shared, params = model.family.update_collapsed(noise, state.shared, state.params, total)
    stats = summarize(latent, model, params, state.labels)
    return state._replace(shared=shared, params=params, stats=stats)


def _shard(model: Model) -> Int[Array, ""]:
    return lax.axis_index(ROW_AXIS) if model.num_shards > 1 else jnp.int32(0)
