"""Each cluster's mean of variables that the model never saw."""

from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float

from nlpmix_jax.families.table import numeric_values
from nlpmix_jax.posterior.fit import Fit
from nlpmix_jax.posterior.limits import check_fits, check_level, spaced
from nlpmix_jax.posterior.partitions.assessment import for_fitted_rows
from nlpmix_jax.posterior.partitions.cluster_draws import ClusterDraws

_MOST_DRAWS = 2000
_MOST_LEVELS = 100


def by_cluster(posterior: Fit, values: Any, level: float) -> pd.DataFrame:
    """In each draw, the mean over the rows that it puts in the cluster.

    Rows get exponential weights (Rubin's Bayesian bootstrap), so that the interval is for the
    cluster's population, and keeps its width when no label is in doubt.
    """
    from scipy.sparse import csr_array

    tail = (1 - check_level(level)) / 2
    names, cells = _as_numbers(for_fitted_rows(posterior, values, "values"))
    clusters = ClusterDraws(posterior, None, posterior._components_at_hand())
    draws, is_seen = clusters.draws, ~np.isnan(cells)
    terms, rng = np.hstack([np.where(is_seen, cells, 0.0), is_seen]), np.random.default_rng(0)
    pointers, means = np.arange(len(cells) + 1), []
    for draw in spaced(len(draws.labels), _MOST_DRAWS):
        start, count = draws.starts[draw], draws.counts[draw]
        entries = rng.standard_exponential(len(cells)), draws.labels[draw], pointers
        sums = csr_array(entries, (len(cells), count)).T @ terms
        totals, weights = np.hsplit(clusters.shares[:, start : start + count] @ sums, 2)
        means.append(np.divide(totals, weights, np.full(totals.shape, np.nan), where=weights > 0))
    index = pd.MultiIndex.from_product([names, clusters.names], names=["variable", "cluster"])
    by_draw = pd.DataFrame(np.reshape(np.swapaxes(means, 1, 2), (len(means), -1)), columns=index)
    observed = pd.DataFrame(is_seen).groupby(clusters.labels).sum().to_numpy().T.ravel()
    lower, upper = (by_draw.quantile(each) for each in (tail, 1 - tail))
    return pd.DataFrame({"mean": by_draw.mean(), "lower": lower, "upper": upper, "rows": observed})


def _as_numbers(frame: pd.DataFrame) -> tuple[list[str], Float[np.ndarray, "n variables"]]:
    """Numbers as they are, and an indicator for each level of the other columns."""
    names, columns = [], []
    for name, column in frame.items():
        if column.isna().all():
            raise ValueError(f"Column {name!r} of values has only missing values. Drop it.")
        if column.dtype.kind in "biufmM":
            names.append(str(name))
            columns.append(numeric_values(column.to_frame()))
            continue
        codes, levels = pd.factorize(column, sort=True)
        if len(levels) > _MOST_LEVELS:
            raise ValueError(
                f"Column {name!r} of values is not numeric and has {len(levels):,} levels, where "
                f"{_MOST_LEVELS} is the most. Convert it to numbers, or group its levels."
            )
        check_fits(32.0 * len(codes) * len(levels), f"The levels of {name!r}", "Group them.")
        names += [f"{name}[{each}]" for each in levels]
        columns.append(np.where(codes[:, None] < 0, np.nan, codes[:, None] == range(len(levels))))
    return names, np.hstack(columns)
