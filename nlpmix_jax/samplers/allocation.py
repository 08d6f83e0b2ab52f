"""Drawing every row's component at once, and moving the filled components to the front."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int, PyTree

from nlpmix_jax.families.base import Family, Params, Rows
from nlpmix_jax.numerics.batching import count_blocks, take, write_rows
from nlpmix_jax.numerics.draws import categorical_columns
from nlpmix_jax.numerics.machine import on_accelerator
from nlpmix_jax.numerics.noise import Noise
from nlpmix_jax.samplers.known import linear
from nlpmix_jax.samplers.model import Model
from nlpmix_jax.samplers.rows import map_rows

# Up to this many slots, they are ranked by comparing all pairs.
_FEW_SLOTS = 64
# How many slots an accelerator takes at a time on a long table.
_BLOCK = 8


class Allocation(NamedTuple):
    """Every row's label. The filled slots may be anywhere."""

    labels: Int[Array, " n"]
    sizes: Int[Array, " slots"]
    # Of the mixture that the labels were drawn from; NaN after a failure.
    log_likelihood: Float[Array, ""]


def allocate(
    noise: Noise,
    model: Model,
    params: Params,
    log_weights_of: Callable[[Int[Array, " n"]], Float[Array, "slots #n"]],
    num_live: Int[Array, ""],
    labels: Int[Array, " n"],
    inverse_temperature: Float[Array, ""] | float = 1.0,
    slopes: Float[Array, "slots slopes"] | None = None,
) -> Allocation:
    """New labels. The old `labels` only say which rows are padding.

    `log_weights_of` takes row numbers, and gives -inf from slot `num_live` on. An inverse
    temperature other than 1 makes the log likelihood approximate. With a design, a row's log
    weights gain `slopes` times its covariates, and are not normalised again.
    """

    def visit(chunk: Array, rows: Rows, old: Array) -> tuple[tuple[Array, Array], Array]:
        def logits(both: tuple[Params, Array | None], log_weights: Array) -> Array:
            arguments = num_live, rows, inverse_temperature, both[1], points
            return weighted_log_likelihood(model.family, both[0], log_weights, *arguments)

        log_weights = log_weights_of(numbers := chunk * old.size + jnp.arange(old.size))
        if model.known is not None:
            log_weights = model.known.restrict(log_weights, numbers)
        both, design = (params, slopes), model.design
        points = (
            None if design is None else jnp.asarray(design.points)[1:, design.patterns_of(numbers)]
        )
        if model.is_long and len(log_weights) > _BLOCK:
            drawn = _draw_by_blocks(noise.fork(chunk), logits, both, log_weights, num_live, old)
        else:
            uniforms = noise.fork(chunk).block(old.shape)
            drawn = categorical_columns(uniforms, logits(both, log_weights), num_live)
        new, log_densities = drawn
        new = jnp.where(old < 0, -1, new)
        total = jnp.sum(jnp.where(old < 0, 0.0, log_densities)) / inverse_temperature
        return (count_labels(new, len(log_weights)), total), new

    (sizes, log_likelihood), labels = map_rows(model, visit, labels)
    return Allocation(labels, sizes, log_likelihood)


def _draw_by_blocks(
    noise: Noise,
    logits: Callable[[Params, Array], Float[Array, "block n"]],
    params: Params,
    log_weights: Float[Array, "slots #n"],
    num_live: Int[Array, ""],
    labels: Int[Array, " n"],
) -> tuple[Int[Array, " n"], Float[Array, " n"]]:
    """`categorical_columns` over the live slots, with no array of all the slots by the rows.

    Each row chooses between the slots of a block and, by their total weight, all those before it.
    """
    slots = len(log_weights)

    def visit(block: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        index = block * _BLOCK + jnp.arange(_BLOCK, dtype=jnp.int32)
        own, weights = take((params, log_weights), jnp.minimum(index, slots - 1))
        weights = jnp.where(index[:, None] < slots, weights, -jnp.inf)
        choices = jnp.vstack([carry[1], logits(own, weights)])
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
    log_weights: Float[Array, "slots #n"],
    num_live: Int[Array, ""],
    rows: Rows,
    inverse_temperature: Float[Array, ""] | float = 1.0,
    slopes: Float[Array, "slots slopes"] | None = None,
    points: Float[Array, "slopes n"] | None = None,
) -> Float[Array, "slots n"]:
    """log(weight * density), tempered; -inf for weight 0. A CPU's cost follows `num_live`."""
    slots, size = len(log_weights), family.block_size

    def evaluate(params: Params, log_weights: Array, slopes: Array | None) -> Array:
        own = (
            log_weights
            if slopes is None or points is None
            else log_weights + linear(slopes, points)
        )
        logits = inverse_temperature * (own + family.log_likelihood(params, rows))
        return jnp.where(log_weights == -jnp.inf, log_weights, logits)

    if size is None or size >= slots or on_accelerator():
        return evaluate(params, log_weights, slopes)

    def fill(block: Array, logits: Array) -> Array:
        # A last block that overhangs is moved back, by the slice and the update alike.
        pieces = jax.tree.map(
            lambda leaf: lax.dynamic_slice_in_dim(
                leaf, block * size, size, allow_negative_indices=False
            ),
            (params, log_weights, slopes),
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
    if sizes.size > _FEW_SLOTS:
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
