"""Passes over the data: a chunk at a time, and across devices when the rows are sharded."""

import dataclasses
import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Int, PyTree

from nlpmix_jax.families.base import Params, Rows, Stats
from nlpmix_jax.families.core import summarize_filled
from nlpmix_jax.numerics.batching import take
from nlpmix_jax.numerics.noise import Noise
from nlpmix_jax.samplers.model import ROW_AXIS, Model
from nlpmix_jax.samplers.state import State


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class _Unchanged:
    """Stands for this leaf of the model's rows."""

    index: int


def row_numbers(model: Model) -> Int[Array, " n"]:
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

    A column's last axis is the row. Returns the summaries combined, and the new columns.
    """
    size = model.chunk_size
    count = jax.tree.leaves(model.rows)[0].shape[-1] // size
    first = count * _shard(model)

    def visit_chunk(index: Array) -> tuple[PyTree, PyTree]:
        pieces = jax.tree.map(
            lambda leaf: lax.dynamic_slice_in_dim(
                leaf, index * size, size, -1, allow_negative_indices=False
            ),
            (model.rows, columns),
        )
        return visit(first + index, *pieces)

    def reduce(stacked: PyTree) -> PyTree:
        if not jax.tree.leaves(stacked):
            return stacked
        head, tail = take(stacked, 0), take(stacked, slice(1, None))
        return lax.scan(lambda total, item: (combine(total, item), None), head, tail)[0]

    if count == 1:
        summary, outputs = visit(first, model.rows, columns)
    else:
        summaries, outputs = lax.map(visit_chunk, jnp.arange(count, dtype=jnp.int32))
        summary, outputs = reduce(summaries), jax.tree.map(_join_chunks, outputs)
    if model.num_shards > 1 and jax.tree.leaves(summary):
        # Every shard combines in the same order, so their copies of the state never drift apart.
        summary = reduce(lax.all_gather(summary, ROW_AXIS))
    return summary, outputs


def gather_rows(model: Model, tree: PyTree, index: Int[Array, "*picks"]) -> PyTree:
    """The given rows of leaves whose last axis is the row, whichever shard holds them."""

    def gather(leaf: Array) -> Array:
        leaf = jnp.asarray(leaf)
        if model.num_shards == 1:
            return leaf[..., index]
        owner, local = jnp.divmod(index, leaf.shape[-1])
        mine = jnp.where(owner == _shard(model), leaf[..., local], 0)
        return lax.psum(mine, ROW_AXIS).astype(leaf.dtype)

    return jax.tree.map(gather, tree)


def join_shards(model: Model, tree: PyTree) -> PyTree:
    """Leaves whose last axis is the row, with the rows of every shard."""
    if model.num_shards == 1:
        return tree
    return jax.tree.map(
        lambda leaf: lax.all_gather(leaf, ROW_AXIS, axis=leaf.ndim - 1, tiled=True), tree
    )


def sum_rows(
    model: Model, labels: Int[Array, " n"], term: Callable[[Rows, Array], PyTree]
) -> PyTree:
    """The sum of `term(rows, labels)` over all the data."""
    return map_rows(model, lambda _, rows, own: (term(rows, own), None), labels)[0]


def summarize(model: Model, rows: Rows, labels: Int[Array, " n"], slots: int) -> Stats:
    """Each slot's stats."""

    def visit(chunk: Array, rows: Rows, labels: Array) -> tuple[Stats, None]:
        summary = functools.partial(model.family.summarize_labels, rows)
        if model.is_long:
            return summarize_filled(summary, labels, slots), None
        return summary(labels, slots), None

    return map_rows(model.replace(rows=rows), visit, labels, model.family.merge)[0]


def complete(noise: Noise, model: Model, params: Params, labels: Int[Array, " n"]) -> Rows:
    """The rows, with what is latent in them drawn."""
    # Padding repeats the last row. Under an empty slot's params it could overflow, and a weight of
    # 0 does not cancel that.
    last = gather_rows(model, labels, jnp.reshape(model.num_rows - 1, 1))
    labels = jnp.where(labels < 0, last, labels)

    def visit(chunk: Array, rows: Rows, labels: Array) -> tuple[None, Rows]:
        filled = model.family.complete(noise.fork(chunk), params, rows, labels)
        # Joining the chunks would copy each unchanged leaf for every chain.
        given = {id(leaf): _Unchanged(at) for at, leaf in enumerate(jax.tree.leaves(rows))}
        return None, jax.tree.map(lambda leaf: given.get(id(leaf), leaf), filled)

    whole = jax.tree.leaves(model.rows)
    return jax.tree.map(
        lambda leaf: whole[leaf.index] if isinstance(leaf, _Unchanged) else leaf,
        map_rows(model, visit, labels)[1],
        is_leaf=lambda leaf: isinstance(leaf, _Unchanged),
    )


def refresh_stats(noise: Noise, state: State, model: Model) -> tuple[State, Rows]:
    """Draw what is latent in the rows. Returns the state with their stats, and the rows."""
    total = functools.partial(sum_rows, model, state.labels)
    shared, params = model.family.update_collapsed(noise, state.shared, state.params, total)
    rows = complete(noise, model, params, state.labels)
    stats = summarize(model, rows, state.labels, state.sizes.size)
    return state._replace(shared=shared, params=params, stats=stats), rows


def _join_chunks(leaf: Array) -> Array:
    return jnp.moveaxis(leaf, 0, -2).reshape(*leaf.shape[1:-1], -1)


def _shard(model: Model) -> Int[Array, ""]:
    return lax.axis_index(ROW_AXIS) if model.num_shards > 1 else jnp.int32(0)
