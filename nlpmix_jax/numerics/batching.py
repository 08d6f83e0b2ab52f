"""Loops whose length follows the data, and that stay cheap under `vmap`."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_batching import custom_vmap
from jaxtyping import Array, Float, Int, PyTree, Shaped

from nlpmix_jax.numerics.machine import on_accelerator

# How many slots a loop over the live ones takes at a time.
_BLOCK = 8
_SHORT_AXIS = 4


@custom_vmap
def batch_max(value: Int[Array, ""]) -> Int[Array, ""]:
    """`value` itself, or under `vmap` its largest value in the batch.

    A loop bounded by this has one length for the whole batch, so JAX need not mask its carry.
    The extra iterations must change nothing.
    """
    return value


@batch_max.def_vmap
def _batch_max_rule(size: int, batched: list[bool], value: Array) -> tuple[Array, bool]:
    return batch_max(jnp.max(value, axis=0) if batched[0] else value), False


def compute_once(function: Callable[..., Array], *arguments: PyTree) -> Array:
    """`function(*arguments)`, in a kernel of its own on a CPU.

    XLA would otherwise copy a long elementwise chain into every kernel that reads it, and inside
    a reduction or a short last axis it runs unvectorised. It does not fuse across a branch, and
    the barrier hides that this one is constant.
    """
    if on_accelerator():
        return function(*arguments)
    always = lax.optimization_barrier(jnp.bool_(True))
    jitted = jax.jit(function)
    like = jitted.eval_shape(*arguments)
    return lax.cond(always, jitted, lambda *_: lax.full(like.shape, 0, like.dtype), *arguments)


def materialize(tree: PyTree) -> PyTree:
    """`tree`, which an accelerator may not compute again inside each kernel that reads it."""
    return lax.optimization_barrier(tree) if on_accelerator() else tree


def sum_short(array: Float[Array, "..."], axis: int) -> Float[Array, "..."]:
    """A sum along an axis. An accelerator adds a few terms elementwise, which takes no kernel."""
    if on_accelerator() and 0 < array.shape[axis] <= _SHORT_AXIS:
        return functools.reduce(jnp.add, jnp.unstack(array, axis=axis))
    return jnp.sum(array, axis=axis)


@custom_vmap
def write_rows(
    matrix: Float[Array, "*batch rows n"],
    block: Float[Array, "*batch size n"],
    start: Int[Array, ""],
) -> Float[Array, "*batch rows n"]:
    """`matrix` with `block` from row `start` on, which must be the same across a `vmap`.

    JAX batches an ordinary slice update into a scatter, which is several times slower.
    """
    return lax.dynamic_update_slice_in_dim(
        matrix, block, start, matrix.ndim - 2, allow_negative_indices=False
    )


@write_rows.def_vmap
def _write_rows_rule(
    size: int, batched: list[bool], matrix: Array, block: Array, start: Array
) -> tuple[Array, bool]:
    matrix, block = (
        array if mapped else jnp.broadcast_to(array, (size, *array.shape))
        for array, mapped in zip((matrix, block), batched, strict=False)
    )
    return write_rows(matrix, block, start[0] if batched[2] else start), True


def folds_vmap(function: Callable[[Array], Array]) -> Callable[[Array], Array]:
    """For a function of any leading axes: hand it a mapped axis as one more of them.

    It can then lay all the chains along the one axis that XLA vectorises.
    """
    folded = custom_vmap(function)
    folded.def_vmap(lambda size, batched, array: (folded(array), batched[0]))
    # JAX cannot take gradients through a `custom_vmap`.
    differentiable = jax.custom_jvp(folded)
    differentiable.defjvp(functools.partial(jax.jvp, function))
    return functools.wraps(function)(lambda array: differentiable(array))


def span(sizes: Shaped[Array, " slots"]) -> Int[Array, ""]:
    """How many slots there are up to the last filled one."""
    return jnp.max((sizes > 0) * jnp.arange(1, sizes.size + 1, dtype=jnp.int32))


def sum_first(
    count: Int[Array, ""], limit: int, term: Callable[[Array], Float[Array, "*shape"]]
) -> Float[Array, "*shape"]:
    """The sum of `term(index)` over index < count <= limit. A CPU's cost follows `count`."""

    def masked(index: Array) -> Array:
        return jnp.where(index < count, term(index), 0.0)

    if on_accelerator():
        return jax.vmap(masked)(jnp.arange(limit)).sum(0)
    like = jax.eval_shape(term, count)
    zeros = jnp.zeros(like.shape, like.dtype)
    return lax.fori_loop(0, batch_max(count), lambda at, total: total + masked(at), zeros)


def map_first(
    count: Int[Array, ""],
    function: Callable[..., PyTree],
    blank: PyTree,
    *trees: PyTree,
    is_long: bool = False,
) -> PyTree:
    """`function(block number, *trees)`, for at least the first `count` along the leading axis.

    A CPU takes a block at a time, and leaves the rest as in `blank`. So does an accelerator, if
    the work `is_long` beside the launches of a loop.
    """
    size = len(jax.tree.leaves(blank)[0])
    if size <= _BLOCK or (on_accelerator() and not is_long):
        return function(jnp.int32(0), *trees)

    def fill(block: Array, whole: PyTree) -> PyTree:
        def cut(leaf: Array) -> Array:
            # A last block that overhangs is moved back, by the slice and the update alike.
            return lax.dynamic_slice_in_dim(leaf, start, _BLOCK, allow_negative_indices=False)

        def paste(leaf: Array, part: Array) -> Array:
            width = leaf.size // size
            flat = write_rows(leaf.reshape(size, width), part.reshape(_BLOCK, width), start)
            return flat.reshape(leaf.shape)

        start = block * _BLOCK
        return jax.tree.map(paste, whole, function(block, *jax.tree.map(cut, trees)))

    return lax.fori_loop(0, count_blocks(count, _BLOCK), fill, blank)


def count_blocks(count: Int[Array, ""], size: int) -> Int[Array, ""]:
    """How many blocks hold the first `count`, for every member of a batch."""
    count = batch_max(count)
    return lax.div(count + (size - 1), jnp.asarray(size, count.dtype))


def tree_where(condition: Array, if_true: PyTree, if_false: PyTree) -> PyTree:
    """`jnp.where` over two pytrees, with `condition` aligned to the leading axes."""

    def choose(first: Array, second: Array) -> Array:
        missing = max(jnp.ndim(first), jnp.ndim(second)) - jnp.ndim(condition)
        return jnp.where(
            jnp.reshape(condition, jnp.shape(condition) + (1,) * missing), first, second
        )

    return jax.tree.map(choose, if_true, if_false)


def take(tree: PyTree, index: Any) -> PyTree:
    """Index the leading axis of every leaf."""
    return jax.tree.map(lambda leaf: leaf[index], tree)


def put(tree: PyTree, index: Any, values: PyTree) -> PyTree:
    """Set entries of the leading axis of every leaf."""
    return jax.tree.map(lambda leaf, value: leaf.at[index].set(value), tree, values)
