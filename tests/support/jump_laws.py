"""The table of jump laws that the shared tests run on, with independent references."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax.nn import softplus
from scipy import special, stats
from scipy.special import gammaln, logsumexp

from nlpmix_jax.distributions.jumps import Bessel, InverseGaussian, JumpLaw, PositiveStable


class ShiftedExponential(JumpLaw):
    """A user's law, written outside the package: S = floor + Exponential(1)."""

    max_cluster_size = 40

    def __init__(self, floor):
        self.floor, self.terms, self.label = floor, 41, "static fields are allowed"

    def log_laplace(self, log_u):
        return -self.floor * jnp.exp(log_u) - softplus(log_u)

    def _log_terms(self, size, log_u):
        """Term j of the binomial expansion of (floor + E)^size, less log(size!)."""
        from jax.scipy.special import gammaln

        power = jnp.arange(self.terms)
        rest = jnp.asarray(size)[..., None] - power
        terms = rest * jnp.log(self.floor)[..., None] - gammaln(jnp.maximum(rest, 0) + 1.0)
        return jnp.where(rest >= 0, terms - power * softplus(log_u)[..., None], -jnp.inf)

    def log_scaled_cumulant(self, size, log_u):
        total = jnp.logaddexp.reduce(self._log_terms(size, log_u), axis=-1)
        return self.log_laplace(log_u) + jnp.log(size) + size * log_u + total

    def sample_log_tilted(self, noise, size, log_u):
        from nlpmix_jax.numerics.draws import categorical, log_gamma

        power, _ = categorical(noise, self._log_terms(size, log_u))
        return jnp.logaddexp(jnp.log(self.floor), log_gamma(noise, power + 1.0) - softplus(log_u))


def gamma_cumulant(shape, rate, n, u):
    return (
        gammaln(shape + n) - gammaln(shape) + shape * np.log(rate) - (shape + n) * np.log(rate + u)
    )


def uniform_cumulant(high, n, u):
    if u * high > n + 1:
        return (
            gammaln(n + 1) + np.log(special.gammainc(n + 1, u * high) / high) - (n + 1) * np.log(u)
        )
    return n * np.log(high) - u * high + np.log(special.hyp1f1(1, n + 2, u * high) / (n + 1))


def mixture_cumulant(shape, n, u):
    return np.logaddexp(
        np.log(0.6) + gamma_cumulant(shape, 3.0, n, u), np.log(0.4) + gamma_cumulant(4.0, 1.0, n, u)
    )


@functools.cache
def factorial_coefficients(index, n):
    """log c(n, 1), ..., log c(n, n) by their recursion, whose terms are all positive."""
    row = np.log([index])
    for m in range(1, n):
        stay = row + np.log(m - index * np.arange(1, m + 1))
        row = np.logaddexp(np.append(-np.inf, row + np.log(index)), np.append(stay, -np.inf))
    return row


def stable_cumulant(index, n, u):
    if n == 0:
        return -(u**index)
    powers = (np.arange(1, n + 1) * index - n) * np.log(u)
    return logsumexp(factorial_coefficients(index, n) + powers) - u**index


def inverse_gaussian_cumulant(shape, n, u, mean=2.0):
    root = np.sqrt(1 + 2 * u * mean**2 / shape)
    order, k = max(n - 1, 0), np.arange(max(n, 1))
    terms = gammaln(order + k + 1) - gammaln(k + 1) - gammaln(order - k + 1)
    polynomial = logsumexp(terms - k * np.log(2 * root * shape / mean))
    return -2 * u * mean / (1 + root) + n * np.log(mean / root) + polynomial


def bessel_cumulant(order, rate, n, u):
    x = rate + u
    j = np.arange(int((n + order + 50) * (1 + 4 / np.log(x))))
    terms = gammaln(2 * j + order + n) - gammaln(j + 1) - gammaln(j + order + 1)
    series = logsumexp(terms - (2 * j + order) * np.log(2 * x))
    return order * np.arccosh(rate) + np.log(order) - n * np.log(x) + series


def shifted_exponential_cumulant(floor, n, u):
    tail = logsumexp(stats.poisson.logpmf(np.arange(n + 1), floor * (1 + u)))
    return floor + gammaln(n + 1) + tail - (n + 1) * np.log1p(u)


def gamma_mixture(shape):
    shapes = jnp.stack(jnp.broadcast_arrays(shape, 4.0), axis=-1)
    mixing = dist.Categorical(jnp.broadcast_to(jnp.array([0.6, 0.4]), shapes.shape))
    return dist.MixtureSameFamily(mixing, dist.Gamma(shapes, np.array([3.0, 1.0])))


class Law(NamedTuple):
    """A family of jumps in one parameter; the first of `values` is typical, the rest extreme."""

    make: Callable
    values: tuple[float, ...]
    log_cumulant: Callable
    pdf: Callable | None


LAWS = {
    "gamma": Law(
        lambda shape: dist.Gamma(shape, 2.0),
        (0.8, 0.05, 300.0),
        lambda shape, n, u: gamma_cumulant(shape, 2.0, n, u),
        lambda shape, s: stats.gamma.pdf(s, shape, scale=0.5),
    ),
    "uniform": Law(
        lambda high: dist.Uniform(0.0, high),
        (3.0, 1e-3, 1e3),
        uniform_cumulant,
        lambda high, s: stats.uniform.pdf(s, 0.0, high),
    ),
    "gamma_mixture": Law(
        gamma_mixture,
        (0.5, 0.05, 60.0),
        mixture_cumulant,
        lambda shape, s: 0.6 * stats.gamma.pdf(s, shape, scale=1 / 3) + 0.4 * stats.gamma.pdf(s, 4),
    ),
    "stable": Law(
        PositiveStable,
        (0.5, 0.0625, 0.9375),
        stable_cumulant,
        lambda index, s: stats.levy.pdf(s, scale=0.5),
    ),
    "inverse_gaussian": Law(
        lambda shape: InverseGaussian(2.0, shape),
        (0.6, 1e-4, 1e3),
        inverse_gaussian_cumulant,
        lambda shape, s: stats.invgauss.pdf(s, 2.0 / shape, scale=shape),
    ),
    "bessel": Law(
        lambda order: Bessel(order, 1.125),
        (0.6, 0.05, 50.0),
        lambda order, n, u: bessel_cumulant(order, 1.125, n, u),
        lambda order, s: (
            order * np.exp(order * np.arccosh(1.125) - s / 8) * special.ive(order, s) / s
        ),
    ),
    "bessel_heavy": Law(
        lambda order: Bessel(order, 1.0),
        (1.5, 0.05, 4.0),
        lambda order, n, u: bessel_cumulant(order, 1.0, n, u),
        lambda order, s: order * special.ive(order, s) / s,
    ),
    "user": Law(ShiftedExponential, (0.3, 0.01, 2.0), shifted_exponential_cumulant, None),
}
