"""What a move is given, and what it gives back. A move's fields are its settings."""

import dataclasses
from typing import ClassVar, NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from nlpmix_jax.numerics.noise import Noise
from nlpmix_jax.samplers.model import Model
from nlpmix_jax.samplers.state import MoveInfo, State
from nlpmix_jax.samplers.weights.interface import LogJumps, WeightsUpdates


class Context(NamedTuple):
    """What stays fixed while the moves of one sweep run."""

    # Its rows have their latent values filled in. `state.stats` summarise these.
    model: Model
    weights: WeightsUpdates

    def log_joint(
        self, state: State, sizes: Int[Array, " slots"], counts: Int[Array, "*shape"]
    ) -> Float[Array, "*shape"]:
        """`weights.log_joint` of another partition and K, at this state's hyperparameters."""
        prior = self.model.weights.realize(state.mixing.position)
        return self.weights.log_joint(prior, sizes, counts, state.mixing.log_u)


@dataclasses.dataclass(frozen=True)
class Move:
    """A step that leaves the posterior invariant, with the weights integrated out.

    It keeps `sizes` and `stats` true to the labels, and the filled slots first.
    """

    # What its counts go under in `sample_stats`.
    name: ClassVar[str]
    # Whether only some sweeps make it (see `schedule.py`).
    is_costly: ClassVar[bool] = False

    def suits(self, model: Model) -> bool:
        """Whether the move is exact for this model, and worth its cost."""
        return True

    def new_clusters(self, model: Model) -> int:
        """The most clusters that one step can add."""
        return 0

    def step(self, noise: Noise, state: State, context: Context) -> tuple[State, MoveInfo]:
        raise NotImplementedError

    def step_if(
        self, is_due: Bool[Array, ""] | bool, noise: Noise, state: State, context: Context
    ) -> tuple[State, MoveInfo]:
        """`step`, or nothing. `is_due` must be the same for all the chains of a batch."""
        return lax.cond(
            is_due,
            lambda: self.step(noise.rooted_fork(), state, context),
            lambda: (state, move_info(jnp.zeros(0, bool))),
        )


@dataclasses.dataclass(frozen=True)
class WeightedMove:
    """A step on K, the Dirichlet weights and the components, with the labels summed out.

    Attributes:
        attempts: how many it makes on up to `few_rows` rows. On more it makes one, since each is a
            pass over the rows and few succeed.
    """

    name: ClassVar[str]
    attempts: int = 3
    few_rows: int = 2000

    def suits(self, model: Model) -> bool:
        return model.weights.is_dirichlet and not model.weights.is_fixed

    def num_attempts(self, model: Model) -> int:
        return self.attempts if model.row_limit <= self.few_rows else 1

    def step(
        self, noise: Noise, state: State, model: Model, log_jumps: LogJumps
    ) -> tuple[State, LogJumps, MoveInfo]:
        """Also returns the log weights. The labels go stale, so they must be drawn next."""
        raise NotImplementedError


def move_info(accepted: Bool[Array, "*attempts"]) -> MoveInfo:
    """The counts of these attempts."""
    return MoveInfo(jnp.int32(jnp.size(accepted)), jnp.sum(accepted, dtype=jnp.int32))
