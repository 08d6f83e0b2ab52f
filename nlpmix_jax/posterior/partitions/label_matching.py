"""Giving the clusters of every draw the same names, by clustering their parameters (FMG 6.3)."""

import numpy as np
from jaxtyping import Bool, Float, Int

from nlpmix_jax.posterior.limits import block_slices, spaced

Features = Float[np.ndarray, "draws k features"]
Names = Int[np.ndarray, "draws k"]
# The mean and variance of each feature in each cluster.
Centers = tuple[Float[np.ndarray, "k features"], Float[np.ndarray, "k features"]]

_FITTED_DRAWS = 1000
_STARTS = 5
_ROUNDS = 20


def match_labels(points: Features) -> tuple[Names, Bool[np.ndarray, " draws"]]:
    """A permutation for each draw, and whether its points' nearest centres already form one.

    Distances are scaled by each cluster's own posterior spread, so neither units nor a feature
    that is only noise can hide the clusters.
    """
    sample = points[spaced(len(points), _FITTED_DRAWS)]
    # Sorted values do not depend on the labels, so their spread is a first guess at the noise.
    noise = np.sort(sample, axis=1).std(axis=0).mean(axis=0) + 1e-6 * sample.std(axis=(0, 1))
    middle, scale = sample.mean(axis=(0, 1)), np.where(noise > 0, noise, 1.0)
    sample = (sample - middle) / scale
    fits = [_fit(sample, start) for start in sample[spaced(len(sample), _STARTS)]]
    centers = min(fits, key=lambda fit: np.log(fit[1]).sum())
    parts = [
        _assign((points[block] - middle) / scale, centers)
        for block in block_slices(len(points), points.shape[1] * max(points.shape[1:]))
    ]
    names, is_permutation = zip(*parts, strict=True)
    return np.concatenate(names), np.concatenate(is_permutation)


def _fit(points: Features, start: Float[np.ndarray, "k features"]) -> Centers:
    centers, previous = (start, np.ones_like(start)), None
    for _ in range(_ROUNDS):
        names = _assign(points, centers)[0]
        if previous is not None and np.array_equal(names, previous):
            break
        ordered = np.take_along_axis(points, np.argsort(names)[..., None], axis=1)
        # One pseudo-draw of unit variance keeps every variance positive.
        centers, previous = (ordered.mean(axis=0), ordered.var(axis=0) + 1 / len(points)), names
    return centers


def _assign(points: Features, centers: Centers) -> tuple[Names, Bool[np.ndarray, " draws"]]:
    from scipy.optimize import linear_sum_assignment

    means, variances = centers
    costs = points**2 @ (1 / variances).T - 2 * points @ (means / variances).T
    costs += np.sum(means**2 / variances + np.log(variances), axis=1)
    names = costs.argmin(axis=2)
    is_permutation = (np.sort(names) == np.arange(len(means))).all(axis=1)
    for draw in np.flatnonzero(~is_permutation):
        names[draw] = linear_sum_assignment(costs[draw])[1]
    return names, is_permutation
