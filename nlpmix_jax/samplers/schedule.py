"""What each sweep of a run does: its stage of warm-up, and which costly moves it makes."""

import dataclasses
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Int

from nlpmix_jax.numerics.noise import Noise
from nlpmix_jax.samplers.model import Model
from nlpmix_jax.samplers.sampler import MOVES, Sampler
from nlpmix_jax.samplers.state import Draw, State
from nlpmix_jax.samplers.warmup import Biases, Stage

# A move's effort is the number of sweeps, out of this many, that make it.
FULL_EFFORT = 64
COSTLY_MOVES = tuple(move.name for move in MOVES if move.is_costly)
# Up to this many rows, every sweep may make the moves.
_FEW_ROWS = 8192

Count = Int[Array, ""]
# One effort for all the costly moves, or one for each.
Efforts = Int[Array, "*moves"]


@dataclasses.dataclass(frozen=True)
class Schedule:
    """The timing of warm-up, for `sample` and the NumPyro kernels alike.

    Its first half grows clusters and prunes them (see `warmup.py`). Every later sweep is exact.

    Attributes:
        growth_divisor: a growth takes the sweeps of warm-up over this.
        num_growths: how many there are. Between two, pruning takes as long as one.
        search_divisor: `fixed_effort` is at its bound for the sweeps of warm-up over this.
        effort_divisor: after that, it is its bound over this.
    """

    biases: Biases = Biases()
    growth_divisor: int = 16
    num_growths: int = 1
    search_divisor: int = 2
    effort_divisor: int = 4

    def growing_sweeps(self, num_warmup: Any) -> Any:
        """How long one growth takes."""
        return num_warmup // self.growth_divisor

    def stage(self, sweep: Count, num_warmup: Count) -> Stage:
        length = self.growing_sweeps(num_warmup)
        grows = sweep < length
        for growth in range(1, self.num_growths):
            grows |= (2 * growth * length <= sweep) & (sweep < (2 * growth + 1) * length)
        prunes = ~grows & _is_early(sweep, num_warmup)
        return Stage(grows, prunes, self.biases, holds_tails=sweep < num_warmup // 4)

    def fixed_effort(self, sweep: Count, num_warmup: Count, num_rows: int) -> Efforts:
        """For a kernel, which sees one chain at a time and so cannot tell how well they agree."""
        most = greatest_effort(num_rows)
        later = max(most // self.effort_divisor, 1)
        return jnp.where(sweep < num_warmup // self.search_divisor, most, later)

    def sweep(
        self,
        sampler: Sampler,
        noise: Noise,
        state: State,
        model: Model,
        sweep: Count,
        num_warmup: Count,
        efforts: Efforts,
    ) -> tuple[State, Draw]:
        """The sweep of this number. The last three arguments are the same for a whole batch."""
        kernel = sampler.bind(model)
        if not sampler.split_merge:
            return kernel.step(noise, state)
        due = is_due(sweep, efforts)
        by_name = {name: due[at] if due.ndim else due for at, name in enumerate(COSTLY_MOVES)}
        kernel = dataclasses.replace(kernel, due=by_name)
        stage = self.stage(sweep, num_warmup)
        return stage.step(kernel, noise, state, next_is_early=_is_early(sweep + 1, num_warmup))


def greatest_effort(num_rows: int) -> int:
    """The bound on the effort. On many rows, a sweep with moves costs as much as twenty others."""
    return int(np.clip(FULL_EFFORT * _FEW_ROWS // num_rows, FULL_EFFORT // 16, FULL_EFFORT))


def is_due(sweep: Count, efforts: Efforts) -> Bool[Array, "*moves"]:
    """Steps of the golden ratio spread each move's sweeps evenly, whatever the thinning."""
    turn = sweep.astype(np.uint32) * np.uint32(0x9E3779B9)
    return (turn // np.uint32(2**32 // FULL_EFFORT)).astype(np.int32) < efforts


def _is_early(sweep: Count, num_warmup: Count) -> Bool[Array, ""]:
    return sweep < num_warmup // 2
