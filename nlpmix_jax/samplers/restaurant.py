"""Reseating the rows one at a time, with M and the jumps integrated out (AD 7.4 and 7.5)."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.nn import logsumexp
from jaxtyping import Array, Bool, Float, Int

from nlpmix_jax.distributions.jumps import JumpLaw
from nlpmix_jax.families.base import Stats, empty_stats
from nlpmix_jax.numerics.batching import batch_max, put, take
from nlpmix_jax.numerics.draws import categorical
from nlpmix_jax.numerics.machine import on_accelerator
from nlpmix_jax.numerics.noise import Noise
from nlpmix_jax.samplers.allocation import count_filled, weighted_log_likelihood
from nlpmix_jax.samplers.model import Model
from nlpmix_jax.samplers.rows import complete
from nlpmix_jax.samplers.state import State

_SLOT_BLOCK = 8
_SIZE_BLOCK = 1024


class Seating(NamedTuple):
    """The prior's log weights for one more row, given u."""

    # By the size of the cluster that it joins; entry 0 is unused.
    join: Float[Array, " n"]
    # By the number of clusters before it opens a new one.
    open: Float[Array, " clusters"]

    def logits(self, sizes: Int[Array, " slots"], offered: Bool[Array, " slots"]) -> Array:
        """Each slot's weight, with that of a new cluster shared by the `offered` empty slots."""
        new = self.open[count_filled(sizes)] - jnp.log(jnp.maximum(offered.sum(), 1))
        return jnp.where(sizes > 0, self.join[sizes], jnp.where(offered, new, -jnp.inf))


class Seated(NamedTuple):
    """Labels whose filled slots may be anywhere."""

    labels: Int[Array, " n"]
    sizes: Int[Array, " slots"]
    # Whether every row had a slot that could explain it, and no NaN.
    usable: Bool[Array, ""]


def seating(
    law: JumpLaw, log_pmf: Float[Array, " cap"], log_u: Float[Array, ""], num_rows: int
) -> Seating:
    """The ratios of kappa and of Psi for every size and count, less their common factor 1 / u."""
    block = min(_SIZE_BLOCK, num_rows)
    sizes = jnp.minimum(jnp.arange(-(-num_rows // block) * block, dtype=jnp.int32) + 1, num_rows)
    cumulants = lax.map(lambda some: law.log_scaled_cumulant(some, log_u), sizes.reshape(-1, block))
    cumulants = cumulants.ravel()[:num_rows]
    join = jnp.diff(cumulants) + jnp.log(sizes[: num_rows - 1])

    counts, log_laplace = jnp.arange(1, log_pmf.size + 1), law.log_laplace(log_u)

    def log_psi(log_terms: Array, clusters: Array) -> tuple[Array, Array]:
        empty = jnp.maximum(counts - clusters, 0)
        total = logsumexp(log_terms + jnp.where(empty > 0, empty * log_laplace, 0.0))
        return log_terms + jnp.log(empty), total

    totals = lax.scan(log_psi, log_pmf, jnp.arange(min(num_rows, log_pmf.size + 1) + 1))[1]
    ratios = jnp.where(jnp.isneginf(totals[1:]), -jnp.inf, jnp.diff(totals))
    return Seating(jnp.pad(join, (1, 0)), ratios + cumulants[0])


def reseat_collapsed(
    noise: Noise, state: State, model: Model, prior: Seating
) -> tuple[Seated, Stats]:
    """One pass with a conjugate family's params integrated out, and the stats that it leaves.

    Stats can be merged but not subtracted, so a slot's are kept in two parts: those of the rows
    already reseated, and those of the rows still to come, which a backward pass prepares.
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

    def reseat(carry: tuple, row: tuple) -> tuple[tuple, tuple[Array, Array]]:
        (sizes, seated, waiting), (number, own, single, after) = carry, row
        sizes, waiting = sizes - (index == own), put(waiting, own[None], after)
        offered = index == jnp.min(jnp.where(sizes == 0, index, slots))

        def gains_of(parts: tuple[Stats, Stats], size: int) -> Array:
            repeated = jax.tree.map(lambda leaf: jnp.repeat(leaf, size, axis=0), single)
            return family.log_predictive(state.shared, family.merge(*parts), repeated)

        def fill(block: Array, gains: Array) -> Array:
            # A last block that overhangs is moved back, by the slice and the update alike.
            parts = jax.tree.map(
                lambda leaf: lax.dynamic_slice_in_dim(leaf, block * width, width), (seated, waiting)
            )
            return lax.dynamic_update_slice_in_dim(gains, gains_of(parts, width), block * width, 0)

        last = batch_max(jnp.max(jnp.where((sizes > 0) | offered, index, 0)))
        if on_accelerator():
            gains = jnp.where(index <= last, gains_of((seated, waiting), slots), 0.0)
        else:
            gains = lax.fori_loop(0, last // width + 1, fill, jnp.zeros(slots))
        slot, usable = categorical(noise.fork(number), prior.logits(sizes, offered) + gains)
        slot, usable = jnp.where(own < 0, own, slot), usable | (own < 0)
        return (sizes + (index == slot), add(seated, slot, single), waiting), (slot, usable)

    (sizes, stats, _), (labels, usable) = lax.scan(
        reseat, (state.sizes, nothing, waiting), (jnp.arange(count), old, singles, later)
    )
    return Seated(labels, sizes, usable.all()), stats


def reseat_auxiliary(noise: Noise, state: State, model: Model, prior: Seating) -> Seated:
    """One pass in which every empty slot is an auxiliary component, as in Neal's Algorithm 8.

    Empty slots must hold draws from the prior. They are reused from row to row: put the clusters
    in uniformly chosen slots, and this is a Gibbs step for one label with all the params held. So
    one matrix of likelihoods serves a whole chunk of rows.
    """
    slots, size = state.sizes.size, model.chunk_size
    index = jnp.arange(slots, dtype=jnp.int32)

    def reseat(sizes: Array, row: tuple[Array, Array, Array]) -> tuple[Array, tuple[Array, Array]]:
        number, old, log_likelihood = row
        sizes = sizes - (index == old)
        logits = prior.logits(sizes, sizes == 0) + log_likelihood
        slot, usable = categorical(noise.fork(number), logits)
        slot = jnp.where(old < 0, old, slot)
        return sizes + (index == slot), (slot, usable | (old < 0))

    def visit(sizes: Array, start: Array) -> tuple[Array, tuple[Array, Array]]:
        rows, old = jax.tree.map(
            lambda leaf: lax.dynamic_slice_in_dim(leaf, start, size, -1), (model.rows, state.labels)
        )
        matrix = weighted_log_likelihood(
            model.family, state.params, jnp.zeros(slots), jnp.int32(slots), rows
        )
        return lax.scan(reseat, sizes, (start + jnp.arange(size), old, matrix.T))

    sizes, outcomes = lax.scan(visit, state.sizes, jnp.arange(0, state.labels.size, size))
    labels, usable = outcomes
    return Seated(labels.ravel(), sizes, usable.all())
