"""The sweep under a non-local prior, with K fixed or unknown.

The penalty ties the components together, so the papers' draws of the components and of K give way
to Metropolis-Hastings moves (see `moves/omega.py`).
"""

import dataclasses

import jax.numpy as jnp
import numpy as np

from nlpmix_jax.numerics.noise import Noise
from nlpmix_jax.numerics.tracing import is_traced
from nlpmix_jax.samplers.model import Model
from nlpmix_jax.samplers.moves import omega
from nlpmix_jax.samplers.moves.empty_births import EmptyBirthDeath
from nlpmix_jax.samplers.moves.move import Move, WeightedMove
from nlpmix_jax.samplers.moves.repelled_parameters import ComponentUpdates, SharedUpdates
from nlpmix_jax.samplers.moves.repelled_split import RepelledSplitMerge
from nlpmix_jax.samplers.moves.weighted_births import WeightedBirthDeath
from nlpmix_jax.samplers.moves.weighted_split import WeightedSplitMerge
from nlpmix_jax.samplers.state import Draw, State
from nlpmix_jax.samplers.sweep import Sweep
from nlpmix_jax.samplers.weights.interface import WeightsUpdates

# These hold the labels and K.
PARAMETER_MOVES = (ComponentUpdates(), SharedUpdates())


def repelled_sweep(model: Model, weights: WeightsUpdates, split_merge: bool) -> "RepelledSweep":
    """With FSR's q a component almost never empties, so K needs these moves in every sweep."""
    moves: tuple[Move, ...] = (EmptyBirthDeath(), *PARAMETER_MOVES)
    weighted: tuple[WeightedMove, ...] = (WeightedBirthDeath(),)
    if split_merge:
        moves, weighted = (RepelledSplitMerge(), *moves), (*weighted, WeightedSplitMerge())
    return RepelledSweep(model, weights, moves, weighted_moves=weighted)


@dataclasses.dataclass(frozen=True)
class RepelledSweep(Sweep):
    """All K components stay in the state, the empty ones too.

    Attributes:
        weighted_moves: those that come before the allocation, if they suit the model.
    """

    weighted_moves: tuple[WeightedMove, ...] = ()
    is_local = False

    def step(self, noise: Noise, state: State) -> tuple[State, Draw]:
        family, shared = self.model.family, state.shared
        if (fixed := family.at_hyperparameters(shared)) is None:
            return super().step(noise, state)
        given = dataclasses.replace(self, model=self.model.replace(family=fixed))
        state, draw = Sweep.step(given, noise, state._replace(shared=()))
        # The empty components are in the state, so they inform the update too.
        present = omega.present_slots(state)
        updated = family.update_shared(noise, shared, state.params, state.stats, present)
        return state._replace(shared=updated), draw._replace(shared=shared)

    def assign(self, noise: Noise, state: State) -> tuple[State, Draw]:
        model, infos = self.model, {}
        log_jumps, mixing = self.weights.draw_jumps(noise, state, model)
        for move in self.weighted_moves:
            if move.suits(model):
                state, log_jumps, infos[move.name] = move.step(noise, state, model, log_jumps)
        if infos:
            # The total of Gamma jumps is independent of the weights, so u needs only the new K.
            mixing = self.weights.draw_jumps(noise, state, model)[1]
            # Those moves sum the labels out, so after a success the sizes describe nothing.
            has_moved = sum(info.accepted for info in infos.values()) > 0
            state = state._replace(sizes=jnp.where(has_moved, 0, state.sizes))
        state, draw = self.reallocate(noise, state._replace(mixing=mixing), log_jumps)
        return state, draw._replace(moves=infos)

    def update_components(self, noise: Noise, state: State) -> State:
        """`PARAMETER_MOVES` take the place of this step."""
        return state

    def condition(self, noise: Noise, state: State) -> State:
        return self.weights.update_given_count(noise, state, self.model)

    def check(self) -> None:
        self.refuse_known_rows("A repulsion", "Drop the repulsion")
        super().check()
        weights, size = self.model.weights, self.model.repulsion.log_normalizers.shape[-1]
        log_pmf = weights.log_pmf
        if size <= weights.max_components and (
            log_pmf is None or (not is_traced(log_pmf) and np.isfinite(log_pmf[size - 1 :]).any())
        ):
            raise ValueError(
                "The repulsion has too few constants for these weights. Bind it with "
                f"max_components={weights.max_components}."
            )

    def start(self, noise: Noise, init_clusters: int, slots: int) -> State:
        state = super().start(noise, init_clusters, slots)
        # Estimates would put every empty component at one point, where the prior is 0.
        return state._replace(params=self.model.family.propose(noise, state.shared, state.stats))

    def initial_slots(self, init_clusters: int) -> int:
        # K can rise several times in a sweep, so every possible component has a slot at once.
        model = self.model
        return min(model.weights.max_components, model.repulsion.log_normalizers.shape[-1])
