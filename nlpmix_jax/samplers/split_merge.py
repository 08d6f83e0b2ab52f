"""An exact split-merge move that places all the rows at once.

Two anchor rows are picked without looking at the labels, as in Jain and Neal (2004). If they share
a cluster it is proposed to split, otherwise their clusters to merge. `split_guide.py` fits the
two components that divide the rows.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from nlpmix_jax.families.base import Rows, Stats, empty_stats
from nlpmix_jax.numerics.batching import put, select, take
from nlpmix_jax.numerics.noise import Noise
from nlpmix_jax.numerics.special import log_beta
from nlpmix_jax.samplers import split_guide, warmup
from nlpmix_jax.samplers.allocation import count_filled, count_labels, filled_first
from nlpmix_jax.samplers.model import Model
from nlpmix_jax.samplers.rows import gather_rows, map_rows, positions
from nlpmix_jax.samplers.state import State
from nlpmix_jax.samplers.warmup import Stage
from nlpmix_jax.samplers.weights_prior import Realized

# One attempt costs about two sweeps.
PERIOD = 10
# How often a split adds a component, rather than filling an empty one.
GROWTH_SHARE = 0.8

LogJoint = Callable[[Realized, Array, Array, Array], Array]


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


def split_or_merge(
    noise: Noise,
    latent: Noise,
    state: State,
    model: Model,
    log_joint: LogJoint,
    stage: Stage,
) -> State:
    """One attempt. A conjugate family's params are left for the next update to redraw."""
    family, mixing = model.family, state.mixing
    proposal = propose_partition(noise, latent, state, model, stage)
    is_split, (first, second) = proposal.is_split, proposal.slots
    pair = jnp.stack([first, jnp.where(is_split, count_filled(state.sizes), second)])

    # The side of the move that exists keeps its parameters; the other side gets new ones.
    exists = jnp.stack([~is_split, ~is_split, is_split])
    current = take(state.params, jnp.append(proposal.slots, first))
    params = select(exists, current, family.propose(noise, state.shared, proposal.stats))
    nothing = empty_stats(family, model.rows, 1)
    others = put(state.stats, pair, nothing)
    log_ratio = family.log_split_ratio(state.shared, params, proposal.stats, others)

    # Mostly K moves with the clusters, or a chain with no empty component could not split.
    shift = ((noise.uniform() < GROWTH_SHARE) & (not model.weights.is_fixed)).astype(jnp.int32)
    merged_count = mixing.num_components - jnp.where(is_split, 0, shift)
    # Only the sizes matter to the prior, so the pair goes last and no gap is left.
    rest = filled_first(state.labels[:0], state.sizes.at[pair].set(0), ())[1]
    last = count_filled(rest)
    sizes = jnp.stack(
        [
            rest.at[last + jnp.arange(2)].set(proposal.sizes[:2]),
            rest.at[last].set(proposal.sizes[2]),
        ]
    )
    prior = model.weights.realize(mixing.position)
    split, merged = jax.vmap(lambda sizes, count: log_joint(prior, sizes, count, mixing.log_u))(
        sizes, jnp.stack([merged_count + shift, merged_count])
    )
    log_ratio += split - merged + log_beta(*proposal.sizes[:2]) + jnp.log(last + 1.0)
    log_ratio -= proposal.log_probability
    accepted = verdict(noise, jnp.where(is_split, log_ratio, -log_ratio), proposal, state, stage)

    source = jnp.where(is_split, jnp.arange(2), 2)
    keeps = jnp.stack([True, is_split])
    target = jnp.where(is_split & (proposal.sides == 1), pair[1], first)
    labels, sizes, (params, stats) = filled_first(
        jnp.where(proposal.sides < 0, state.labels, target),
        state.sizes.at[pair].set(jnp.where(keeps, proposal.sizes[source], 0)),
        (
            put(state.params, pair, take(params, source)),
            put(state.stats, pair, select(keeps, take(proposal.stats, source), nothing)),
        ),
    )
    count = merged_count + jnp.where(is_split, shift, 0)
    moved = state._replace(
        labels=labels,
        sizes=sizes,
        stats=stats,
        params=params,
        mixing=mixing._replace(num_components=count),
    )
    return select(accepted & (pair[1] < sizes.size), moved, state)


def verdict(
    noise: Noise, log_ratio: Float[Array, ""], proposal: Proposal, state: State, stage: Stage
) -> Bool[Array, ""]:
    """Whether to make the move that has this log acceptance ratio."""
    clusters = count_filled(state.sizes)
    log_ratio = warmup.adjust(log_ratio, stage, proposal.is_split, proposal.sizes[:2], clusters)
    return proposal.is_valid & (-noise.exponential() < log_ratio)


def propose_partition(
    noise: Noise, latent: Noise, state: State, model: Model, stage: Stage
) -> Proposal:
    """Pick the anchors, and divide their rows in two or score how they are divided now.

    `latent` is the stream that `state.stats` were summarised with.
    """
    family = model.family
    anchors = split_guide.pick_anchors(noise, state, model, stage)
    slots = gather_rows(model, state.labels, anchors)
    is_split = slots[0] == slots[1]
    stats, sizes = split_guide.fit(noise, state, model, anchors, slots)
    # Two halves of one large group take thousands of sweeps to merge, since no fresh guide would
    # divide it just so. Early warm-up lets the halves be their own guide, which is not reversible.
    current = (take(state.stats, slots), state.sizes[slots])
    stats, sizes = select(warmup.prunes(stage) & ~is_split, current, (stats, sizes))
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
        rows = family.complete(latent.replay().fork(chunk), state.params, rows, labels)
        halves = family.summarize_labels(rows, sides, 2)
        return (halves, count_labels(sides, 2), log_probability), sides

    def combine(left: tuple, right: tuple) -> tuple:
        return family.merge(left[0], right[0]), left[1] + right[1], left[2] + right[2]

    (halves, counts, log_probability), sides = map_rows(
        model, visit, (state.labels, positions(model)), combine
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
