"""The sweep under a non-local prior, with K fixed or unknown.

The penalty ties the components together, so the papers' draws of the components and of K give way
to Metropolis-Hastings moves (see `moves/omega.py`).
"""

import dataclasses

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from nlpmix_jax.numerics.noise import Noise
from nlpmix_jax.numerics.tracing import is_traced
from nlpmix_jax.samplers.mixing import update_coordinates
from nlpmix_jax.samplers.model import Model
from nlpmix_jax.samplers.moves import omega
from nlpmix_jax.samplers.moves.empty_births import empty_births
from nlpmix_jax.samplers.moves.move import Move
from nlpmix_jax.samplers.moves.repelled_components import repelled_components
from nlpmix_jax.samplers.moves.repelled_shared import repelled_shared
from nlpmix_jax.samplers.moves.repelled_split import repelled_split
from nlpmix_jax.samplers.moves.weighted_births import weighted_births
from nlpmix_jax.samplers.moves.weighted_split import weighted_split
from nlpmix_jax.samplers.pace import STEADY, Pace
from nlpmix_jax.samplers.state import BAD_WEIGHTS, Draw, State, flag
from nlpmix_jax.samplers.sweep import BlockedSampler


def parameter_moves(model: Model) -> dict[str, Move]:
    """The moves that hold the labels and K. The chains of `select` make them too."""
    moves: dict[str, Move] = {"component": repelled_components} if model.repeller.steps() else {}
    return moves | {"shared": repelled_shared} if model.repeller.has_shared_step else moves


@dataclasses.dataclass(frozen=True)
class RepelledSweep(BlockedSampler):
    """Goes before a blocked sampler in a class's bases, and takes its law of the weights."""

    def check(self, model: Model) -> None:
        if model.repulsion is None:
            raise ValueError("The repulsive sampler needs a model with a repulsion.")
        super().check(model)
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

    def sweep(
        self, noise: Noise, state: State, model: Model, pace: Pace = STEADY
    ) -> tuple[State, Draw]:
        family, shared = model.family, state.shared
        if (fixed := family.at_hyperparameters(shared)) is None:
            return super().sweep(noise, state, model, pace)
        model = model.replace(family=fixed)
        state, draw = super().sweep(noise, state._replace(shared=()), model, pace)
        # The penalty keeps the empty components in the state, so they inform the update too.
        present = omega.present_slots(state)
        updated = family.update_shared(noise, shared, state.params, state.stats, present)
        return state._replace(shared=updated), draw._replace(shared=shared)

    def assign(self, noise: Noise, state: State, model: Model, pace: Pace) -> tuple[State, Draw]:
        prior, tallies = model.weights.realize(state.mixing.position), {}
        if model.weights.is_dirichlet and not model.weights.is_fixed:
            log_jumps = self.dirichlet_jumps(noise, prior, state, model)
            state, log_jumps, tallies["weighted_birth_death"] = weighted_births(
                noise, state, model, log_jumps
            )
            if self.splits(model) and model.repeller.can_regroup:
                state, log_jumps, tallies["weighted_split_merge"] = weighted_split(
                    noise.fork(), state, model, log_jumps
                )
            # The total of Gamma jumps is independent of the weights, so u needs only the new K.
            mixing = self.draw_jumps(noise, prior, state, model)[1]
        else:
            log_jumps, mixing = self.draw_jumps(noise, prior, state, model)
        # Draining reads the sizes, which those moves leave stale. Splits here are never forced.
        is_fresh = sum(each.accepted for each in tallies.values()) == 0
        pace = pace._replace(grows=False, drains=pace.drains & is_fresh)
        state, draw = self.reallocate(noise, state._replace(mixing=mixing), model, log_jumps, pace)
        return state, draw._replace(moves=tallies)

    def moves(self, model: Model) -> dict[str, Move]:
        # With FSR's q a component almost never empties, so K needs splits in every sweep.
        moves: dict[str, Move] = {"split_merge": repelled_split} if self.splits(model) else {}
        if not model.weights.is_fixed:
            moves["birth_death"] = empty_births
        return moves | parameter_moves(model)

    def condition(self, noise: Noise, state: State, model: Model) -> State:
        """The weights' hyperparameters given K. Unless the jumps are Gamma, u joins them."""
        (position, count, log_u), size = state.mixing, model.weights.size

        def split(free: Array) -> tuple[Array, Array]:
            return free[:size], log_u if model.weights.is_dirichlet else free[size]

        def log_density(free: Array) -> Array:
            position, log_u = split(free)
            prior = model.weights.realize(position)
            return prior.log_hyperprior + self.log_joint(prior, state.sizes, count, log_u)

        free = position if model.weights.is_dirichlet else jnp.append(position, log_u)
        free = update_coordinates(noise, log_density, free)
        position, new_log_u = split(free)
        return state._replace(
            mixing=state.mixing._replace(position=position, log_u=new_log_u),
            status=flag(state.status, ~jnp.isfinite(log_density(free)), BAD_WEIGHTS),
        )
