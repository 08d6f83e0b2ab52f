"""Which sweeps make the costly moves, and the one way in which warm-up leaves the posterior.

A spare component that overlaps large clusters can outlast any run: its size takes steps of about
its square root, and a prior that favours equal weights holds it up. So in the first quarter of
warm-up a cluster's weight is its size to a power just above 1. That drains a cluster that others
can stand in for, and barely touches the rest.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

# An effort is the number of sweeps, out of this many, that make the costly moves.
FULL_EFFORT = 64
# Up to this many rows, every sweep may make them.
_FEW_ROWS = 3200
_DRAINING_POWER = 1.1


class Pace(NamedTuple):
    """What a sweep is told from outside. It is the same for all the chains of a batch."""

    is_thorough: Bool[Array, ""] | bool = True
    drains: Bool[Array, ""] | bool = False


STEADY = Pace()


def greatest_effort(num_rows: int) -> int:
    """The bound on the effort. On many rows, a thorough sweep costs as much as twenty others."""
    return int(np.clip(FULL_EFFORT * _FEW_ROWS // num_rows, FULL_EFFORT // 16, FULL_EFFORT))


def pace_at(
    sweep: Int[Array, ""], num_warmup: Int[Array, ""] | int, effort: Int[Array, ""] | int
) -> Pace:
    """Turns by the golden ratio spread the thorough sweeps evenly, whatever the thinning."""
    turn = sweep.astype(np.uint32) * np.uint32(0x9E3779B9)
    is_thorough = (turn // np.uint32(2**32 // FULL_EFFORT)).astype(np.int32) < effort
    return Pace(is_thorough, sweep < num_warmup // 4)


def drain(
    pace: Pace, log_jumps: Float[Array, " slots"], sizes: Int[Array, " slots"]
) -> Float[Array, " slots"]:
    """The log jumps to allocate by."""
    return jnp.where(
        pace.drains, _DRAINING_POWER * jnp.log(sizes.astype(log_jumps.dtype)), log_jumps
    )
