"""The MOM and eMOM priors on the means of k components."""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float
from numpyro.distributions import Distribution, constraints

from nlpmix_jax.distributions.repulsive import normalizers, pairs
from nlpmix_jax.distributions.repulsive.pairs import LogPenalty, Points, Present
from nlpmix_jax.distributions.repulsive.points import RepulsivePoints
from nlpmix_jax.numerics import linalg
from nlpmix_jax.numerics.contexts import usual_settings
from nlpmix_jax.numerics.draws import log_gamma
from nlpmix_jax.numerics.noise import Noise


class _WhitenedNormal(Distribution):
    """N(loc, covariance), without the LAPACK calls that can hang a batch of chains."""

    pytree_data_fields = ("loc", "whitener")
    support = constraints.real_vector

    def __init__(self, loc: linalg.Vectors, covariance: linalg.Matrices) -> None:
        self.loc, self.whitener = loc, linalg.whitener(covariance)
        super().__init__(
            jnp.broadcast_shapes(loc.shape[:-1], covariance.shape[:-2]), loc.shape[-1:]
        )

    @usual_settings()
    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> Array:
        standard = jax.random.normal(key, self.shape(sample_shape))
        return self.loc + linalg.apply(linalg.invert_lower(self.whitener), standard)

    def log_prob(self, value: Any, intermediates: Any = None) -> Array:
        squares = linalg.apply(self.whitener, value - self.loc) ** 2 + math.log(2.0 * math.pi)
        return linalg.log_diagonal_sum(self.whitener) - 0.5 * squares.sum(axis=-1)


class _RepulsiveNormal(RepulsivePoints):
    """loc + L x for L L' = covariance_matrix, where x has a fixed distribution."""

    arg_constraints = {  # noqa: RUF012
        "loc": constraints.real_vector,
        "covariance_matrix": constraints.positive_definite,
    }
    reparametrized_params = ["loc", "covariance_matrix"]  # noqa: RUF012
    pytree_data_fields = ("loc", "covariance_matrix")
    support = constraints.real_matrix

    _constants: Any
    _standard: Any

    def __init__(
        self,
        k: int | Float[Array, " max_components"],
        loc: Float[ArrayLike, "*batch p"],
        covariance_matrix: Float[ArrayLike, "... _p _p"],
        *,
        log_normalizer: Float[ArrayLike, "*counts"] | None = None,
        validate_args: bool | None = None,
    ) -> None:
        self._set_count(k)
        covariance = jnp.asarray(covariance_matrix, jnp.result_type(float))
        covariance = covariance.reshape(1, 1) if covariance.ndim == 0 else covariance
        centre, p = jnp.atleast_1d(jnp.asarray(loc, covariance.dtype)), covariance.shape[-1]
        if covariance.shape[-2:] != (p, p) or (jnp.ndim(loc) > 0 and centre.shape[-1] != p):
            raise ValueError(
                "loc must have shape (..., p) and covariance_matrix (..., p, p); got "
                f"{centre.shape} and {covariance.shape}."
            )
        self.loc = jnp.broadcast_to(centre, (*centre.shape[:-1], p))
        self.covariance_matrix = covariance
        self.log_normalizer, self.log_normalizer_se = log_normalizer, 0.0
        if log_normalizer is None:
            table = self._constants(self.k, p)
            self.log_normalizer, self.log_normalizer_se = (self._in_force(x[1:]) for x in table)
        elif self.weights is not None:
            self.log_normalizer = self._in_force(log_normalizer)
        batch_shape = jnp.broadcast_shapes(centre.shape[:-1], covariance.shape[:-2])
        super().__init__(batch_shape, (self.k, p), validate_args=validate_args)

    @usual_settings()
    def sample(self, key: Array | None, sample_shape: tuple[int, ...] = ()) -> Float[Array, "..."]:
        shape = (*sample_shape, *self.batch_shape)
        standard = _draw(key, self._present, shape, self._standard, *self.event_shape)
        root = jnp.linalg.cholesky(self.covariance_matrix)
        return self.loc[..., None, :] + linalg.dot(standard, root.mT)

    @property
    def base(self) -> Distribution:
        return _WhitenedNormal(self.loc, self.covariance_matrix)

    def _standardize(self, value: Float[Array, "*#batch k p"]) -> Float[Array, "*#batch k p"]:
        whitener = linalg.whitener(self.covariance_matrix)
        return linalg.dot(value - self.loc[..., None, :], whitener.mT)

    @property
    def mean(self) -> Float[Array, "*batch k p"]:
        return jnp.broadcast_to(self.loc[..., None, :], self.shape())


@functools.partial(jax.jit, static_argnums=(2, 3, 4, 5))
def _draw(
    key: Array, present: Present, shape: tuple[int, ...], standard: Any, k: int, p: int
) -> Array:
    if k == 1:
        return jax.random.normal(key, (*shape, k, p))
    return pairs.draw_each(key, shape, lambda noise: standard(noise, k, p, present))


def _standard_mom(noise: Noise, k: int, p: int, present: Present) -> Points:
    if present is not None:
        return _chain(noise, pairs.log_mom, k, p, 1.0 + (present.sum() - 1) / p, present)
    if p == 1:
        # The tridiagonal model of the Hermite ensemble (Dumitriu and Edelman 2002).
        below = jnp.exp(0.5 * log_gamma(noise, jnp.arange(1.0, k)))
        matrix = jnp.diag(noise.normal((k,))) + jnp.diag(below, -1) + jnp.diag(below, 1)
        return jax.random.permutation(noise.key(), jnp.linalg.eigvalsh(matrix))[:, None]
    if p == 2:
        matrix, key = lax.complex(noise.normal((k, k)), noise.normal((k, k))), noise.key()

        def ginibre() -> Points:
            """Ginibre (1965): the eigenvalues of a complex Normal matrix."""
            values = jnp.linalg.eigvals(matrix)
            return jax.random.permutation(key, jnp.stack([values.real, values.imag], axis=-1))

        # A TPU has no `eigvals`.
        return lax.platform_dependent(
            tpu=lambda: _mom_by_chain(noise.fork(), k, p), default=ginibre
        )
    return _mom_by_chain(noise, k, p)


def _mom_by_chain(noise: Noise, k: int, p: int) -> Points:
    # The penalty is homogeneous, so the centre and the size are exact and only the shape is not.
    variance = 1.0 + (k - 1) / p
    shape = noise.normal((k, p)) if k == 2 else _chain(noise, pairs.log_mom, k, p, variance)
    shape = shape - shape.mean(axis=0)
    squared_size = 2.0 * jnp.exp(log_gamma(noise, (k - 1) * (p + k) / 2))
    return noise.normal((p,)) / math.sqrt(k) + shape * jnp.sqrt(squared_size / jnp.sum(shape**2))


def _standard_emom(noise: Noise, k: int, p: int, present: Present) -> Points:
    count = k if present is None else present.sum()
    # This variance is exact for p = 1 and as p grows.
    return _chain(noise, pairs.log_emom, k, p, 1.0 + (count - 1) / (2 * p**2), present)


def _chain(
    noise: Noise, log_penalty: LogPenalty, k: int, p: int, variance: Any, present: Present = None
) -> Points:
    """Metropolis-Hastings with steps that preserve N(0, variance I), which suit any dimension."""
    variance = jnp.where(np.ones(k, bool) if present is None else present, variance, 1.0)
    spread = jnp.sqrt(variance)[:, None]

    def sweep(index: Array, points: Points) -> Points:
        inner = noise.fork(index)
        sine = jnp.minimum(40.0 ** inner.uniform((k, 1)) / 20.0, 1.0)
        proposed = jnp.sqrt(1.0 - sine**2) * points + sine * spread * inner.normal((k, p))
        log_ratios = 0.5 * (1.0 - 1.0 / variance) * jnp.sum(points**2 - proposed**2, axis=-1)
        return pairs.accept_each(inner, log_penalty, points, (proposed, log_ratios), 1.0, present)

    return lax.fori_loop(0, 60 + 15 * k, sweep, spread * noise.normal((k, p)))


class MOMNormal(_RepulsiveNormal):
    """k points from N(loc, V), reweighted by prod_{i<j} (x_i - x_j)' inv(V) (x_i - x_j).

    This is FSR (2.4), with V = `covariance_matrix` their g A. The event shape is (k, p). The
    constant, `log_normalizer`, is free of loc and V, so both may be latent.

    `k` may be the weights drawn in a model. The event then has `max_components` rows: the first K
    repel each other, with the constant C_K, and the rest are independent draws from N(loc, V).

    For an int k, draws are exact for p <= 2 or k <= 2. Other draws, and those for p = 2 on a TPU,
    come from a Markov chain of 60 + 15 k sweeps.
    """

    _log_penalty = staticmethod(pairs.log_mom)
    _constants = staticmethod(normalizers.mom_normal)
    _standard = staticmethod(_standard_mom)


class EMOMNormal(_RepulsiveNormal):
    """k points from N(loc, V), reweighted by prod_{i<j} exp(-1 / (x_i - x_j)' inv(V) (x_i - x_j)).

    V = `covariance_matrix` is FSR's g A, and the event shape is (k, p). The constant,
    `log_normalizer`, is free of loc and V, so both may be latent. `k` may be weights, as in
    `MOMNormal`.

    Each draw is the end of its own Markov chain of 60 + 15 k sweeps.
    """

    _log_penalty = staticmethod(pairs.log_emom)
    _constants = staticmethod(normalizers.emom_normal)
    _standard = staticmethod(_standard_emom)
