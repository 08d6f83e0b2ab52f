"""Making any reversible move exact under covariates, by delayed acceptance (Christen and Fox 2005).

The move keeps the posterior at b = 0 given u, and so serves as a proposal. Each cluster that it
changes gets new slopes from a Laplace approximation, and a second Metropolis-Hastings step accepts
or refuses the whole.
"""

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from nlpmix_jax.numerics import linalg, newton
from nlpmix_jax.numerics.batching import map_first, take, tree_where
from nlpmix_jax.numerics.noise import Noise
from nlpmix_jax.samplers.allocation import count_filled
from nlpmix_jax.samplers.covariates import logits
from nlpmix_jax.samplers.covariates.logits import ByPattern, coefficients_of
from nlpmix_jax.samplers.covariates.tilted_weights import log_tilted
from nlpmix_jax.samplers.known import Design
from nlpmix_jax.samplers.model import Model
from nlpmix_jax.samplers.rows import join_shards
from nlpmix_jax.samplers.state import State

# The slope of a category that a cluster lacks falls by about one unit of log odds in a step.
_NEWTON_STEPS = 10


def with_new_slopes(
    noise: Noise, old: State, new: State, model: Model, design: Design, log_shares: ByPattern
) -> tuple[State, Float[Array, ""]]:
    """`new` with slopes of its own, and the log ratio of the second step."""
    slots, slopes = old.sizes.size, coefficients_of(old)[:, 1:]
    labels = join_shards(model, jnp.stack([old.labels, new.labels]))
    source, is_heir, is_changed = _match(labels, old.sizes, new.sizes)
    sums = jnp.stack([logits.moments(design, own, slots)[:, 0] for own in labels])
    normals = _approximate(design, sums.reshape(2 * slots, -1), is_changed.ravel(), log_shares)
    before, after = take(normals, slice(slots)), take(normals, slice(slots, None))

    # A cluster that keeps most of its rows keeps its standardised slopes too, so that the error of
    # the approximation cancels.
    standard = linalg.apply(linalg.invert_lower(before.root).mT, slopes[:slots] - before.centre)
    fresh = noise.normal(slopes.shape)
    drawn = tree_where(is_heir, standard[source], fresh[:slots])
    filled = tree_where(is_changed[1], after.draw(drawn), slopes[source])
    # The empty components stay in their order. Any more of them come from the prior.
    index, clusters = jnp.arange(len(slopes)), count_filled(new.sizes)
    origin = index - clusters + count_filled(old.sizes)
    moved = tree_where(origin < old.mixing.num_components, slopes[origin], fresh)
    moved = moved.at[:slots].set(tree_where(new.sizes > 0, filled, moved[:slots]))

    prior, log_u = model.weights.realize(old.mixing.position), old.mixing.log_u

    def log_excess(at: int, state: State, slopes: Array, standard: Array, root: Array) -> Array:
        sizes, count = state.sizes, state.mixing.num_components
        tilts = logits.first_log_tilts(design, slopes, count, log_shares)
        each = _log_density(sums[at], slopes[:slots], tilts[:slots])
        each += 0.5 * jnp.sum(standard**2, axis=1) + linalg.log_diagonal_sum(root)
        tilted, plain = (
            log_tilted(prior, sizes, count, log_u, own) for own in (tilts, jnp.zeros_like(tilts))
        )
        return jnp.sum(each, where=is_changed[at]) + (tilted - plain)

    log_ratio = log_excess(1, new, moved, drawn, after.root)
    log_ratio -= log_excess(0, old, slopes, standard, before.root)
    return new._replace(coefficients=coefficients_of(old).at[:, 1:].set(moved)), log_ratio


def _match(
    labels: Int[Array, "2 n"], old: Int[Array, " slots"], new: Int[Array, " slots"]
) -> tuple[Int[Array, " slots"], Bool[Array, " slots"], Bool[Array, "2 slots"]]:
    """Each new cluster's main source, whether they share most rows, and which clusters changed."""
    cells = jnp.zeros((old.size, new.size), jnp.int32).at[labels[0], labels[1]]
    shared = cells.add(1, mode="drop", wrap_negative_indices=False)
    larger = jnp.maximum(old[:, None], new)
    is_same = shared == larger
    is_changed = jnp.stack([~(is_same & (new > 0)).any(1) & (old > 0), ~is_same.any(0) & (new > 0)])
    return shared.argmax(axis=0), (2 * shared > larger).any(axis=0), is_changed


def _log_density(
    sums: Float[Array, "slots terms"],
    slopes: Float[Array, "slots slopes"],
    tilts: Float[Array, " slots"],
) -> Float[Array, " slots"]:
    """The slopes' prior, and the terms that `log_tilted` leaves out."""
    return jnp.sum((sums[:, 1:] - 0.5 * slopes) * slopes, axis=1) - sums[:, 0] * tilts


def _approximate(
    design: Design,
    sums: Float[Array, "slots terms"],
    is_wanted: Bool[Array, " slots"],
    log_shares: ByPattern,
) -> newton.Approximation:
    """The Laplace approximations of the wanted clusters, which are free of the present slopes."""

    def in_block(_: Array, sums: Array) -> newton.Approximation:
        def log_density(slopes: Array) -> Array:
            return _log_density(sums, slopes, logits.log_tilts(design, slopes, log_shares))

        start = jnp.zeros_like(sums[:, 1:])
        return newton.fit(log_density, start, jnp.ones(start.shape[1]), _NEWTON_STEPS)

    order, centres = jnp.argsort(~is_wanted), jnp.zeros_like(sums[:, 1:])
    blank = newton.Approximation(centres, centres[..., None] + jnp.eye(centres.shape[1]))
    count = is_wanted.sum(dtype=jnp.int32)
    return take(
        map_first(count, in_block, blank, sums[order], is_long=design.is_long), jnp.argsort(order)
    )
