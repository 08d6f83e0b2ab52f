"""Which sweeps make the costly moves, and how the first half of warm-up leaves the posterior.

It first grows. One long cluster can stand in for several groups in a row, and draw stray rows from
its neighbours, which then veto its split. So for a sixteenth of warm-up, labels are nearly greedy,
large clusters split whatever the fit, and none merge.

It then drains. A spare component that overlaps others can outlast any run: its size takes steps of
about its square root, and a prior that favours equal weights holds it up. So a small cluster's
weight is its size to a power just above 1, and a new cluster must gain a little for each row.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

# An effort is the number of sweeps, out of this many, that make a costly move.
FULL_EFFORT = 64
COSTLY_MOVES = ("split_merge", "regrow", "reseat")
# Up to this many rows, every sweep may make them.
_FEW_ROWS = 8192
_DRAINING_POWER = 1.1
# Among larger clusters the power would favour one that spans several groups.
_DRAINED_SHARE = 1 / 6
# In nats for each row of the smaller side. Two equal groups 2 deviations apart gain as much.
_TOLL = 0.02
_GREED = 8.0
# Outweighs any finite cost of a cluster, yet leaves deals comparable in single precision.
_URGE = 1e5


class Pace(NamedTuple):
    """What a sweep is told from outside. It is the same for all the chains of a batch."""

    is_thorough: Bool[Array, ""] | bool = True
    grows: Bool[Array, ""] | bool = False
    drains: Bool[Array, ""] | bool = False
    # Splits are forced up to this many clusters. Later ones must earn their place.
    grown: int = 12
    # Which of the costly moves this sweep makes, if they do not all go by `is_thorough`.
    due: Bool[Array, " moves"] | None = None

    def makes(self, move: str) -> Bool[Array, ""] | bool:
        return self.is_thorough if self.due is None else self.due[COSTLY_MOVES.index(move)]


STEADY = Pace()


def greatest_effort(num_rows: int) -> int:
    """The bound on the effort. On many rows, a thorough sweep costs as much as twenty others."""
    return int(np.clip(FULL_EFFORT * _FEW_ROWS // num_rows, FULL_EFFORT // 16, FULL_EFFORT))


def growing_sweeps(num_warmup: Any) -> Any:
    return num_warmup // 16


def pace_at(
    sweep: Int[Array, ""], num_warmup: Int[Array, ""] | int, effort: Int[Array, "*moves"] | int
) -> Pace:
    """Turns by the golden ratio spread each move's sweeps evenly, whatever the thinning."""
    turn = sweep.astype(np.uint32) * np.uint32(0x9E3779B9)
    due = (turn // np.uint32(2**32 // FULL_EFFORT)).astype(np.int32) < effort
    grows = sweep < growing_sweeps(num_warmup)
    pace = Pace(due, grows, ~grows & (sweep < num_warmup // 2))
    return pace._replace(is_thorough=due.any(), due=due) if np.ndim(effort) else pace


def is_early(pace: Pace) -> Bool[Array, ""]:
    """Whether this sweep is in the first half of warm-up."""
    return jnp.logical_or(pace.grows, pace.drains)


def greed(pace: Pace) -> Float[Array, ""]:
    """What to raise each row's chances to."""
    return jnp.where(pace.grows, _GREED, 1.0)


def urge(
    pace: Pace,
    clusters: Int[Array, ""],
    is_together: Bool[Array, "*#splits"],
    smaller: Int[Array, "*#splits"],
    num_rows: Int[Array, ""] | int,
) -> Float[Array, "*splits"]:
    """What to add to the log ratio of a split whose smaller side has this many rows."""
    # Greedy labels mislead the ratio, so then size alone decides.
    is_forced = (clusters < pace.grown) & (smaller >= num_rows // (2 * pace.grown))
    growing = jnp.where(is_forced | ~is_together, _URGE, -_URGE)
    return jnp.where(pace.grows, growing, -toll(pace, smaller))


def toll(pace: Pace, sizes: Int[Array, "*clusters"]) -> Float[Array, "*clusters"]:
    """What a new cluster of this many rows must gain."""
    return jnp.where(pace.drains, _TOLL * sizes, 0.0)


def drain(
    pace: Pace, log_jumps: Float[Array, " slots"], sizes: Int[Array, " slots"]
) -> Float[Array, " slots"]:
    """The log jumps to allocate by."""
    capped = jnp.minimum(sizes, _DRAINED_SHARE * sizes.sum())
    drained = jnp.log(sizes) + (_DRAINING_POWER - 1.0) * jnp.log(capped)
    return jnp.where(pace.drains, drained.astype(log_jumps.dtype), log_jumps)
