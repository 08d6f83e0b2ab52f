"""Plots of how many clusters or components there are, and of each chain's path."""

from __future__ import annotations

import contextlib
from typing import TYPE_CHECKING, Any

import numpy as np

from nlpmix_jax.posterior.plots.common import (
    axes_or_new,
    check_posterior,
    plain,
    with_legend,
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from nlpmix_jax.posterior.posterior import Posterior

_TITLES = {"num_clusters": "number of clusters", "num_components": "number of components"}


def num_clusters(posterior: Posterior, *, ax: Axes | None = None) -> Axes:
    """The posterior of the number of clusters K+, against its prior where that is known."""
    return _count(posterior, "num_clusters", ax)


def num_components(posterior: Posterior, *, ax: Axes | None = None) -> Axes:
    """The posterior of the number of components K, against its prior where that is known."""
    return _count(posterior, "num_components", ax)


def _count(posterior: Posterior, name: str, ax: Axes | None) -> Axes:
    check_posterior(posterior)
    pmf, ax = getattr(posterior, f"{name}_pmf")(), axes_or_new(ax)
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
    check_posterior(posterior)
    scalars = [key for key, value in posterior.draws.items() if value.ndim == 2]
    if name not in scalars:
        raise ValueError(f"name must be one of {scalars}; got {name!r}.")
    ax, values = axes_or_new(ax), posterior.draws[name]
    is_count = values.dtype.kind in "iu"
    # Chains that sit on one count would hide each other, so each is shifted a little.
    shifts = np.linspace(-0.15, 0.15, len(values) + 2)[1:-1] * is_count
    for chain, (path, shift) in enumerate(zip(values, shifts, strict=True)):
        style = "steps-mid" if is_count else "default"
        ax.plot(path + shift, drawstyle=style, linewidth=0.7, alpha=0.7, label=f"chain {chain}")
    if is_count:
        ax.set_ylim(values.min() - 0.5, values.max() + 0.5)
        ax.locator_params(axis="y", integer=True, min_n_ticks=1)
    ax.set(xlabel="draw", ylabel=_TITLES.get(name, plain(name)))
    return with_legend(ax)


def model_probabilities(selection: Any, *, ax: Axes | None = None) -> Axes:
    """The probability of each model of a `Selection` as a bar, and under the local prior a mark."""
    if not hasattr(selection, "table"):
        raise TypeError(
            f"This plot takes what nlpmix_jax.select returns; got {type(selection).__name__}. For "
            "a Posterior, use plots.num_clusters."
        )
    table, ax = selection.table, axes_or_new(ax)
    models = list(dict.fromkeys(table.sort_values(["k", "model"])["model"]))
    peers = table.groupby("k")["model"]
    width = 0.8 / peers.size().max()
    slots = table["model"].map(models.index).groupby(table["k"]).rank(method="first")
    places = table["k"] + width * (slots - (peers.transform("size") + 1) / 2)
    for model in models:
        own = table["model"] == model
        ax.bar(places[own], table["prob"][own], 0.95 * width, label=plain(model))
    if not np.allclose(table["prob"], table["prob_local"]) and table["prob_local"].notna().any():
        ax.plot(places, table["prob_local"], "x", color="0.2", clip_on=False, label="no repulsion")
    ax.set(xlabel="number of components", ylabel="posterior probability", ylim=(0, 1.05))
    ax.set_xticks(sorted(set(table["k"])))
    return with_legend(ax)
