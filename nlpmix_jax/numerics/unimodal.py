"""Integrate and sample a unimodal function of one variable, elementwise and with no tuning.

The function is given by its `drop`: its log at an offset from the mode, less its log at the mode.
Offsets arrive with extra leading axes, so the drop need only broadcast.
"""

from collections.abc import Callable, Sequence

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float

from nlpmix_jax.numerics.batching import batch_max
from nlpmix_jax.numerics.noise import Noise

Drop = Callable[[Array], Array]

_CELLS = 8
_MAX_ROUNDS = 200


def by_precision(single: float, double: float) -> float:
    """The first value in float32 and the second in float64."""
    return single if jnp.result_type(float) == jnp.float32 else double


def as_floats(*values: ArrayLike) -> list[Array]:
    """The values in the default floating-point type, broadcast together."""
    return jnp.broadcast_arrays(*(jnp.asarray(value, jnp.result_type(float)) for value in values))


def leading(values: ArrayLike | Sequence[float], ndim: int) -> Array:
    """`values` with `ndim` trailing axes of length one."""
    array = jnp.asarray(values, jnp.result_type(float))
    return array.reshape(array.shape + (1,) * ndim)


def bisect(
    before: Callable[[Array], Bool[Array, "..."]], low: Array, high: Array, steps: int
) -> Array:
    """The point in (low, high] at which `before` turns false, from above. It has no gradient."""
    low, high = lax.stop_gradient((low, high))

    def halve(_: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        end, width = carry
        return jnp.where(before(end - width), end, end - width), width / 2

    return lax.fori_loop(0, steps, halve, (high, (high - low) / 2))[0]


def log_integral(drop: Drop, shape: tuple[int, ...]) -> Float[Array, "*shape"]:
    """The log of the integral of exp(drop), by the trapezoid rule on a sinh scale."""
    near, far = _reach(drop, shape)
    scale = 1.5 * jnp.minimum(near[0], near[1])
    ends = jnp.arcsinh(far / scale)
    nodes = int(by_precision(32, 96))
    step = (ends[0] + ends[1]) / nodes
    growth = jnp.exp(leading(np.arange(nodes) + 0.5, len(shape)) * step - ends[0])
    terms = jnp.exp(drop(scale * (growth - 1.0 / growth) / 2)) * (growth + 1.0 / growth) / 2
    return jnp.log(terms.sum(axis=0) * step * scale)


def sample_offset(noise: Noise, drop: Drop, shape: tuple[int, ...]) -> Float[Array, "*shape"]:
    """A draw with density proportional to exp(drop), by rejection from a staircase."""
    near, far = _reach(drop, shape)
    fractions = leading(np.arange(_CELLS + 1) / _CELLS, len(shape) + 1)
    sides = leading([-1.0, 1.0], len(shape))
    edges = sides * near * jnp.sinh(fractions * jnp.arcsinh(far / near))
    inner, width = (part.reshape(-1, *shape) for part in (edges[:-1], edges[1:] - edges[:-1]))
    height = drop(inner)
    choose = cell_chooser(height + jnp.log(abs(width)), inner, width, height)

    def propose(noise: Noise) -> tuple[Array, Array]:
        which, where = noise.block((2, *shape))
        start, length, bound = choose(which)
        return start + where * length, drop(start + where * length) - bound

    return rejection(noise, propose, jnp.isfinite(height).any(axis=0))


def cell_chooser(
    log_mass: Float[Array, "cells *shape"], *tables: Array
) -> Callable[[Float[Array, "*shape"]], Float[Array, "tables *shape"]]:
    """A function from a uniform to the tables' entries at a cell drawn by its mass."""
    log_mass = jnp.where(jnp.isnan(log_mass), -jnp.inf, log_mass)
    mass = jnp.exp(log_mass - log_mass.max(axis=0))
    running = jnp.where(mass > 0.0, jnp.cumsum(mass, axis=0), 0.0)
    total, stacked = running.max(axis=0), jnp.stack(tables)

    def choose(uniform: Array) -> Array:
        cell = jnp.argmax(running >= uniform * total, axis=0)
        return jnp.take_along_axis(stacked, cell[None, None], axis=1)[:, 0]

    return choose


def rejection(
    noise: Noise, propose: Callable[[Noise], tuple[Array, Array]], valid: Bool[Array, "*shape"]
) -> Float[Array, "*shape"]:
    """The first accepted of the (value, log acceptance) pairs, or NaN where there is none."""

    def attempt(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        rounds, found = carry
        stream = noise.fork(rounds)
        value, log_accept = propose(stream)
        accepted = jnp.log(stream.block(valid.shape)) < log_accept
        return rounds + 1, jnp.where(jnp.isnan(found) & valid & accepted, value, found)

    def unfinished(carry: tuple[Array, Array]) -> Array:
        rounds, found = carry
        waiting = batch_max(jnp.any(jnp.isnan(found) & valid).astype(jnp.int32))
        return (rounds < _MAX_ROUNDS) & (waiting > 0)

    start = jnp.full(valid.shape, jnp.nan, jnp.result_type(float))
    return lax.while_loop(unfinished, attempt, (jnp.int32(0), start))[1]


def _reach(drop: Drop, shape: tuple[int, ...]) -> Float[Array, "2 sides *shape"]:
    """How far, to the left and right, the log falls by 1 and to below rounding."""
    levels = leading([-1.0, by_precision(-17.0, -34.0)], len(shape) + 1)
    sides = leading([-1.0, 1.0], len(shape))
    low = jnp.full((2, 2, *shape), -24.0, jnp.result_type(float))
    return jnp.exp(bisect(lambda size: drop(sides * jnp.exp(size)) > levels, low, low + 32.0, 10))
