"""What a move is given, and what it gives back."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Int

from nlpmix_jax.families.base import Rows
from nlpmix_jax.numerics.noise import Noise
from nlpmix_jax.samplers.model import Model
from nlpmix_jax.samplers.pace import Pace
from nlpmix_jax.samplers.state import State, Tally
from nlpmix_jax.samplers.weights_prior import Realized

# `BlockedSampler.log_joint`, of the prior, the sizes, K and log u.
LogJoint = Callable[[Realized, Array, Array, Array], Array]


class Context(NamedTuple):
    """What stays fixed while the moves of one sweep run."""

    model: Model
    # `model.rows` with their latent values filled in. `state.stats` summarise these.
    rows: Rows
    log_joint: LogJoint
    pace: Pace


# A move keeps the posterior with the weights integrated out. It keeps `sizes` and `stats` true to
# the labels, and the filled slots first.
Move = Callable[[Noise, State, Context], tuple[State, Tally]]


def only_if(
    is_due: Bool[Array, ""] | bool, move: Move, noise: Noise, state: State, context: Context
) -> tuple[State, Tally]:
    """The move, or nothing. `is_due` must be the same for all the chains of a batch."""
    return lax.cond(
        is_due,
        lambda: move(noise.rooted_fork(), state, context),
        lambda: (state, tally(jnp.zeros(0, bool))),
    )


def tally(accepted: Bool[Array, "*attempts"], tried: Int[Array, ""] | int | None = None) -> Tally:
    """The record of these attempts. By default each one counts as tried."""
    tried = jnp.size(accepted) if tried is None else tried
    return Tally(jnp.asarray(tried, jnp.int32), jnp.sum(accepted, dtype=jnp.int32))
