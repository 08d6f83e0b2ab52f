"""Dealing the rows of one or two clusters out to two sides, for many attempts at once.

Each side starts from an anchor row. The other rows follow in a random order, a block at a time,
each block guided by all the earlier ones (Dahl 2003). Blocks grow geometrically, so few are needed.
Anchors and order never look at the labels, which makes a deal as likely forwards as backwards.
"""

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

# Splits are accepted about as often as with blocks that grow by half, in half as many steps.
_GROWTH = 3
_NARROWEST = 32
# Up to this many draws, the rows and uniforms of all the blocks are laid out at once.
_FEW_DRAWS = 2**14
_STRIDES = 64
# The largest log odds that a guide is trusted with.
_SUREST = 30.0


class Deals(NamedTuple):
    """Several deals of each attempt's rows."""

    sizes: Int[Array, "attempts deals 2"]
    # With the leading axes of `sizes`.
    stats: Stats
    log_probability: Float[Array, "attempts deals"]
    # The rows of each block, with `row_limit` in unused places, and which went to the second side.
    blocks: Int[Array, "blocks width"]
    is_second: Bool[Array, "blocks attempts deals width"]


def deal(
    noise: Noise,
    common: Noise,
    model: Model,
    shared: Shared,
    labels: Int[Array, " n"],
    anchors: Int[Array, "attempts 2"],
    num_deals: int,
) -> Deals:
    """Deal out the rows of the anchors' clusters, all in one order that comes from `common`.

    Where the anchors lie in two clusters, the first deal is those clusters as they are, scored.
    """
    family, shape, count = model.family, (len(anchors), num_deals, 2), model.row_limit
    lengths, width = _block_lengths(count, model.chunk_size)
    # Row (offset + stride * place) mod `row_limit` comes at each place, as sorting would cost more.
    # Padding takes its turn, but belongs to no cluster and so is never dealt.
    strides, which = _strides(count, width), common.integer(_STRIDES)
    starts = strides[:, None] * (np.cumsum(lengths, dtype=np.int64) - lengths) % count
    starts = jnp.asarray(starts.astype(np.uint32))[which] + common.integer(count).astype(jnp.uint32)
    places = jnp.arange(width, dtype=jnp.uint32)
    order = lax.rem(starts[:, None] + jnp.asarray(strides)[which] * places, np.uint32(count))
    blocks = jnp.where(places < lengths[:, None], order.astype(jnp.int32), count)
    slots = gather_rows(model, labels, anchors)
    follows = ((slots[:, :1] != slots[:, 1:]) & (jnp.arange(num_deals) == 0))[..., None]

    def lay_out(block: Int[Array, " width"], uniforms: Array) -> tuple[Rows, Array, Array]:
        rows, own = gather_rows(model, (model.rows, labels), jnp.minimum(block, count - 1))
        is_free = (block < count) & (block != anchors[:, :1]) & (block != anchors[:, 1:])
        is_free = (is_free & ((own == slots[:, :1]) | (own == slots[:, 1:])))[:, None]
        given = jnp.where(own == slots[:, 1:], -1.0, 2.0)[:, None]
        return rows, jnp.where(follows, given, uniforms), is_free + 0.0

    draws = (len(lengths), *shape[:2], width)
    is_laid_out = math.prod(draws) <= _FEW_DRAWS

    def place(carry: tuple, step: Any) -> tuple[tuple, Array]:
        number, stats, sizes, log_chances = carry
        stream = noise.fork(number)
        rows, uniforms, is_free = step if is_laid_out else lay_out(step, stream.block(draws[1:]))
        fits = compute_once(jnp.asarray, family.log_guide(stream, shared, stats, rows))
        fits = fits.reshape(*shape, width)
        odds = jnp.log((sizes[..., 1:] + 0.5) / (sizes[..., :1] + 0.5))
        costs = compute_once(choose_sides, fits[:, :, 1] - fits[:, :, 0] + odds, uniforms, is_free)
        members = compute_once(_members, costs)
        stats = family.merge(stats, family.summarize_overlapping(rows, members.reshape(-1, width)))
        sizes += members.sum(axis=-1).astype(jnp.int32)
        return (number + 1, stats, sizes, log_chances - jnp.abs(costs)), costs > 0

    seeds = jnp.broadcast_to(anchors[:, None], shape).ravel()
    first = family.summarize(
        gather_rows(model, model.rows, seeds), membership(jnp.arange(seeds.size), seeds.size)
    )
    start = (jnp.int32(0), first, jnp.ones(shape, jnp.int32), jnp.zeros(draws[1:]))
    steps = jax.vmap(lay_out)(blocks, noise.uniform(draws)) if is_laid_out else blocks
    (_, stats, sizes, log_chances), is_second = lax.scan(place, start, steps)
    stats = jax.tree.map(lambda leaf: leaf.reshape(*shape, *leaf.shape[1:]), stats)
    return Deals(sizes, stats, log_chances.sum(axis=-1), blocks, is_second)


def choose_sides(log_odds: Array, uniforms: Array, is_free: Array) -> Float[Array, "*rows"]:
    """Minus the log chance of each row's side, negated for the first side; 0 if it is not dealt.

    A uniform below 0 gives a row to the second side, and one above 1 to the first.
    """
    log_odds = jnp.clip(jnp.where(jnp.isnan(log_odds), 0.0, log_odds), -_SUREST, _SUREST)
    inverse = 1.0 + jnp.exp(-log_odds)
    cost = jnp.log(inverse)
    first, second = (jnp.maximum(each, 1e-30) for each in (cost + log_odds, cost))
    return is_free * jnp.where(uniforms * inverse < 1.0, second, -first)


def _members(costs: Float[Array, "attempts deals n"]) -> Float[Array, "attempts deals 2 n"]:
    return (costs[:, :, None] * np.array([[-1], [1]], np.int8) > 0).astype(costs.dtype)


def second_side(
    model: Model,
    deals: Deals,
    anchors: Int[Array, "attempts 2"],
    attempt: Array | int,
    which: Array | int,
) -> Bool[Array, " n"]:
    """Which of the rows held here one deal gives to the second side, if they are dealt at all."""
    numbers, (first, second) = row_numbers(model), anchors[attempt]
    places = jnp.zeros(numbers.size, bool).at[deals.blocks - numbers[0]]
    marks = places.set(deals.is_second[:, attempt, which], mode="drop", wrap_negative_indices=False)
    return (marks & (numbers != first)) | (numbers == second)


def _strides(count: int, width: int) -> UInt32[np.ndarray, " strides"]:
    """Strides that reach every row, and whose product with a block's width fits in 32 bits."""
    drawn = np.random.default_rng(0).integers(1, min(count, 2**31 // width) + 1, 16 * _STRIDES)
    coprime = [each for each in (*drawn, 1) if math.gcd(each, count) == 1]
    return np.resize(coprime, _STRIDES).astype(np.uint32)


def _block_lengths(count: int, chunk_size: int) -> tuple[UInt32[np.ndarray, " blocks"], int]:
    """How many rows each block takes, and the width that holds any of them."""
    # An accelerator pays for each block, and little for its unused places.
    wanted = max(8 * (count // 128), min(count // 2, CHUNK_SIZE) * on_accelerator())
    width = min(count, int(np.clip(wanted, _NARROWEST, max(chunk_size, CHUNK_SIZE))))
    lengths, length, left = [], 2, count
    while left:
        lengths.append(min(length, left))
        length, left = min(length * _GROWTH, width), left - lengths[-1]
    return np.array(lengths, np.uint32), width
