"""The MOM prior on the success probabilities of k components."""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float
from numpyro.distributions import Beta, Distribution, constraints

from nlpmix_jax.distributions.repulsive import normalizers, pairs
from nlpmix_jax.distributions.repulsive.pairs import Points, Present
from nlpmix_jax.distributions.repulsive.points import RepulsivePoints
from nlpmix_jax.numerics.contexts import usual_settings
from nlpmix_jax.numerics.draws import log_gamma
from nlpmix_jax.numerics.noise import Noise
from nlpmix_jax.numerics.tracing import is_traced

Columns = Float[Array, "*batch p"]


class MOMBeta(RepulsivePoints):
    """k rows of independent Beta columns, reweighted by prod_{i<j} |x_i - x_j|^2: FSR (2.6).

    The concentrations have length p, and the event shape is (k, p). For p = 1 or k <= 2 they may be
    traced. Otherwise `log_normalizer` is computed on the host, so give them as NumPy arrays or
    lists, or pass `log_normalizer` yourself. `k` may be weights, as in `MOMNormal`.

    For an int k, draws are exact if p = 1 or k = 1. Any other is the end of an annealed chain.
    """

    arg_constraints = {  # noqa: RUF012
        "concentration1": constraints.independent(constraints.positive, 1),
        "concentration0": constraints.independent(constraints.positive, 1),
    }
    pytree_data_fields = ("concentration1", "concentration0")
    _log_penalty = staticmethod(pairs.log_mom)
    support = constraints.independent(constraints.unit_interval, 2)

    def __init__(
        self,
        k: int | Float[Array, " max_components"],
        concentration1: Float[ArrayLike, "*#shape"],
        concentration0: Float[ArrayLike, "*#shape"],
        *,
        log_normalizer: Float[ArrayLike, "*batch"] | None = None,
        validate_args: bool | None = None,
    ) -> None:
        self._set_count(k)
        given = (concentration1, concentration0)
        traced = is_traced(given)
        arrays: Any = jnp if traced else np
        first, second = arrays.broadcast_arrays(
            *(arrays.atleast_1d(arrays.asarray(value, dtype=float)) for value in given)
        )
        self.concentration1, self.concentration0 = first, second
        *batch_shape, p = first.shape
        self.log_normalizer, self.log_normalizer_se = log_normalizer, 0.0
        if log_normalizer is None and not traced:
            lookup = np.vectorize(self._constants, signature="(p),(p)->(k),(k)")
            self.log_normalizer, self.log_normalizer_se = map(self._in_force, lookup(first, second))
        elif log_normalizer is None and self.weights is None:
            self.log_normalizer = _traced_log_normalizer(self.k, first, second)
        elif log_normalizer is None:
            table = [_traced_log_normalizer(k, first, second) for k in range(1, self.k + 1)]
            self.log_normalizer = self._in_force(jnp.stack(table, axis=-1))
        elif self.weights is not None:
            self.log_normalizer = self._in_force(log_normalizer)
        super().__init__(tuple(batch_shape), (self.k, p), validate_args=validate_args)

    def _constants(self, first: np.ndarray, second: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        table = normalizers.mom_beta(self.k, first, second)
        return table.value[1:], table.se[1:]

    @property
    def base(self) -> Distribution:
        return _QuickBeta(self.concentration1, self.concentration0, validate_args=False).to_event(1)

    @usual_settings()
    def sample(self, key: Array | None, sample_shape: tuple[int, ...] = ()) -> Float[Array, "..."]:
        shape = (*sample_shape, *self.batch_shape)
        return _draw(key, self.concentration1, self.concentration0, self._present, shape, self.k)


def _traced_log_normalizer(k: int, first: Columns, second: Columns) -> Float[Array, "*batch"]:
    """FSR's Corollary 3, with products in place of the Gamma functions that float32 would ruin."""
    total = first + second
    if k == 1:
        return jnp.zeros(first.shape[:-1])
    if k == 2:
        return jnp.log(2.0 * jnp.sum(first * second / (total**2 * (total + 1.0)), axis=-1))
    if first.shape[-1] > 1:
        raise ValueError(
            "MOMBeta has no closed-form constant for k > 2 and p > 1, and its concentrations are "
            "traced. If they are fixed, give them as NumPy arrays or lists; otherwise pass "
            "log_normalizer=."
        )
    below, steps = np.arange(k - 1), np.arange(2 * k - 2)
    rising = (k - 1 - below) * (jnp.log(first + below) + jnp.log(second + below))
    falling = np.minimum(k, 2 * k - 2 - steps) * jnp.log(total + steps)
    return sum(math.lgamma(j + 2) for j in range(k)) + rising.sum(axis=-1) - falling.sum(axis=-1)


@functools.partial(jax.jit, static_argnums=(4, 5))
def _draw(
    key: Array, first: Columns, second: Columns, present: Present, shape: tuple[int, ...], k: int
) -> Array:
    p, noise = first.shape[-1], Noise.from_key(key)

    def one(index: Array, first: Columns, second: Columns) -> Points:
        base = _QuickBeta(first, second, validate_args=False).to_event(1)
        if k == 1:
            return base.sample(noise.fork(index).key(), (1,))
        if p == 1 and present is None:
            return _jacobi(noise.fork(index), k, first[0], second[0])
        return pairs.BaseMoves(base, pairs.log_mom, present).sample(noise.fork(index), k)

    columns: tuple[Array, ...] = lax.stop_gradient((first, second))
    if first.ndim > 1:
        columns = tuple(jnp.broadcast_to(x, (*shape, p)).reshape(-1, p) for x in columns)
    axis = 0 if first.ndim > 1 else None
    draws = jax.vmap(one, (0, axis, axis))(jnp.arange(math.prod(shape)), *columns)
    return _inside(draws).reshape(*shape, k, p)


def _logits(noise: Noise, first: Array, second: Array) -> Array:
    """The logits of Beta draws."""
    return jnp.subtract(*log_gamma(noise, jnp.stack([first, second])))


def _inside(value: Array) -> Array:
    limits = jnp.finfo(value.dtype)
    return jnp.clip(value, limits.tiny, 1.0 - limits.eps)


class _QuickBeta(Beta):
    """Beta, drawn without `jax.random.gamma`, which would take most of a chain's time."""

    @usual_settings()
    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> Array:
        shape = self.shape(sample_shape)
        first, second = (
            jnp.broadcast_to(x, shape) for x in (self.concentration1, self.concentration0)
        )
        return _inside(jax.nn.sigmoid(_logits(Noise.from_key(key), first, second)))


def _jacobi(noise: Noise, k: int, first: Array, second: Array) -> Points:
    """The Jacobi ensemble, from independent Beta canonical moments (Killip and Nenciu 2004)."""
    position = np.arange(2 * k - 1)
    odd, left = position % 2 == 0, k - 1 - position // 2
    logits = _logits(
        noise, jnp.where(odd, first + left, left), jnp.where(odd, second, first + second - 1) + left
    )
    complements = jnp.concatenate([jnp.ones(1), jax.nn.sigmoid(-logits[:-1])])
    entries = jnp.sqrt(jax.nn.sigmoid(logits) * complements)
    values = jnp.linalg.svdvals(jnp.diag(entries[::2]) + jnp.diag(entries[1::2], 1)) ** 2
    return jax.random.permutation(noise.key(), values)[:, None]
