"""Drawing every row's component at once, and moving the filled components to the front."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int, PyTree

from nlpmix_jax.families.base import Family, Params, Rows
from nlpmix_jax.numerics.batching import count_blocks, take, write_rows
from nlpmix_jax.numerics.draws import categorical_columns, log_softmax
from nlpmix_jax.numerics.machine import on_accelerator
from nlpmix_jax.numerics.noise import Noise
from nlpmix_jax.samplers.model import Model
from nlpmix_jax.samplers.rows import map_rows

_SMALL = 64
# How many slots an accelerator takes at a time on a long table.
_BLOCK = 8


def allocate(
    noise: Noise,
    model: Model,
    params: Params,
    log_jumps: Float[Array, " slots"],
    num_live: Int[Array, ""],
    labels: Int[Array, " n"],
    power: Float[Array, ""] | float = 1.0,
) -> tuple[Int[Array, " n"], Int[Array, " slots"], Float[Array, ""]]:
    """New labels, the sizes they give, and the mixture's log likelihood (NaN after a failure).

    `log_jumps` is -inf from `num_live` on. The old `labels` only say which rows are padding.
    A `power` above 1 sharpens each row's chances, and makes the likelihood approximate.
    """
    log_weights = log_softmax(log_jumps)

    def visit(chunk: Array, rows: Rows, old: Array) -> tuple[tuple[Array, Array], Array]:
        def logits(params: Params, log_weights: Array) -> Array:
            return weighted_log_likelihood(model.family, params, log_weights, num_live, rows, power)

        if model.is_long and log_weights.size > _BLOCK:
            drawn = _draw_by_blocks(noise.fork(chunk), logits, params, log_weights, num_live, old)
        else:
            uniforms = noise.fork(chunk).block(old.shape)
            drawn = categorical_columns(uniforms, logits(params, log_weights), num_live)
        new, log_densities = drawn
        new = jnp.where(old < 0, -1, new)
        total = jnp.sum(jnp.where(old < 0, 0.0, log_densities)) / power
        return (count_labels(new, log_jumps.size), total), new

    (sizes, log_likelihood), labels = map_rows(model, visit, labels)
    return labels, sizes, log_likelihood


def _draw_by_blocks(
    noise: Noise,
    logits: Callable[[Params, Array], Float[Array, "block n"]],
    params: Params,
    log_weights: Float[Array, " slots"],
    num_live: Int[Array, ""],
    labels: Int[Array, " n"],
) -> tuple[Int[Array, " n"], Float[Array, " n"]]:
    """`categorical_columns` over the live slots, with no array of all the slots by the rows.

    Each row chooses between the slots of a block and, by their total weight, all those before it.
    """
    slots = log_weights.size

    def visit(block: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        index = block * _BLOCK + jnp.arange(_BLOCK, dtype=jnp.int32)
        own, weights = take((params, log_weights), jnp.minimum(index, slots - 1))
        choices = jnp.vstack([carry[1], logits(own, jnp.where(index < slots, weights, -jnp.inf))])
        uniforms = noise.fork(block).block(labels.shape)
        drawn, total = categorical_columns(uniforms, choices, jnp.int32(len(choices)))
        # A later block may yet explain a row that no slot so far does.
        total = jnp.where(functools.reduce(jnp.maximum, choices) == -jnp.inf, -jnp.inf, total)
        return jnp.where(drawn == 0, carry[0], index[0] + drawn - 1), total

    start = (jnp.zeros_like(labels), jnp.full(labels.shape, -jnp.inf, log_weights.dtype))
    blocks = count_blocks(num_live, _BLOCK).astype(jnp.int32)
    return lax.fori_loop(jnp.int32(0), blocks, visit, start)


def weighted_log_likelihood(
    family: Family,
    params: Params,
    log_weights: Float[Array, " slots"],
    num_live: Int[Array, ""],
    rows: Rows,
    power: Float[Array, ""] | float = 1.0,
) -> Float[Array, "slots n"]:
    """power * log(weight * density), or -inf for weight 0. A CPU's cost follows `num_live`."""
    slots, size = log_weights.size, family.block_size

    def evaluate(params: Params, log_weights: Array) -> Array:
        column = log_weights[:, None]
        logits = power * (column + family.log_likelihood(params, rows))
        return jnp.where(column == -jnp.inf, column, logits)

    if size is None or size >= slots or on_accelerator():
        return evaluate(params, log_weights)

    def fill(block: Array, logits: Array) -> Array:
        # A last block that overhangs is moved back, by the slice and the update alike.
        pieces = jax.tree.map(
            lambda leaf: lax.dynamic_slice_in_dim(
                leaf, block * size, size, allow_negative_indices=False
            ),
            (params, log_weights),
        )
        return write_rows(logits, evaluate(*pieces), block * size)

    width = jax.tree.leaves(rows)[0].shape[-1]
    empty = jnp.full((slots, width), -jnp.inf, log_weights.dtype)
    return lax.fori_loop(0, count_blocks(num_live, size), fill, empty)


def count_labels(labels: Int[Array, " n"], slots: int) -> Int[Array, " slots"]:
    """How many rows each slot holds."""
    if on_accelerator():
        # A GPU's threads would queue to add to so few counts.
        return jnp.sum(labels == jnp.arange(slots)[:, None], axis=1, dtype=jnp.int32)
    counts = jnp.zeros(slots, jnp.int32)
    return counts.at[labels].add(1, mode="drop", wrap_negative_indices=False)


def filled_first(
    labels: Int[Array, " n"], sizes: Int[Array, " slots"], per_slot: PyTree
) -> tuple[Int[Array, " n"], Int[Array, " slots"], PyTree]:
    """Relabel so that filled slots come first, keeping the order within both groups (FMG C.1)."""
    index = jnp.arange(sizes.size, dtype=jnp.int32)
    filled = sizes > 0
    if sizes.size > _SMALL:
        before = jnp.cumsum(filled, dtype=jnp.int32)
        rank = jnp.where(filled, before - 1, before[-1] + index - before)
        order = jnp.zeros_like(index).at[rank].set(index, unique_indices=True)
    else:
        # Comparing all pairs takes two kernels, where a cumulative sum and a scatter take eight.
        score = index + sizes.size * ~filled
        rank = jnp.sum(score < score[:, None], axis=1, dtype=jnp.int32)
        order = jnp.sum(index * (rank == index[:, None]), axis=1, dtype=jnp.int32)
    labels = jnp.where(
        labels < 0, -1, rank.at[labels].get(mode="clip", wrap_negative_indices=False)
    )
    return labels, sizes[order], take(per_slot, order)


def count_filled(sizes: Int[Array, " slots"]) -> Int[Array, ""]:
    """The number of clusters."""
    return jnp.sum(sizes > 0, dtype=jnp.int32)
