"""An exact split-merge move that places all the rows at once.

Two anchor rows are picked without looking at the labels, as in Jain and Neal (2004). If they share
a cluster it is proposed to split, otherwise their clusters to merge. A short two-component fit to
the rows involved guides the split; it sees only their union, so it is the same in both directions.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from nlpmix_jax.families.base import Params, Rows, Stats, empty_stats
from nlpmix_jax.numerics.batching import put, select, take
from nlpmix_jax.numerics.noise import Noise
from nlpmix_jax.numerics.special import log_beta
from nlpmix_jax.samplers.allocation import count_filled, count_labels, filled_first
from nlpmix_jax.samplers.model import Model
from nlpmix_jax.samplers.rows import gather_rows, map_rows, positions
from nlpmix_jax.samplers.state import State
from nlpmix_jax.samplers.weights_prior import Realized

# One attempt costs about two sweeps.
PERIOD = 10
_NEIGHBOURS = 16
_GUIDE_ROWS = 1024
_GUIDE_ROUNDS = 6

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
    exploring: Bool[Array, ""] | bool,
) -> State:
    """One attempt. A conjugate family's params are left for the next update to redraw."""
    family, mixing = model.family, state.mixing
    proposal = propose_partition(noise, latent, state, model, exploring)
    is_split, (first, second) = proposal.is_split, proposal.slots
    pair = jnp.stack([first, jnp.where(is_split, count_filled(state.sizes), second)])

    # The side of the move that exists keeps its parameters; the other side gets new ones.
    exists = jnp.stack([~is_split, ~is_split, is_split])
    current = take(state.params, jnp.append(proposal.slots, first))
    params = select(exists, current, family.propose(noise, state.shared, proposal.stats))
    nothing = empty_stats(family, model.rows, 1)
    others = put(state.stats, pair, nothing)
    log_ratio = family.log_split_ratio(state.shared, params, proposal.stats, others)

    # Half the time K moves with the clusters, or a chain with no empty component could not split.
    shift = ((noise.uniform() < 0.5) & (not model.weights.is_fixed)).astype(jnp.int32)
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
    accepted = -noise.exponential() < jnp.where(is_split, log_ratio, -log_ratio)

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
    return select(accepted & proposal.is_valid & (pair[1] < sizes.size), moved, state)


def propose_partition(
    noise: Noise, latent: Noise, state: State, model: Model, exploring: Bool[Array, ""] | bool
) -> Proposal:
    """Pick the anchors, and divide their rows in two or score how they are divided now.

    `latent` is the stream that `state.stats` were summarised with.
    """
    family = model.family
    anchors = _pick_anchors(noise, model)
    slots = gather_rows(model, state.labels, anchors)
    is_split = slots[0] == slots[1]
    stats, sizes = _fit_guide(noise, state, model, anchors, slots)
    # Two halves of one large group take thousands of sweeps to merge, since no fresh guide would
    # divide it just so. Early warm-up lets the halves be their own guide, which is not reversible.
    current = (take(state.stats, slots), state.sizes[slots])
    stats, sizes = select(exploring & ~is_split, current, (stats, sizes))
    guide = family.estimate(noise, state.shared, stats)

    def visit(chunk: Array, rows: Rows, columns: tuple[Array, Array]) -> tuple[tuple, Array]:
        labels, numbers = columns
        log_odds = _log_odds(model, guide, sizes, rows)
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


def _pick_anchors(noise: Noise, model: Model) -> Int[Array, "2"]:
    """A random row and the nearest of a few others: nearby clusters are the ones worth merging."""
    picks = noise.integer(model.num_rows, (1 + _NEIGHBOURS,))
    points = model.family.embed(gather_rows(model, model.rows, picks))
    distances = jnp.sum((points[:, 1:] - points[:, :1]) ** 2, axis=0)
    allowed = jnp.arange(_NEIGHBOURS) < jnp.round(_NEIGHBOURS ** noise.uniform())
    nearest = jnp.argmin(jnp.where(allowed & (picks[1:] != picks[0]), distances, jnp.inf))
    return jnp.stack([picks[0], picks[1 + nearest]])


def _fit_guide(
    noise: Noise, state: State, model: Model, anchors: Int[Array, "2"], slots: Int[Array, "2"]
) -> tuple[Stats, Int[Array, "2"]]:
    """The stats and sizes of two groups grown from the anchors, on a sample of their rows."""
    family = model.family
    if model.num_rows <= _GUIDE_ROWS:
        picks = jnp.arange(model.num_rows, dtype=jnp.int32)
    else:
        picks = noise.integer(model.num_rows, (_GUIDE_ROWS,))
    picks = jnp.append(anchors, picks)
    rows, labels = gather_rows(model, (model.rows, state.labels), picks)
    is_free = (picks != anchors[0]) & (picks != anchors[1])
    is_free &= (labels == slots[0]) | (labels == slots[1])
    fixed = jnp.full(picks.size, -1, jnp.int32).at[:2].set(jnp.arange(2, dtype=jnp.int32))

    def refit(index: Array, carry: tuple[Array, Stats, Array]) -> tuple[Array, Stats, Array]:
        stream, sides = noise.fork(index), carry[0]
        stats, sizes = family.summarize_labels(rows, sides, 2), count_labels(sides, 2)
        # Greedy rounds with equal weights find the two groups; random ones get their overlap right.
        greedy = index < _GUIDE_ROUNDS // 2
        guide = family.estimate(stream, state.shared, stats)
        log_odds = _log_odds(model, guide, jnp.where(greedy, 1, sizes), rows)
        second = jnp.where(greedy, 0.5, stream.block(picks.shape)) < jax.nn.sigmoid(log_odds)
        return jnp.where(is_free, second, fixed).astype(jnp.int32), stats, sizes

    first = (fixed, take(state.stats, slots), jnp.ones(2, jnp.int32))
    return lax.fori_loop(0, _GUIDE_ROUNDS + 1, refit, first)[1:]


def _log_odds(
    model: Model, guide: Params, sizes: Int[Array, "2"], rows: Rows
) -> Float[Array, " n"]:
    first, second = model.family.log_likelihood(guide, rows)
    return second - first + jnp.log(sizes[1] / sizes[0]).astype(first.dtype)
