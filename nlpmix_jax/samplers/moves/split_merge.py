"""Splitting a cluster, merging two, or reallocating the rows of two.

An attempt picks two anchor rows (Jain and Neal 2004) and compares three groupings of their
clusters' rows: the union, and two splits by sequential allocation. One of them is the present
state, and a Metropolised Gibbs step (Liu 1996) chooses among them.

Attempts are made in turn, but most fail. So all are computed at once, and only those after a
success are computed again. What they share must outlast a success: drawn afresh, it would depend on
the state through the time of that success, and bias the chain.
"""

import dataclasses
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
from nlpmix_jax.samplers.allocation import count_filled, filled_first
from nlpmix_jax.samplers.model import Model
from nlpmix_jax.samplers.moves.anchors import Anchors
from nlpmix_jax.samplers.moves.move import Context, Move
from nlpmix_jax.samplers.moves.sequential_allocation import SequentialAllocation, Splits
from nlpmix_jax.samplers.rows import gather_rows
from nlpmix_jax.samplers.state import MoveInfo, State

# An attempt's groupings are numbered with its two splits first, and then their union.
_UNION = _NUM_SPLITS = 2
# A split that gains this many nats, and one more for each row, is accepted whatever the prior.
_DECISIVE_GAIN = 1000.0


class Groupings(NamedTuple):
    """Each attempt's clusters: two for each split, and last their union."""

    # The anchors' slots. If they share one, the second is the first empty slot.
    pair: Int[Array, "*attempts 2"]
    is_together: Bool[Array, "*attempts"]
    sizes: Int[Array, "*attempts clusters"]
    stats: Stats
    params: Params
    log_probability: Float[Array, "*attempts splits"]
    # K with the rows apart, and with them together.
    counts: Int[Array, "*attempts 2"]

    @property
    def sides(self) -> Int[Array, "*attempts splits 2"]:
        """The sizes of each split's clusters."""
        return self.sizes[..., :-1].reshape(*self.log_probability.shape, 2)


@dataclasses.dataclass(frozen=True)
class SplitMerge(Move):
    """Several attempts in one step.

    Attributes:
        rows_per_attempt: a step makes an attempt for every so many rows, up to the family's
            `most_attempts`. On few rows many succeed, and those computed ahead are wasted.
        count_share: how often K changes with the number of clusters. Otherwise a split fills an
            empty component, and a merge leaves one.
    """

    name = "split_merge"
    is_costly = True
    anchors: Anchors = Anchors()
    allocation: SequentialAllocation = SequentialAllocation()
    rows_per_attempt: int = 48
    count_share: float = 0.8

    def new_clusters(self, model: Model) -> int:
        """One for each attempt."""
        return min(max(model.row_limit // self.rows_per_attempt, 1), model.family.most_attempts)

    def step(self, noise: Noise, state: State, context: Context) -> tuple[State, MoveInfo]:
        return self.step_if(True, noise, state, context)

    def step_if(
        self, is_due: Bool[Array, ""] | bool, noise: Noise, state: State, context: Context
    ) -> tuple[State, MoveInfo]:
        attempts = jnp.where(is_due, self.new_clusters(context.model), 0).astype(jnp.int32)
        common = noise.fork()

        def until_success(carry: tuple[Array, State, Array, Array]) -> tuple:
            turn, state, left, successes = carry
            moved, first = self._first_success(noise.fork(turn), common.replay(), state, context)
            succeeds = first < left
            left = jnp.where(succeeds, left - first - 1, 0)
            return turn + 1, tree_where(succeeds, moved, state), left, successes + succeeds

        def attempt_all(start: tuple) -> tuple:
            return lax.while_loop(lambda carry: batch_max(carry[2]) > 0, until_success, start)

        # The loop could make no attempt, but XLA moves what the attempts share out in front of it.
        start = (jnp.int32(0), state, attempts, jnp.int32(0))
        end = lax.cond(is_due, attempt_all, lambda same: same, start)
        return end[1], MoveInfo(attempts, end[3])

    def propose(
        self, noise: Noise, common: Noise, state: State, model: Model, attempts: int, splits: int
    ) -> tuple[Splits, Groupings]:
        """Several attempts from this state. What is random and shared comes from `common`."""
        family, anchors = model.family, self.anchors.draw(noise, common, model, attempts)
        drawn = self.allocation.draw(
            noise, common, model, state.shared, state.labels, anchors, splits
        )
        slots = gather_rows(model, state.labels, anchors)
        is_together = slots[:, 0] == slots[:, 1]
        pair = slots.at[:, 1].set(jnp.where(is_together, count_filled(state.sizes), slots[:, 1]))

        def join(sides: Array, union: Array) -> Array:
            return jnp.hstack([sides.reshape(attempts, -1, *sides.shape[3:]), union[:, None]])

        union = family.merge(*(take(drawn.stats, (slice(None), 0, side)) for side in (0, 1)))
        stats = jax.tree.map(join, drawn.stats, union)
        place = jnp.arange(2 * splits + 1)
        params = take(state.params, slots[:, place % 2])
        if not family.proposes_exactly:
            # The clusters that exist keep their params.
            exists = jnp.where(is_together[:, None], place == 2 * splits, place < 2)
            new = family.propose(noise, state.shared, _flatten(stats))
            new = jax.tree.map(lambda leaf: leaf.reshape(*exists.shape, *leaf.shape[1:]), new)
            params = tree_where(exists, params, new)

        changes = (noise.uniform((attempts,)) < self.count_share) & (not model.weights.is_fixed)
        apart = state.mixing.num_components + (changes & is_together)
        counts = jnp.stack([apart, apart - changes], axis=1)
        sizes = join(drawn.sizes, drawn.sizes[:, 0].sum(axis=-1, dtype=jnp.int32))
        found = Groupings(pair, is_together, sizes, stats, params, drawn.log_probability, counts)
        return drawn, found

    def log_ratios(
        self, state: State, context: Context, groupings: Groupings
    ) -> Float[Array, "attempts splits"]:
        """The log acceptance ratio of each split from its union, under the local prior."""
        likelihood = _log_likelihood_ratios(state, context.model, groupings)
        prior = jax.vmap(lambda own: _log_prior_ratios(state, context, own))(groupings)
        return likelihood - groupings.log_probability + prior

    def _first_success(
        self, noise: Noise, common: Noise, state: State, context: Context
    ) -> tuple[State, Int[Array, ""]]:
        """The state after the first attempt that succeeds, and its number; past the end if none."""
        model, attempts = context.model, self.new_clusters(context.model)
        splits, groupings = self.propose(noise, common, state, model, attempts, _NUM_SPLITS)
        ratios = self.log_ratios(state, context, groupings)
        chosen, accepted = _choose(noise, ratios, groupings.is_together)
        # A reallocation that moves few rows is not worth computing the later attempts again.
        # The rule is symmetric in the two splits, so the step stays reversible.
        changes = jnp.sum(splits.is_second[:, :, 0] != splits.is_second[:, :, 1], axis=(0, 2))
        is_alike = 2 * changes <= splits.sizes.min(axis=(1, 2))
        accepted &= groupings.is_together | (chosen == _UNION) | ~is_alike
        accepted &= splits.anchors[:, 0] != splits.anchors[:, 1]
        accepted &= groupings.pair[:, 1] < state.sizes.size
        if (known := model.known) is not None:
            # No split moves a labelled row to the second side, so no merge may bring one from it.
            accepted &= (chosen != _UNION) | (groupings.pair[:, 1] >= known.num_labels)
            accepted &= ~(groupings.is_together & known.holds(splits.anchors[:, 1]))
        first = jnp.min(jnp.where(accepted, jnp.arange(attempts, dtype=jnp.int32), attempts))
        second_side = splits.second_side(model, first, chosen[first])
        own = take(groupings, first)
        return _regroup(noise, state, model, own, chosen[first], second_side), first


def _log_likelihood_ratios(
    state: State, model: Model, each: Groupings
) -> Float[Array, "attempts splits"]:
    """The family's part of the ratios: marginal likelihoods, or importance weights."""
    family, splits = model.family, each.log_probability.shape[1]
    if (family.can_reseat and not family.is_discrete) or not family.reads_other_clusters:
        # One flat batch of clusters is far faster than many batches of three. Counts need the
        # digits that `log_split_ratio` keeps.
        terms = family.log_importance(state.shared, *_flatten((each.params, each.stats)))
        terms = terms.reshape(each.sizes.shape)
        apart = terms[:, :-1:2] + terms[:, 1::2]
        # A gain over the union that is decisive anyway is capped, or in float32 it would swamp the
        # difference between the two splits.
        best = apart.max(axis=1, keepdims=True)
        return apart - best + jnp.minimum(best - terms[:, -1:], _DECISIVE_GAIN + model.num_rows)
    trios = jnp.array([[2 * split, 2 * split + 1, 2 * splits] for split in range(splits)])

    def ratios(own: Groupings) -> Array:
        others = put(state.stats, own.pair, empty_stats(family, model.rows, 1))
        return jax.vmap(family.log_split_ratio, (None, 0, 0, None))(
            state.shared, take(own.params, trios), take(own.stats, trios), others
        )

    return jax.vmap(ratios)(each)


def _log_prior_ratios(state: State, context: Context, own: Groupings) -> Float[Array, " splits"]:
    """log p(partition, K) of each of one attempt's splits, less that of their union."""
    slots, sides = jnp.arange(state.sizes.size), own.sides
    clusters = count_filled(state.sizes) + own.is_together
    apart = jnp.where(slots == own.pair[1], sides[:, 1:], state.sizes)
    apart = jnp.where(slots == own.pair[0], sides[:, :1], apart)
    # The last cluster fills the gap that a merge leaves.
    together = jnp.where(slots == own.pair.max(), apart[0, clusters - 1], apart[0])
    together = jnp.where(slots == own.pair.min(), own.sizes[-1], together * (slots < clusters - 1))
    joints = jax.vmap(lambda sizes, count: context.log_joint(state, sizes, count))(
        jnp.vstack([apart, together]), own.counts[jnp.arange(len(sides) + 1) // len(sides)]
    )
    # The last two terms are those that `log_joint` leaves out.
    return joints[:-1] - joints[-1] + log_beta(sides[:, 0], sides[:, 1]) + jnp.log(clusters - 1.0)


def _choose(
    noise: Noise, ratios: Float[Array, "attempts splits"], is_together: Bool[Array, " attempts"]
) -> tuple[Int[Array, " attempts"], Bool[Array, " attempts"]]:
    """A grouping other than the present one, in proportion to its weight, and whether to accept.

    The union has the weight 1. The splits share theirs, since either might be the present one.
    """
    first, second = (ratios - math.log(_NUM_SPLITS)).T
    present, other = jnp.where(is_together, 0.0, first), jnp.where(is_together, first, 0.0)
    takes_second = noise.uniform(first.shape) < jax.nn.sigmoid(second - other)
    passed_over = jnp.where(takes_second, other, second)
    log_ratio = jnp.logaddexp(other, second) - jnp.logaddexp(present, passed_over)
    chosen = jnp.where(takes_second, 1, jnp.where(is_together, 0, _UNION)).astype(jnp.int32)
    return chosen, log_ratio + noise.exponential(first.shape) > 0


def _regroup(
    noise: Noise,
    state: State,
    model: Model,
    own: Groupings,
    chosen: Int[Array, ""],
    second_side: Bool[Array, " n"],
) -> State:
    """The state with one attempt's chosen grouping."""
    is_filled = jnp.stack([True, chosen < _UNION])
    source = jnp.minimum(2 * chosen + jnp.arange(2), 2 * _UNION)
    involved = (state.labels == own.pair[0]) | (state.labels == own.pair[1])
    family, stats = model.family, take(own.stats, source)
    params, nothing = take(own.params, source), empty_stats(family, model.rows, 1)
    if family.proposes_exactly:
        params = family.propose(noise, state.shared, stats)
    new_labels = jnp.where(is_filled[1] & second_side, own.pair[1], own.pair[0])
    labels, sizes, (params, stats) = filled_first(
        jnp.where(involved, new_labels, state.labels),
        _put_pair(state.sizes, own.pair, is_filled * own.sizes[source]),
        (
            _put_pair(state.params, own.pair, params),
            _put_pair(state.stats, own.pair, tree_where(is_filled, stats, nothing)),
        ),
    )
    mixing = state.mixing._replace(num_components=own.counts[chosen // _UNION])
    return state._replace(labels=labels, sizes=sizes, stats=stats, params=params, mixing=mixing)


def _flatten(tree: PyTree) -> PyTree:
    return jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:]), tree)


def _put_pair(tree: PyTree, pair: Int[Array, "2"], values: PyTree) -> PyTree:
    """`put`, elementwise, so that XLA fuses it into the kernel that reads it."""
    slots = jnp.arange(len(jax.tree.leaves(tree)[0]))
    for at in range(2):
        tree = tree_where(slots == pair[at], take(values, slice(at, at + 1)), tree)
    return tree
