"""Plots of which rows share a cluster."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from nlpmix_jax.families.table import numeric_values
from nlpmix_jax.posterior.limits import spaced
from nlpmix_jax.posterior.partitions.assessment import given_labels
from nlpmix_jax.posterior.partitions.cluster_draws import ClusterDraws
from nlpmix_jax.posterior.plots.common import (
    axes_or_new,
    check_posterior,
    chosen_columns,
    cluster_styles,
    normal_part,
    plain,
    with_legend,
)
from nlpmix_jax.posterior.separation import discriminants

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from nlpmix_jax.posterior.posterior import Posterior

_MOST_POINTS = 20_000
_MOST_HEAT_ROWS = 600


def clusters(
    posterior: Any,
    columns: Sequence[str] | None = None,
    *,
    project: bool = False,
    partition: Any = None,
    ax: Axes | None = None,
) -> Axes:
    """Two numeric columns, by default the first two, coloured by cluster; or one against it.

    It takes a `Posterior`, or a `Mode`, whose clusters are its `labels`.

    Normal and Student-t clusters get the ellipse that holds 95% of a Normal with their median
    mean and covariance. At most 20,000 rows are shown.

    With `project=True`, any number of columns, by default all the numeric ones, are projected onto
    the two directions that best separate the clusters, and no ellipses are drawn. The directions
    are fitted to these rows, so with many columns the clusters look further apart than they are.
    """
    if hasattr(mode := posterior, "responsibilities"):
        if mode.data is None:
            raise ValueError("This Mode was pickled without its rows. Call nlpmix_jax.mode again.")
        posterior, partition = mode._one_draw()[0], mode.labels if partition is None else partition
    check_posterior(posterior)
    names = chosen_columns(posterior, columns, posterior.data.shape[1] if project else 2)
    labels, titles = given_labels(posterior, partition)
    shown = _sample(len(labels), _MOST_POINTS)
    points, ax = numeric_values(posterior.data[names].iloc[shown]), axes_or_new(ax)
    project = project and min(points.shape) > 1
    if project:
        points, names = discriminants(points, labels[shown])
    names = names[:2]
    if len(names) == 1:
        jitter = np.random.default_rng(0).uniform(-0.2, 0.2, len(shown))
        points = np.column_stack([points, labels[shown] + jitter])
        ax.locator_params(axis="y", integer=True, min_n_ticks=1)
    size = float(np.clip(8000 / len(shown), 1, 14))
    for label, style in enumerate(cluster_styles(titles)):
        own = points[labels[shown] == label]
        ax.scatter(own[:, 0], own[:, 1], size, linewidths=0, **style)
    if len(names) == 2 and not project:
        _ellipses(posterior, partition, names, ax)
    if len(names) == 1 and (partition is not None or posterior.labels is not None):
        ax.set_yticks(range(len(titles)), list(map(plain, titles)))
    ax.set(xlabel=plain(names[0]), ylabel=plain(names[1]) if len(names) == 2 else "cluster")
    return with_legend(ax, markerscale=math.sqrt(20 / size))


def _sample(total: int, most: int) -> np.ndarray:
    # Evenly spaced rows could fall in step with the order of the data.
    return np.sort(np.random.default_rng(0).choice(total, min(total, most), replace=False))


def _ellipses(posterior: Posterior, partition: Any, columns: list[str], ax: Axes) -> None:
    part = normal_part(posterior, columns)
    if part is None:
        return
    (prefix, places), parameters = part, posterior.components.parameters
    locs = parameters[f"{prefix}loc"][:, places]
    if f"{prefix}covariance" in parameters:
        covariances = parameters[f"{prefix}covariance"][:, np.c_[places], places]
    else:
        covariances = parameters[f"{prefix}variance"][:, places, None] * np.eye(2)
        if f"{prefix}loadings" in parameters:
            loadings = parameters[f"{prefix}loadings"][:, places]
            covariances += loadings @ loadings.mT * (1 - np.eye(2))
    angles = np.linspace(0, 2 * np.pi, 120)
    circle = math.sqrt(-2 * math.log(0.05)) * np.stack([np.cos(angles), np.sin(angles)])
    found = ClusterDraws(posterior, partition)
    medians = (
        np.median(each, 1) for each in (found.mean(locs), found.covariance(locs, covariances))
    )
    for style, loc, covariance in zip(cluster_styles(found.names), *medians, strict=True):
        variances, directions = np.linalg.eigh(covariance)
        outline = loc + (directions * variances.clip(0) ** 0.5 @ circle).T
        ax.plot(outline[:, 0], outline[:, 1], color=style["color"], linewidth=1)


def coclustering(posterior: Posterior, *, partition: Any = None, ax: Axes | None = None) -> Axes:
    """The probability that two rows share a cluster, for at most 600 rows in order of cluster."""
    check_posterior(posterior)
    labels, names = given_labels(posterior, partition)
    order = np.lexsort((posterior.uncertainty(partition).to_numpy(), labels))
    rows, ax = order[spaced(len(order), _MOST_HEAT_ROWS)], axes_or_new(ax)
    image = ax.imshow(
        posterior.coclustering(rows), "Blues", vmin=0, vmax=1, interpolation="nearest"
    )
    present, starts, sizes = np.unique(labels[rows], return_index=True, return_counts=True)
    for axis in (ax.xaxis, ax.yaxis):
        axis.set_ticks(starts + (sizes - 1) / 2, list(map(plain, names[present])))
    ax.set(xlabel="rows, by cluster", ylabel="rows, by cluster")
    ax.figure.colorbar(image, ax=ax, label="probability of sharing a cluster")
    return ax
