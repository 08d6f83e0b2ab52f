"""Splitting a cluster, merging two, or dealing two out afresh.

An attempt picks two anchor rows (Jain and Neal 2004) and weighs three groupings of their clusters'
rows: all together, and two deals from `dealing.py`. One of them is the present state, and a
Metropolised Gibbs step (Liu 1996) chooses among them.

Attempts are made in turn, but most fail. So all are computed at once, and only those after a
success are computed again. What they share must outlast a success: drawn afresh, it would depend on
the state through the time of that success, and bias the chain.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PyTree

from nlpmix_jax.families.base import Params, Stats, empty_stats
from nlpmix_jax.numerics.batching import batch_max, put, take, tree_where
from nlpmix_jax.numerics.noise import Noise
from nlpmix_jax.numerics.special import log_beta
from nlpmix_jax.samplers import dealing
from nlpmix_jax.samplers.allocation import count_filled, filled_first
from nlpmix_jax.samplers.model import Model
from nlpmix_jax.samplers.moves.anchors import pick_anchors
from nlpmix_jax.samplers.moves.move import Context, tally
from nlpmix_jax.samplers.pace import urge
from nlpmix_jax.samplers.rows import gather_rows
from nlpmix_jax.samplers.state import State, Tally

# On few rows many attempts succeed, and those computed ahead are wasted.
_ROWS_AN_ATTEMPT = 48
# How often K moves with the clusters. Otherwise a split fills an empty component.
GROWTH_SHARE = 0.8
_DEALS = 2
_HOPELESS = 1000.0


class Groupings(NamedTuple):
    """One attempt's clusters: two for each deal, and last their union."""

    # The anchors' slots. If they share one, the second is the first empty slot.
    pair: Int[Array, "2"]
    is_together: Bool[Array, ""]
    sizes: Int[Array, " clusters"]
    stats: Stats
    params: Params
    # Of each deal.
    log_probability: Float[Array, " deals"]
    # K with the rows apart, and with them together.
    counts: Int[Array, "2"]


def num_attempts(model: Model) -> int:
    """How many attempts a thorough sweep makes."""
    return min(max(model.row_limit // _ROWS_AN_ATTEMPT, 1), model.family.most_attempts)


def split_merge(noise: Noise, state: State, context: Context) -> tuple[State, Tally]:
    """Several attempts in a thorough sweep, and none in any other."""
    is_due = context.pace.makes("split_merge")
    wanted = jnp.where(is_due, num_attempts(context.model), 0).astype(jnp.int32)
    common = noise.fork()

    def until_success(carry: tuple[Array, State, Array, Array]) -> tuple:
        turn, state, left, successes = carry
        moved, first = _first_success(noise.fork(turn), common.replay(), state, context)
        succeeds = first < left
        left = jnp.where(succeeds, left - first - 1, 0)
        return turn + 1, tree_where(succeeds, moved, state), left, successes + succeeds

    start = (jnp.int32(0), state, wanted, jnp.int32(0))
    _, state, _, successes = lax.while_loop(lambda at: batch_max(at[2]) > 0, until_success, start)
    return state, tally(successes, wanted)


def propose(
    noise: Noise, common: Noise, state: State, context: Context, attempts: int, deals: int
) -> tuple[Int[Array, "attempts 2"], dealing.Deals, Groupings]:
    """The anchors, deals and groupings of several attempts, all from this state.

    Whatever is random and serves more than one attempt comes from `common`.
    """
    model, family = context.model.replace(rows=context.rows), context.model.family
    anchors = pick_anchors(noise, common, model, attempts)
    dealt = dealing.deal(noise, common, model, state.shared, state.labels, anchors, deals)
    slots = gather_rows(model, state.labels, anchors)
    is_together = slots[:, 0] == slots[:, 1]
    pair = slots.at[:, 1].set(jnp.where(is_together, count_filled(state.sizes), slots[:, 1]))

    def line_up(sides: Array, union: Array) -> Array:
        return jnp.concatenate([sides.reshape(attempts, -1, *sides.shape[3:]), union[:, None]], 1)

    union = family.merge(*(take(dealt.stats, (slice(None), 0, side)) for side in (0, 1)))
    stats = jax.tree.map(line_up, dealt.stats, union)
    place = jnp.arange(2 * deals + 1)
    params = take(state.params, slots[:, place % 2])
    if not family.proposes_exactly:
        # The clusters that exist keep their params.
        exists = jnp.where(is_together[:, None], place == 2 * deals, place < 2)
        drawn = family.propose(noise, state.shared, _flatten(stats))
        drawn = jax.tree.map(lambda leaf: leaf.reshape(*exists.shape, *leaf.shape[1:]), drawn)
        params = tree_where(exists, params, drawn)

    grows = (noise.uniform((attempts,)) < GROWTH_SHARE) & (not model.weights.is_fixed)
    apart = state.mixing.num_components + (grows & is_together)
    counts = jnp.stack([apart, apart - grows], axis=1)
    sizes = line_up(dealt.sizes, dealt.sizes[:, 0].sum(axis=-1, dtype=jnp.int32))
    found = Groupings(pair, is_together, sizes, stats, params, dealt.log_probability, counts)
    return anchors, dealt, found


def log_split_ratios(
    state: State, context: Context, groupings: Groupings
) -> Float[Array, "attempts deals"]:
    """The log acceptance ratio, under the local prior, of splitting each union by each deal."""
    gains = _log_gains(state, context, groupings) - groupings.log_probability
    return gains + jax.vmap(lambda own: _log_prior_ratios(state, context, own))(groupings)


def _log_gains(state: State, context: Context, each: Groupings) -> Float[Array, "attempts deals"]:
    family, deals = context.model.family, each.log_probability.shape[1]
    if (family.can_reseat and not family.is_discrete) or not family.reads_other_clusters:
        # One flat batch of clusters is far faster than many batches of three. Counts need the
        # digits that `log_split_ratio` keeps.
        terms = family.log_importance(state.shared, *_flatten((each.params, each.stats)))
        terms = terms.reshape(each.sizes.shape)
        apart = terms[:, :-1:2] + terms[:, 1::2]
        # A union further behind has no chance either, but would round away the deals' difference.
        best = apart.max(axis=1, keepdims=True)
        return apart - best + jnp.minimum(best - terms[:, -1:], _HOPELESS + context.model.num_rows)
    trios = jnp.array([[2 * deal, 2 * deal + 1, 2 * deals] for deal in range(deals)])

    def gains(own: Groupings) -> Array:
        others = put(state.stats, own.pair, empty_stats(family, context.rows, 1))
        return jax.vmap(family.log_split_ratio, (None, 0, 0, None))(
            state.shared, take(own.params, trios), take(own.stats, trios), others
        )

    return jax.vmap(gains)(each)


def _log_prior_ratios(state: State, context: Context, own: Groupings) -> Float[Array, " deals"]:
    mixing, slots, sides = state.mixing, jnp.arange(state.sizes.size), own.sizes[:-1].reshape(-1, 2)
    clusters = count_filled(state.sizes) + own.is_together
    apart = jnp.where(slots == own.pair[1], sides[:, 1:], state.sizes)
    apart = jnp.where(slots == own.pair[0], sides[:, :1], apart)
    # The last cluster fills the gap that a merge leaves.
    together = jnp.where(slots == own.pair.max(), apart[0, clusters - 1], apart[0])
    together = jnp.where(slots == own.pair.min(), own.sizes[-1], together * (slots < clusters - 1))
    prior = context.model.weights.realize(mixing.position)
    joints = jax.vmap(lambda sizes, count: context.log_joint(prior, sizes, count, mixing.log_u))(
        jnp.vstack([apart, together]), own.counts[jnp.arange(len(sides) + 1) // len(sides)]
    )
    # The last two terms are those that `log_joint` leaves out.
    return joints[:-1] - joints[-1] + log_beta(sides[:, 0], sides[:, 1]) + jnp.log(clusters - 1.0)


def _flatten(tree: PyTree) -> PyTree:
    return jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:]), tree)


def _first_success(
    noise: Noise, common: Noise, state: State, context: Context
) -> tuple[State, Int[Array, ""]]:
    """The state after the first attempt that succeeds, and its number; past the last if none."""
    attempts = num_attempts(context.model)
    anchors, deals, groupings = propose(noise, common, state, context, attempts, _DEALS)
    ratios = log_split_ratios(state, context, groupings)
    splits = (groupings.is_together[:, None], deals.sizes.min(axis=-1))
    ratios += urge(context.pace, count_filled(state.sizes), *splits, context.model.num_rows)
    chosen, accepted = _choose(noise, ratios, groupings.is_together)
    # A new deal much like the old is not worth computing the later attempts again.
    changes = jnp.sum(deals.is_second[:, :, 0] != deals.is_second[:, :, 1], axis=(0, 2))
    is_alike = 2 * changes <= deals.sizes.min(axis=(1, 2))
    accepted &= groupings.is_together | (chosen == _DEALS) | ~is_alike
    accepted &= (anchors[:, 0] != anchors[:, 1]) & (groupings.pair[:, 1] < state.sizes.size)
    first = jnp.min(jnp.where(accepted, jnp.arange(attempts, dtype=jnp.int32), attempts))

    own, which = take(groupings, first), chosen[first]
    keeps = jnp.stack([True, which < _DEALS])
    source = jnp.minimum(2 * which + jnp.arange(2), 2 * _DEALS)
    second = keeps[1] & dealing.second_side(context.model, deals, anchors, first, which)
    involved = (state.labels == own.pair[0]) | (state.labels == own.pair[1])
    family, stats = context.model.family, take(own.stats, source)
    params, nothing = take(own.params, source), empty_stats(family, context.rows, 1)
    if family.proposes_exactly:
        params = family.propose(noise, state.shared, stats)
    labels, sizes, (params, stats) = filled_first(
        jnp.where(involved, jnp.where(second, own.pair[1], own.pair[0]), state.labels),
        _put_pair(state.sizes, own.pair, keeps * own.sizes[source]),
        (
            _put_pair(state.params, own.pair, params),
            _put_pair(state.stats, own.pair, tree_where(keeps, stats, nothing)),
        ),
    )
    mixing = state.mixing._replace(num_components=own.counts[which // _DEALS])
    moved = state._replace(labels=labels, sizes=sizes, stats=stats, params=params, mixing=mixing)
    return moved, first


def _put_pair(tree: PyTree, pair: Int[Array, "2"], values: PyTree) -> PyTree:
    """`put`, elementwise, so that it joins the kernel that reads it."""
    slots = jnp.arange(len(jax.tree.leaves(tree)[0]))
    for at in range(2):
        tree = tree_where(slots == pair[at], take(values, slice(at, at + 1)), tree)
    return tree


def _choose(
    noise: Noise, ratios: Float[Array, "attempts deals"], is_together: Bool[Array, " attempts"]
) -> tuple[Int[Array, " attempts"], Bool[Array, " attempts"]]:
    """A grouping other than the present one, in proportion to its weight, and whether to take it.

    The union comes after the deals, which share their weight since either might be the present one.
    """
    first, second = (ratios - math.log(_DEALS)).T
    present, rival = jnp.where(is_together, 0.0, first), jnp.where(is_together, first, 0.0)
    takes_second = noise.uniform(first.shape) < jax.nn.sigmoid(second - rival)
    passed_over = jnp.where(takes_second, rival, second)
    log_ratio = jnp.logaddexp(rival, second) - jnp.logaddexp(present, passed_over)
    chosen = jnp.where(takes_second, 1, jnp.where(is_together, 0, _DEALS)).astype(jnp.int32)
    return chosen, log_ratio + noise.exponential(first.shape) > 0
