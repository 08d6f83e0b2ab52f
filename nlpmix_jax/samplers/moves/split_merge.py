"""An exact split-merge move that places all the rows at once.

Two anchor rows are picked without looking at the labels, as in Jain and Neal (2004). If they share
a cluster it is proposed to split, otherwise their clusters to merge. `split_guide.py` fits the
two components that divide the rows.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from nlpmix_jax.families.base import Params, Rows, Stats, empty_stats
from nlpmix_jax.numerics.batching import batch_max, put, take, tree_where
from nlpmix_jax.numerics.noise import Noise
from nlpmix_jax.numerics.special import log_beta
from nlpmix_jax.samplers import warmup
from nlpmix_jax.samplers.allocation import count_filled, count_labels, filled_first
from nlpmix_jax.samplers.moves import split_guide
from nlpmix_jax.samplers.moves.move import Context, tally
from nlpmix_jax.samplers.rows import gather_rows, map_rows, row_numbers
from nlpmix_jax.samplers.state import State, Tally

# One attempt costs about two sweeps.
PERIOD = 10
# How often a split adds a component, rather than filling an empty one.
GROWTH_SHARE = 0.8


class Proposal(NamedTuple):
    """Two clusters and their union. A split makes the pair; a merge makes the union."""

    is_split: Bool[Array, ""]
    is_valid: Bool[Array, ""]
    # The anchors' slots: twice the same for a split.
    slots: Int[Array, "2"]
    # 0 or 1 for the rows involved, -1 for the others.
    sides: Int[Array, " n"]
    # Of side 0, side 1 and their union.
    sizes: Int[Array, "3"]
    stats: Stats
    # The log probability that the guide divides the union this way.
    log_probability: Float[Array, ""]


def split_merge(noise: Noise, state: State, context: Context) -> tuple[State, Tally]:
    """An attempt every few sweeps."""
    return lax.cond(
        (context.pace.stage != warmup.EXACT) | (batch_max(state.num_sweeps) % PERIOD == 0),
        lambda: _attempt(noise.fork(), state, context),
        lambda: (state, tally(jnp.zeros(0, bool))),
    )


def _attempt(noise: Noise, state: State, context: Context) -> tuple[State, Tally]:
    """A conjugate family's params are left for the next update to redraw."""
    model, mixing = context.model, state.mixing
    proposal = propose_partition(noise, state, context)
    is_split, (first, second) = proposal.is_split, proposal.slots
    pair = jnp.stack([first, jnp.where(is_split, count_filled(state.sizes), second)])

    # The side of the move that exists keeps its parameters; the other side gets new ones.
    exists = jnp.stack([~is_split, ~is_split, is_split])
    current = take(state.params, jnp.append(proposal.slots, first))
    trio = tree_where(exists, current, model.family.propose(noise, state.shared, proposal.stats))
    nothing = empty_stats(model.family, context.rows, 1)

    source = jnp.where(is_split, jnp.arange(2), 2)
    keeps = jnp.stack([True, is_split])
    target = jnp.where(is_split & (proposal.sides == 1), pair[1], first)
    labels, sizes, (params, stats) = filled_first(
        jnp.where(proposal.sides < 0, state.labels, target),
        state.sizes.at[pair].set(jnp.where(keeps, proposal.sizes[source], 0)),
        (
            put(state.params, pair, take(trio, source)),
            put(state.stats, pair, tree_where(keeps, take(proposal.stats, source), nothing)),
        ),
    )
    # Mostly K moves with the clusters, or a chain with no empty component could not split.
    grows = (noise.uniform() < GROWTH_SHARE) & (not model.weights.is_fixed)
    count = mixing.num_components + grows * jnp.where(is_split, 1, -1).astype(jnp.int32)
    moved = state._replace(
        labels=labels,
        sizes=sizes,
        stats=stats,
        params=params,
        mixing=mixing._replace(num_components=count),
    )
    ratio = log_ratio(state, context, proposal, trio, moved)
    accepted = verdict(noise, ratio, proposal, state, context) & (pair[1] < sizes.size)
    return tree_where(accepted, moved, state), tally(accepted)


def log_ratio(
    state: State, context: Context, proposal: Proposal, trio: Params, moved: State
) -> Float[Array, ""]:
    """The log acceptance ratio under the local prior, of going to the sizes and K of `moved`.

    `trio` holds the params of the pair and of the union.
    """
    model, mixing = context.model, state.mixing
    prior = model.weights.realize(mixing.position)
    after, before = jax.vmap(lambda sizes, k: context.log_joint(prior, sizes, k, mixing.log_u))(
        jnp.stack([moved.sizes, state.sizes]),
        jnp.stack([moved.mixing.num_components, mixing.num_components]),
    )
    others = put(state.stats, proposal.slots, empty_stats(model.family, context.rows, 1))
    split = model.family.log_split_ratio(state.shared, trio, proposal.stats, others)
    split += log_beta(*proposal.sizes[:2]) - proposal.log_probability
    split += jnp.log(count_filled(state.sizes) - 1.0 + proposal.is_split)
    return after - before + jnp.where(proposal.is_split, split, -split)


def verdict(
    noise: Noise, log_ratio: Float[Array, ""], proposal: Proposal, state: State, context: Context
) -> Bool[Array, ""]:
    """Whether to make the move that has this log acceptance ratio."""
    clusters, stage = count_filled(state.sizes), context.pace.stage
    log_ratio = warmup.adjust(log_ratio, stage, proposal.is_split, proposal.sizes[:2], clusters)
    return proposal.is_valid & (-noise.exponential() < log_ratio)


def propose_partition(noise: Noise, state: State, context: Context) -> Proposal:
    """Pick the anchors, and divide their rows in two or score how they are divided now."""
    model, stage = context.model.replace(rows=context.rows), context.pace.stage
    family = model.family
    anchors = split_guide.pick_anchors(noise, state, model, stage)
    slots = gather_rows(model, state.labels, anchors)
    is_split = slots[0] == slots[1]
    stats, sizes = split_guide.fit(noise, state, model, anchors, slots)
    # Two halves of one large group take thousands of sweeps to merge, since no fresh guide would
    # divide it just so. Early warm-up lets the halves be their own guide, which is not reversible.
    current = (take(state.stats, slots), state.sizes[slots])
    stats, sizes = tree_where(warmup.prunes(stage) & ~is_split, current, (stats, sizes))
    guide = family.estimate(noise, state.shared, stats)

    def visit(chunk: Array, rows: Rows, columns: tuple[Array, Array]) -> tuple[tuple, Array]:
        labels, numbers = columns
        log_odds = split_guide.log_odds(model, guide, sizes, rows)
        drawn = noise.fork(chunk).block(labels.shape) < jax.nn.sigmoid(log_odds)
        is_anchor = (numbers == anchors[0]) | (numbers == anchors[1])
        second = jnp.where(is_split, drawn, labels == slots[1])
        second = jnp.where(is_anchor, numbers == anchors[1], second)
        involved = (labels == slots[0]) | (labels == slots[1])
        sides = jnp.where(involved, second, -1).astype(jnp.int32)
        chances = jax.nn.log_sigmoid(jnp.where(second, log_odds, -log_odds))
        log_probability = jnp.sum(jnp.where(involved & ~is_anchor, chances, 0.0))
        halves = family.summarize_labels(rows, sides, 2)
        return (halves, count_labels(sides, 2), log_probability), sides

    def combine(left: tuple, right: tuple) -> tuple:
        return family.merge(left[0], right[0]), left[1] + right[1], left[2] + right[2]

    (halves, counts, log_probability), sides = map_rows(
        model, visit, (state.labels, row_numbers(model)), combine
    )
    union = family.merge(take(halves, slice(0, 1)), take(halves, slice(1, 2)))
    return Proposal(
        is_split=is_split,
        is_valid=anchors[0] != anchors[1],
        slots=slots,
        sides=sides,
        sizes=jnp.append(counts, counts.sum(dtype=jnp.int32)),
        stats=jax.tree.map(lambda *leaves: jnp.concatenate(leaves), halves, union),
        log_probability=log_probability,
    )
