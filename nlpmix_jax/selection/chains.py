"""Gibbs chains for a fixed number of components (FSR's Algorithms S1 and S2).

Under repulsion each draw of the local sampler is a proposal, accepted by the ratio of omega.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int, UInt32

from nlpmix_jax.families.base import Params, Shared, Stats, membership
from nlpmix_jax.families.normals.gaussian_laws import inflation
from nlpmix_jax.families.normals.normal import Normal
from nlpmix_jax.families.normals.student_t import StudentShared, StudentT
from nlpmix_jax.numerics import linalg
from nlpmix_jax.numerics.batching import select, take
from nlpmix_jax.numerics.draws import log_dirichlet
from nlpmix_jax.numerics.noise import Noise
from nlpmix_jax.samplers.allocation import allocate
from nlpmix_jax.samplers.model import Model, assemble
from nlpmix_jax.samplers.rows import complete, positions, sum_rows, summarize
from nlpmix_jax.selection.mixture import Mixtures, Point, on_device

# Draws kept by one call of the compiled sampler.
SEGMENT = 16


class Draws(NamedTuple):
    """Leading axes (chain, draw)."""

    point: Point
    # What the point was drawn from: each component's stats and number of rows.
    stats: Stats
    sizes: Float[Any, "*batch k"]
    # The share of a component's rows that were in it a sweep before: 1 if it overlaps no other.
    purity: Float[Any, "*batch k"]
    # Of the point a sweep before, in the sampler's units and precision.
    log_likelihood: Float[Any, "*batch"]


def run_chains(
    rng: np.random.Generator,
    mixtures: Mixtures,
    start: Point,
    repel: bool,
    num_draws: int,
    thinning: int,
) -> Draws:
    """Keep every `thinning`-th sweep, until there are at least `num_draws` from each start."""
    num_chains, k = start.log_weights.shape
    model = assemble(mixtures.frame, mixtures.family, None, repulsion=mixtures.repulsion)  # type: ignore[arg-type]
    model, point = on_device((model, mixtures.pad(start)))
    settings = (np.int32(k), mixtures.concentration, np.bool_(repel), np.int32(thinning))
    segments = []
    for _ in range(-(-num_draws // SEGMENT)):
        words = rng.integers(2**32, size=(num_chains, 2), dtype=np.uint32)
        point, draws = _advance(model, point, words, *settings)
        segments.append(jax.device_get(draws))

    def join(*leaves: np.ndarray) -> np.ndarray:
        joined = np.concatenate(leaves, axis=1, dtype=np.float64)
        return joined[:, :, :k] if joined.ndim > 2 else joined

    draws = jax.tree.map(join, *segments)
    if not all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(draws)):
        raise FloatingPointError(
            f"A chain with k = {k} failed numerically. Give the family a less extreme prior, or "
            "run in float64, under jax.enable_x64(True)."
        )
    return draws


@jax.jit
def _advance(
    model: Model,
    points: Point,
    words: UInt32[Array, "chains 2"],
    k: Int[Array, ""],
    concentration: Float[Array, ""],
    repel: Bool[Array, ""],
    thinning: Int[Array, ""],
) -> tuple[Point, Draws]:
    padding = jnp.where(positions(model) < model.num_rows, 0, -1).astype(jnp.int32)

    @jax.jit
    def sweep(noise_words: Array, index: Array, point: Point, labels: Array) -> tuple[Draws, Array]:
        noise = Noise(noise_words).fork(index)
        return _sweep(noise, model, point, labels, k, concentration, repel)

    def chain(own: Array, point: Point) -> tuple[Point, Draws]:
        def body(index: Array, carry: tuple[Point, Array, Draws]) -> tuple[Point, Array, Draws]:
            draw, labels = sweep(own, index, *carry[:2])
            # Every sweep writes where the next kept draw goes, so the kept one is written last.
            kept = jax.tree.map(
                lambda buffer, leaf: lax.dynamic_update_index_in_dim(
                    buffer, leaf, index // thinning, 0
                ),
                carry[2],
                draw,
            )
            return draw.point, labels, kept

        like = sweep.eval_shape(own, thinning, point, padding)[0]
        buffers = jax.tree.map(lambda leaf: jnp.zeros((SEGMENT, *leaf.shape), leaf.dtype), like)
        point, _, draws = lax.fori_loop(0, SEGMENT * thinning, body, (point, padding, buffers))
        return point, draws

    return jax.vmap(chain)(words, points)


def _sweep(
    noise: Noise,
    model: Model,
    point: Point,
    before: Int[Array, " n"],
    k: Int[Array, ""],
    concentration: Float[Array, ""],
    repel: Bool[Array, ""],
) -> tuple[Draws, Int[Array, " n"]]:
    family, slots = model.family, point.log_weights.size
    present = jnp.arange(slots) < k
    labels, sizes, log_likelihood = allocate(
        noise, model, point.params, point.log_weights, k, before
    )
    sizes = sizes.astype(log_likelihood.dtype)
    stayed = membership(jnp.where(labels == before, labels, -1), slots).sum(axis=1)

    total = functools.partial(sum_rows, model, labels)
    shared = _shared_part(family, point.params)
    shared, params = family.update_collapsed(noise, shared, point.params, total)
    stats = summarize(model, complete(noise, model, params, labels), labels, present.size)
    tilt = None
    if isinstance(family, Normal) and model.repulsion and model.repulsion.pools_precision(family):
        tilt = jnp.where(repel, _pooling_tilt(family, stats, present), 0.0)
        stats = stats._replace(scatter=stats.scatter + tilt)
    shared = family.update_shared(noise, shared, params, stats, sizes > 0)
    proposal = family.update(noise, shared, params, stats)
    if model.repulsion is not None:
        proposal = lax.cond(
            repel,
            lambda: _accept(noise.fork(), model, params, proposal, stats, tilt, present),
            lambda: proposal,
        )
    log_weights = log_dirichlet(noise, jnp.where(present, concentration + sizes, 0.0))
    purity = (stayed + 1.0) / (sizes + 1.0)
    return Draws(Point(log_weights, proposal), stats, sizes, purity, log_likelihood), labels


def _shared_part(family: Any, params: Params) -> Shared:
    if not isinstance(family, Normal):
        return ()
    whitener = params.whitener[0] if family.is_shared else ()
    return StudentShared(whitener, params.tail_df[0]) if isinstance(family, StudentT) else whitener


def _pooling_tilt(
    family: Normal, stats: Stats, present: Bool[Array, " slots"]
) -> Float[Array, "slots p p"]:
    """What to add to each scatter so that the proposals suit the prior mu ~ N(loc, g A).

    There a covariance is stretched by the average offset of the means, not by its own.
    """
    own = family.spread_about_prior(stats) - stats.scatter
    return jnp.where(present[:, None, None], own.sum(axis=0) / present.sum() - own, 0.0)


def _accept(
    noise: Noise,
    model: Model,
    params: Params,
    proposal: Params,
    stats: Stats,
    tilt: Float[Array, "slots p p"] | None,
    present: Bool[Array, " slots"],
) -> Params:
    """Metropolis steps: one for a shared covariance, then one for each component."""
    family: Any = model.family
    slots = present.size
    thresholds = -noise.exponential((slots + 1,))
    is_normal = isinstance(family, Normal)
    is_shared = is_normal and family.is_shared
    if isinstance(family, StudentT):
        params = params._replace(tail_df=proposal.tail_df)
    if is_normal:
        # omega grows with the distance, so a mean with few rows needs wider proposals.
        centre, factor = family.posterior_loc(stats)
        wider = inflation(present.sum(), centre.shape[1], family.prior.g / factor)
        stretched = centre + jnp.sqrt(wider)[:, None] * (proposal.loc - centre)
        proposal = proposal._replace(loc=stretched)

    def score(params: Params) -> Array:
        """The log of the target over the proposal."""
        total = model.repulsion.log_weight(family, params, present)
        if is_normal:
            squared = jnp.sum(linalg.apply(params.whitener, params.loc - centre) ** 2, axis=1)
            total -= 0.5 * jnp.sum(squared / factor * (1.0 - 1.0 / wider), where=present)
        if tilt is not None:
            total += 0.5 * jnp.sum(linalg.gram(params.whitener) * tilt)
        return total

    def attempt(index: Array, carry: tuple[Params, Array]) -> tuple[Params, Array]:
        params, current = carry
        new = proposal
        if is_shared:
            # A mean keeps its standardised error while the covariance under it changes.
            source = select(index < 0, params, proposal)
            whitener = jnp.where(index < 0, proposal.whitener, params.whitener)
            errors = linalg.apply(source.whitener, source.loc - centre)
            loc = centre + linalg.apply(linalg.invert_lower(whitener[0]), errors)
            new = proposal._replace(loc=loc, whitener=whitener)
        new = select((jnp.arange(slots) == index) | (index < 0), new, params)
        value = score(new)
        return select(thresholds[index + 1] < value - current, (new, value), carry)

    first = jnp.int32(-1 if is_shared else 0)
    return lax.fori_loop(first, present.sum(dtype=jnp.int32), attempt, (params, score(params)))[0]


def last(draws: Draws) -> Point:
    """Where each chain stands."""
    return take(draws.point, np.s_[:, -1])
