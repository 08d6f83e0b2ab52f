"""Sampling the posterior under a non-local prior, with K fixed or unknown.

The target is the local posterior times FSR's omega, which ties all K components together. So the
empty components stay in the state, and each move is one for the local posterior, corrected by
omega's ratio. K changes by births and deaths of empty components, and by splits and merges.
"""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from nlpmix_jax.families.base import Params, Shared, Stats, empty_stats
from nlpmix_jax.families.gaussian import GaussianFamily
from nlpmix_jax.families.penalty import Mask
from nlpmix_jax.numerics.batching import batch_max, put, select, take
from nlpmix_jax.numerics.noise import Noise
from nlpmix_jax.numerics.special import log_beta
from nlpmix_jax.samplers import repulsive_proposals as proposals
from nlpmix_jax.samplers.allocation import count_filled, filled_first
from nlpmix_jax.samplers.mixing import update_coordinates
from nlpmix_jax.samplers.model import Model
from nlpmix_jax.samplers.pure import pure_functions
from nlpmix_jax.samplers.rows import refresh_stats
from nlpmix_jax.samplers.split_merge import LogJoint, propose_partition
from nlpmix_jax.samplers.state import BAD_COMPONENTS, BAD_WEIGHTS, Draw, State
from nlpmix_jax.samplers.telescoping import TelescopingSampler

__all__ = ["init", "step"]

_BIRTH_ATTEMPTS = 3
_SHARED_ATTEMPTS = 2
# How often a split adds a component, rather than filling an empty one.
_GROWTH_SHARE = 0.8


@dataclasses.dataclass(frozen=True)
class RepulsiveSampler(TelescopingSampler):
    """The sampler for a model with a `repulsion`, under any Dirichlet weights."""

    def check(self, model: Model) -> None:
        if model.repulsion is None:
            raise ValueError("The repulsive sampler needs a model with a repulsion.")
        if not model.weights.is_dirichlet:
            raise ValueError(
                "Repulsion needs Dirichlet weights: StaticMFM, DynamicMFM or Gamma jumps. Use one "
                "of those, or pass repulsion=None."
            )
        if model.repulsion.log_normalizers.shape[-1] <= model.weights.max_components:
            raise ValueError(
                "The repulsion has too few constants for these weights. Bind it with "
                f"max_components={model.weights.max_components}."
            )

    def skips(self, model: Model) -> bool:
        return False

    def initial_slots(self, model: Model, init_clusters: int) -> int:
        return model.weights.max_components

    def start(self, noise: Noise, model: Model, init_clusters: int, slots: int) -> State:
        state = super().start(noise, model, init_clusters, slots)
        # Estimates would put every empty component at one point, where the prior is 0.
        return state._replace(params=model.family.propose(noise, state.shared, state.stats))

    def assign(self, noise: Noise, state: State, model: Model) -> tuple[State, Draw]:
        state = update_components(noise, state, model)
        if _shares_covariance(model):
            state = update_shared_covariance(noise, state, model)
        prior = model.weights.realize(state.mixing.position)
        return self.reallocate(
            noise, state, model, self.dirichlet_jumps(noise, prior, state, model)
        )

    def condition(
        self, noise: Noise, state: State, model: Model, exploring: Bool[Array, ""] | bool = False
    ) -> State:
        latent = noise.fork()
        state = refresh_stats(noise, latent, state, model)
        # With FSR's q a component almost never empties, so this is what moves K: try every sweep.
        if self.split_merge and model.family.can_split and model.num_rows > 1:
            state = split_or_merge(noise, latent, state, model, self.log_joint, exploring)
        if not model.weights.is_fixed:
            state = births_and_deaths(noise, state, model, self.log_joint)

        def log_density(position: Array) -> Array:
            prior, (_, count, log_u) = model.weights.realize(position), state.mixing
            return prior.log_hyperprior + self.log_joint(prior, state.sizes, count, log_u)

        position = update_coordinates(noise, log_density, state.mixing.position)
        return state._replace(
            mixing=state.mixing._replace(position=position),
            num_sweeps=state.num_sweeps + 1,
            status=_flag(state.status, ~jnp.isfinite(log_density(position)), BAD_WEIGHTS),
        )


def update_components(noise: Noise, state: State, model: Model) -> State:
    """Metropolis-Hastings on each component in turn, once for each kind of proposal."""
    family, present = model.family, _present(state)

    def redraw(noise: Noise, model: Model, params: Params, stats: Stats, present: Mask) -> Any:
        return family.update(noise, state.shared, params, stats), jnp.zeros(present.shape)

    kinds = [redraw]
    if isinstance(family, GaussianFamily):
        kinds.append(proposals.step_means)
        if not _shares_covariance(model):
            kinds.append(proposals.step_covariances)

    def one_pass(kind: Array, carry: tuple[Params, Array]) -> tuple[Params, Array]:
        stream = noise.fork(kind)
        branches = [functools.partial(offer, stream.fork(), model) for offer in kinds]
        offered, log_ratios = lax.switch(kind, branches, carry[0], state.stats, present)
        margins = log_ratios + stream.exponential(present.shape)
        # The order of the slots reflects the chain's past, so a fixed scan would not be exact.
        order = jnp.argsort(jnp.where(present, stream.uniform(present.shape), 2.0))

        def visit(turn: Array, carry: tuple[Params, Array]) -> tuple[Params, Array]:
            (params, failed), slot = carry, order[turn]
            moved = select(jnp.arange(present.size) == slot, offered, params)
            after, before = _log_weights(model, (moved, params), (present, present), slot[None])
            accepted = present[slot] & (after - before + margins[slot] > 0)
            return select(accepted, moved, params), failed | jnp.isnan(before)

        return lax.fori_loop(0, batch_max(state.num_live), visit, carry)

    params, failed = lax.fori_loop(0, len(kinds), one_pass, (state.params, jnp.bool_(False)))
    return state._replace(params=params, status=_flag(state.status, failed, BAD_COMPONENTS))


def update_shared_covariance(noise: Noise, state: State, model: Model) -> State:
    """Metropolis-Hastings on the covariance of all the components."""
    present = _present(state)

    def attempt(index: Array, params: Params) -> Params:
        stream = noise.fork(index)
        moved, log_ratio = proposals.step_shared_covariance(
            stream, model.family, params, state.stats
        )
        after, before = _log_weights(model, (moved, params), (present, present))
        return select(log_ratio + after - before + stream.exponential() > 0, moved, params)

    params = lax.fori_loop(0, _SHARED_ATTEMPTS, attempt, state.params)
    return state._replace(params=params, shared=proposals.shared_of(state.shared, params))


def births_and_deaths(noise: Noise, state: State, model: Model, log_joint: LogJoint) -> State:
    """Add an empty component, or remove one picked at random."""
    slots, clusters = jnp.arange(state.sizes.size), count_filled(state.sizes)
    prior, nothing = (
        model.weights.realize(state.mixing.position),
        empty_stats(model.family, model.rows, 1),
    )

    def attempt(index: Array, carry: tuple[Params, Array]) -> tuple[Params, Array]:
        (params, count), stream = carry, noise.fork(index)
        is_birth = stream.uniform() < 0.5
        slot = jnp.where(is_birth, count, clusters + stream.integer(count - clusters))[None]
        counts = jnp.stack([jnp.where(is_birth, count + 1, count - 1), count])
        masks = ((slots < count) ^ (slots == slot), slots < count)
        moved, excess = _renew(stream, model, state.shared, params, masks[0], slot, nothing)
        excess -= _log_excess(model, params, masks[1], slot, nothing)
        after, before = _log_weights(model, (moved, params), masks, slot)
        after, before = jnp.stack([after, before]) + log_joint(
            prior, state.sizes, counts, state.mixing.log_u
        )
        accepted = after - before + excess + stream.exponential() > 0
        # After a death the last component takes the free slot.
        moved = select(is_birth, moved, put(params, slot, take(params, count - 1)))
        return select(accepted, (moved, counts[0]), carry)

    params, count = lax.fori_loop(0, _BIRTH_ATTEMPTS, attempt, (state.params, state.num_live))
    return _with_count(state._replace(params=params), count)


def split_or_merge(
    noise: Noise,
    latent: Noise,
    state: State,
    model: Model,
    log_joint: LogJoint,
    exploring: Bool[Array, ""] | bool,
) -> State:
    """The move of `split_merge.py`, with new parameters drawn at once so that omega can judge."""
    family, count, clusters = model.family, state.num_live, count_filled(state.sizes)
    proposal = propose_partition(noise, latent, state, model, exploring)
    is_split, (first, second) = proposal.is_split, proposal.slots
    grows = (noise.uniform() < _GROWTH_SHARE) & (not model.weights.is_fixed)
    spare = jnp.where(grows, count, clusters + noise.integer(count - clusters))
    pair = jnp.stack([first, jnp.where(is_split, spare, second)])

    source, keeps = jnp.where(is_split, jnp.arange(2), 2), jnp.stack([True, is_split])
    nothing = empty_stats(family, model.rows, 1)
    pair_stats = select(keeps, take(proposal.stats, source), nothing)
    stats = put(state.stats, pair, pair_stats)
    sizes = state.sizes.at[pair].set(jnp.where(keeps, proposal.sizes[source], 0))
    present = _present(state)
    masks = (present ^ (grows & (jnp.arange(present.size) == pair[1])), present)

    params, shared, around = state.params, state.shared, pair
    if _shares_covariance(model):
        params = proposals.follow_partition(family, params, state.stats, stats)
        shared, around = proposals.shared_of(shared, params), None
    params, log_ratio = _renew(noise, model, shared, params, masks[0], pair, pair_stats)
    log_ratio -= _log_excess(model, state.params, present, pair, take(state.stats, pair))
    after, before = _log_weights(model, (params, state.params), masks, around)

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

    prior = model.weights.realize(state.mixing.position)
    joints = jax.vmap(lambda sizes, count: log_joint(prior, sizes, count, state.mixing.log_u))(
        jnp.stack([sizes, state.sizes]), jnp.stack([moved.num_live, count])
    )
    trio = take(state.params, pair[jnp.array([0, 1, 0])])
    split = family.log_split_ratio(
        state.shared, trio, proposal.stats, put(state.stats, pair, nothing)
    )
    split += log_beta(*proposal.sizes[:2]) + jnp.log(jnp.where(is_split, clusters, clusters - 1.0))
    split -= proposal.log_probability
    log_ratio += after - before + joints[0] - joints[1] + jnp.where(is_split, split, -split)
    possible = proposal.is_valid & (pair[1] < jnp.where(grows, present.size, count))
    return select(possible & (log_ratio + noise.exponential() > 0), moved, state)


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
    fresh = model.family.propose(noise, shared, stats)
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


def _log_weights(
    model: Model,
    params: tuple[Params, Params],
    masks: tuple[Mask, Mask],
    around: Int[Array, " few"] | None = None,
) -> Float[Array, "2"]:
    """log omega of two states that differ only in the slots `around`, up to a common term."""
    stacked = jax.tree.map(lambda *leaves: jnp.stack(leaves), *zip(params, masks, strict=True))
    return jax.vmap(lambda both: model.repulsion.log_weight(model.family, *both, around))(stacked)


def _present(state: State) -> Mask:
    return jnp.arange(state.sizes.size) < state.num_live


def _with_count(state: State, count: Int[Array, ""]) -> State:
    return state._replace(num_live=count, mixing=state.mixing._replace(num_components=count))


def _shares_covariance(model: Model) -> bool:
    return getattr(model.family, "covariance", None) == "shared"


def _flag(status: Int[Array, ""], failed: Bool[Array, ""], bit: int) -> Int[Array, ""]:
    return status | jnp.where(failed, bit, 0).astype(jnp.int32)


init, step = pure_functions(RepulsiveSampler)
