"""The partition prior of a Norm-IFPP, as integrals over its latent u (AD Theorem 4.1)."""

import itertools
from collections.abc import Callable

import jax
import numpy as np
from jaxtyping import Array, Float, Int
from scipy.special import gammaln, logsumexp

from nlpmix_jax.distributions.induced.cases import Cases
from nlpmix_jax.distributions.induced.dirichlet_weights import log_distinct
from nlpmix_jax.distributions.induced.series import size_moments
from nlpmix_jax.distributions.jumps import JumpLaw

_CHUNK = 64
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(16)
_MAX_PANELS = 400
_TAILS = np.array([1e-11, 1e-7, 1e-4, 0.01, 0.15])
# Hyperparameters outside the jumps' range are left out only if they are this improbable.
_NEGLIGIBLE = 1e-7


def log_eppf(cases: Cases, sizes: Int[np.ndarray, " clusters"]) -> Float[np.ndarray, ""]:
    """The log EPPF, summed over the cases."""
    n, clusters = int(sizes.sum()), len(sizes)
    distinct, repeats = np.unique(sizes, return_counts=True)
    empty = np.maximum(cases.counts - clusters, 0)
    log_falling = log_distinct(cases.counts, clusters)[:, -1] + clusters * np.log(cases.counts)

    def one(log_prob: np.ndarray, jump_dist: JumpLaw) -> float:
        def log_integrand(log_u: np.ndarray) -> np.ndarray:
            terms = log_prob + log_falling + empty * _evaluate(_laplace, jump_dist, log_u)[:, None]
            cumulants = _evaluate(_cumulant, jump_dist, distinct, log_u[:, None])
            return np.logaddexp.reduce(terms, axis=1) + cumulants @ repeats

        # An improbable partition peaks far out in the prior of u, so zoom in on the peak first.
        edges = _quantiles(jump_dist, cases.counts, log_prob, n)
        low, high = edges[0] - np.ptp(edges), edges[-1] + np.ptp(edges)
        for _ in range(3):
            grid = np.linspace(low, high, _CHUNK)
            values = np.nan_to_num(log_integrand(grid), nan=-np.inf, neginf=-np.inf)
            if values.max() == -np.inf:
                return -np.inf
            bulk = np.flatnonzero(values > values.max() - 30.0)
            low, high = grid[max(bulk[0] - 1, 0)], grid[min(bulk[-1] + 1, _CHUNK - 1)]
        peak, mode = values.max(), grid[values.argmax()]
        edges = np.unique([low, (low + mode) / 2, mode, (mode + high) / 2, high])
        area = _integrate(lambda log_u: np.exp(log_integrand(log_u) - peak), edges, 1e-9)
        return peak + np.log(area)

    terms = [one(log_prob, jump_dist) for log_prob, jump_dist in _usable(cases, int(sizes.max()))]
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

    def one(log_prob: np.ndarray, jump_dist: JumpLaw) -> np.ndarray:
        log_weight = logsumexp(log_prob)
        log_start = np.log(n) + (log_prob - log_weight)[:, None] + log_choose

        def integrand(log_u: np.ndarray) -> np.ndarray:
            log_sizes = _evaluate(_cumulant, jump_dist, sizes, log_u[:, None]) - np.log(sizes)
            terms = (log_start + empty * value for value in _evaluate(_laplace, jump_dist, log_u))
            return np.array(list(map(size_moments, log_sizes, map(np.logaddexp.reduce, terms))))

        tolerance = min(1e-3, 1e-8 * np.exp(-log_weight))
        moments = _integrate(integrand, _quantiles(jump_dist, cases.counts, log_prob, n), tolerance)
        if abs(moments[:, 0].sum() - 1.0) > max(1e-6, 10 * tolerance):
            raise ValueError(
                f"The partitions of {type(jump_dist).__name__} have total probability "
                f"{moments[:, 0].sum():.7g}. Check that its cumulants match its Laplace transform."
            )
        return np.exp(log_weight) * moments

    return sum((one(*case) for case in _usable(cases, n)), np.zeros((most, 5)))


def _usable(cases: Cases, largest: int) -> list[tuple[np.ndarray, JumpLaw]]:
    usable, lost = [], 0.0
    for log_prob, jump_dist in cases.jump_dists():
        name = type(jump_dist).__name__
        if jump_dist.max_cluster_size is not None and largest > jump_dist.max_cluster_size:
            raise ValueError(
                f"{name} allows clusters of at most {jump_dist.max_cluster_size} observations, "
                f"but this needs {largest}."
            )
        if np.isnan(_evaluate(_laplace, jump_dist, np.zeros(1))).any():
            lost += np.exp(logsumexp(log_prob))
        else:
            usable.append((log_prob, jump_dist))
    if lost > _NEGLIGIBLE:
        raise ValueError(
            f"{name} has parameters that are invalid or beyond its limits, with prior probability "
            f"about {lost:.2g}. Keep them, and any hyperprior, within the limits that it documents."
        )
    return usable


@jax.jit
def _laplace(jump_dist: JumpLaw, log_u: Array) -> Array:
    return jump_dist.log_laplace(log_u)


@jax.jit
def _cumulant(jump_dist: JumpLaw, sizes: Array, log_u: Array) -> Array:
    return jump_dist.log_scaled_cumulant(sizes, log_u)


def _evaluate(
    method: Callable[..., Array], jump_dist: JumpLaw, *arguments: np.ndarray
) -> np.ndarray:
    """An elementwise method of the jumps, through one compiled shape."""
    parts = np.broadcast_arrays(*arguments)
    padded = (np.resize(part, (-(-part.size // _CHUNK), _CHUNK)) for part in parts)
    chunks = [method(jump_dist, *chunk) for chunk in zip(*padded, strict=True)]
    return np.concatenate(chunks)[: parts[0].size].reshape(parts[0].shape)


def _quantiles(jump_dist: JumpLaw, counts: np.ndarray, log_prob: np.ndarray, n: int) -> np.ndarray:
    """Points that span log u and crowd where its mass is, from P(U > u) = E psi(u)^K at n = 1."""
    levels = np.r_[1.0 - _TAILS, 0.5, _TAILS[::-1]]
    prob = np.exp(log_prob - logsumexp(log_prob))
    low, high = np.full(len(levels), -25.0), np.full(len(levels), 25.0)
    for _ in range(24):
        middle = (low + high) / 2
        log_laplace = _evaluate(_laplace, jump_dist, np.sinh(middle))
        before = np.exp(log_laplace[:, None] * counts) @ prob > levels
        low, high = np.where(before, middle, low), np.where(before, high, middle)
    return np.unique(np.sinh(middle)) + np.log(n)


def _integrate(
    integrand: Callable[[np.ndarray], np.ndarray], edges: np.ndarray, tolerance: float
) -> np.ndarray:
    """Adaptive Gauss-Legendre to a share of the largest entry, a panel of nodes to each call."""

    def rule(low: float, high: float, parts: int) -> np.ndarray:
        width = (high - low) / parts
        nodes = low + width * (np.arange(parts)[:, None] + (_NODES + 1.0) / 2)
        values = integrand(nodes.ravel())
        values = values.reshape(*nodes.shape, *values.shape[1:])
        return np.tensordot(_WEIGHTS * width / 2, values, (0, 1))

    panels = [(low, high, rule(low, high, 1)[0]) for low, high in itertools.pairwise(edges)]
    total = sum(panel[2] for panel in panels)
    for _ in range(_MAX_PANELS):
        low, high, coarse = panels.pop()
        left, right = rule(low, high, 2)
        change = left + right - coarse
        total = total + change
        if np.isnan(total).any():
            break
        if np.max(abs(change)) > tolerance * np.max(total):
            panels += [(low, (low + high) / 2, left), ((low + high) / 2, high, right)]
        if not panels:
            return np.maximum(total, 0.0)
    raise ValueError(
        "The integral over the latent variable u did not converge: the jumps returned NaN or "
        "is too rough. Keep its parameters within the limits that it documents."
    )
