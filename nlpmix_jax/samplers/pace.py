"""Which sweeps make the costly moves, and the two ways in which early warm-up leaves the posterior.

It first grows. One long cluster can stand in for several groups in a row, and draw stray rows from
its neighbours, which then veto its split. So for a sixteenth of warm-up, labels are nearly greedy
and large clusters split whatever the fit.

It then drains. A spare component that overlaps large clusters can outlast any run: its size takes
steps of about its square root, and a prior that favours equal weights holds it up. So until a
quarter of warm-up has passed, a cluster's weight is its size to a power just above 1. That empties
a cluster that others can stand in for, and barely touches the rest.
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
_GREED = 8.0
# Splits are forced up to this many clusters. Later ones must earn their place.
_GROWN = 12
# Outweighs any finite cost of a cluster, yet leaves deals comparable in single precision.
_URGE = 1e5


class Pace(NamedTuple):
    """What a sweep is told from outside. It is the same for all the chains of a batch."""

    is_thorough: Bool[Array, ""] | bool = True
    grows: Bool[Array, ""] | bool = False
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
    grows = sweep < num_warmup // 16
    return Pace(is_thorough, grows, ~grows & (sweep < num_warmup // 4))


def greed(pace: Pace) -> Float[Array, ""]:
    """What to raise each row's chances to."""
    return jnp.where(pace.grows, _GREED, 1.0)


def urge(
    pace: Pace, clusters: Int[Array, "*#splits"], smaller_share: Float[Array, "*#splits"]
) -> Float[Array, "*splits"]:
    """What to add to the log ratio of a split, by the clusters it leaves and its smaller side."""
    is_forced = pace.grows & (clusters <= _GROWN) & (2 * _GROWN * smaller_share >= 1)
    return jnp.where(is_forced, _URGE, 0.0)


def drain(
    pace: Pace, log_jumps: Float[Array, " slots"], sizes: Int[Array, " slots"]
) -> Float[Array, " slots"]:
    """The log jumps to allocate by."""
    return jnp.where(
        pace.drains, _DRAINING_POWER * jnp.log(sizes.astype(log_jumps.dtype)), log_jumps
    )
