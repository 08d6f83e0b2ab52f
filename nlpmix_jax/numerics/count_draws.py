"""Poisson, Binomial and multinomial draws of any size.

JAX's and NumPyro's subtract log factorials in float32, so large counts come out too spread.
"""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from nlpmix_jax.numerics.deviance import gamma_remainder
from nlpmix_jax.numerics.noise import Noise
from nlpmix_jax.numerics.unimodal import Drop, as_floats, rejection

# Below this mean JAX counts events one by one, which is accurate.
_SMALL_MEAN = 10.0


@jax.jit
def poisson(key: Array, rate: Float[Array, "*shape"]) -> Int[Array, "*shape"]:
    """A draw for each rate."""
    (rate,), noise = as_floats(rate), Noise.from_key(key)
    is_large, mode = rate >= _SMALL_MEAN, jnp.floor(rate)
    steps = _steps(noise, lambda step: _log_ratio(mode, rate - mode, step), rate, is_large)
    small = jax.random.poisson(noise.key(), jnp.where(is_large, 0.0, rate))
    # A count beyond the integer type stops at its largest value.
    whole = mode.astype(int)
    large = whole + jnp.minimum(steps, jnp.iinfo(whole.dtype).max - whole)
    return jnp.where(is_large, large, small)


@jax.jit
def binomial(
    key: Array, trials: Int[Array, "*#shape"], probability: Float[Array, "*#shape"]
) -> Int[Array, "*#shape"]:
    """A draw for each number of trials and its probability."""
    noise = Noise.from_key(key)
    total, rarer = as_floats(trials, jnp.minimum(probability, 1.0 - probability))
    mean = total * rarer
    is_large, mode = mean >= _SMALL_MEAN, jnp.floor(mean + rarer)

    def drop(step: Array) -> Array:
        return _log_ratio(mode, mean - mode, step) + _log_ratio(total - mode, mode - mean, -step)

    large = mode.astype(int) + _steps(noise, drop, mean * (1.0 - rarer), is_large)
    is_counted = ~is_large & (mean > 0.0)
    small = jax.random.binomial(
        noise.key(), jnp.where(is_counted, total, 1.0), jnp.where(is_counted, rarer, 0.5)
    )
    counts = jnp.where(is_large, large, is_counted * small.astype(int))
    return jnp.where(probability > 0.5, trials - counts, counts)


@jax.jit
def multinomial(
    key: Array, trials: Float[Array, "*shape"], probabilities: Float[Array, "*shape cells"]
) -> Float[Array, "*shape cells"]:
    """A draw for each total, a cell at a time."""
    cells = jnp.moveaxis(probabilities, -1, 0)
    remaining = lax.cumsum(cells, reverse=True)
    shares = jnp.minimum(cells / jnp.where(remaining > 0.0, remaining, 1.0), 1.0)

    def draw_cell(left: Array, cell: tuple[Array, Array]) -> tuple[Array, Array]:
        counts = binomial(cell[0], left, cell[1])
        return left - counts, counts

    counts = lax.scan(draw_cell, trials.astype(int), (jax.random.split(key, len(cells)), shares))[1]
    return jnp.moveaxis(counts, 0, -1).astype(probabilities.dtype)


def _log_ratio(count: Array, excess: Array, step: Array) -> Array:
    """log P(count + step) / P(count) under a Poisson whose mean is count + excess."""
    before = count + 1.0
    after = before + step
    drop = step * (1.0 + jnp.log1p((excess - 1.0) / before)) - after * jnp.log1p(step / before)
    return jnp.where(after > 0, drop + gamma_remainder(before) - gamma_remainder(after), -jnp.inf)


def _steps(noise: Noise, drop: Drop, variance: Array, wanted: Array) -> Int[Array, "*shape"]:
    """How far a draw is from the mode, by rejection from a Laplace density of the same scale."""
    spread = jnp.sqrt(variance)
    # The log of the rejection bound is 1/2 for a Normal. The rest covers discreteness and skew.
    margin = 0.5 + 1.5 / spread

    def propose(noise: Noise) -> tuple[Array, Array]:
        size, side = noise.block((2, *spread.shape))
        step = jnp.round(jnp.where(side < 0.5, spread, -spread) * jnp.log(size))
        return step, drop(step) - jnp.log(size) - margin

    return rejection(noise, propose, wanted).astype(int)
