"""How the first half of warm-up departs from the exact sweep. Nothing here is reversible.

It first grows. One long cluster can stand in for several groups in a row, and draw stray rows from
its neighbours, which then prevent its split. So labels are drawn at a low temperature, large
clusters split whatever the fit, and none merge.

It then prunes. A spare component that overlaps others can outlast any run: its size takes steps of
about its square root, and a prior that favours equal weights holds it up. So a small cluster's
weight is its size to a power just above 1, and a new cluster must gain a little for each row.

A stage is data, so one compiled program serves the whole run. Once all its flags are off, every
bias is zero and the sweep is the exact one.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from nlpmix_jax.families.base import Family, Shared
from nlpmix_jax.numerics.batching import tree_where
from nlpmix_jax.numerics.noise import Noise
from nlpmix_jax.samplers.allocation import Allocation, count_filled
from nlpmix_jax.samplers.model import Model
from nlpmix_jax.samplers.moves.birth_death import BirthDeath, Births, Proposal
from nlpmix_jax.samplers.moves.move import Context, Move
from nlpmix_jax.samplers.moves.split_merge import Groupings, SplitMerge
from nlpmix_jax.samplers.state import Draw, MoveInfo, State
from nlpmix_jax.samplers.sweep import Sweep
from nlpmix_jax.samplers.weights.interface import LogJumps, WeightsUpdates, labels_if

# Outweighs any cost of a cluster, yet leaves two splits comparable in single precision.
_FORCED = 1e5


@dataclasses.dataclass(frozen=True)
class Biases:
    """How far each stage departs.

    Attributes:
        inverse_temperature: of the labels while growing, which makes them nearly the best ones.
        forced_clusters: growing forces splits up to this many clusters, and allows no others.
        size_power: while pruning, a cluster's weight is its size to this power.
        size_share: the power stops at this share of the rows. Among larger clusters it would
            favour one that spans several groups.
        row_cost: the nats that pruning asks of a new cluster for each of its rows. Two equal
            groups 2 standard deviations apart gain as much.
        cluster_cost: the nats that it asks of a split besides.
    """

    inverse_temperature: float = 8.0
    forced_clusters: int = 12
    size_power: float = 1.1
    size_share: float = 1 / 6
    row_cost: float = 0.02
    cluster_cost: float = 0.0


class Stage(NamedTuple):
    """Where one sweep stands in warm-up."""

    grows: Bool[Array, ""]
    prunes: Bool[Array, ""]
    biases: Biases
    holds_tails: Bool[Array, ""]

    def step(
        self, sweep: Sweep, noise: Noise, state: State, next_is_early: Bool[Array, ""]
    ) -> tuple[State, Draw]:
        """`sweep.step`, with this stage's biases. Under repulsion only the weights have one."""
        if not sweep.is_local:
            pruning = self._replace(grows=jnp.bool_(False))
            return dataclasses.replace(sweep, draw_labels=pruning.draw_labels).step(noise, state)
        moves = tuple(map(self.biased, sweep.moves))
        sweep = dataclasses.replace(sweep, moves=moves, draw_labels=self.draw_labels)
        state, draw = sweep.in_warmup(self.grows | self.prunes).step(noise, state)
        state = state._replace(shared=self.held(sweep.model.family, state.shared))
        return _within_slots(sweep, state, next_is_early), draw

    def held(self, family: Family, shared: Shared) -> Shared:
        """The shared parameters, less what the clusters so far must not teach them.

        Pieces of groups, and clusters that span several, are alike and light-tailed. Shapes held
        alike would keep the pieces, and a halo that formed under light tails would outlast them.
        """
        heavy, loosens = family.thicken_tails(shared), self.grows | self.prunes
        if _differ(heavy, shared):
            shared = tree_where(self.holds_tails, heavy, shared)
            # Under both holds one cluster fits two groups nearly as well, so pruning takes turns.
            loosens = self.grows | (self.prunes & ~self.holds_tails)
        loose = family.loosen_shared(shared)
        return tree_where(loosens, loose, shared) if _differ(loose, shared) else shared

    def draw_labels(
        self, weights: WeightsUpdates, noise: Noise, state: State, model: Model, log_jumps: LogJumps
    ) -> Allocation:
        """`weights.draw_labels`, tempered while growing, and by the sizes while pruning."""
        biases, sizes = self.biases, state.sizes
        # A move that sums the labels out leaves no sizes to go by.
        prunes = self.prunes & (sizes.sum() > 0)
        capped = jnp.minimum(sizes, biases.size_share * sizes.sum())
        by_size = jnp.log(sizes) + (biases.size_power - 1.0) * jnp.log(capped)
        log_jumps = jnp.where(prunes, by_size.astype(log_jumps.dtype), log_jumps)
        inverse_temperature = jnp.where(self.grows, biases.inverse_temperature, 1.0)
        proposed = weights.propose_labels(noise, state, model, log_jumps, inverse_temperature)
        accepted = weights.accepts_labels(noise, state, model, log_jumps, proposed.sizes)
        return labels_if(None if accepted is None else prunes | accepted, proposed, state)

    def biased(self, move: Move) -> Move:
        """The move as this stage makes it."""
        if type(move) is SplitMerge:
            return _BiasedSplitMerge(**vars(move), stage=self)
        return _BiasedBirthDeath(**vars(move), stage=self) if type(move) is BirthDeath else move


@dataclasses.dataclass(frozen=True, kw_only=True)
class _BiasedSplitMerge(SplitMerge):
    stage: Stage

    def log_ratios(
        self, state: State, context: Context, groupings: Groupings
    ) -> Float[Array, "attempts splits"]:
        grows, prunes, biases, _ = self.stage
        smaller, most = groupings.sides.min(axis=-1), biases.forced_clusters
        # Tempered labels mislead the ratio, so while growing the sizes alone decide.
        is_large = smaller >= context.model.num_rows // (2 * most)
        is_forced = (count_filled(state.sizes) < most) & is_large
        forced = jnp.where(is_forced | ~groupings.is_together[:, None], _FORCED, -_FORCED)
        cost = jnp.where(prunes, biases.row_cost * smaller + biases.cluster_cost, 0.0)
        return super().log_ratios(state, context, groupings) + jnp.where(grows, forced, -cost)


@dataclasses.dataclass(frozen=True, kw_only=True)
class _BiasedBirthDeath(BirthDeath):
    stage: Stage

    def step_if(
        self, is_due: Bool[Array, ""] | bool, noise: Noise, state: State, context: Context
    ) -> tuple[State, MoveInfo]:
        # Tempered labels would mislead the ratio.
        return super().step_if(is_due & ~self.stage.grows, noise, state, context)

    def propose(self, noise: Noise, state: State, context: Context) -> Proposal:
        proposal = super().propose(noise, state, context)
        cost = jnp.where(self.stage.prunes, self.stage.biases.row_cost * proposal.net_rows, 0.0)
        return proposal._replace(log_ratio=proposal.log_ratio - cost)

    def birth_log_odds(
        self, noise: Noise, base: State, context: Context, births: Births
    ) -> Float[Array, "2 n"]:
        # Growing may leave a cluster that no birth would find, and then it could never die. So its
        # death is weighed as if a birth would draw its rows as the cluster itself does.
        odds = super().birth_log_odds(noise, base, context, births)
        return odds.at[0].set(jnp.where(self.stage.prunes, births.log_odds_before, odds[0]))


def _differ(first: Shared, second: Shared) -> bool:
    return list(map(id, jax.tree.leaves(first))) != list(map(id, jax.tree.leaves(second)))


def _within_slots(sweep: Sweep, state: State, is_early: Bool[Array, ""]) -> State:
    """Leave dormant the empty components that there is no room for.

    Many clusters bring many live empty components for a moment, and more slots would mean
    compiling again.
    """
    slots, cap = state.sizes.size, sweep.model.weights.max_components
    if not (sweep.moves and sweep.weights.skips_dormant) or slots >= cap:
        return state
    room = jnp.maximum(slots - sweep.spare_slots, count_filled(state.sizes))
    fewer = jnp.minimum(state.num_live, room)
    return state._replace(num_live=jnp.where(is_early, fewer, state.num_live))
