"""A cluster's birth from the rows of any others, its death among them, or one and then the other.

A split takes its rows from one cluster, and meets them in a random order. That seldom finds a few
outliers, a group that lies between clusters, or one that stands out only once it has many rows.

Here a death sends each of a cluster's rows to the others. That leaves the *base* partition, from
which a birth starts. `docs/moves.md` derives the acceptance ratio.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from nlpmix_jax.families.base import Rows, Stats
from nlpmix_jax.numerics.batching import tree_where
from nlpmix_jax.numerics.draws import log_softmax
from nlpmix_jax.numerics.linalg import row_sums
from nlpmix_jax.numerics.noise import Noise
from nlpmix_jax.samplers.allocation import count_filled, count_labels
from nlpmix_jax.samplers.model import Model
from nlpmix_jax.samplers.moves import collapsed
from nlpmix_jax.samplers.moves.move import Context, Move, move_info
from nlpmix_jax.samplers.moves.sequential_allocation import TO_FIRST, TO_SECOND, draw_sides
from nlpmix_jax.samplers.rows import gather_rows, join_shards, map_rows, row_numbers
from nlpmix_jax.samplers.state import MoveInfo, State


class Births(NamedTuple):
    """Two births from one base: the one that would undo the death, and the new cluster's."""

    anchor: Int[Array, "1"]
    # From 0, where any row may be the anchor, to 1, where it fits badly and takes few others.
    tilt: Float[Array, ""]
    # Each row's log predictive weight in its cluster of the base; infinite if it may not leave.
    log_fits: Float[Array, " n"]
    # Which rows the dead cluster held, and each row's log odds of joining it before it died.
    was_member: Bool[Array, " n"]
    log_odds_before: Float[Array, " n"]


class Proposal(NamedTuple):
    """One attempt, before it is accepted or refused."""

    state: State
    log_ratio: Float[Array, ""]
    is_possible: Bool[Array, ""]
    # The size of the cluster that is born, less that of the one that dies.
    net_rows: Int[Array, ""]


@dataclasses.dataclass(frozen=True)
class BirthDeath(Move):
    """One attempt in a step.

    Attributes:
        single_share: the probability of a birth alone, and of a death alone. Otherwise it is both.
        count_share: how often K changes with the number of clusters.
        size_power: a cluster dies in proportion to its size to this power, so small ones go first.
        tilt_range: the tilt is uniform on this, then clipped to 0 and 1, so both ends have mass.
        most_seeds: a birth starts from the anchor's nearest rows, log-uniformly up to this many.
        seed_decay: a tilt of 1 takes this share off the log of that bound.
        rounds: of updates to every row's probability of joining the new cluster.
        most_rows: the ratio subtracts whole clusters' log marginals, which float32 can do only on
            this many rows.
        most_rounding: an attempt is refused if rounding could move its log ratio by this much.
    """

    name = "regrow"
    is_costly = True
    single_share: float = 3 / 8
    count_share: float = 0.8
    size_power: float = -0.5
    tilt_range: tuple[float, float] = (-0.4, 1.6)
    most_seeds: int = 64
    seed_decay: float = 0.6
    rounds: int = 4
    most_rows: int = 10240
    most_rounding: float = 0.02

    def suits(self, model: Model) -> bool:
        # In one column, splits find the same clusters sooner.
        is_small = model.row_limit <= self.most_rows
        return model.family.can_reseat and is_small and model.num_features > 1

    def new_clusters(self, model: Model) -> int:
        return 1

    def step(self, noise: Noise, state: State, context: Context) -> tuple[State, MoveInfo]:
        proposal = self.propose(noise, state, context)
        accepted = proposal.is_possible & (proposal.log_ratio + noise.exponential() > 0)
        return tree_where(accepted, proposal.state, state), move_info(accepted)

    def propose(self, noise: Noise, state: State, context: Context) -> Proposal:
        model, slots, kind = context.model, state.sizes.size, noise.uniform()
        dies, is_born = kind > self.single_share, kind < 1 - self.single_share
        chosen = _categorical(noise, self._log_choices(model, state.sizes))
        # With no death this slot is empty, so the base is the state itself.
        slot = jnp.where(dies, chosen, count_filled(state.sizes))
        base, log_death, log_odds_before = _death(noise, state, model, slot)

        was_member, log_fits = state.labels == slot, _log_fits(noise, base, model)
        low, high = self.tilt_range
        tilt = jnp.clip(low + (high - low) * noise.uniform(), 0.0, 1.0)
        tilt = jnp.where(dies & is_born, 0.0, tilt)
        anchor, log_anchor = _anchor(noise, model, log_fits, was_member, tilt, dies)
        births = Births(anchor[None], tilt, log_fits, was_member, log_odds_before)
        log_odds = self.birth_log_odds(noise, base, context, births)
        joins, log_births = _draw_birth(noise, model, births, log_odds)
        labels = jnp.where(joins & is_born, slot, base.labels)
        sizes = count_labels(join_shards(model, labels), slots)
        moved = collapsed.relabel(state, model, labels, sizes)

        # log R of the old cluster and of the new: its death into the base, over its birth from it.
        log_deaths = jnp.stack([log_death, _log_death(noise, moved, model, slot, base.labels)])
        choices = jnp.stack([self._log_choices(model, each)[slot] for each in (state.sizes, sizes)])
        counts = jnp.stack([state.sizes[slot], sizes[slot]])
        old, new = choices - jnp.log(counts) + log_deaths - log_anchor - log_births

        changes = (noise.uniform() < self.count_share) & (not model.weights.is_fixed)
        count = state.mixing.num_components + changes * (is_born.astype(jnp.int32) - dies)
        moved = moved._replace(mixing=state.mixing._replace(num_components=count))
        changed = (base.sizes != state.sizes) | (base.sizes != sizes)
        moved, gain, rounding = collapsed.posterior_ratio(noise, state, moved, context, changed)
        others = (jnp.arange(slots) != slot) & (state.sizes > 0)
        keeps_others = others.any() & ((sizes > 0) >= others).all()
        if model.known is not None:
            keeps_others &= slot >= model.known.num_labels
        return Proposal(
            moved,
            log_ratio=gain + jnp.where(is_born, new, 0.0) - jnp.where(dies, old, 0.0),
            is_possible=(slot < slots) & keeps_others & (rounding < self.most_rounding),
            net_rows=counts[1] - counts[0],
        )

    def birth_log_odds(
        self, noise: Noise, base: State, context: Context, births: Births
    ) -> Float[Array, "2 n"]:
        """Each row's log odds of joining the new cluster, in each of two independent births.

        A round leaves each row's own share out (Asuncion et al. 2009), which brings the odds near
        the posterior's.
        """
        model, family = context.model, context.model.family
        is_anchor, is_free = _roles(model, births)
        # The anchor's cluster gives most of the rows, so it alone is fitted again as they leave.
        in_source = base.labels == gather_rows(model, base.labels, births.anchor)

        def log_predictive(stats: Stats, rows: Rows, members: Array) -> Float[Array, " n"]:
            alone = jax.tree.map(lambda leaf: leaf[None], stats)
            return family.log_guide(noise, base.shared, alone, rows, members[None])[0]

        def summarize(chunk: Array, rows: Rows, members: Array) -> tuple[tuple, None]:
            return (family.summarize_overlapping(rows, members), row_sums(members)), None

        def combine(first: tuple, second: tuple) -> tuple:
            return family.merge(first[0], second[0]), first[1] + second[1]

        def one_round(_: Array, odds: Float[Array, "2 n"]) -> Float[Array, "2 n"]:
            shares = jnp.where(is_free, jax.nn.sigmoid(odds), is_anchor)
            members = jnp.concatenate([shares, in_source * (1.0 - shares)])
            stats, sizes = map_rows(model, summarize, members, combine)[0]

            def visit(chunk: Array, rows: Rows, members: Array) -> tuple[None, Array]:
                fits = jax.vmap(log_predictive, (0, None, 0))(stats, rows, members)
                return None, fits + jnp.log(sizes[:, None] - members + 0.5)

            fits = map_rows(model, visit, members)[1]
            odds = fits[:2] - jnp.where(in_source, fits[2:], births.log_fits)
            return jnp.where(jnp.isnan(odds), 0.0, odds)

        start = jnp.where(self._seeds(noise, model, births), jnp.inf, -jnp.inf)
        return lax.fori_loop(0, self.rounds, one_round, start.astype(births.log_fits.dtype))

    def _log_choices(self, model: Model, sizes: Int[Array, " slots"]) -> Float[Array, " slots"]:
        """Each cluster's log probability of being the one that dies. A known one never does."""
        if model.known is not None:
            sizes = sizes.at[: model.known.num_labels].set(0)
        return log_softmax(jnp.where(sizes > 0, self.size_power * jnp.log(sizes), -jnp.inf))

    def _seeds(self, noise: Noise, model: Model, births: Births) -> Bool[Array, "2 n"]:
        """A random number of the anchor's nearest rows, for each birth."""
        centre = model.family.embed(gather_rows(model, model.rows, births.anchor))

        def visit(chunk: Array, rows: Rows, log_fits: Array) -> tuple[None, Array]:
            squares = (model.family.embed(rows) - centre) ** 2
            return None, jnp.where(log_fits < jnp.inf, squares.sum(axis=0), jnp.inf)

        distances = map_rows(model, visit, births.log_fits)[1]
        most = min(self.most_seeds, model.row_limit)
        nearest = -lax.top_k(-join_shards(model, distances), most)[0]
        powers = (1.0 - self.seed_decay * births.tilt) * noise.uniform((2, 1))
        return distances < nearest[jnp.minimum((most**powers).astype(jnp.int32), most - 1)]


def _categorical(noise: Noise, logits: Float[Array, " choices"]) -> Int[Array, ""]:
    return jnp.argmax(logits - jnp.log(noise.exponential(logits.shape))).astype(jnp.int32)


def _death(
    noise: Noise, state: State, model: Model, slot: Int[Array, ""]
) -> tuple[State, Float[Array, ""], Float[Array, " n"]]:
    """The base once this slot's rows have left, its log probability, and `log_odds_before`."""

    def visit(chunk: Array, rows: Rows, old: Int[Array, " n"]) -> tuple[tuple, tuple]:
        logits = collapsed.label_logits(noise, state, model, rows, old)
        others = jnp.where(jnp.arange(len(logits))[:, None] == slot, -jnp.inf, logits)
        uniforms = noise.fork(chunk).block(old.shape)
        new, *summary = collapsed.draw_labels(uniforms, others, state.sizes, old, old == slot)
        return tuple(summary), (new, logits[slot] - jnp.take_along_axis(logits, new[None], 0)[0])

    (sizes, log_probability), (labels, odds) = map_rows(model, visit, state.labels)
    return collapsed.relabel(state, model, labels, sizes), log_probability, odds


def _log_death(
    noise: Noise, state: State, model: Model, slot: Int[Array, ""], base: Int[Array, " n"]
) -> Float[Array, ""]:
    """The log probability that `_death` gives these labels."""
    others = state._replace(sizes=jnp.where(jnp.arange(state.sizes.size) == slot, 0, state.sizes))

    def visit(chunk: Array, rows: Rows, labels: tuple[Array, Array]) -> tuple[Array, None]:
        logits = collapsed.label_logits(noise, others, model, rows)
        each = collapsed.log_probabilities(logits, others.sizes, labels[1])
        return jnp.sum(jnp.where(labels[0] == slot, each, 0.0)), None

    return map_rows(model, visit, (state.labels, base))[0]


def _log_fits(noise: Noise, base: State, model: Model) -> Float[Array, " n"]:
    """`Births.log_fits`. Padding may not leave, nor a row that is alone or has a label."""

    def visit(chunk: Array, rows: Rows, own: Int[Array, " n"]) -> tuple[None, Array]:
        logits = collapsed.label_logits(noise, base, model, rows, own)
        fits = jnp.take_along_axis(logits, own[None], axis=0)[0]
        fits = jnp.nan_to_num(fits, posinf=0.0, neginf=0.0)
        if model.known is not None:
            own = jnp.where(model.known.holds(chunk * own.size + jnp.arange(own.size)), -1, own)
        return None, jnp.where((own >= 0) & (base.sizes[own] > 1), fits, jnp.inf)

    return map_rows(model, visit, base.labels)[1]


def _anchor(
    noise: Noise,
    model: Model,
    log_fits: Float[Array, " n"],
    was_member: Bool[Array, " n"],
    tilt: Float[Array, ""],
    dies: Bool[Array, ""],
) -> tuple[Int[Array, ""], Float[Array, ""]]:
    """The anchor, which is any row of a cluster that dies, and a birth's log probability of it."""
    log_fits, was_member = join_shards(model, (log_fits, was_member))
    logits = log_softmax(jnp.where(log_fits < jnp.inf, -tilt * log_fits, -jnp.inf))
    anchor = _categorical(noise, jnp.where(dies, jnp.where(was_member, 0.0, -jnp.inf), logits))
    return anchor, logits[anchor]


def _roles(model: Model, births: Births) -> tuple[Bool[Array, " n"], Bool[Array, " n"]]:
    """Which row is the anchor, and which others may join it."""
    is_anchor = row_numbers(model) == births.anchor
    return is_anchor, (births.log_fits < jnp.inf) & ~is_anchor


def _draw_birth(
    noise: Noise, model: Model, births: Births, log_odds: Float[Array, "2 n"]
) -> tuple[Bool[Array, " n"], Float[Array, "2"]]:
    """The rows of the new cluster, and the log probability of each birth given its anchor."""

    def visit(chunk: Array, rows: Rows, columns: tuple[Array, ...]) -> tuple[Array, Array]:
        log_odds, is_free, was_member = columns
        given = jnp.where(was_member, TO_SECOND, TO_FIRST)
        uniforms = jnp.stack([given, noise.fork(chunk).block(given.shape)])
        sides = draw_sides(log_odds, uniforms, is_free + 0.0)
        return -jnp.abs(sides).sum(axis=1), sides[1] > 0

    is_anchor, is_free = _roles(model, births)
    log_probabilities, joins = map_rows(model, visit, (log_odds, is_free, births.was_member))
    return joins | is_anchor, log_probabilities
