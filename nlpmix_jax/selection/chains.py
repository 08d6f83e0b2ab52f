"""Gibbs chains for a fixed number of components (FSR's Algorithms S1 and S2).

Under repulsion the components move as they do in `sample`.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int, UInt32

from nlpmix_jax.families.base import Params, Stats, membership
from nlpmix_jax.infer.sharding import lay_out
from nlpmix_jax.numerics.batching import take
from nlpmix_jax.numerics.draws import log_dirichlet
from nlpmix_jax.numerics.noise import Noise
from nlpmix_jax.programs.kept import kept
from nlpmix_jax.samplers.allocation import allocate
from nlpmix_jax.samplers.model import Model, assemble
from nlpmix_jax.samplers.moves.move import Context
from nlpmix_jax.samplers.pace import STEADY
from nlpmix_jax.samplers.repelled_sweep import parameter_moves
from nlpmix_jax.samplers.rows import complete, row_numbers, sum_rows, summarize
from nlpmix_jax.samplers.state import Mixing, State
from nlpmix_jax.selection.finite_mixtures import Mixtures, Point, on_device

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
    model, point = on_device((lay_out(model, None, num_chains), mixtures.pad(start)))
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


@kept()
def _advance(
    model: Model,
    points: Point,
    words: UInt32[Array, "chains 2"],
    k: Int[Array, ""],
    concentration: Float[Array, ""],
    repel: Bool[Array, ""],
    thinning: Int[Array, ""],
) -> tuple[Point, Draws]:
    padding = jnp.where(row_numbers(model) < model.num_rows, 0, -1).astype(jnp.int32)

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
    shared, params = family.update_collapsed(
        noise, family.shared_in(point.params), point.params, total
    )
    rows = complete(noise, model, params, labels)
    stats = summarize(model, rows, labels, slots)

    def local(noise: Noise) -> tuple[Params, Stats]:
        moved = family.update_shared(noise, shared, params, stats, sizes > 0)
        return family.update(noise, moved, params, stats), stats

    def repelled(noise: Noise) -> tuple[Params, Stats]:
        zero = jnp.int32(0)
        state = State(labels, sizes, stats, params, shared, Mixing(zero, k, zero), k, zero, zero)
        # With K and the labels held, no move asks for their prior.
        context = Context(model, rows, None, STEADY)  # type: ignore[arg-type]
        for move in parameter_moves(model).values():
            state = move(noise.fork(), state, context)[0]
        return state.params, model.repeller.tilt(stats, present)

    if model.repulsion is None:
        params, stats = local(noise)
    else:
        params, stats = lax.cond(repel, lambda: repelled(noise.fork()), lambda: local(noise.fork()))
    log_weights = log_dirichlet(noise, jnp.where(present, concentration + sizes, 0.0))
    purity = (stayed + 1.0) / (sizes + 1.0)
    return Draws(Point(log_weights, params), stats, sizes, purity, log_likelihood), labels


def last(draws: Draws) -> Point:
    """Where each chain stands."""
    return take(draws.point, np.s_[:, -1])
