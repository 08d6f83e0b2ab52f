"""The constant of any base distribution and penalty, by tempering the penalty in from 0 to 1."""

import functools
import warnings

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.nn import logsumexp
from jaxtyping import Array, Float
from numpyro.distributions import Distribution

from nlpmix_jax.distributions.repulsive import pairs, sequential
from nlpmix_jax.numerics.noise import Noise
from nlpmix_jax.numerics.tracing import is_traced
from nlpmix_jax.programs.contents import digest_of

_GROUPS, _GROUP_SIZE = 16, 256
_MAX_STAGES, _MAX_RUNS = 500, 8
_TARGET_ERROR, _TRUSTED_ERROR = 0.012, 0.05
# Each stage is as long as keeps this share of the particles effective.
_EFFECTIVE_SHARE = 0.85
_CACHE_SIZE = 256

# The stages done, the penalty's power, the particles and each group's running estimate.
_Carry = tuple[Array, Array, Array, Array]
_cache: dict[tuple[int, object], tuple[float, float]] = {}


def log_normalizer(
    base: Distribution, k: int, log_penalty: pairs.LogPenalty
) -> tuple[float, float]:
    """log C_k and its standard error. It works while a model is being traced, too."""
    if k == 1:
        return 0.0, 0.0

    def probe() -> tuple[Array, Array]:
        points = base.sample(jax.random.key(0), (2,))
        return base.log_prob(points), log_penalty(*points)

    if is_traced(jax.make_jaxpr(probe)().consts):
        raise ValueError(
            "The constant of Repulsive has no closed form, and its base or penalty holds traced "
            "values. If they are fixed, build the distribution outside the model and outside jit; "
            "otherwise pass log_normalizer=."
        )
    # A model makes new objects each time it runs, so the cache goes by what they compute.
    name = (k, digest_of(jax.jit(probe).trace()) or object())
    if name not in _cache:
        if len(_cache) >= _CACHE_SIZE:
            del _cache[next(iter(_cache))]
        _cache[name] = _estimate(base, k, log_penalty)
    value, error = _cache[name]
    if error > _TRUSTED_ERROR:
        warnings.warn(
            f"The log normaliser of Repulsive, {value:.2f}, has a standard error of {error:.2f}. "
            "Pass log_normalizer= if you have a better value.",
            stacklevel=3,
        )
    return value, error


def _estimate(base: Distribution, k: int, log_penalty: pairs.LogPenalty) -> tuple[float, float]:
    # Compiled ahead of time, it runs at once even under an outer trace.
    run = jax.jit(functools.partial(_anneal, base, k, log_penalty)).lower(np.uint32(0)).compile()
    totals = np.zeros(0)
    for seed in range(_MAX_RUNS):
        totals = np.r_[totals, np.asarray(run(np.uint32(seed)), float)]
        if not np.isfinite(totals).all():
            raise ValueError(
                f"Found no constant for {k} points. The penalty must be finite and not negative, "
                "and must leave room for that many points without rounding to 0."
            )
        value, error = sequential.pool_estimates(totals)
        if error <= _TARGET_ERROR:
            break
    return float(value), float(error)


def _anneal(
    base: Distribution, k: int, log_penalty: pairs.LogPenalty, seed: Array
) -> Float[Array, " groups"]:
    """Each group's estimate of log C_k, or NaN."""
    noise, moves = Noise.from_key(jax.random.key(seed)), pairs.BaseMoves(base, log_penalty)
    size = _GROUPS * _GROUP_SIZE

    def energy(points: Array) -> Array:
        return jnp.maximum(pairs.over_pairs(log_penalty, points), pairs.FORBIDDEN).sum(axis=-1)

    def stage(carry: _Carry) -> _Carry:
        count, power, points, totals = carry
        inner, energies = noise.fork(count), energy(points)
        steps = (1.0 - power) * np.geomspace(1e-9, 1.0, 96)
        logs = steps[:, None] * (energies - energies.max())
        shares = jnp.exp(2.0 * logsumexp(logs, axis=1) - logsumexp(2.0 * logs, axis=1)) / size
        step = jnp.max(jnp.where(shares > _EFFECTIVE_SHARE, steps, steps[0]))
        power = jnp.where(step == steps[-1], 1.0, power + step)

        log_weights = step * energies.reshape(_GROUPS, _GROUP_SIZE)
        totals = totals + logsumexp(log_weights, axis=1) - np.log(_GROUP_SIZE)
        running = jnp.cumsum(jax.nn.softmax(log_weights, axis=1), axis=1)
        targets = (inner.uniform((_GROUPS, 1)) + np.arange(_GROUP_SIZE)) / _GROUP_SIZE
        ancestors = jax.vmap(jnp.searchsorted)(running, targets * running[:, -1:])
        points = points[(ancestors + _GROUP_SIZE * np.arange(_GROUPS)[:, None]).ravel()]
        sweep = jax.vmap(lambda index, points: moves.sweep(inner.fork(index), points, power))
        return count + 1, power, sweep(jnp.arange(size), points), totals

    start = (jnp.int32(0), jnp.zeros(()), base.sample(noise.key(), (size, k)), jnp.zeros(_GROUPS))
    _, power, points, totals = lax.while_loop(
        lambda carry: (carry[0] < _MAX_STAGES) & (carry[1] < 1.0) & jnp.isfinite(carry[3]).all(),
        stage,
        start,
    )
    allowed = jnp.all(pairs.over_pairs(log_penalty, points) > pairs.FORBIDDEN)
    return jnp.where((power == 1.0) & allowed, totals, jnp.nan)
