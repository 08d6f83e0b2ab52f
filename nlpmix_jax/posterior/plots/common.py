"""What the plots share: checks of their arguments, axes, colours and legends."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import pandas as pd

from nlpmix_jax.posterior.fit import Fit

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from nlpmix_jax.posterior.posterior import Posterior

_MOST_LEGEND_ENTRIES = 12


def check_posterior(given: Any) -> None:
    if isinstance(given, Fit):
        return
    advice = {
        "Mode": "A Mode holds no draws. Use plots.clusters, which colours its rows by mode.labels, "
        "or plot nlpmix_jax.sample(y, weights=StaticMFM(k, 1.0)).",
        "Selection": "Pass selection.posterior(), or use plots.model_probabilities.",
        "MCMC": "Pass Posterior.from_mcmc(mcmc).",
    }.get(kind := type(given).__name__, "Pass what nlpmix_jax.sample returns.")
    raise TypeError(f"This plot takes a Posterior; got {kind}. {advice}")


def chosen_columns(posterior: Posterior, columns: Sequence[str] | None, most: int) -> list[str]:
    known = list(posterior.data.columns)
    if columns is None:
        numeric = list(posterior.data.select_dtypes(["number", "bool"]).columns)
        return (numeric or known)[:most]
    names = [columns] if isinstance(columns, str) else [str(name) for name in columns]
    if not 1 <= len(names) <= most or not set(names) <= set(known) or len(set(names)) < len(names):
        raise ValueError(f"Choose up to {most} of the columns {known}; got {names}.")
    return names


def normal_part(posterior: Posterior, columns: list[str]) -> tuple[str, list[int]] | None:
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


def axes_or_new(ax: Axes | None) -> Axes:
    if ax is not None:
        return ax
    from matplotlib import pyplot

    return pyplot.subplots(layout="constrained")[1]


def cluster_styles(names: pd.Index) -> list[dict[str, Any]]:
    """Each cluster's colour and legend entry. A number keeps its colour in any partition."""
    is_numbered = names.dtype.kind in "iu" and names.min() >= 0
    return [
        {"color": f"C{name if is_numbered else at}", "label": f"cluster {plain(name)}"}
        for at, name in enumerate(names)
    ]


def with_legend(ax: Axes, **options: Any) -> Axes:
    if 1 < len(ax.get_legend_handles_labels()[1]) <= _MOST_LEGEND_ENTRIES:
        ax.legend(fontsize="small", **options)
    return ax


def plain(label: Any) -> str:
    """Text that Matplotlib will not read as a formula."""
    return str(label).replace("$", r"\$")
