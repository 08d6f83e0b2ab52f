"""Giving the clusters of every draw the same names, by their parameters (FMG 6.3) or rows."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Bool, Float, Int

from nlpmix_jax.posterior.limits import block_slices, spaced
from nlpmix_jax.posterior.partitions.partition_draws import Labels

Features = Float[np.ndarray, "draws k features"]
Names = Int[np.ndarray, "draws k"]
# The mean and variance of each feature in each cluster.
Centers = tuple[Float[np.ndarray, "k features"], Float[np.ndarray, "k features"]]

_FITTED_DRAWS = 1000
_STARTS = 5
_ROUNDS = 20
_CHECKED_DRAWS = 200
# Two clusters are the same if they have this share of their rows in common.
_SAME_ROWS = 2 / 3
# Matching by parameters is accepted unless matching by rows differs in more than this share.
_MOST_MISNAMED = 0.02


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
    means, variances = centers
    costs = points**2 @ (1 / variances).T - 2 * points @ (means / variances).T
    costs += np.sum(means**2 / variances + np.log(variances), axis=1)
    return _cheapest(costs)


def _cheapest(costs: Float[np.ndarray, "draws k k"]) -> tuple[Names, Bool[np.ndarray, " draws"]]:
    """The permutation of least cost, and whether it gives each cluster its own cheapest name."""
    from scipy.optimize import linear_sum_assignment

    names = costs.argmin(axis=2)
    is_permutation = (np.sort(names) == np.arange(costs.shape[1])).all(axis=1)
    for draw in np.flatnonzero(~is_permutation):
        names[draw] = linear_sum_assignment(costs[draw])[1]
    return names, is_permutation


def match_rows(
    labels: Sequence[Labels], names: Names
) -> tuple[Names, Bool[np.ndarray, " draws"]] | None:
    """`match_labels` by the rows that clusters share, or None if the rows confirm `names`.

    Distances between parameters mislead where far values mean the same, as at the two ends of an
    angle's range, or for a parameter that enters squared.
    """
    count, k = names.shape
    if count == 0 or k == 1:
        return None
    checked = spaced(count, _CHECKED_DRAWS)
    some = [labels[draw] for draw in checked]
    # Any draw serves as a first pivot. The majority under its names is a steadier one.
    first = _cheapest(-_overlaps(some, some[len(some) // 2], k))[0]
    pivot = count_votes(some, first, len(some[0])).argmax(axis=1)
    draws, components, clusters = np.nonzero(_overlaps(some, pivot, k) >= _SAME_ROWS)
    table = np.zeros((k, k))
    np.add.at(table, (clusters, names[checked[draws], components]), 1)
    if (table.sum(axis=1) - table.max(axis=1)).max() <= max(_MOST_MISNAMED * len(some), 1):
        return None
    return _cheapest(-_overlaps(labels, pivot, k))


def count_votes(labels: Sequence[Labels], names: Names, n: int) -> Int[np.ndarray, "n k"]:
    """How often each row is in each named cluster."""
    votes, offsets = np.zeros(n * names.shape[1], np.int32), np.arange(n) * names.shape[1]
    for own, their_names in zip(labels, names, strict=True):
        votes[offsets + their_names[own]] += 1
    return votes.reshape(n, -1)


def _overlaps(labels: Sequence[Labels], pivot: Labels, k: int) -> Float[np.ndarray, "draws k k"]:
    """The Jaccard index of each draw's clusters with the pivot's."""
    pairs = (own.astype(np.int64) * k + pivot for own in labels)
    both = np.reshape([np.bincount(each, minlength=k * k) for each in pairs], (-1, k, k))
    either = both.sum(axis=1, keepdims=True) + both.sum(axis=2, keepdims=True) - both
    return both / np.maximum(either, 1)
