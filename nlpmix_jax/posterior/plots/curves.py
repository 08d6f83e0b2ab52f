"""The plot of a column's density."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from nlpmix_jax.posterior.densities import LogTerms, Settings
from nlpmix_jax.posterior.known.membership import KEYWORD
from nlpmix_jax.posterior.limits import check_level
from nlpmix_jax.posterior.plots.common import (
    axes_or_new,
    check_posterior,
    chosen_columns,
    normal_part,
    plain,
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from nlpmix_jax.posterior.posterior import Posterior


def density(
    posterior: Posterior,
    column: str | None = None,
    *,
    level: float = 0.95,
    ax: Axes | None = None,
    **row_settings: Any,
) -> Axes:
    """The marginal density of a column, by default the first, with its band, over the data."""
    check_posterior(posterior)
    (column,) = chosen_columns(posterior, None if column is None else [column], 1)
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
    ax, band = axes_or_new(ax), f"{100 * level:g}% band"
    if is_continuous:
        bins = int(np.clip(3 * math.sqrt(len(values)), 10, 100))
        ax.hist(values, bins, density=True, color="0.85", label="data")
        ax.fill_between(grid, lower, upper, alpha=0.3, linewidth=0, label=band)
        ax.plot(grid, mean, label="posterior mean")
    else:
        places = grid if grid.dtype.kind in "iuf" else [plain(label) for label in grid]
        ax.bar(places, shares.to_numpy(), color="0.85", label="data")
        ax.vlines(places, lower, upper, alpha=0.5, linewidth=3, label=band)
        ax.plot(places, mean, "o", markersize=4, label="posterior mean")
        if grid.dtype.kind in "iuf":
            ax.locator_params(axis="x", integer=True)
    ax.set(xlabel=plain(column), ylabel="density" if is_continuous else "probability")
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
    return normal_part(posterior, [column]) is not None
