"""Plots of each cluster's parameters and weight."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from nlpmix_jax.families import Ordinal, Product
from nlpmix_jax.families.table import numeric_values
from nlpmix_jax.posterior.known.membership import coding_of
from nlpmix_jax.posterior.limits import check_level, spaced
from nlpmix_jax.posterior.partitions.cluster_draws import ClusterDraws
from nlpmix_jax.posterior.plots.common import (
    axes_or_new,
    check_posterior,
    cluster_styles,
    plain,
    with_legend,
)
from nlpmix_jax.posterior.prediction import weights_by_draw
from nlpmix_jax.posterior.summary import locations_first, parameter_draws

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from nlpmix_jax.posterior.posterior import Posterior

_COLOURS = 10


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
    check_posterior(posterior)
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
    by_size = np.argsort(-np.bincount(found.labels), kind="stable")
    styles = cluster_styles(found.names)
    largest = np.sort(by_size[:_COLOURS])
    bands, smallest = bands[:, largest], bands[1, by_size[_COLOURS:]]
    ax, shifts = axes_or_new(ax), np.linspace(-0.25, 0.25, bands.shape[1] + 2)[1:-1]
    for label, style in enumerate(styles[at] for at in largest):
        places, (lower, median, upper) = np.arange(len(ticks)) + shifts[label], bands[:, label]
        ax.vlines(places, lower, upper, color=style["color"])
        ax.plot(places, median, color=style["color"], linewidth=0.6, alpha=0.4)
        ax.plot(places, median, "o", markersize=4, **style)
    for at, median in enumerate(smallest):
        others = None if at else f"{len(smallest)} smaller"
        ax.plot(median, ".-", color="0.88", linewidth=0.5, markersize=2, zorder=0, label=others)
    marked = spaced(len(ticks), 40)
    ax.set_xticks(marked, [plain(ticks[place]) for place in marked])
    for text in ax.get_xticklabels() if len(ticks) > 5 else ():
        text.set(rotation=60, ha="right", rotation_mode="anchor")
    ax.set(ylabel=plain(name), xlim=(-0.5, len(ticks) - 0.5))
    # Many profiles fill the axes, so their legend goes beside them.
    beside = {"loc": "upper left", "bbox_to_anchor": (1, 1)} if len(shifts) > 4 else {}
    return with_legend(ax, **beside)


def _ordinal_prefix(posterior: Posterior, name: str) -> str | None:
    """The prefix of the `Ordinal` group that this parameter belongs to, if it does."""
    family = posterior.family
    parts = dict(family.parts()) if isinstance(family, Product) else {"": family}
    prefixes = (group and f"{group}_" for group, part in parts.items() if isinstance(part, Ordinal))
    return next(
        (each for each in prefixes if name.removeprefix(each) in Ordinal.parameter_dims), None
    )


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
    check_posterior(posterior)
    tail, coding = (1 - check_level(level)) / 2, coding_of(posterior)
    name = next(iter(coding.levels)) if covariate is None else str(covariate)
    if name not in coding.levels:
        raise ValueError(f"covariate must be one of {list(coding.levels)}; got {covariate!r}.")
    levels, own = coding.levels[name], coding.owners == name
    seen = coding.fitted[:, own]
    values = np.linspace(seen.min(0), seen.max(0), 60) if levels is None else np.eye(len(levels))
    matrix = np.tile(coding.means, (len(values), 1))
    matrix[:, own] = values
    found, ax = ClusterDraws(posterior, partition), axes_or_new(ax)
    draws = np.stack(list(weights_by_draw(posterior, found, matrix)), axis=1)
    shifts = np.linspace(-0.25, 0.25, len(draws) + 2)[1:-1]
    for style, weights, shift in zip(cluster_styles(found.names), draws, shifts, strict=True):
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
        ax.set_xticks(range(len(levels)), list(map(plain, levels)))
    ax.set(xlabel=plain(name), ylabel="weight")
    ax.set_ylim(bottom=0)
    return with_legend(ax)
