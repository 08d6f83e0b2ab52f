"""Drawing every row's component at once, and moving the filled components to the front."""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int, PyTree

from nlpmix_jax.families.base import Family, Params, Rows
from nlpmix_jax.numerics.batching import batch_max, take, write_rows
from nlpmix_jax.numerics.draws import categorical_columns
from nlpmix_jax.numerics.machine import by_device
from nlpmix_jax.numerics.noise import Noise
from nlpmix_jax.samplers.model import Model
from nlpmix_jax.samplers.rows import map_rows

_SMALL = 32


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
    log_weights = jax.nn.log_softmax(log_jumps)

    def visit(chunk: Array, rows: Rows, old: Array) -> tuple[tuple[Array, Array], Array]:
        logits = weighted_log_likelihood(model.family, params, log_weights, num_live, rows, power)
        uniforms = noise.fork(chunk).block(old.shape)
        new, log_densities = categorical_columns(uniforms, logits, num_live)
        new = jnp.where(old < 0, -1, new)
        total = jnp.sum(jnp.where(old < 0, 0.0, log_densities)) / power
        return (count_labels(new, log_jumps.size), total), new

    (sizes, log_likelihood), labels = map_rows(model, visit, labels)
    return labels, sizes, log_likelihood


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

    if size is None or size >= slots:
        return evaluate(params, log_weights)

    def in_blocks(params: Params, log_weights: Array) -> Array:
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
        return lax.fori_loop(0, (batch_max(num_live) + size - 1) // size, fill, empty)

    return by_device(params, log_weights, cpu=in_blocks, accelerator=evaluate)


def count_labels(labels: Int[Array, " n"], slots: int) -> Int[Array, " slots"]:
    """How many rows each slot holds."""

    def by_scatter() -> Array:
        counts = jnp.zeros(slots, jnp.int32)
        return counts.at[labels].add(1, mode="drop", wrap_negative_indices=False)

    def by_comparison() -> Array:
        # A GPU's threads would queue to add to so few counts.
        return jnp.sum(labels == jnp.arange(slots)[:, None], axis=1, dtype=jnp.int32)

    return by_device(cpu=by_scatter, accelerator=by_comparison)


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
