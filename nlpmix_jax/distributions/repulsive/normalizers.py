"""The constants C_k of FSR (2.2), as tables for k = 0..max_points in float64.

Each is exact where a formula is known, and otherwise a deterministic, cached estimate.
"""

import functools
from collections import Counter

import numpy as np
from jaxtyping import ArrayLike, Float
from scipy.special import gammaln, kv, multigammaln

from nlpmix_jax.distributions.repulsive import (
    interval,
    moments,
    penalties,
    point_priors,
    sequential,
)
from nlpmix_jax.distributions.repulsive.sequential import LogNormalizers, PointPrior

# If overlaps are this improbable, treating the pairs as independent errs by less than this.
_NEGLIGIBLE = 2e-3


@functools.lru_cache(maxsize=256)
def mom_normal(max_points: int, p: int) -> LogNormalizers:
    """log E prod |x_i - x_j|^2 for x_i ~ N(0, I_p): the constant of FSR (2.4)."""
    if p <= 2:
        # Mehta's integral (FSR's Corollary 2) and Ginibre's.
        k = np.arange(max_points + 1)
        return _exact(np.cumsum(gammaln(k + 1)) + (p - 1) * np.log(2.0) * k * (k - 1) / 2)
    nodes, weights = np.polynomial.hermite_e.hermegauss(moments.MAX_POINTS)
    known = moments.mom_log_normalizers([(nodes, weights / weights.sum(), p)])
    return _extend(known, point_priors.NormalPoints(p, penalties.mom), max_points, p)


@functools.lru_cache(maxsize=256)
def emom_normal(max_points: int, p: int) -> LogNormalizers:
    """log E prod exp(-1 / |x_i - x_j|^2) for x_i ~ N(0, I_p)."""
    if p == 1:
        k = np.arange(max_points + 1)
        return _exact(-k * (k - 1) / 2)
    # C_2 = 2^(1 - v) K_v(1) / Gamma(v) at v = p / 2, by a recurrence since K_v overflows.
    start = 1.0 - (p % 2) / 2
    below, pair = (2 ** (1 - v) * kv(v, 1.0) / np.exp(gammaln(v)) for v in (start, start + 1))
    for order in np.arange(start + 1, p / 2):
        below, pair = pair, pair + below / (4 * order * (order - 1))
    known = np.log([1.0, 1.0, below if p == 2 else pair])
    return _extend(known, point_priors.NormalPoints(p, penalties.emom), max_points, p)


@functools.lru_cache(maxsize=256)
def hellinger_normal(max_points: int, p: int, df: float | None = None) -> LogNormalizers:
    """The constant of FSR (2.5), for mu_j ~ N(loc, g Sigma_j). It is free of loc, g and scale.

    `df` is that of the inverse Wishart prior of separate covariances; None means a shared one.
    """
    # The mean of 1 - d. The determinants' part is a moment of the matrix Beta distribution.
    log_overlap = -0.5 * p * np.log(1.5)
    prior: PointPrior = point_priors.NormalPoints(p, penalties.hellinger)
    if df is not None:
        log_overlap += 0.5 * p * np.log(2.0) + multigammaln(df, p) - multigammaln(df + 0.5, p)
        log_overlap += 2 * (multigammaln(df / 2 + 0.25, p) - multigammaln(df / 2, p))
        prior = point_priors.NormalWishartPoints(p, df)
    overlap = np.exp(log_overlap)
    k = np.arange(max_points + 1)
    pairs = k * (k - 1) / 2
    if pairs[-1] * overlap < _NEGLIGIBLE:
        return LogNormalizers(pairs * np.log1p(-overlap), np.where(k > 2, pairs * overlap, 0.0))
    known = np.array([0.0, 0.0, np.log1p(-overlap)])
    return _extend(known, prior, max_points, p if df is None else 4 * p * p)


def mom_beta(
    max_points: int, first: Float[ArrayLike, " p"], second: Float[ArrayLike, " p"]
) -> LogNormalizers:
    """log E prod |x_i - x_j|^2 for x_if ~ Beta(first_f, second_f): the constant of FSR (2.6)."""
    return _mom_beta(max_points, _columns(first, second))


def emom_beta(
    max_points: int, first: Float[ArrayLike, " p"], second: Float[ArrayLike, " p"]
) -> LogNormalizers:
    """log E prod exp(-v / |x_i - x_j|^2) for Beta columns whose mean variance is v."""
    return _emom_beta(max_points, _columns(first, second))


BetaShapes = tuple[tuple[float, float], ...]


def _columns(first: ArrayLike, second: ArrayLike) -> BetaShapes:
    pairs = np.column_stack(
        np.broadcast_arrays(np.asarray(first, float), np.asarray(second, float))
    )
    if not np.all(np.isfinite(pairs) & (pairs > 0)):
        raise ValueError("The Beta concentrations must be finite and positive.")
    return tuple(sorted(map(tuple, pairs.tolist())))


@functools.lru_cache(maxsize=256)
def _mom_beta(max_points: int, columns: BetaShapes) -> LogNormalizers:
    first, second = np.array(columns).T
    if len(columns) == 1:
        # Selberg's integral (FSR's Corollary 3), less the k Beta functions of the base.
        def selberg(k: int) -> float:
            j = np.arange(k)
            total = first + second
            rising = gammaln(first + j) - gammaln(first) + gammaln(second + j) - gammaln(second)
            return np.sum(rising + gammaln(j + 2) + gammaln(total) - gammaln(total + k + j - 1))

        return _exact(np.array([selberg(k) for k in range(max_points + 1)]))
    rules = [(*moments.beta_rule(*column), count) for column, count in Counter(columns).items()]
    prior = point_priors.BetaPoints(first, second, penalties.mom)
    return _extend(moments.mom_log_normalizers(rules), prior, max_points, len(columns))


@functools.lru_cache(maxsize=256)
def _emom_beta(max_points: int, columns: BetaShapes) -> LogNormalizers:
    first, second = np.array(columns).T
    unit = np.sqrt(penalties.beta_variance(first, second))
    if len(columns) == 1:
        rows = [
            interval.log_normalizer(k, *columns[0], lambda gap: penalties.emom(gap / unit**2))
            for k in range(2, max_points + 1)
        ]
        return LogNormalizers(*np.array([(0.0, 0.0), (0.0, 0.0), *rows]).T)
    prior = point_priors.BetaPoints(first, second, penalties.emom, unit)
    return _extend(np.zeros(2), prior, max_points, len(columns))


def _exact(values: np.ndarray) -> LogNormalizers:
    return LogNormalizers(values, np.zeros_like(values))


def _extend(known: np.ndarray, prior: PointPrior, max_points: int, cost: int) -> LogNormalizers:
    """Carry the exact `known` entries on to `max_points`, for points that each cost `cost`."""
    if max_points < len(known):
        return _exact(known[: max_points + 1])
    # In higher dimensions distances vary less, so fewer particles do as well.
    group_size = int(np.clip(2048 // cost, 16, 512))
    return sequential.extend(known, prior, max_points, group_size)
