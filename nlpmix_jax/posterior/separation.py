"""The plane in which the clusters of a partition lie furthest apart."""

import numpy as np
from jaxtyping import Float, Int


def discriminants(
    values: Float[np.ndarray, "n p"], labels: Int[np.ndarray, " n"]
) -> tuple[Float[np.ndarray, "n 2"], list[str]]:
    """Each row's first two coordinates of Fisher's, and their names. The cost is linear in p.

    Fewer than three clusters give fewer than two, and principal components take their place.
    A missing cell counts as its column's mean.
    """
    (n, p), (_, labels) = values.shape, np.unique(labels, return_inverse=True)
    seen, sizes = ~np.isnan(values), np.bincount(labels)
    points = np.where(seen, values - np.nansum(values, 0) / np.maximum(seen.sum(0), 1), 0.0)
    shares = (labels == np.arange(len(sizes))[:, None]) / sizes[:, None]
    # A column may be constant within every cluster.
    spread = np.maximum((points - (shares @ points)[labels]).std(0), 1e-3 * points.std(0))
    points /= np.where(spread > 0, spread, 1.0)

    # With many columns the correlations within clusters are mostly noise, so they are shrunk.
    shrink = p / (n + p)
    _, singular, axes = np.linalg.svd(points - (shares @ points)[labels], full_matrices=False)
    gains = ((1 - shrink) * singular**2 / n + shrink) ** -0.5 - shrink**-0.5
    white = points * shrink**-0.5 + (points @ axes.T * gains) @ axes
    between = np.linalg.svd(np.sqrt(sizes)[:, None] * (shares @ white), full_matrices=False)[2]
    count = min(len(sizes) - 1, 2)
    found = white @ between[:count].T
    names = [f"discriminant {number + 1}" for number in range(count)]
    if count < 2:
        rest = points - found @ (np.linalg.pinv(found) @ points)
        others = np.linalg.svd(rest, full_matrices=False)[2][: 2 - count]
        found = np.column_stack([found, rest @ others.T])
        names += [f"principal component {number + 1}" for number in range(2 - count)]
    return found, names
