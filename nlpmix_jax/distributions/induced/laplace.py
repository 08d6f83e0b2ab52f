"""Partition laws of a Norm-IFPP, as integrals over its latent variable u (AD Theorem 4.1)."""

from collections.abc import Callable

import jax
import numpy as np
from jaxtyping import Array, Float, Int
from scipy.special import gammaln, logsumexp

from nlpmix_jax.distributions.induced.cases import Cases
from nlpmix_jax.distributions.induced.dirichlet import log_distinct
from nlpmix_jax.distributions.induced.series import size_moments
from nlpmix_jax.distributions.jumps import JumpLaw

_CHUNK = 128
_TAILS = np.array([1e-11, 1e-7, 1e-4, 0.01, 0.15])
# Hyperparameters beyond a law's limits are left out only if they are this improbable.
_NEGLIGIBLE = 1e-7


def log_eppf(cases: Cases, sizes: Int[np.ndarray, " clusters"]) -> Float[np.ndarray, ""]:
    """The log EPPF, summed over the cases."""
    n, clusters = int(sizes.sum()), len(sizes)
    distinct, repeats = np.unique(sizes, return_counts=True)
    empty = np.maximum(cases.counts - clusters, 0)
    log_falling = log_distinct(cases.counts, clusters)[:, -1] + clusters * np.log(cases.counts)

    def one(log_prob: np.ndarray, law: JumpLaw) -> float:
        def log_integrand(log_u: np.ndarray) -> np.ndarray:
            log_laplace, cumulants = _evaluate(law, distinct, log_u[:, None])
            unallocated = logsumexp(log_prob + log_falling + empty * log_laplace[:, :1], axis=1)
            return unallocated + cumulants @ repeats

        # An improbable partition peaks far out in the prior of u, so zoom in on the peak first.
        edges = _quantiles(law, cases.counts, log_prob, n)
        low, high = edges[0] - np.ptp(edges), edges[-1] + np.ptp(edges)
        for _ in range(3):
            grid = np.linspace(low, high, _CHUNK)
            values = np.nan_to_num(log_integrand(grid), nan=-np.inf, neginf=-np.inf)
            if values.max() == -np.inf:
                return -np.inf
            bulk = np.flatnonzero(values > values.max() - 30.0)
            low, high = grid[max(bulk[0] - 1, 0)], grid[min(bulk[-1] + 1, _CHUNK - 1)]
        peak, mode = values.max(), grid[values.argmax()]
        area = _integrate(
            lambda log_u: np.exp(log_integrand(np.array([log_u])) - peak),
            np.unique([low, mode, high]),
            absolute=0.0,
        )
        return peak + np.log(area[0])

    terms = [one(log_prob, law) for log_prob, law in _usable(cases, int(sizes.max()))]
    return logsumexp([-np.inf, *terms]) + gammaln(sizes).sum() - gammaln(n)


def balance(cases: Cases, n: int, most: int) -> Float[np.ndarray, "most 5"]:
    """`size_moments`, summed over the cases.

    Given u, the K counts are independent mixed Poissons, with P(m) = u^m kappa(m, u) / m!, and
    n P(they sum to n) is the density of log u.
    """
    sizes, clusters = np.arange(1, n + 1), np.arange(1, most + 1)
    counts = cases.counts[:, None]
    log_choose = (
        log_distinct(cases.counts, most) + clusters * np.log(counts) - gammaln(clusters + 1)
    )
    empty = np.maximum(counts - clusters, 0)

    def one(log_prob: np.ndarray, law: JumpLaw) -> np.ndarray:
        log_weight = logsumexp(log_prob)
        log_start = np.log(n) + (log_prob - log_weight)[:, None] + log_choose

        def integrand(log_u: float) -> np.ndarray:
            log_laplace, cumulants = _evaluate(law, sizes, np.asarray(log_u))
            if np.isnan(cumulants).any():
                return np.full((most, 5), np.nan)
            log_factor = np.logaddexp.reduce(log_start + empty * log_laplace[0], axis=0)
            return size_moments(cumulants - np.log(sizes), log_factor)

        tolerance = min(1e-3, 1e-9 * np.exp(-log_weight))
        moments = _integrate(integrand, _quantiles(law, cases.counts, log_prob, n), tolerance)
        if abs(moments[:, 0].sum() - 1.0) > max(1e-6, 10 * tolerance):
            raise ValueError(
                f"The partitions of {type(law).__name__} have total probability "
                f"{moments[:, 0].sum():.7g}. Check that its cumulants match its Laplace transform."
            )
        return np.exp(log_weight) * moments

    return sum((one(*case) for case in _usable(cases, n)), np.zeros((most, 5)))


def _usable(cases: Cases, largest: int) -> list[tuple[np.ndarray, JumpLaw]]:
    usable, lost = [], 0.0
    for log_prob, law in cases.laws():
        name = type(law).__name__
        if law.max_cluster_size is not None and largest > law.max_cluster_size:
            raise ValueError(
                f"{name} allows clusters of at most {law.max_cluster_size} observations, "
                f"but this needs {largest}."
            )
        if np.isnan(_evaluate(law, np.ones(1, int), np.zeros(1))).any():
            lost += np.exp(logsumexp(log_prob))
        else:
            usable.append((log_prob, law))
    if lost > _NEGLIGIBLE:
        raise ValueError(
            f"{name} has parameters that are invalid or beyond its limits, with prior probability "
            f"about {lost:.2g}. Keep them, and any hyperprior, within the limits that it documents."
        )
    return usable


@jax.jit
def _transforms(law: JumpLaw, sizes: Array, log_u: Array) -> tuple[Array, Array]:
    return law.log_laplace(log_u), law.log_scaled_cumulant(sizes, log_u)


def _evaluate(law: JumpLaw, sizes: np.ndarray, log_u: np.ndarray) -> np.ndarray:
    """The log Laplace transform and scaled cumulant, through one compiled shape."""
    sizes, log_u = np.broadcast_arrays(sizes, log_u)
    padded = (np.resize(part, (-(-sizes.size // _CHUNK), _CHUNK)) for part in (sizes, log_u))
    chunks = [_transforms(law, *chunk) for chunk in zip(*padded, strict=True)]
    return np.concatenate(chunks, axis=1)[:, : sizes.size].reshape(2, *sizes.shape)


def _quantiles(law: JumpLaw, counts: np.ndarray, log_prob: np.ndarray, n: int) -> np.ndarray:
    """Points that span log u and crowd where its mass is, from P(U > u) = E psi(u)^K at n = 1."""
    levels = np.r_[1.0 - _TAILS, 0.5, _TAILS[::-1]]
    prob = np.exp(log_prob - logsumexp(log_prob))
    low, high = np.full(len(levels), -25.0), np.full(len(levels), 25.0)
    for _ in range(24):
        middle = (low + high) / 2
        log_laplace = _evaluate(law, np.ones(1, int), np.sinh(middle))[0]
        before = np.exp(log_laplace[:, None] * counts) @ prob > levels
        low, high = np.where(before, middle, low), np.where(before, high, middle)
    return np.unique(np.sinh(middle)) + np.log(n)


def _integrate(
    integrand: Callable[[float], np.ndarray], edges: np.ndarray, absolute: float
) -> np.ndarray:
    from scipy.integrate import quad_vec

    value, error = quad_vec(
        integrand, edges[0], edges[-1], absolute, 1e-8, "max", limit=400, points=edges[1:-1]
    )
    if not error <= max(10 * absolute, 1e-6 * np.max(value)):
        raise ValueError(
            "The integral over the latent variable u did not converge: the jump law returned NaN "
            "or is too rough. Keep its parameters within the limits that it documents."
        )
    return value
