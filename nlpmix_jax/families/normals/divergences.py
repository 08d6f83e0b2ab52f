"""How far the clusters' Normal or t marginals of each column are from the closest single one."""

import functools

import numpy as np
from scipy.special import roots_legendre, stdtrit

from nlpmix_jax.families.core import Values
from nlpmix_jax.families.projection import ByCluster, ByVariable, pool

_NODES = 64
_MOST_ITERATIONS = 200


def normal_divergence(values: Values, sizes: ByCluster) -> ByVariable:
    """The closest Normal has the mixture's mean and variance."""
    loc, variance = values["loc"], values.get("variance")
    if variance is None:
        variance = np.diagonal(values["covariance"], axis1=1, axis2=2)
    pooled = pool(variance + (loc - pool(loc, sizes)) ** 2, sizes)
    return 0.5 * np.sum(sizes * np.log(pooled / variance), axis=0)


@functools.cache
def _quadrature() -> tuple[np.ndarray, np.ndarray]:
    return roots_legendre(_NODES)


def student_divergence(tail_df: float | None, values: Values, sizes: ByCluster) -> ByVariable:
    """The closest t has no closed form, so EM fits it to quadrature points of the clusters."""
    df, (nodes, masses) = tail_df or values["tail_df"][0], _quadrature()
    errors = stdtrit(df, (nodes + 1) / 2)[:, None, None]
    variance = np.diagonal(values["covariance"], axis1=1, axis2=2)
    points = values["loc"] + np.sqrt(variance) * errors
    shares, loc = masses[:, None, None] / 2 * sizes, pool(values["loc"], sizes)
    pooled = pool(variance + (values["loc"] - loc) ** 2, sizes)
    for _ in range(_MOST_ITERATIONS):
        weights, before = shares / (df + (points - loc) ** 2 / pooled), (loc, pooled)
        loc = np.average(points, (0, 1), weights)
        pooled = np.average((points - loc) ** 2, (0, 1), weights)
        if np.max((loc - before[0]) ** 2 / pooled + np.log(pooled / before[1]) ** 2) < 1e-8:
            break
    tails = np.log1p((points - loc) ** 2 / (df * pooled)) - np.log1p(errors**2 / df)
    return 0.5 * np.sum(shares * (np.log(pooled / variance) + (df + 1) * tails), axis=(0, 1))
