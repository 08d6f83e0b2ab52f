"""Scattered starting points, so that chains and EM restarts do not all find the same mode."""

import numpy as np
from jaxtyping import Float, Int

from nlpmix_jax.selection.finite_mixtures import Mixtures, Point

# The starts take turns at these numbers of Lloyd's iterations. None is a random partition.
_ITERATIONS = (4, 0, 1, None)


def starting_points(rng: np.random.Generator, mixtures: Mixtures, k: int, count: int) -> Point:
    """Draws from the local posterior given `count` different partitions."""
    labels = np.stack(
        [
            _partition(rng, mixtures.embedding, k, _ITERATIONS[index % len(_ITERATIONS)])
            for index in range(count)
        ]
    )
    sizes = np.stack([np.bincount(own, minlength=k) for own in labels]) + 1.0
    hyper = mixtures.conjugates.posterior(mixtures.summarize(labels, k))
    return Point(
        np.log(sizes / sizes.sum(axis=1, keepdims=True)), mixtures.conjugates.sample(rng, hyper)
    )


def _partition(
    rng: np.random.Generator, points: Float[np.ndarray, "n d"], k: int, iterations: int | None
) -> Int[np.ndarray, " n"]:
    n = len(points)
    if iterations is None or k == 1:
        return rng.integers(k, size=n, dtype=np.int32)
    norms = np.einsum("nd,nd->n", points, points)
    # k-means++: each new centre is a row drawn by its squared distance from the others.
    centres, nearest = np.empty((k, points.shape[1])), np.ones(n)
    for index in range(k):
        running = np.cumsum(nearest + 1e-300)
        centres[index] = centre = points[np.searchsorted(running, rng.random() * running[-1])]
        distances = np.maximum(norms - 2 * points @ centre + centre @ centre, 0.0)
        nearest = np.minimum(nearest, distances) if index else distances
    for _ in range(iterations + 1):
        labels = np.argmin(np.sum(centres**2, axis=1) - 2 * points @ centres.T, axis=1)
        members = labels == np.arange(k)[:, None]
        sizes = members.sum(axis=1, keepdims=True)
        centres = np.where(sizes > 0, members @ points / np.maximum(sizes, 1), centres)
    return labels.astype(np.int32)
