"""A sampler: the settings of a chain, from which it puts together the sweep for any model."""

import dataclasses

from nlpmix_jax.numerics.noise import Noise
from nlpmix_jax.samplers.covariates.covariate_sweep import CovariateSweep
from nlpmix_jax.samplers.covariates.tilted_weights import TiltedWeights
from nlpmix_jax.samplers.model import Model
from nlpmix_jax.samplers.moves.birth_death import BirthDeath
from nlpmix_jax.samplers.moves.move import Move
from nlpmix_jax.samplers.moves.reallocation import CollapsedReallocation
from nlpmix_jax.samplers.moves.split_merge import SplitMerge
from nlpmix_jax.samplers.repelled_sweep import repelled_sweep
from nlpmix_jax.samplers.state import Draw, State
from nlpmix_jax.samplers.sweep import Sweep
from nlpmix_jax.samplers.weights.interface import WeightsUpdates
from nlpmix_jax.samplers.weights.process import ProcessWeights

MOVES = (SplitMerge(), BirthDeath(), CollapsedReallocation())


@dataclasses.dataclass(frozen=True)
class Sampler:
    """It is hashable and holds no data, so it can be a static argument.

    Attributes:
        split_merge: whether to make the `moves`, if the family can split.
        skip_dormant: whether to leave out the lightest empty components, where that is exact.
        moves: those that regroup many rows at once. Repulsion has its own instead.
    """

    split_merge: bool = False
    skip_dormant: bool = False
    moves: tuple[Move, ...] = MOVES

    def finite_weights(self, skips_dormant: bool) -> WeightsUpdates:
        """The steps for finitely many weights, which are what the samplers differ in."""
        raise NotImplementedError

    def bind(self, model: Model) -> Sweep:
        """The sweep for this model."""
        skips = self.skip_dormant and model.weights.is_dirichlet and model.repulsion is None
        weights = ProcessWeights() if model.weights.is_process else self.finite_weights(skips)
        if model.repulsion is not None:
            return repelled_sweep(model, weights, self.split_merge)
        splits = self.split_merge and model.family.can_split and model.row_limit > 1
        moves = self.moves if splits else ()
        if model.design is not None:
            return CovariateSweep(model=model, weights=TiltedWeights(), moves=moves, plain=weights)
        return Sweep(model, weights, moves)

    def check(self, model: Model) -> None:
        """Raise if this sampler cannot take the model."""
        self.bind(model).check()

    def start(self, noise: Noise, model: Model, init_clusters: int, slots: int) -> State:
        """A first state."""
        return self.bind(model).start(noise, init_clusters, slots)

    def sweep(self, noise: Noise, state: State, model: Model) -> tuple[State, Draw]:
        """One exact sweep, with every move."""
        return self.bind(model).step(noise, state)
