"""Ridding a hand-written model's start of the clusters that it does not need, early in warm-up.

Two halves of one large group take thousands of sweeps to merge, and such a model has no split-merge
move. So a cluster is dissolved on trial, and brought back if a few sweeps do not recover the fit
to within its BIC penalty. This is not reversible, and it ends by the middle of warm-up.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from nlpmix_jax.families.base import Family
from nlpmix_jax.numerics.batching import tree_where
from nlpmix_jax.numerics.noise import Noise
from nlpmix_jax.samplers.allocation import count_filled, count_labels, filled_first
from nlpmix_jax.samplers.state import State

TRIAL_SWEEPS = 8
# With fewer rows, clusters merge soon enough by themselves.
MIN_ROWS = 200


class Trial(NamedTuple):
    """A chain as it was before a cluster was dissolved."""

    state: State
    shared: Float[Array, " shared"]
    # The log likelihood that the chain must reach again, and the one that it has now.
    required: Float[Array, ""]
    latest: Float[Array, ""]


def no_trial(state: State, shared: Float[Array, " shared"]) -> Trial:
    """A trial that cannot fail."""
    return Trial(state, shared, jnp.full((), -jnp.inf), jnp.zeros(()))


def conclude(state: State, shared: Float[Array, " shared"], trial: Trial) -> Trial:
    """The chain that goes on: this one, or the old one if the trial failed."""
    old = trial.state._replace(num_sweeps=state.num_sweeps, status=state.status)
    failed, penalty = trial.latest < trial.required, _penalty(state)
    state, shared = tree_where(failed, (old, trial.shared), (state, shared))
    latest = jnp.where(failed, trial.required + penalty, trial.latest)
    return Trial(state, shared, latest - penalty, latest)


def dissolve(
    noise: Noise, family: Family, state: State, is_wanted: Bool[Array, ""]
) -> tuple[State, Bool[Array, ""]]:
    """The state with a random cluster's rows moved to their next best, and whether they were."""
    slots = state.sizes.size
    chosen: Int[Array, ""] = noise.integer(count_filled(state.sizes))
    others = (state.sizes > 0) & (jnp.arange(slots) != chosen)
    logits = family.log_likelihood(state.params, state.labels) + jnp.log(state.sizes)[:, None]
    logits = jnp.where(others[:, None], logits, -jnp.inf)
    moves = state.labels == chosen
    is_done = is_wanted & jnp.all(jnp.isfinite(logits.max(axis=0)) | ~moves)
    labels = jnp.where(moves, jnp.argmax(logits, axis=0).astype(jnp.int32), state.labels)
    labels, sizes, params = filled_first(labels, count_labels(labels, slots), state.params)
    stats = sizes.astype(state.stats.dtype)
    moved = state._replace(labels=labels, sizes=sizes, stats=stats, params=params)
    return tree_where(is_done, moved, state), is_done


def _penalty(state: State) -> float:
    return 0.5 * (state.params.shape[1] + 1) * math.log(state.labels.size)
