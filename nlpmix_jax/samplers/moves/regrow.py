"""A cluster's birth from the rows of any others, its death among them, or one and then the other.

A split takes its rows from one cluster, and meets them in a random order. That seldom finds a few
outliers, a group that lies between clusters, or one that stands out only once it has many rows.

Here a death sends each of a cluster's rows to the others. That leaves the *base*, from which a
birth starts: an anchor row that may fit badly takes its nearest rows, and a few rounds settle every
row's share in the newborn. Each round leaves a row's own share out (Asuncion et al. 2009), which
makes the final shares nearly the posterior's. A death is weighed by the birth that would undo it.
"""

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
from nlpmix_jax.samplers.dealing import choose_sides
from nlpmix_jax.samplers.model import Model
from nlpmix_jax.samplers.moves import collapsed
from nlpmix_jax.samplers.moves.move import Context, only_if, tally
from nlpmix_jax.samplers.moves.split_merge import GROWTH_SHARE
from nlpmix_jax.samplers.pace import toll
from nlpmix_jax.samplers.rows import gather_rows, join_shards, map_rows, row_numbers
from nlpmix_jax.samplers.state import State, Tally

# Of a birth alone, and of a death alone. The other attempts are both.
_ALONE_SHARE = 3 / 8
_MOST_SEEDS = 64
_ROUNDS = 4
# The ratio subtracts whole clusters' log marginals, which float32 can do only so far.
_MOST_ROWS, _MOST_ROUNDING = 10240, 0.02


class Births(NamedTuple):
    """Two births from one base: that of the cluster which died, and the newborn's."""

    anchor: Int[Array, "1"]
    # From 0, where any row may be an anchor, to 1, where it is an outlier and takes few others.
    tilt: Float[Array, ""]
    # Each row's log chance of its cluster in the base.
    stays: Float[Array, " n"]
    # Which rows the dead cluster held, and each row's log odds of it while it lived.
    held: Bool[Array, " n"]
    odds: Float[Array, " n"]


def pays(model: Model) -> bool:
    """Whether the family has the move. In one column, splits find the same clusters sooner."""
    return model.family.can_reseat and model.num_features > 1 and model.row_limit <= _MOST_ROWS


def regrow(noise: Noise, state: State, context: Context) -> tuple[State, Tally]:
    """One attempt. While warm-up grows there is none, as greedy labels would mislead it."""
    is_due = jnp.logical_and(context.pace.makes("regrow"), jnp.logical_not(context.pace.grows))
    return only_if(is_due, _attempt, noise, state, context)


def _attempt(noise: Noise, state: State, context: Context) -> tuple[State, Tally]:
    model, slots, kind = context.model.replace(rows=context.rows), state.sizes.size, noise.uniform()
    dies, is_born = kind > _ALONE_SHARE, kind < 1 - _ALONE_SHARE
    victim = _pick(noise, _log_victim_chances(state.sizes))
    slot = jnp.where(dies, victim, count_filled(state.sizes))

    base, log_death, odds = _death(noise, state, context, slot)
    held, stays = state.labels == slot, _log_stays(noise, base, context)
    # When a cluster dies and another is born, they share the anchor, so its chance cancels.
    tilt = jnp.where(dies & is_born, 0.0, jnp.clip(2.0 * noise.uniform() - 0.4, 0.0, 1.0))
    anchor, log_anchor = _anchor(noise, model, stays, held, tilt, dies)
    joins, log_births = _births(noise, base, context, Births(anchor[None], tilt, stays, held, odds))
    labels = jnp.where(joins & is_born, slot, base.labels)
    sizes = count_labels(join_shards(model, labels), slots)
    moved = collapsed.relabel(state, context, labels, sizes)

    # Each cluster's chance of dying into the base, over that of its birth from there.
    deaths = jnp.stack([log_death, _log_death(noise, moved, context, slot, base.labels)])
    picks = jnp.stack([_log_victim_chances(each)[slot] for each in (state.sizes, sizes)])
    counts = jnp.stack([state.sizes[slot], sizes[slot]])
    log_odds = picks - jnp.log(counts) + deaths - log_anchor - log_births
    old, new = log_odds - toll(context.pace, counts)

    grows = (noise.uniform() < GROWTH_SHARE) & (not model.weights.is_fixed)
    count = state.mixing.num_components + grows * (is_born.astype(jnp.int32) - dies)
    moved = moved._replace(mixing=state.mixing._replace(num_components=count))
    changed = (base.sizes != state.sizes) | (base.sizes != sizes)
    moved, gain, rounding = collapsed.weigh(noise, state, moved, context, changed)
    log_ratio = gain + jnp.where(is_born, new, 0.0) - jnp.where(dies, old, 0.0)
    others = (jnp.arange(slots) != slot) & (state.sizes > 0)
    is_possible = (slot < slots) & others.any() & ((sizes > 0) >= others).all()
    accepted = is_possible & (rounding < _MOST_ROUNDING) & (log_ratio + noise.exponential() > 0)
    return tree_where(accepted, moved, state), tally(accepted)


def _pick(noise: Noise, logits: Float[Array, " choices"]) -> Int[Array, ""]:
    return jnp.argmax(logits - jnp.log(noise.exponential(logits.shape))).astype(jnp.int32)


def _log_victim_chances(sizes: Int[Array, " slots"]) -> Float[Array, " slots"]:
    """Small clusters are the likeliest to go."""
    return log_softmax(jnp.where(sizes > 0, -0.5 * jnp.log(sizes), -jnp.inf))


def _death(
    noise: Noise, state: State, context: Context, slot: Int[Array, ""]
) -> tuple[State, Float[Array, ""], Float[Array, " n"]]:
    """The state once this slot's rows have joined the other clusters, and its log chance.

    Last come each row's log odds of the slot against its cluster in that state, as things stand.
    """

    def visit(chunk: Array, rows: Rows, old: Int[Array, " n"]) -> tuple[tuple, tuple]:
        seats = collapsed.log_seats(noise, state, context, rows, old)
        others = jnp.where(jnp.arange(len(seats))[:, None] == slot, -jnp.inf, seats)
        uniforms = noise.fork(chunk).block(old.shape)
        new, *summary = collapsed.draw_seats(uniforms, others, state.sizes, old, old == slot)
        return tuple(summary), (new, seats[slot] - jnp.take_along_axis(seats, new[None], 0)[0])

    model = context.model.replace(rows=context.rows)
    (sizes, log_chance), (labels, odds) = map_rows(model, visit, state.labels)
    return collapsed.relabel(state, context, labels, sizes), log_chance, odds


def _log_death(
    noise: Noise, state: State, context: Context, slot: Int[Array, ""], base: Int[Array, " n"]
) -> Float[Array, ""]:
    """The log chance that `_death` gives these labels."""
    others = state._replace(sizes=jnp.where(jnp.arange(state.sizes.size) == slot, 0, state.sizes))

    def visit(chunk: Array, rows: Rows, labels: tuple[Array, Array]) -> tuple[Array, None]:
        seats = collapsed.log_seats(noise, others, context, rows)
        chances = collapsed.log_chances(seats, others.sizes, labels[1])
        return jnp.sum(jnp.where(labels[0] == slot, chances, 0.0)), None

    return map_rows(context.model.replace(rows=context.rows), visit, (state.labels, base))[0]


def _log_stays(noise: Noise, base: State, context: Context) -> Float[Array, " n"]:
    """Each row's log chance of its own cluster. It is infinite for padding, and for a row alone."""

    def visit(chunk: Array, rows: Rows, own: Int[Array, " n"]) -> tuple[None, Array]:
        seats = collapsed.log_seats(noise, base, context, rows, own)
        stays = jnp.take_along_axis(seats, own[None], axis=0)[0]
        stays = jnp.nan_to_num(stays, posinf=0.0, neginf=0.0)
        return None, jnp.where((own >= 0) & (base.sizes[own] > 1), stays, jnp.inf)

    return map_rows(context.model.replace(rows=context.rows), visit, base.labels)[1]


def _anchor(
    noise: Noise,
    model: Model,
    stays: Float[Array, " n"],
    held: Bool[Array, " n"],
    tilt: Float[Array, ""],
    dies: Bool[Array, ""],
) -> tuple[Int[Array, ""], Float[Array, ""]]:
    """The anchor, which is any row of a cluster that dies, and a birth's log chance of it."""
    stays, held = join_shards(model, (stays, held))
    chances = log_softmax(jnp.where(stays < jnp.inf, -tilt * stays, -jnp.inf))
    anchor = _pick(noise, jnp.where(dies, jnp.where(held, 0.0, -jnp.inf), chances))
    return anchor, chances[anchor]


def _seeds(noise: Noise, model: Model, births: Births) -> Bool[Array, "2 n"]:
    """A random number of the anchor's nearest rows, for each birth."""
    centre = model.family.embed(gather_rows(model, model.rows, births.anchor))

    def visit(chunk: Array, rows: Rows, stays: Array) -> tuple[None, Array]:
        squares = (model.family.embed(rows) - centre) ** 2
        return None, jnp.where(stays < jnp.inf, squares.sum(axis=0), jnp.inf)

    distances = map_rows(model, visit, births.stays)[1]
    most = min(_MOST_SEEDS, model.row_limit)
    nearest = -lax.top_k(-join_shards(model, distances), most)[0]
    counts = (most ** ((1.0 - 0.6 * births.tilt) * noise.uniform((2, 1)))).astype(jnp.int32)
    return distances < nearest[jnp.minimum(counts, most - 1)]


def _births(
    noise: Noise, base: State, context: Context, births: Births
) -> tuple[Bool[Array, " n"], Float[Array, "2"]]:
    """The rows that join the newborn, and the log chance of each birth given its anchor."""
    model, family = context.model.replace(rows=context.rows), context.model.family
    is_anchor = row_numbers(model) == births.anchor
    is_free = (births.stays < jnp.inf) & ~is_anchor
    # The anchor's cluster gives most of the rows, so it alone is fitted again as they leave.
    in_host = base.labels == gather_rows(model, base.labels, births.anchor)

    def guide(stats: Stats, rows: Rows, members: Float[Array, " n"]) -> Float[Array, " n"]:
        alone = jax.tree.map(lambda leaf: leaf[None], stats)
        return family.log_guide(noise, base.shared, alone, rows, members[None])[0]

    def tally_rows(chunk: Array, rows: Rows, members: Array) -> tuple[tuple, None]:
        return (family.summarize_overlapping(rows, members), row_sums(members)), None

    def combine(first: tuple, second: tuple) -> tuple:
        return family.merge(first[0], second[0]), first[1] + second[1]

    def settle(_: Array, odds: Float[Array, "2 n"]) -> Float[Array, "2 n"]:
        shares = jnp.where(is_free, jax.nn.sigmoid(odds), is_anchor)
        members = jnp.concatenate([shares, in_host * (1.0 - shares)])
        stats, sizes = map_rows(model, tally_rows, members, combine)[0]

        def visit(chunk: Array, rows: Rows, members: Array) -> tuple[None, Array]:
            fits = jax.vmap(guide, (0, None, 0))(stats, rows, members)
            return None, fits + jnp.log(sizes[:, None] - members + 0.5)

        fits = map_rows(model, visit, members)[1]
        odds = fits[:2] - jnp.where(in_host, fits[2:], births.stays)
        return jnp.where(jnp.isnan(odds), 0.0, odds)

    start = jnp.where(_seeds(noise, model, births), jnp.inf, -jnp.inf).astype(births.odds.dtype)
    odds = lax.fori_loop(0, _ROUNDS, settle, start)
    # A cluster that warm-up left may be one that no birth would find, and then it could not die.
    odds = odds.at[0].set(jnp.where(context.pace.drains, births.odds, odds[0]))

    def draw(chunk: Array, rows: Rows, columns: tuple[Array, ...]) -> tuple[Array, Array]:
        odds, is_free, held = columns
        uniforms = jnp.stack([jnp.where(held, -1.0, 2.0), noise.fork(chunk).block(held.shape)])
        costs = choose_sides(odds, uniforms, is_free + 0.0)
        return -jnp.abs(costs).sum(axis=1), costs[1] > 0

    log_chances, joins = map_rows(model, draw, (odds, is_free, births.held))
    return joins | is_anchor, log_chances
