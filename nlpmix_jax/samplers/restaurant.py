"""Reallocating the rows one at a time, with M and the jumps integrated out (AD 7.4 and 7.5)."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from nlpmix_jax.families.base import Stats, empty_stats
from nlpmix_jax.numerics.batching import batch_max, put, take
from nlpmix_jax.numerics.draws import categorical
from nlpmix_jax.numerics.machine import on_accelerator
from nlpmix_jax.numerics.noise import Noise
from nlpmix_jax.samplers.allocation import count_filled, weighted_log_likelihood
from nlpmix_jax.samplers.model import Model
from nlpmix_jax.samplers.rows import complete
from nlpmix_jax.samplers.state import State

# How many slots a CPU takes at a time.
_SLOT_BLOCK = 8


class Predictive(NamedTuple):
    """The prior's log weights for one more row."""

    # By the size of the cluster that it joins; entry 0 is unused.
    join: Float[Array, " n"]
    # By the number of clusters before it opens a new one.
    open: Float[Array, " clusters"]

    def logits(self, sizes: Int[Array, " slots"], candidates: Bool[Array, " slots"]) -> Array:
        """Each slot's weight, with that of a new cluster shared by the empty `candidates`."""
        new = self.open[count_filled(sizes)] - jnp.log(jnp.maximum(candidates.sum(), 1))
        return jnp.where(sizes > 0, self.join[sizes], jnp.where(candidates, new, -jnp.inf))


class Reallocated(NamedTuple):
    """Labels whose filled slots may be anywhere."""

    labels: Int[Array, " n"]
    sizes: Int[Array, " slots"]
    # Whether every row had a slot that could explain it, and no NaN.
    usable: Bool[Array, ""]


def reallocate_collapsed(
    noise: Noise, state: State, model: Model, prior: Predictive
) -> tuple[Reallocated, Stats]:
    """One pass with a conjugate family's params integrated out, and the stats that it leaves.

    Stats can be merged but not subtracted, so a slot's are kept in two parts: those of the rows
    already visited, and those of the rows still to come, which a backward pass prepares.
    """
    family, slots, count = model.family, state.sizes.size, state.labels.size
    rows, old = complete(noise.fork(), model, state.params, state.labels), state.labels
    # Padding comes last and has empty stats, so it changes no slot's.
    singles = jax.vmap(family.summarize, in_axes=-1)(
        *jax.tree.map(lambda leaf: leaf[..., None, :], (rows, (old >= 0)[None] + 0.0))
    )
    nothing = empty_stats(family, rows, slots)

    def add(stats: Stats, slot: Array, single: Stats) -> Stats:
        return put(stats, slot[None], family.merge(take(stats, slot[None]), single))

    waiting, later = lax.scan(
        lambda stats, row: (add(stats, *row), take(stats, row[0][None])),
        nothing,
        (old, singles),
        reverse=True,
    )
    index, width = jnp.arange(slots, dtype=jnp.int32), min(_SLOT_BLOCK, slots)

    def visit_row(carry: tuple, row: tuple) -> tuple[tuple, tuple[Array, Array]]:
        (sizes, visited, waiting), (number, own, single, after) = carry, row
        sizes, waiting = sizes - (index == own), put(waiting, own[None], after)
        candidates = index == jnp.min(jnp.where(sizes == 0, index, slots))

        def gains_of(parts: tuple[Stats, Stats], size: int) -> Array:
            repeated = jax.tree.map(lambda leaf: jnp.repeat(leaf, size, axis=0), single)
            return family.log_predictive(state.shared, family.merge(*parts), repeated)

        def fill(block: Array, gains: Array) -> Array:
            # A last block that overhangs is moved back, by the slice and the update alike.
            parts = jax.tree.map(
                lambda leaf: lax.dynamic_slice_in_dim(leaf, block * width, width),
                (visited, waiting),
            )
            return lax.dynamic_update_slice_in_dim(gains, gains_of(parts, width), block * width, 0)

        last = batch_max(jnp.max(jnp.where((sizes > 0) | candidates, index, 0)))
        if on_accelerator():
            gains = jnp.where(index <= last, gains_of((visited, waiting), slots), 0.0)
        else:
            gains = lax.fori_loop(0, last // width + 1, fill, jnp.zeros(slots))
        slot, usable = categorical(noise.fork(number), prior.logits(sizes, candidates) + gains)
        slot, usable = jnp.where(own < 0, own, slot), usable | (own < 0)
        return (sizes + (index == slot), add(visited, slot, single), waiting), (slot, usable)

    (sizes, stats, _), (labels, usable) = lax.scan(
        visit_row, (state.sizes, nothing, waiting), (jnp.arange(count), old, singles, later)
    )
    return Reallocated(labels, sizes, usable.all()), stats


def reallocate_auxiliary(
    noise: Noise, state: State, model: Model, prior: Predictive
) -> Reallocated:
    """One pass in which every empty slot is an auxiliary component, as in Neal's Algorithm 8.

    Empty slots must hold draws from the prior. They are reused from row to row: put the clusters
    in uniformly chosen slots, and this is a Gibbs step for one label with all the params held. So
    one matrix of likelihoods serves a whole chunk of rows.
    """
    slots, size = state.sizes.size, model.chunk_size
    index = jnp.arange(slots, dtype=jnp.int32)

    def visit_row(
        sizes: Array, row: tuple[Array, Array, Array]
    ) -> tuple[Array, tuple[Array, Array]]:
        number, old, log_likelihood = row
        sizes = sizes - (index == old)
        logits = prior.logits(sizes, sizes == 0) + log_likelihood
        slot, usable = categorical(noise.fork(number), logits)
        slot = jnp.where(old < 0, old, slot)
        return sizes + (index == slot), (slot, usable | (old < 0))

    def visit_chunk(sizes: Array, start: Array) -> tuple[Array, tuple[Array, Array]]:
        rows, old = jax.tree.map(
            lambda leaf: lax.dynamic_slice_in_dim(leaf, start, size, -1), (model.rows, state.labels)
        )
        matrix = weighted_log_likelihood(
            model.family, state.params, jnp.zeros((slots, 1)), jnp.int32(slots), rows
        )
        return lax.scan(visit_row, sizes, (start + jnp.arange(size), old, matrix.T))

    sizes, outcomes = lax.scan(visit_chunk, state.sizes, jnp.arange(0, state.labels.size, size))
    labels, usable = outcomes
    return Reallocated(labels.ravel(), sizes, usable.all())
