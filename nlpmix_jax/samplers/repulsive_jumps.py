"""The moves that change the number of components or clusters under repulsion."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.special import gammaln, logsumexp
from jaxtyping import Array, Float, Int

from nlpmix_jax.families.base import Params, Rows, Shared, Stats, empty_stats
from nlpmix_jax.families.normals.gaussian import GaussianFamily
from nlpmix_jax.families.penalty import Mask
from nlpmix_jax.numerics.batching import put, select, take
from nlpmix_jax.numerics.draws import log_dirichlet
from nlpmix_jax.numerics.noise import Noise
from nlpmix_jax.numerics.special import log_beta
from nlpmix_jax.samplers import repulsive_proposals as proposals
from nlpmix_jax.samplers.allocation import count_filled, filled_first, weighted_log_likelihood
from nlpmix_jax.samplers.model import Model
from nlpmix_jax.samplers.moves import split_merge
from nlpmix_jax.samplers.moves.move import Context, tally
from nlpmix_jax.samplers.rows import map_rows
from nlpmix_jax.samplers.state import State, Tally
from nlpmix_jax.samplers.weights_prior import Realized

_BIRTH_ATTEMPTS = 3
_FEW_ROWS = 2000


def weighted_births_and_deaths(
    noise: Noise, state: State, model: Model, prior: Realized, log_jumps: Float[Array, " slots"]
) -> tuple[State, Float[Array, " slots"]]:
    """Add or remove a component and its weight, with the labels integrated out (Stephens 2000).

    With FSR's q an empty component is rare, but one with a few rows is not. The labels go stale.
    """
    slots, nothing = jnp.arange(log_jumps.size), empty_stats(model.family, model.rows, 1)

    def attempt(index: Array, carry: tuple[Params, Array, Array]) -> tuple[Params, Array, Array]:
        (params, log_shares, count), stream = carry, noise.fork(index)
        is_birth = stream.uniform() < 0.5
        slot = jnp.where(is_birth, count, stream.integer(count))
        fewer = jnp.where(is_birth, count, count - 1)
        large = slots <= fewer
        small = large & (slots != slot)
        counts = jnp.stack([jnp.maximum(fewer, 1), fewer + 1])
        gamma, next_gamma = prior.weights.dirichlet_concentration(counts)  # type: ignore[misc]

        # The newcomer's weight is Beta(next_gamma, rest), from an equal share down to a few rows'.
        rest = counts[0] * next_gamma * (1.0 + model.num_rows / 8.0) ** stream.uniform()
        drawn = log_dirichlet(stream, jnp.stack([next_gamma, rest]))
        born = _renew(stream, model, state.shared, params, large, slot[None], nothing)[0]
        grown = jnp.where(slots == slot, drawn[0], log_shares + drawn[1])
        params, grown = select(is_birth, (born, grown), (params, log_shares))
        log_rest = logsumexp(jnp.where(small, grown, -jnp.inf))
        shrunk = jnp.where(small, jnp.where(is_birth, log_shares, grown - log_rest), -jnp.inf)
        apart = jnp.where(slots == slot, grown, shrunk)

        def visit(chunk: Array, rows: Rows, labels: Array) -> tuple[Array, None]:
            logits = weighted_log_likelihood(model.family, params, apart, fewer + 1, rows)
            others = logsumexp(jnp.where(small[:, None], logits, -jnp.inf), axis=0)
            gains = jnp.logaddexp(logits[slot] - others, log_rest)
            return jnp.sum(jnp.where(labels < 0, 0.0, gains)), None

        # All as for a birth. The newcomer's own power cancels against its proposal.
        log_ratio = map_rows(model, visit, state.labels)[0]
        log_ratio += (counts[0] * next_gamma - rest) * log_rest + log_beta(next_gamma, rest)
        log_ratio += (next_gamma - gamma) * jnp.sum(jnp.where(small, shrunk, 0.0))
        log_ratio += _log_dirichlet_constant(counts[1], next_gamma)
        log_ratio -= _log_dirichlet_constant(counts[0], gamma)
        log_ratio += _log_excess(model, params, large, slot[None], nothing)
        terms = log_weights(model, (params, params), (small, large), slot[None])
        log_ratio += jnp.diff(terms + prior.log_pmf[counts - 1])[0]
        accepted = jnp.where(is_birth, log_ratio, -log_ratio) + stream.exponential() > 0
        accepted &= (fewer >= 1) & (fewer < slots.size)

        # After a death the last component takes the free slot.
        dead = put((params, shrunk), slot, take((params, shrunk), fewer))
        dead = (dead[0], jnp.where(slots < fewer, dead[1], -jnp.inf), fewer)
        return select(accepted, select(is_birth, (params, grown, fewer + 1), dead), carry)

    log_shares = jax.nn.log_softmax(jnp.where(present_slots(state), log_jumps, -jnp.inf))
    start = (state.params, log_shares, state.num_live)
    # Each attempt is a pass over the rows, and on many rows few succeed.
    attempts = _BIRTH_ATTEMPTS if model.num_rows <= _FEW_ROWS else 1
    params, log_shares, count = lax.fori_loop(0, attempts, attempt, start)
    return _with_count(state._replace(params=params), count), log_shares


def _log_dirichlet_constant(count: Array, concentration: Array) -> Array:
    return gammaln(count * concentration) - count * gammaln(concentration)


def births_and_deaths(noise: Noise, state: State, context: Context) -> tuple[State, Tally]:
    """Add an empty component, or remove one picked at random."""
    model, log_joint = context.model, context.log_joint
    slots, clusters = jnp.arange(state.sizes.size), count_filled(state.sizes)
    prior, nothing = (
        model.weights.realize(state.mixing.position),
        empty_stats(model.family, model.rows, 1),
    )

    def attempt(carry: tuple[Params, Array], index: Array) -> tuple[tuple[Params, Array], Array]:
        (params, count), stream = carry, noise.fork(index)
        is_birth = stream.uniform() < 0.5
        slot = jnp.where(is_birth, count, clusters + stream.integer(count - clusters))[None]
        counts = jnp.stack([jnp.where(is_birth, count + 1, count - 1), count])
        masks = ((slots < count) ^ (slots == slot), slots < count)
        moved, excess = _renew(stream, model, state.shared, params, masks[0], slot, nothing)
        excess -= _log_excess(model, params, masks[1], slot, nothing)
        after, before = log_weights(model, (moved, params), masks, slot)
        after, before = jnp.stack([after, before]) + log_joint(
            prior, state.sizes, counts, state.mixing.log_u
        )
        accepted = after - before + excess + stream.exponential() > 0
        # After a death the last component takes the free slot.
        moved = select(is_birth, moved, put(params, slot, take(params, count - 1)))
        return select(accepted, (moved, counts[0]), carry), accepted

    start = (state.params, state.num_live)
    (params, count), accepted = lax.scan(attempt, start, jnp.arange(_BIRTH_ATTEMPTS))
    return _with_count(state._replace(params=params), count), tally(accepted)


def split_or_merge(noise: Noise, state: State, context: Context) -> tuple[State, Tally]:
    """The move of `split_merge.py`, with new parameters drawn at once so that omega can judge."""
    model = context.model
    family, count, clusters = model.family, state.num_live, count_filled(state.sizes)
    proposal = split_merge.propose_partition(noise, state, context)
    is_split, (first, second) = proposal.is_split, proposal.slots
    grows = (noise.uniform() < split_merge.GROWTH_SHARE) & (not model.weights.is_fixed)
    spare = jnp.where(grows, count, clusters + noise.integer(count - clusters))
    pair = jnp.stack([first, jnp.where(is_split, spare, second)])

    source, keeps = jnp.where(is_split, jnp.arange(2), 2), jnp.stack([True, is_split])
    nothing = empty_stats(family, model.rows, 1)
    pair_stats = select(keeps, take(proposal.stats, source), nothing)
    stats = put(state.stats, pair, pair_stats)
    sizes = state.sizes.at[pair].set(jnp.where(keeps, proposal.sizes[source], 0))
    present = present_slots(state)
    masks = (present ^ (grows & (jnp.arange(present.size) == pair[1])), present)

    params, shared = state.params, state.shared
    around: Array | None = pair
    if shares_covariance(model):
        params = proposals.follow_partition(family, params, state.stats, stats)
        shared, around = proposals.shared_of(shared, params), None
    params, log_ratio = _renew(noise, model, shared, params, masks[0], pair, pair_stats)
    log_ratio -= _log_excess(model, state.params, present, pair, take(state.stats, pair))
    after, before = log_weights(model, (params, state.params), masks, around)

    # If a merge frees a slot, the last component takes it.
    last = jnp.where(grows & ~is_split, count - 1, pair[1])
    target = jnp.where(is_split & (proposal.sides == 1), pair[1], first)
    labels, sizes, (params, stats) = filled_first(
        jnp.where(proposal.sides < 0, state.labels, target),
        sizes,
        (put(params, pair[1], take(params, last)), stats),
    )
    moved = state._replace(labels=labels, sizes=sizes, stats=stats, params=params, shared=shared)
    moved = _with_count(moved, masks[0].sum(dtype=jnp.int32))

    trio = take(state.params, pair[jnp.array([0, 1, 0])])
    log_ratio += after - before + split_merge.log_ratio(state, context, proposal, trio, moved)
    possible = pair[1] < jnp.where(grows, present.size, count)
    accepted = possible & split_merge.verdict(noise, log_ratio, proposal, state, context)
    return select(accepted, moved, state), tally(accepted)


def _renew(
    noise: Noise,
    model: Model,
    shared: Shared,
    params: Params,
    present: Mask,
    slots: Int[Array, " few"],
    stats: Stats,
) -> tuple[Params, Float[Array, ""]]:
    """New parameters in `slots`, whose stats are `stats`, with their `_log_excess`."""
    fresh: Any = model.family.propose(noise, shared, stats)
    if isinstance(model.family, GaussianFamily):
        pooled = proposals.pooled_precision(model, put(params, slots, fresh), present)
        guide = proposals.mean_guide(model, fresh, stats, pooled, present.sum())
        fresh = fresh._replace(loc=guide.restore(noise.normal(fresh.loc.shape)))
    params = put(params, slots, fresh)
    return params, _log_excess(model, params, present, slots, stats)


def _log_excess(
    model: Model, params: Params, present: Mask, slots: Int[Array, " few"], stats: Stats
) -> Float[Array, ""]:
    """log(local conditional density / density of `_renew`), over those of `slots` present."""
    if not isinstance(model.family, GaussianFamily):
        return jnp.zeros(())
    few, pooled = take(params, slots), proposals.pooled_precision(model, params, present)
    guide = proposals.mean_guide(model, few, stats, pooled, present.sum())
    return jnp.sum(
        jnp.where(present[slots], proposals.log_excess(model.family, few, stats, guide), 0.0)
    )


def log_weights(
    model: Model,
    params: tuple[Params, Params],
    masks: tuple[Mask, Mask],
    around: Int[Array, " few"] | None = None,
) -> Float[Array, "2"]:
    """log omega of two states that differ only in the slots `around`, up to a common term."""
    stacked = jax.tree.map(lambda *leaves: jnp.stack(leaves), *zip(params, masks, strict=True))
    return jax.vmap(lambda both: model.repulsion.log_weight(model.family, *both, around))(stacked)


def present_slots(state: State) -> Mask:
    return jnp.arange(state.sizes.size) < state.num_live


def shares_covariance(model: Model) -> bool:
    return getattr(model.family, "covariance", None) == "shared"


def _with_count(state: State, count: Int[Array, ""]) -> State:
    return state._replace(num_live=count, mixing=state.mixing._replace(num_components=count))
