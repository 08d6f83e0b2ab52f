"""Gibbs chains for a fixed number of components (FSR's Algorithms S1 and S2).

They take the steps of `sample`'s sweep, entered at the allocation and with no relabelling.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int, UInt32

from nlpmix_jax.families.base import Stats, membership
from nlpmix_jax.infer.sharding import lay_out
from nlpmix_jax.numerics.batching import take
from nlpmix_jax.numerics.draws import log_dirichlet
from nlpmix_jax.numerics.noise import Noise
from nlpmix_jax.programs.cached import cached
from nlpmix_jax.samplers.model import Model, assemble
from nlpmix_jax.samplers.moves.move import Context
from nlpmix_jax.samplers.moves.omega import present_slots
from nlpmix_jax.samplers.repelled_sweep import PARAMETER_MOVES, RepelledSweep
from nlpmix_jax.samplers.rows import refresh_stats, row_numbers
from nlpmix_jax.samplers.state import Mixing, State
from nlpmix_jax.samplers.sweep import Sweep
from nlpmix_jax.samplers.weights.interface import LogJumps, WeightsUpdates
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


@dataclasses.dataclass(frozen=True, kw_only=True)
class _FixedWeights(WeightsUpdates):
    """Dirichlet weights whose K and concentration are data, so one program serves every model."""

    concentration: Float[Array, ""]

    def draw_jumps(self, noise: Noise, state: State, model: Model) -> tuple[LogJumps, Mixing]:
        shapes = jnp.where(present_slots(state), self.concentration + state.sizes, 0.0)
        return log_dirichlet(noise, shapes), state.mixing

    def update(self, noise: Noise, state: State, model: Model) -> State:
        return state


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
    # `_FixedWeights` reads no prior.
    no_prior: Any = None
    model = assemble(mixtures.frame, mixtures.family, no_prior, repulsion=mixtures.repulsion)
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


@cached()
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
    weights, zero = _FixedWeights(concentration=concentration), jnp.int32(0)
    shared, mixing = model.family.shared_in(point.params), Mixing(zero, k, zero)
    state = State(before, zero, (), point.params, shared, mixing, k, zero, zero)
    labels, sizes, fit = weights.draw_labels(noise, state, model, point.log_weights)
    state, rows = refresh_stats(noise, state._replace(labels=labels, sizes=sizes), model)

    def local(noise: Noise) -> State:
        sweep = Sweep(model, weights)
        return sweep.update_components(noise, sweep.condition(noise, state))

    def repelled(noise: Noise) -> State:
        sweep = RepelledSweep(model, weights, PARAMETER_MOVES)
        moved = sweep.run_moves(noise, state, Context(model.replace(rows=rows), weights))[0]
        return moved._replace(stats=model.repeller.tilt(state.stats, present_slots(state)))

    if model.repulsion is None:
        state = local(noise)
    else:
        state = lax.cond(repel, lambda: repelled(noise.fork()), lambda: local(noise.fork()))
    point = Point(weights.draw_jumps(noise, state, model)[0], state.params)
    stayed = membership(jnp.where(labels == before, labels, -1), sizes.size).sum(axis=1)
    sizes = sizes.astype(fit.dtype)
    return Draws(point, state.stats, sizes, (stayed + 1.0) / (sizes + 1.0), fit), labels


def last(draws: Draws) -> Point:
    """Where each chain stands."""
    return take(draws.point, np.s_[:, -1])
