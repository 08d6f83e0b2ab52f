"""Sampling the posterior under a non-local prior, with K fixed or unknown.

The target is the local posterior times FSR's omega, which ties all K components together. So the
empty components stay in the state, and each move is one for the local posterior, corrected by
omega's ratio. K changes by births and deaths, and by splits and merges (`repulsive_jumps.py`).
"""

import dataclasses
import functools
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from nlpmix_jax.families.base import Params, Stats
from nlpmix_jax.families.normals.gaussian import GaussianFamily
from nlpmix_jax.families.penalty import Mask
from nlpmix_jax.numerics.batching import batch_max, select
from nlpmix_jax.numerics.noise import Noise
from nlpmix_jax.numerics.tracing import is_traced
from nlpmix_jax.samplers import repulsive_proposals as proposals
from nlpmix_jax.samplers.mixing import update_coordinates
from nlpmix_jax.samplers.model import Model
from nlpmix_jax.samplers.moves.move import Move
from nlpmix_jax.samplers.pure import pure_functions
from nlpmix_jax.samplers.repulsive_jumps import (
    births_and_deaths,
    log_weights,
    present_slots,
    shares_covariance,
    split_or_merge,
    weighted_births_and_deaths,
)
from nlpmix_jax.samplers.state import BAD_COMPONENTS, BAD_WEIGHTS, Draw, State, flag
from nlpmix_jax.samplers.telescoping import TelescopingSampler
from nlpmix_jax.samplers.warmup import Pace

__all__ = ["init", "step"]

_SHARED_ATTEMPTS = 2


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
        log_pmf, size = model.weights.log_pmf, model.repulsion.log_normalizers.shape[-1]
        if size <= model.weights.max_components and (
            log_pmf is None or (not is_traced(log_pmf) and np.isfinite(log_pmf[size - 1 :]).any())
        ):
            raise ValueError(
                "The repulsion has too few constants for these weights. Bind it with "
                f"max_components={model.weights.max_components}."
            )

    def skips(self, model: Model) -> bool:
        return False

    def initial_slots(self, model: Model, init_clusters: int) -> int:
        # K can rise several times in a sweep, so every possible component has a slot at once.
        return min(model.weights.max_components, model.repulsion.log_normalizers.shape[-1])

    def start(self, noise: Noise, model: Model, init_clusters: int, slots: int) -> State:
        state = super().start(noise, model, init_clusters, slots)
        # Estimates would put every empty component at one point, where the prior is 0.
        return state._replace(params=model.family.propose(noise, state.shared, state.stats))

    def assign(self, noise: Noise, state: State, model: Model, pace: Pace) -> tuple[State, Draw]:
        state = update_components(noise, state, model)
        if shares_covariance(model):
            state = update_shared_covariance(noise, state, model)
        prior = model.weights.realize(state.mixing.position)
        log_jumps = self.dirichlet_jumps(noise, prior, state, model)
        if not model.weights.is_fixed:
            state, log_jumps = weighted_births_and_deaths(noise, state, model, prior, log_jumps)
        return self.reallocate(noise, state, model, log_jumps, pace)

    def moves(self, model: Model) -> dict[str, Move]:
        # With FSR's q a component almost never empties, so K needs splits in every sweep.
        moves: dict[str, Move] = {"split_merge": split_or_merge} if self.splits(model) else {}
        return moves if model.weights.is_fixed else moves | {"birth_death": births_and_deaths}

    def condition(self, noise: Noise, state: State, model: Model) -> State:
        def log_density(position: Array) -> Array:
            prior, (_, count, log_u) = model.weights.realize(position), state.mixing
            return prior.log_hyperprior + self.log_joint(prior, state.sizes, count, log_u)

        position = update_coordinates(noise, log_density, state.mixing.position)
        return state._replace(
            mixing=state.mixing._replace(position=position),
            status=flag(state.status, ~jnp.isfinite(log_density(position)), BAD_WEIGHTS),
        )


def update_components(noise: Noise, state: State, model: Model) -> State:
    """Metropolis-Hastings on each component in turn, once for each kind of proposal."""
    family, present = model.family, present_slots(state)

    def redraw(noise: Noise, model: Model, params: Params, stats: Stats, present: Mask) -> Any:
        return family.update(noise, state.shared, params, stats), jnp.zeros(present.shape)

    kinds = [redraw]
    if isinstance(family, GaussianFamily):
        kinds.append(proposals.step_means)
        if not shares_covariance(model):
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
            after, before = log_weights(model, (moved, params), (present, present), slot[None])
            accepted = present[slot] & (after - before + margins[slot] > 0)
            return select(accepted, moved, params), failed | jnp.isnan(before)

        return lax.fori_loop(0, batch_max(state.num_live), visit, carry)

    params, failed = lax.fori_loop(0, len(kinds), one_pass, (state.params, jnp.bool_(False)))
    return state._replace(params=params, status=flag(state.status, failed, BAD_COMPONENTS))


def update_shared_covariance(noise: Noise, state: State, model: Model) -> State:
    """Metropolis-Hastings on the covariance of all the components."""
    present = present_slots(state)

    def attempt(index: Array, params: Params) -> Params:
        stream = noise.fork(index)
        moved, log_ratio = proposals.step_shared_covariance(
            stream, model.family, params, state.stats
        )
        after, before = log_weights(model, (moved, params), (present, present))
        return select(log_ratio + after - before + stream.exponential() > 0, moved, params)

    params = lax.fori_loop(0, _SHARED_ATTEMPTS, attempt, state.params)
    return state._replace(params=params, shared=proposals.shared_of(state.shared, params))


init, step = pure_functions(RepulsiveSampler)
