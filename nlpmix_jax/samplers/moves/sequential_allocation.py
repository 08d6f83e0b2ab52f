"""Proposing splits by sequential allocation (Dahl 2003), for many attempts at once.

Each side starts from an anchor row. The other rows of the anchors' clusters follow in a random
order, a block at a time, each given all the earlier blocks. Anchors and order never look at the
labels, so their probability is the same for a move and its reverse.
"""

import dataclasses
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int, UInt32

from nlpmix_jax.families.base import Rows, Shared, Stats, membership
from nlpmix_jax.numerics.batching import compute_once
from nlpmix_jax.numerics.machine import on_accelerator
from nlpmix_jax.numerics.noise import Noise
from nlpmix_jax.samplers.model import CHUNK_SIZE, Model
from nlpmix_jax.samplers.rows import gather_rows, row_numbers

# The order's stride is drawn from this many.
_STRIDES = 64
# Log odds are clipped to this, so that either side stays possible.
_MAX_LOG_ODDS = 30.0
# In place of a uniform draw, these give a row to the first side and to the second.
TO_FIRST, TO_SECOND = 2.0, -1.0


class Splits(NamedTuple):
    """Several splits of each attempt's rows."""

    anchors: Int[Array, "attempts 2"]
    sizes: Int[Array, "attempts splits 2"]
    # With the leading axes of `sizes`.
    stats: Stats
    log_probability: Float[Array, "attempts splits"]
    # The rows of each block, with `row_limit` in unused places, and which went to the second side.
    blocks: Int[Array, "blocks width"]
    is_second: Bool[Array, "blocks attempts splits width"]

    def second_side(
        self, model: Model, attempt: Int[Array, ""] | int, split: Int[Array, ""] | int
    ) -> Bool[Array, " n"]:
        """Which rows of this shard one split gives to the second side."""
        numbers, (first, second) = row_numbers(model), self.anchors[attempt]
        places = jnp.zeros(numbers.size, bool).at[self.blocks - numbers[0]]
        sides = self.is_second[:, attempt, split]
        marks = places.set(sides, mode="drop", wrap_negative_indices=False)
        return (marks & (numbers != first)) | (numbers == second)


@dataclasses.dataclass(frozen=True)
class SequentialAllocation:
    """Blocks grow geometrically, so a split is a short loop of array operations.

    Attributes:
        growth: the ratio of a block's length to the last one's. At 3, splits are accepted about as
            often as at 1.5, in half as many steps.
        least_width: blocks grow to at least this many rows.
        most_precomputed: up to this many draws, all the blocks' rows and uniforms are gathered
            before the loop, which saves kernels.
    """

    growth: int = 3
    least_width: int = 32
    most_precomputed: int = 2**14

    def draw(
        self,
        noise: Noise,
        common: Noise,
        model: Model,
        shared: Shared,
        labels: Int[Array, " n"],
        anchors: Int[Array, "attempts 2"],
        num_splits: int,
    ) -> Splits:
        """Split the rows of the anchors' clusters, all in one order that comes from `common`.

        Where the anchors lie in two clusters, the first split is those clusters as they are, with
        the probability that it would have been drawn. A row with a known label is not drawn: it
        stays with the anchor of its own cluster, or with the first if they share it.
        """
        family, shape, count = model.family, (len(anchors), num_splits, 2), model.row_limit
        blocks = self._blocks(common, model)
        width, slots = blocks.shape[1], gather_rows(model, labels, anchors)
        is_given = ((slots[:, :1] != slots[:, 1:]) & (jnp.arange(num_splits) == 0))[..., None]

        def gather(block: Int[Array, " width"], uniforms: Array) -> tuple[Rows, Array, Array, Any]:
            rows, own = gather_rows(model, (model.rows, labels), jnp.minimum(block, count - 1))
            is_free = (block < count) & (block != anchors[:, :1]) & (block != anchors[:, 1:])
            is_free = (is_free & ((own == slots[:, :1]) | (own == slots[:, 1:])))[:, None]
            given = jnp.where(own == slots[:, 1:], TO_SECOND, TO_FIRST)[:, None]
            uniforms = jnp.where(is_given, given, uniforms)
            if model.known is None:
                return rows, uniforms, is_free + 0.0, None
            is_held = model.known.holds(block)
            held = jnp.where(own == slots[:, :1], TO_FIRST, TO_SECOND)[:, None]
            return rows, jnp.where(is_held, held, uniforms), is_free + 0.0, is_held

        draws = (len(blocks), *shape[:2], width)
        is_gathered = math.prod(draws) <= self.most_precomputed and not model.is_long

        def allocate(carry: tuple, step: Any) -> tuple[tuple, Array]:
            number, stats, sizes, log_probs = carry
            stream = noise.fork(number)
            step = step if is_gathered else gather(step, stream.block(draws[1:]))
            rows, uniforms, is_free, is_held = step
            fits = compute_once(jnp.asarray, family.log_guide(stream, shared, stats, rows))
            fits = fits.reshape(*shape, width)
            prior_odds = jnp.log((sizes[..., 1:] + 0.5) / (sizes[..., :1] + 0.5))
            log_odds = fits[:, :, 1] - fits[:, :, 0] + prior_odds
            sides = compute_once(draw_sides, log_odds, uniforms, is_free)
            members = compute_once(_members, sides)
            added = family.summarize_overlapping(rows, members.reshape(-1, width))
            sizes += members.sum(axis=-1).astype(jnp.int32)
            drawn = sides if is_held is None else ~is_held * sides
            carry = (number + 1, family.merge(stats, added), sizes, log_probs - jnp.abs(drawn))
            return carry, sides > 0

        seeds = jnp.broadcast_to(anchors[:, None], shape).ravel()
        first = family.summarize(
            gather_rows(model, model.rows, seeds), membership(jnp.arange(seeds.size), seeds.size)
        )
        start = (jnp.int32(0), first, jnp.ones(shape, jnp.int32), jnp.zeros(draws[1:]))
        steps = jax.vmap(gather)(blocks, noise.uniform(draws)) if is_gathered else blocks
        (_, stats, sizes, log_probs), is_second = lax.scan(allocate, start, steps)
        stats = jax.tree.map(lambda leaf: leaf.reshape(*shape, *leaf.shape[1:]), stats)
        return Splits(anchors, sizes, stats, log_probs.sum(axis=-1), blocks, is_second)

    def block_lengths(
        self, count: int, chunk_size: int
    ) -> tuple[UInt32[np.ndarray, " blocks"], int]:
        """How many rows each block takes, and the width that holds any of them."""
        # A CPU pays for a block's unused places, and an accelerator for each block.
        wanted = max(8 * (count // 128), min(count // 2, CHUNK_SIZE) * on_accelerator())
        width = min(count, int(np.clip(wanted, self.least_width, max(chunk_size, CHUNK_SIZE))))
        lengths, length, left = [], 2, count
        while left:
            lengths.append(min(length, left))
            length, left = min(length * self.growth, width), left - lengths[-1]
        return np.array(lengths, np.uint32), width

    def _blocks(self, noise: Noise, model: Model) -> Int[Array, "blocks width"]:
        """Row (offset + stride * place) mod `row_limit` at each place, as sorting costs more.

        Padding has places too, but belongs to no cluster and so is never allocated.
        """
        count = model.row_limit
        lengths, width = self.block_lengths(count, model.chunk_size)
        strides, which = coprime_strides(count, width), noise.integer(_STRIDES)
        table = strides[:, None] * (np.cumsum(lengths, dtype=np.int64) - lengths) % count
        offset = noise.integer(count).astype(jnp.uint32)
        starts = jnp.asarray(table.astype(np.uint32))[which] + offset
        places = jnp.arange(width, dtype=jnp.uint32)
        order = lax.rem(starts[:, None] + jnp.asarray(strides)[which] * places, np.uint32(count))
        return jnp.where(places < lengths[:, None], order.astype(jnp.int32), count)


def draw_sides(log_odds: Array, uniforms: Array, is_free: Array) -> Float[Array, "*rows"]:
    """Each row's side and its probability, in one number so that they are one kernel.

    That is minus the log probability, negated for the first side, and 0 if the row is not free.
    """
    log_odds = jnp.where(jnp.isnan(log_odds), 0.0, log_odds)
    log_odds = jnp.clip(log_odds, -_MAX_LOG_ODDS, _MAX_LOG_ODDS)
    inverse = 1.0 + jnp.exp(-log_odds)
    cost = jnp.log(inverse)
    # A sure side must keep its sign.
    first, second = (jnp.maximum(each, 1e-30) for each in (cost + log_odds, cost))
    return is_free * jnp.where(uniforms * inverse < 1.0, second, -first)


def _members(sides: Float[Array, "attempts splits n"]) -> Float[Array, "attempts splits 2 n"]:
    return (sides[:, :, None] * np.array([[-1], [1]], np.int8) > 0).astype(sides.dtype)


def coprime_strides(count: int, width: int) -> UInt32[np.ndarray, " strides"]:
    """Strides that reach every row, and whose product with a block's width fits in 32 bits."""
    drawn = np.random.default_rng(0).integers(1, min(count, 2**31 // width) + 1, 16 * _STRIDES)
    coprime = [each for each in (*drawn, 1) if math.gcd(each, count) == 1]
    return np.resize(coprime, _STRIDES).astype(np.uint32)
