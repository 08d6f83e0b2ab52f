"""How the first half of warm-up departs from the posterior, to reach its bulk sooner.

Labels trap a chain both ways. A cluster that spans two groups draws stray rows from its neighbours,
which veto its split; and slices of one group fit their own rows too well to merge. So every other
sweep is irreversible, in three stages. No draw that is kept comes from them.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

Stage = Int[Array, ""] | int

# GROWING: labels are nearly greedy, and the largest clusters split whatever the fit.
# PRUNING: two clusters are the guide of their own merge.
# THINNING comes between them: it is PRUNING with a bias towards fewer clusters.
EXACT, GROWING, THINNING, PRUNING = range(4)

_OVERSHOOT = 12
_GREED = 8.0
# In nats for each row of the smaller cluster, and each other cluster that could make up the loss.
_THINNING_BIAS = 0.006


class Pace(NamedTuple):
    """What a sweep is told from outside. It is the same for all the chains of a batch."""

    stage: Stage = EXACT
    # How many rounds of attempts a costly move makes in this sweep. It may be 0.
    rounds: Int[Array, ""] | int = 1


STEADY = Pace()


def stage_at(sweep: Int[Array, ""], num_warmup: Int[Array, ""] | int) -> Stage:
    """The stages end a twelfth, a quarter and a half of the way through warm-up."""
    later = jnp.where(4 * sweep < num_warmup, THINNING, PRUNING)
    stage = jnp.where(12 * sweep < num_warmup, GROWING, later)
    return jnp.where((2 * sweep < num_warmup) & (sweep % 2 == 0), stage, EXACT)


def prunes(stage: Stage) -> Bool[Array, ""]:
    """Whether merges may be irreversible."""
    return jnp.asarray(stage >= THINNING)


def allocation_power(stage: Stage) -> Float[Array, ""]:
    """What to raise each row's chances to."""
    return jnp.where(stage == GROWING, _GREED, 1.0)


def adjust(
    log_ratio: Float[Array, ""],
    stage: Stage,
    is_split: Bool[Array, ""],
    sizes: Int[Array, "2"],
    num_clusters: Int[Array, ""],
) -> Float[Array, ""]:
    """The log acceptance ratio of a split or merge, as this stage has it."""
    others = jnp.minimum(num_clusters + is_split, _OVERSHOOT) - 2
    bias = _THINNING_BIAS * others * sizes.min() * jnp.where(is_split, -1, 1)
    grows = is_split & (num_clusters < _OVERSHOOT) & jnp.isfinite(log_ratio)
    log_ratio = jnp.where(stage == THINNING, log_ratio + bias, log_ratio)
    return jnp.where(stage == GROWING, jnp.where(grows, 0.0, -jnp.inf), log_ratio)
