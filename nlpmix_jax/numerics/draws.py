"""Random draws that stay exact in log space. `benchmarks/primitives.py` times them."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PyTree

from nlpmix_jax.numerics.batching import batch_max, compute_once, materialize, write_rows
from nlpmix_jax.numerics.machine import on_accelerator
from nlpmix_jax.numerics.noise import Noise, normal_quantile

# A round accepts with probability above 0.95, so only a NaN shape gets this far.
_MAX_GAMMA_ROUNDS = 40
# An accelerator makes this many rounds at once for up to this many draws, as a loop would make it
# wait for the host. All fail with a probability below 1e-21.
_ROUNDS_AT_ONCE, _FEW_GAMMAS = 16, 4096
# The most slots that an accelerator's inverse CDF walks in one kernel, and also sums in that one.
_UNROLLED_SLOTS, _SUMMED_SLOTS = 40, 12
_LATTICE_POINTS = 16
# In float32 a sum loses a term below 1e-7 of it. So an inverse CDF takes the weights in three tiers
# of size, the smallest first, where uniforms are finest. These bound them, relative to the largest.
_TINY, _SMALL = 2.0**-20, 2.0**-10
_TIER_BOUNDS = (_TINY, _SMALL, 2.0)


def log_softmax(logits: Float[Array, "*batch size"]) -> Float[Array, "*batch size"]:
    """Logs of probabilities, in a kernel of their own.

    On a GPU, XLA tiles a softmax together with all that it can reach, and that search takes
    minutes if it reaches a likelihood.
    """
    return materialize(jax.nn.log_softmax(materialize(logits)))


def log_gamma(noise: Noise, shape: Float[ArrayLike, "*batch"]) -> Float[Array, "*batch"]:
    """Logs of Gamma(shape, 1) draws, finite however small the shape. A bad shape gives NaN."""
    shape = jnp.asarray(shape, jnp.result_type(float))
    small = shape < 1.0
    boost = jnp.where(small, jnp.log(noise.uniform(shape.shape)) / shape, 0.0)
    draws = log_gamma_above_one(noise, jnp.where(small, shape + 1.0, shape)) + boost
    return jnp.where(shape > 0.0, draws, jnp.nan)


def log_gamma_above_one(noise: Noise, shape: Float[Array, "*batch"]) -> Float[Array, "*batch"]:
    """Logs of Gamma(shape, 1) draws for shape >= 1, by Marsaglia and Tsang (2000)."""
    # XLA vectorises the last axis only, so the batch is flattened.
    offset = shape.ravel() - 1.0 / 3.0
    slope = lax.rsqrt(9.0 * offset)

    def propose(uniforms: Float[Array, "2 ..."]) -> Array:
        """log v, or NaN if it is refused."""
        normal = normal_quantile(uniforms[0])
        step = slope * normal
        log_cube = 3.0 * jnp.log1p(step)
        # 1 - v + log v, with v = (1 + step)^3 expanded so that large shapes keep their digits.
        excess = log_cube - step * (3.0 + step * (3.0 + step))
        return jnp.where(
            jnp.log(uniforms[1]) < 0.5 * normal**2 + offset * excess, log_cube, jnp.nan
        )

    if on_accelerator() and shape.size <= _FEW_GAMMAS:
        rounds = materialize(propose(noise.uniform((2, _ROUNDS_AT_ONCE, shape.size))))
        found = functools.reduce(lambda old, new: jnp.where(jnp.isnan(old), new, old), rounds)
        return (jnp.log(offset) + found).reshape(shape.shape)

    def attempt(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        rounds, found = carry
        # Fused with the update of `found`, a small program's proposal would not be vectorised.
        log_cube = compute_once(propose, noise.fork(rounds).block((2, shape.size)))
        return rounds + 1, jnp.where(jnp.isnan(found), log_cube, found)

    def unfinished(carry: tuple[Array, Array]) -> Array:
        rounds, found = carry
        waiting = batch_max(jnp.any(jnp.isnan(found)).astype(jnp.int32))
        return (rounds < _MAX_GAMMA_ROUNDS) & (waiting > 0)

    _, found = lax.while_loop(unfinished, attempt, (jnp.int32(0), jnp.full_like(offset, jnp.nan)))
    return (jnp.log(offset) + found).reshape(shape.shape)


def log_dirichlet(
    noise: Noise, concentration: Float[Array, "*batch size"]
) -> Float[Array, "*batch size"]:
    """Logs of Dirichlet draws. Entries of concentration 0 get weight 0."""
    present = concentration != 0.0
    jumps = log_gamma(noise, jnp.where(present, concentration, 1.0))
    return log_softmax(jnp.where(present, jumps, -jnp.inf))


def categorical(
    noise: Noise, logits: Float[Array, "*batch size"]
) -> tuple[Int[Array, "*batch"], Bool[Array, "*batch"]]:
    """An index along the last axis, and whether the logits were usable: no NaN, one finite."""

    def perturb(logits: Array, uniforms: Array) -> Array:
        # NaN becomes +inf, so that it wins and is noticed.
        return jnp.where(jnp.isnan(logits), jnp.inf, logits) - jnp.log(-jnp.log1p(-uniforms))

    scores = compute_once(perturb, logits, noise.uniform(logits.shape))
    positions = lax.broadcasted_iota(jnp.int32, scores.shape, scores.ndim - 1)

    def better(first: tuple[Array, Array], second: tuple[Array, Array]) -> tuple[Array, Array]:
        return lax.max(first[0], second[0]), lax.select(second[0] > first[0], second[1], first[1])

    worst = (jnp.array(-jnp.inf, scores.dtype), jnp.int32(0))
    best, index = lax.reduce((scores, positions), worst, better, (scores.ndim - 1,))
    return index, jnp.isfinite(best)


def categorical_columns(
    uniforms: Float[Array, " n"], logits: Float[Array, "slots n"], count: Int[Array, ""]
) -> tuple[Int[Array, " n"], Float[Array, " n"]]:
    """For each column, a draw by inverse CDF and the log of its total weight.

    Rows from `count` on must be -inf. A column with NaN or no weight has a NaN total. In float32,
    a probability as small as 1e-9 is met to 1%.
    """
    if on_accelerator():
        return dense_categorical_columns(uniforms, logits, count)

    def row(matrix: Array, index: Array) -> Array:
        return lax.dynamic_index_in_dim(matrix, index, 0, False, allow_negative_indices=False)

    def accumulate(index: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        weight = jnp.exp(row(carry[1], index) - peak)
        return carry[0] + _by_tier(weight), write_rows(carry[1], weight[None], index)

    def walk(index: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        return _pass_slot(carry, index, row(weights, index), low, high)

    count = batch_max(count).astype(jnp.int32)
    peak = lax.fori_loop(1, count, lambda at, top: jnp.maximum(top, row(logits, at)), logits[0])
    totals = jnp.zeros((3, *peak.shape), peak.dtype)
    totals, weights = lax.fori_loop(0, count, accumulate, (totals, logits))
    low, high, rest = _choose_tier(uniforms, totals)
    start = (rest, jnp.zeros(uniforms.shape, jnp.int32))
    return lax.fori_loop(jnp.int32(0), count, walk, start)[1], peak + jnp.log(totals[2])


@jax.jit
def dense_categorical_columns(
    uniforms: Float[Array, " n"], logits: Float[Array, "slots n"], count: Any = None
) -> tuple[Int[Array, " n"], Float[Array, " n"]]:
    """`categorical_columns` for accelerators: a thread takes a column, and all the slots."""
    logits = materialize(logits)

    def fold(step: Callable[..., PyTree], start: PyTree) -> PyTree:
        # XLA's own cumulative sum and argmax down a column are several times slower.
        slots, unroll = jnp.arange(len(logits), dtype=jnp.int32), _UNROLLED_SLOTS
        if len(logits) > unroll:
            return lax.scan(
                lambda at, x: (step(at, *x), None), start, (slots, logits), unroll=unroll
            )[0]
        step = jax.jit(step)
        for index, row in enumerate(jnp.unstack(logits)):
            start = step(start, np.int32(index), row)
        return start

    def accumulate(totals: tuple[Array, ...], _: Array, row: Array) -> tuple[Array, ...]:
        return tuple(map(jnp.add, totals, _tier_shares(jnp.exp(row - peak))))

    if len(logits) <= _SUMMED_SLOTS:
        peak = fold(lambda top, _, row: jnp.maximum(top, row), logits[0])
        totals = fold(accumulate, (jnp.zeros_like(peak),) * 3)
    else:
        peak = materialize(logits.max(axis=0))
        totals = materialize([share.sum(axis=0) for share in _tier_shares(jnp.exp(logits - peak))])
    low, high, rest = _choose_tier(uniforms, totals)
    labels = fold(
        lambda carry, index, row: _pass_slot(carry, index, jnp.exp(row - peak), low, high),
        (rest, jnp.zeros(uniforms.shape, jnp.int32)),
    )[1]
    return materialize((labels, peak + jnp.log(totals[2])))


def _tier_shares(weights: Float[Array, "*shape"]) -> list[Float[Array, "*shape"]]:
    """`_by_tier`, as three arrays."""
    return [jnp.where(weights >= bound, 0.0, weights) for bound in _TIER_BOUNDS]


def _pass_slot(
    carry: tuple[Float[Array, " n"], Int[Array, " n"]],
    index: Int[Array, ""],
    weight: Float[Array, " n"],
    low: Float[Array, " n"],
    high: Float[Array, " n"],
) -> tuple[Float[Array, " n"], Int[Array, " n"]]:
    """One step of an inverse CDF over the weights of a tier."""
    rest, labels = carry
    weight = jnp.where((low <= weight) & (weight < high), weight, 0.0)
    return rest - weight, jnp.where((weight > 0.0) & (rest > 0.0), index, labels)


def _by_tier(weight: Float[Array, " n"]) -> Float[Array, "3 n"]:
    """What a weight adds to the total of each tier and those below it. NaN adds to all."""
    return jnp.where(weight >= np.array(_TIER_BOUNDS, weight.dtype)[:, None], 0.0, weight)


def _choose_tier(
    uniforms: Float[Array, " n"], totals: Float[Array, "3 n"] | tuple[Array, ...]
) -> tuple[Float[Array, " n"], ...]:
    """The bounds on the weights of the tier that each uniform falls in, and how far into it."""
    target = uniforms * totals[2]
    tiers = [target <= totals[0], target <= totals[1]]

    def pick(tiny: ArrayLike, small: ArrayLike, large: ArrayLike) -> Array:
        return jnp.where(tiers[0], tiny, jnp.where(tiers[1], small, large))

    rest = target - pick(0.0, totals[0], totals[1])
    return pick(0.0, _TINY, _SMALL), pick(_TINY, _SMALL, 2.0), rest


def lattice_step(
    noise: Noise,
    log_density: Callable[[Float[Array, " points"]], Float[Array, " points"]],
    position: Float[Array, ""],
) -> Float[Array, ""]:
    """A tuning-free Markov step for one real number, in a single vectorised evaluation.

    It lays a grid of random spacing so that `position` is a uniformly chosen point of it, then
    draws a point by its density: a Gibbs step given the grid. Most spacings suit a spread near 1,
    as on a log scale; the rest range over four orders of magnitude.
    """
    kind, size = noise.uniform((2,))
    spacing = jnp.where(kind < 0.75, 0.15 * 8.0**size, 1e-3 * 3e4**size)
    here = noise.integer(_LATTICE_POINTS)
    steps = jnp.arange(_LATTICE_POINTS, dtype=jnp.int32) - here
    logits = log_density(position + spacing * steps)
    # Points so far out that their density overflows are outside the support.
    index, usable = categorical(noise, jnp.where(jnp.isfinite(logits), logits, -jnp.inf))
    return jnp.where(usable, position + spacing * (index - here), position)
