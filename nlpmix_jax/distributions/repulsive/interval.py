"""C_k for Beta points on the unit interval, by importance sampling of the gaps between them.

A strong penalty packs such points into a near-rigid row with no room for a newcomer, so they cannot
be added one at a time. But the logs of their gaps are then close to Normal.
"""

import numpy as np
from jaxtyping import Float
from scipy.special import betaln, gammaln

from nlpmix_jax.distributions.repulsive.penalties import Profile

_TAIL_DF = 12.0
_DRAWS = (4000, 4000, 16000)


def log_normalizer(k: int, first: float, second: float, profile: Profile) -> tuple[float, float]:
    """log E prod exp(profile(|x_i - x_j|^2)) for k >= 2 Beta points, and its standard error."""
    from scipy.optimize import minimize

    def log_density(logs: Float[np.ndarray, "k draws"]) -> Float[np.ndarray, " draws"]:
        # The k + 1 gaps are the softmax of these logs and a 0.
        logs = np.concatenate([logs, np.zeros_like(logs[:1])])
        logs -= logs.max(axis=0)
        logs -= np.log(np.exp(logs).sum(axis=0))
        gaps = np.maximum(np.exp(logs), 1e-100)
        left, right = np.cumsum(gaps, axis=0)[:-1], np.cumsum(gaps[::-1], axis=0)[:-1]
        total = np.sum((first - 1) * np.log(left) + (second - 1) * np.log(right), axis=0)
        spans = gaps[1:-1]
        for reach in range(1, k):
            total += profile(spans**2).sum(axis=0)
            spans = spans[:-1] + gaps[reach + 1 : -1]
        return total + logs.sum(axis=0) + gammaln(k + 1) - k * betaln(first, second)

    def slope(logs: Float[np.ndarray, " k"]) -> Float[np.ndarray, " k"]:
        steps = 1e-5 * np.eye(k)
        return (log_density(logs[:, None] - steps) - log_density(logs[:, None] + steps)) / 2e-5

    mean = minimize(lambda logs: -log_density(logs[:, None])[0], np.zeros(k), jac=slope).x
    curvature = np.array([slope(mean + step) - slope(mean - step) for step in 1e-3 * np.eye(k)])
    covariance, rng = np.linalg.inv((curvature + curvature.T) / 4e-3), np.random.default_rng(0)
    for size in _DRAWS:
        root, half = np.linalg.cholesky(covariance), _TAIL_DF / 2
        errors = rng.standard_normal((k, size)) / np.sqrt(rng.gamma(half, 1 / half, size))
        draws = mean[:, None] + root @ errors
        log_proposal = gammaln(half + k / 2) - gammaln(half) - k / 2 * np.log(np.pi * _TAIL_DF)
        log_proposal -= (half + k / 2) * np.log1p(np.sum(errors**2, axis=0) / _TAIL_DF)
        log_weights = log_density(draws) - log_proposal + np.log(np.diag(root)).sum()
        weights = np.exp(log_weights - log_weights.max())
        mean = np.average(draws, axis=1, weights=weights)
        covariance = 0.2 * covariance + 0.8 * np.cov(draws, aweights=weights, ddof=0)
    error = weights.std() / weights.mean() / np.sqrt(size)
    return float(log_weights.max() + np.log(weights.mean())), float(error)
