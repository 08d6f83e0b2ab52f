"""Pictures of a posterior. Each function draws on `ax`, or on a new figure, and returns the axes.

Cluster k has colour "Ck" and the number that `Posterior.partition()` gives it, in every plot. Those
that show clusters take `partition=`: any labels for the fitted rows, in place of that estimate.
"""

from __future__ import annotations

import contextlib
import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from nlpmix_jax.families import Ordinal, Product
from nlpmix_jax.families.table import numeric_values
from nlpmix_jax.posterior.densities import LogTerms, Settings
from nlpmix_jax.posterior.fit import Fit
from nlpmix_jax.posterior.known.membership import KEYWORD, coding_of
from nlpmix_jax.posterior.limits import check_level, spaced
from nlpmix_jax.posterior.partitions.assessment import given_labels
from nlpmix_jax.posterior.partitions.cluster_draws import ClusterDraws
from nlpmix_jax.posterior.prediction import weights_by_draw
from nlpmix_jax.posterior.separation import discriminants
from nlpmix_jax.posterior.summary import locations_first, parameter_draws

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from nlpmix_jax.posterior.posterior import Posterior

__all__ = [
    "clusters",
    "coclustering",
    "density",
    "membership",
    "model_probabilities",
    "num_clusters",
    "num_components",
    "profiles",
    "trace",
]

_TITLES = {"num_clusters": "number of clusters", "num_components": "number of components"}
_MOST_POINTS = 20_000
_MOST_HEAT_ROWS = 600
_MOST_LEGEND_ENTRIES = 12
_COLOURS = 10


def num_clusters(posterior: Posterior, *, ax: Axes | None = None) -> Axes:
    """The posterior of the number of clusters K+, against its prior where that is known."""
    return _count(posterior, "num_clusters", ax)


def num_components(posterior: Posterior, *, ax: Axes | None = None) -> Axes:
    """The posterior of the number of components K, against its prior where that is known."""
    return _count(posterior, "num_components", ax)


def _count(posterior: Posterior, name: str, ax: Axes | None) -> Axes:
    _check_posterior(posterior)
    pmf, ax = getattr(posterior, f"{name}_pmf")(), _axes(ax)
    last = max(int((pmf.cumsum() >= 0.995).idxmax()) + 1, 6)
    ax.bar(pmf.index[:last], pmf.to_numpy()[:last], label="posterior")
    with contextlib.suppress(ValueError):
        prior = getattr(posterior, f"prior_{name}_pmf")().iloc[:last]
        ax.plot(prior.index, prior.to_numpy(), "o--", color="0.25", markersize=4, label="prior")
    ax.set(xlabel=_TITLES[name], ylabel="probability", xlim=(0.4, last + 0.6))
    ax.locator_params(axis="x", integer=True)
    ax.legend(frameon=False)
    return ax


def trace(posterior: Posterior, name: str = "num_clusters", *, ax: Axes | None = None) -> Axes:
    """Each chain's path of one scalar of `posterior.draws`."""
    _check_posterior(posterior)
    scalars = [key for key, value in posterior.draws.items() if value.ndim == 2]
    if name not in scalars:
        raise ValueError(f"name must be one of {scalars}; got {name!r}.")
    ax, values = _axes(ax), posterior.draws[name]
    is_count = values.dtype.kind in "iu"
    # Chains that sit on one count would hide each other, so each is shifted a little.
    shifts = np.linspace(-0.15, 0.15, len(values) + 2)[1:-1] * is_count
    for chain, (path, shift) in enumerate(zip(values, shifts, strict=True)):
        style = "steps-mid" if is_count else "default"
        ax.plot(path + shift, drawstyle=style, linewidth=0.7, alpha=0.7, label=f"chain {chain}")
    if is_count:
        ax.set_ylim(values.min() - 0.5, values.max() + 0.5)
        ax.locator_params(axis="y", integer=True, min_n_ticks=1)
    ax.set(xlabel="draw", ylabel=_TITLES.get(name, _plain(name)))
    return _legend(ax)


def density(
    posterior: Posterior,
    column: str | None = None,
    *,
    level: float = 0.95,
    ax: Axes | None = None,
    **row_settings: Any,
) -> Axes:
    """The marginal density of a column, by default the first, with its band, over the data."""
    _check_posterior(posterior)
    (column,) = _columns(posterior, None if column is None else [column], 1)
    observed = posterior.data[column].dropna()
    is_continuous = _is_continuous(posterior, column)
    if is_continuous:
        values = observed.to_numpy(dtype=float)
        margin = 0.1 * np.ptp(values) or 1.0
        even = np.linspace(values.min() - margin, values.max() + margin, 300)
        # Quantiles resolve a tight cluster that an even grid would step over.
        grid = np.union1d(even, np.quantile(values, np.linspace(0, 1, 100)))
    else:
        shares = observed.value_counts(normalize=True).sort_index()
        grid = shares.index.to_numpy()
    # The other columns are given as missing, which integrates them out.
    rows = pd.DataFrame({column: grid}).reindex(columns=posterior.data.columns)
    mean, lower, upper = _curve(posterior, rows, level, row_settings).to_numpy().T
    ax, band = _axes(ax), f"{100 * level:g}% band"
    if is_continuous:
        bins = int(np.clip(3 * math.sqrt(len(values)), 10, 100))
        ax.hist(values, bins, density=True, color="0.85", label="data")
        ax.fill_between(grid, lower, upper, alpha=0.3, linewidth=0, label=band)
        ax.plot(grid, mean, label="posterior mean")
    else:
        places = grid if grid.dtype.kind in "iuf" else [_plain(label) for label in grid]
        ax.bar(places, shares.to_numpy(), color="0.85", label="data")
        ax.vlines(places, lower, upper, alpha=0.5, linewidth=3, label=band)
        ax.plot(places, mean, "o", markersize=4, label="posterior mean")
        if grid.dtype.kind in "iuf":
            ax.locator_params(axis="x", integer=True)
    ax.set(xlabel=_plain(column), ylabel="density" if is_continuous else "probability")
    ax.legend(frameon=False)
    return ax


def _curve(
    posterior: Posterior, grid: pd.DataFrame, level: float, settings: Settings
) -> pd.DataFrame:
    """The density on a grid that the caller never sees, so errors must not speak of its rows."""
    check_level(level)
    if posterior.covariates is not None and posterior.family is not None:
        settings = {KEYWORD: None} | settings
    try:
        return posterior.density(grid, level=level, **settings)
    except ValueError as error:
        if posterior.family is not None:
            raise
        cause = error
    # Whatever fails on the fitted rows too has nothing to do with the grid.
    LogTerms(posterior, np.arange(1))(posterior, None, {})
    if grid.shape[1] > 1:
        raise ValueError(
            "A hand-written model cannot integrate its other columns out. Draw a histogram of this "
            "column of posterior.predictive() instead."
        ) from cause
    raise ValueError(
        "This model's density depends on a row's covariates, so a curve needs one row's value of "
        "each. Pass them as keywords named after the model's arguments, as in "
        "plots.density(posterior, dose=2.0) or X=X[0]. Write x_= for an argument called x."
    ) from cause


def _is_continuous(posterior: Posterior, column: str) -> bool:
    if posterior.family is None:
        values = posterior.data[column].dropna()
        return values.dtype.kind == "f" and not (values == values.round()).all()
    return _normal_part(posterior, [column]) is not None


def _normal_part(posterior: Posterior, columns: list[str]) -> tuple[str, list[int]] | None:
    """The prefix of the location and covariance that cover these columns, and their places."""
    axes = posterior.axes
    for name, dims in axes.dims.items():
        prefix = name.removesuffix("loc")
        is_wide = posterior.family is not None and axes.dims.get(f"{prefix}variance") == dims
        if name.endswith("loc") and (is_wide or axes.is_matrix(f"{prefix}covariance")):
            labels = list(axes.coords[dims[0]])
            if set(columns) <= set(labels):
                return prefix, [labels.index(column) for column in columns]
    return None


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
    _check_posterior(posterior)
    names = _columns(posterior, columns, posterior.data.shape[1] if project else 2)
    labels, titles = given_labels(posterior, partition)
    shown = _sample(len(labels), _MOST_POINTS)
    points, ax = numeric_values(posterior.data[names].iloc[shown]), _axes(ax)
    project = project and min(points.shape) > 1
    if project:
        points, names = discriminants(points, labels[shown])
    names = names[:2]
    if len(names) == 1:
        jitter = np.random.default_rng(0).uniform(-0.2, 0.2, len(shown))
        points = np.column_stack([points, labels[shown] + jitter])
        ax.locator_params(axis="y", integer=True, min_n_ticks=1)
    size = float(np.clip(8000 / len(shown), 1, 14))
    for label, style in enumerate(_styles(titles)):
        own = points[labels[shown] == label]
        ax.scatter(own[:, 0], own[:, 1], size, linewidths=0, **style)
    if len(names) == 2 and not project:
        _ellipses(posterior, partition, names, ax)
    if len(names) == 1 and (partition is not None or posterior.labels is not None):
        ax.set_yticks(range(len(titles)), list(map(_plain, titles)))
    ax.set(xlabel=_plain(names[0]), ylabel=_plain(names[1]) if len(names) == 2 else "cluster")
    return _legend(ax, markerscale=math.sqrt(20 / size))


def _styles(names: pd.Index) -> list[dict[str, Any]]:
    """Each cluster's colour and legend entry. A number keeps its colour in any partition."""
    is_numbered = names.dtype.kind in "iu" and names.min() >= 0
    return [
        {"color": f"C{name if is_numbered else at}", "label": f"cluster {_plain(name)}"}
        for at, name in enumerate(names)
    ]


def _ellipses(posterior: Posterior, partition: Any, columns: list[str], ax: Axes) -> None:
    part = _normal_part(posterior, columns)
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
    for style, loc, covariance in zip(_styles(found.names), *medians, strict=True):
        variances, directions = np.linalg.eigh(covariance)
        outline = loc + (directions * variances.clip(0) ** 0.5 @ circle).T
        ax.plot(outline[:, 0], outline[:, 1], color=style["color"], linewidth=1)


def coclustering(posterior: Posterior, *, partition: Any = None, ax: Axes | None = None) -> Axes:
    """The probability that two rows share a cluster, for at most 600 rows in order of cluster."""
    _check_posterior(posterior)
    labels, names = given_labels(posterior, partition)
    order = np.lexsort((posterior.uncertainty(partition).to_numpy(), labels))
    rows, ax = order[spaced(len(order), _MOST_HEAT_ROWS)], _axes(ax)
    image = ax.imshow(
        posterior.coclustering(rows), "Blues", vmin=0, vmax=1, interpolation="nearest"
    )
    present, starts, sizes = np.unique(labels[rows], return_index=True, return_counts=True)
    for axis in (ax.xaxis, ax.yaxis):
        axis.set_ticks(starts + (sizes - 1) / 2, list(map(_plain, names[present])))
    ax.set(xlabel="rows, by cluster", ylabel="rows, by cluster")
    ax.figure.colorbar(image, ax=ax, label="probability of sharing a cluster")
    return ax


def profiles(
    posterior: Posterior,
    parameter: str | None = None,
    *,
    level: float = 0.9,
    partition: Any = None,
    ax: Axes | None = None,
) -> Axes:
    """Each cluster's median of a parameter, with its interval, across columns or categories.

    The default is the first parameter that is not a spread. A location of several columns is shown
    in their standard deviations from their means, so that they can share an axis. For `Ordinal`
    the default is the expected rating. With more than ten clusters, the ten largest are in colour
    and the others are thin grey lines.
    """
    _check_posterior(posterior)
    tail = (1 - check_level(level)) / 2
    values, axes = posterior.components.parameters, posterior.axes.of_diagonals()
    name = locations_first(posterior, values)[0] if parameter is None else parameter
    if parameter is None and (prefix := _ordinal_prefix(posterior, name)) is not None:
        name = f"{prefix}mean"
    if name not in values:
        raise ValueError(f"parameter must be one of {list(values)}; got {parameter!r}.")
    found = ClusterDraws(posterior, partition)
    entries = dict(axes.entries(name, parameter_draws(posterior, found, name), 2))
    ticks = [label.removeprefix(name)[1:-1] or name for label in entries]
    bands = np.quantile(np.stack(list(entries.values()), axis=-1), [tail, 0.5, 1 - tail], axis=1)
    if _ordinal_prefix(posterior, name) is not None:
        name = name.replace("mean", "expected rating")
    elif name.endswith("loc") and len(ticks) > 1 and set(ticks) <= set(posterior.data.columns):
        cells = numeric_values(posterior.data[ticks])
        spread = np.nanstd(cells, axis=0)
        bands = (bands - np.nanmean(cells, axis=0)) / np.where(spread > 0, spread, 1.0)
        name = f"{name}, standardised"
    # Matplotlib's colours repeat after ten.
    by_size, styles = np.argsort(-np.bincount(found.labels), kind="stable"), _styles(found.names)
    largest = np.sort(by_size[:_COLOURS])
    bands, smallest = bands[:, largest], bands[1, by_size[_COLOURS:]]
    ax, shifts = _axes(ax), np.linspace(-0.25, 0.25, bands.shape[1] + 2)[1:-1]
    for label, style in enumerate(styles[at] for at in largest):
        places, (lower, median, upper) = np.arange(len(ticks)) + shifts[label], bands[:, label]
        ax.vlines(places, lower, upper, color=style["color"])
        ax.plot(places, median, color=style["color"], linewidth=0.6, alpha=0.4)
        ax.plot(places, median, "o", markersize=4, **style)
    for at, median in enumerate(smallest):
        others = None if at else f"{len(smallest)} smaller"
        ax.plot(median, ".-", color="0.88", linewidth=0.5, markersize=2, zorder=0, label=others)
    marked = spaced(len(ticks), 40)
    ax.set_xticks(marked, [_plain(ticks[place]) for place in marked])
    for text in ax.get_xticklabels() if len(ticks) > 5 else ():
        text.set(rotation=60, ha="right", rotation_mode="anchor")
    ax.set(ylabel=_plain(name), xlim=(-0.5, len(ticks) - 0.5))
    # Many profiles fill the axes, so their legend goes beside them.
    return _legend(ax, loc="upper left", bbox_to_anchor=(1, 1)) if len(shifts) > 4 else _legend(ax)


def membership(
    posterior: Posterior,
    covariate: str | None = None,
    *,
    level: float = 0.9,
    partition: Any = None,
    ax: Axes | None = None,
) -> Axes:
    """Each cluster's weight against a covariate, by default the first, with its band.

    The other covariates are held at their means.
    """
    _check_posterior(posterior)
    tail, coding = (1 - check_level(level)) / 2, coding_of(posterior)
    name = next(iter(coding.levels)) if covariate is None else str(covariate)
    if name not in coding.levels:
        raise ValueError(f"covariate must be one of {list(coding.levels)}; got {covariate!r}.")
    levels, own = coding.levels[name], coding.owners == name
    seen = coding.fitted[:, own]
    values = np.linspace(seen.min(0), seen.max(0), 60) if levels is None else np.eye(len(levels))
    matrix = np.tile(coding.means, (len(values), 1))
    matrix[:, own] = values
    found, ax = ClusterDraws(posterior, partition), _axes(ax)
    draws = np.stack(list(weights_by_draw(posterior, found, matrix)), axis=1)
    shifts = np.linspace(-0.25, 0.25, len(draws) + 2)[1:-1]
    for style, weights, shift in zip(_styles(found.names), draws, shifts, strict=True):
        band = np.quantile(weights, [tail, 1 - tail], axis=0)
        if levels is None:
            ax.fill_between(values[:, 0], *band, color=style["color"], alpha=0.2, linewidth=0)
            ax.plot(values[:, 0], weights.mean(axis=0), **style)
        else:
            ax.vlines(np.arange(len(levels)) + shift, *band, color=style["color"])
            ax.plot(
                np.arange(len(levels)) + shift, weights.mean(axis=0), "o", markersize=4, **style
            )
    if levels is not None:
        ax.set_xticks(range(len(levels)), list(map(_plain, levels)))
    ax.set(xlabel=_plain(name), ylabel="weight")
    ax.set_ylim(bottom=0)
    return _legend(ax)


def _ordinal_prefix(posterior: Posterior, name: str) -> str | None:
    """The prefix of the `Ordinal` group that this parameter belongs to, if it does."""
    family = posterior.family
    parts = dict(family.parts()) if isinstance(family, Product) else {"": family}
    prefixes = (group and f"{group}_" for group, part in parts.items() if isinstance(part, Ordinal))
    return next(
        (each for each in prefixes if name.removeprefix(each) in Ordinal.parameter_dims), None
    )


def model_probabilities(selection: Any, *, ax: Axes | None = None) -> Axes:
    """The probability of each model of a `Selection` as a bar, and under the local prior a mark."""
    if not hasattr(selection, "table"):
        raise TypeError(
            f"This plot takes what nlpmix_jax.select returns; got {type(selection).__name__}. For "
            "a Posterior, use plots.num_clusters."
        )
    table, ax = selection.table, _axes(ax)
    models = list(dict.fromkeys(table.sort_values(["k", "model"])["model"]))
    peers = table.groupby("k")["model"]
    width = 0.8 / peers.size().max()
    slots = table["model"].map(models.index).groupby(table["k"]).rank(method="first")
    places = table["k"] + width * (slots - (peers.transform("size") + 1) / 2)
    for model in models:
        own = table["model"] == model
        ax.bar(places[own], table["prob"][own], 0.95 * width, label=_plain(model))
    if not np.allclose(table["prob"], table["prob_local"]) and table["prob_local"].notna().any():
        ax.plot(places, table["prob_local"], "x", color="0.2", clip_on=False, label="no repulsion")
    ax.set(xlabel="number of components", ylabel="posterior probability", ylim=(0, 1.05))
    ax.set_xticks(sorted(set(table["k"])))
    return _legend(ax)


def _check_posterior(given: Any) -> None:
    if isinstance(given, Fit):
        return
    advice = {
        "Mode": "A Mode holds no draws. Use plots.clusters, which colours its rows by mode.labels, "
        "or plot nlpmix_jax.sample(y, weights=StaticMFM(k, 1.0)).",
        "Selection": "Pass selection.posterior(), or use plots.model_probabilities.",
        "MCMC": "Pass Posterior.from_mcmc(mcmc).",
    }.get(kind := type(given).__name__, "Pass what nlpmix_jax.sample returns.")
    raise TypeError(f"This plot takes a Posterior; got {kind}. {advice}")


def _axes(ax: Axes | None) -> Axes:
    if ax is not None:
        return ax
    from matplotlib import pyplot

    return pyplot.subplots(layout="constrained")[1]


def _legend(ax: Axes, **options: Any) -> Axes:
    if 1 < len(ax.get_legend_handles_labels()[1]) <= _MOST_LEGEND_ENTRIES:
        ax.legend(fontsize="small", **options)
    return ax


def _plain(label: Any) -> str:
    """Text that Matplotlib will not read as a formula."""
    return str(label).replace("$", r"\$")


def _sample(total: int, most: int) -> np.ndarray:
    # Evenly spaced rows could fall in step with the order of the data.
    return np.sort(np.random.default_rng(0).choice(total, min(total, most), replace=False))


def _columns(posterior: Posterior, columns: Sequence[str] | None, most: int) -> list[str]:
    known = list(posterior.data.columns)
    if columns is None:
        numeric = list(posterior.data.select_dtypes(["number", "bool"]).columns)
        return (numeric or known)[:most]
    names = [columns] if isinstance(columns, str) else [str(name) for name in columns]
    if not 1 <= len(names) <= most or not set(names) <= set(known) or len(set(names)) < len(names):
        raise ValueError(f"Choose up to {most} of the columns {known}; got {names}.")
    return names
