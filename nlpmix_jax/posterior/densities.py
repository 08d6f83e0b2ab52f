"""The mixture's density in each draw, and what follows from it: bands, LPML and pointwise terms."""

import functools
import math
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float, Int
from scipy.special import logsumexp

from nlpmix_jax.distributions.arguments import check_count
from nlpmix_jax.families.table import match_columns
from nlpmix_jax.numerics.contexts import usual_settings
from nlpmix_jax.posterior.family_likelihood import Densities, FamilyLikelihood
from nlpmix_jax.posterior.fit import Fit
from nlpmix_jax.posterior.known import membership
from nlpmix_jax.posterior.limits import BLOCK_CELLS, check_fits, check_level, spaced

Settings = dict[str, Any]
_ROWS_AT_A_TIME = 4096
_NEGLIGIBLE = 1e-9


def thinned(posterior: Fit, thinning: int) -> Int[np.ndarray, "chain draw"]:
    """The flat index of every `thinning`-th draw of each chain."""
    check_count("thinning", thinning)
    counts = posterior.draws["num_clusters"]
    return np.arange(counts.size).reshape(counts.shape)[:, ::thinning]


def row_blocks(frame: pd.DataFrame, settings: Settings) -> Iterator[tuple[pd.DataFrame, Settings]]:
    """New rows a block at a time, each with its part of the settings that go by row."""
    if len(frame) <= _ROWS_AT_A_TIME:
        yield frame, settings
        return
    by_row: Settings = {
        name: getattr(value, "iloc", value)
        for name, value in settings.items()
        if np.shape(value)[:1] == (len(frame),)
    }
    for start in range(0, len(frame), _ROWS_AT_A_TIME):
        rows = slice(start, start + _ROWS_AT_A_TIME)
        parts = {name: value[rows] for name, value in by_row.items()}
        yield frame.iloc[rows], settings | parts


class LogTerms:
    """log(weight f(row | component)) for the components at `picks`, on any rows."""

    @usual_settings()
    def __init__(self, posterior: Fit, picks: Int[np.ndarray, " m"]) -> None:
        likelihood, parameters = posterior.likelihood, membership.family_values(posterior, picks)
        self._picks = picks
        self._densities: Callable[..., Float[np.ndarray, "m rows"]]
        if isinstance(likelihood, FamilyLikelihood):
            self._densities = Densities(likelihood, parameters, len(picks))
        else:
            owners = posterior.components.owners[picks]
            self._densities = functools.partial(likelihood.log_density, parameters, owners)

    @usual_settings()
    def __call__(
        self, posterior: Fit, x: pd.DataFrame | None, settings: Settings
    ) -> Float[np.ndarray, "m rows"]:
        terms = self._densities(x, **membership.family_settings(settings))
        if np.isnan(terms).any():
            index = (posterior.data if x is None else x).index
            raise ValueError(
                f"The density of row {index[np.isnan(terms).any(axis=0).argmax()]} is NaN under "
                "some component. Check that the row lies in the model's support."
            )
        return terms + membership.log_weights(posterior, self._picks, x is None, settings)


def log_mixtures(
    posterior: Fit, draws: Int[np.ndarray, " d"], x: pd.DataFrame | None, settings: Settings
) -> Iterator[Float[np.ndarray, "block rows"]]:
    """The log density of the rows under the whole mixture, for a block of `draws` at a time."""
    components = posterior.components
    counts = components.counts.ravel()[draws]
    rows = len(posterior.data if x is None else x)
    step = max(BLOCK_CELLS // max(rows, 128), 1)
    for block in np.split(draws, np.flatnonzero(np.diff(np.cumsum(counts) // step)) + 1):
        picks = components.positions(block)
        owners = np.repeat(np.arange(len(block)), components.counts.ravel()[block])
        total = np.full((len(block), rows), -np.inf)
        # One draw may have more components than fit in a block.
        for start in range(0, len(picks), 2 * step):
            part = slice(start, start + 2 * step)
            terms = LogTerms(posterior, picks[part])(posterior, x, settings)
            present, sums = _log_sums(terms, owners[part])
            total[present] = np.logaddexp(total[present], sums) if start else sums
        yield total


def _log_sums(
    terms: Float[np.ndarray, "m rows"], owners: Int[np.ndarray, " m"]
) -> tuple[Int[np.ndarray, " d"], Float[np.ndarray, "d rows"]]:
    present, starts, counts = np.unique(owners, return_index=True, return_counts=True)
    top = np.maximum.reduceat(terms, starts, axis=0)
    top[~np.isfinite(top)] = 0.0
    terms -= np.repeat(top, counts, axis=0)
    with np.errstate(divide="ignore"):
        return present, top + np.log(np.add.reduceat(np.exp(terms, out=terms), starts, axis=0))


def density(
    posterior: Fit, x: Any, level: float, max_draws: int, settings: Settings
) -> pd.DataFrame:
    """The posterior mean of the density at each row of `x`, with an equal-tailed band."""
    tail = (1 - check_level(level)) / 2
    frame = match_columns(x, list(posterior.data.columns))
    settings = membership.with_matrix(posterior, x, frame.index, settings)
    parts = [
        np.vstack([values.mean(axis=0), np.quantile(values, [tail, 1 - tail], 0)]).T
        for values in map(np.exp, _by_draw(posterior, frame, max_draws, settings))
    ]
    return pd.DataFrame(np.concatenate(parts), frame.index, ["density", "lower", "upper"])


def log_density(posterior: Fit, x: Any, max_draws: int, settings: Settings) -> pd.Series:
    """The log of that mean, which does not underflow far from the data."""
    frame = match_columns(x, list(posterior.data.columns))
    settings = membership.with_matrix(posterior, x, frame.index, settings)
    parts = [
        logsumexp(logs, axis=0) - math.log(len(logs))
        for logs in _by_draw(posterior, frame, max_draws, settings)
    ]
    return pd.Series(np.concatenate(parts), frame.index, name="log_density")


def _by_draw(
    posterior: Fit, frame: pd.DataFrame, max_draws: int, settings: Settings
) -> Iterator[Float[np.ndarray, "draws rows"]]:
    """The log density in evenly spaced draws, for a block of rows at a time."""
    draws = spaced(posterior.draws["num_clusters"].size, check_count("max_draws", max_draws))
    for rows, their_settings in row_blocks(frame, settings):
        yield np.concatenate(list(log_mixtures(posterior, draws, rows, their_settings)))


def pointwise_log_likelihood(posterior: Fit, thinning: int) -> Float[np.ndarray, "chain draw n"]:
    """log p(y_i | weights, parameters), with the allocation summed out."""
    draws, n = thinned(posterior, thinning), len(posterior.data)
    check_fits(
        8.0 * draws.size * n,
        f"The log likelihood of {n:,} rows in {draws.size:,} draws",
        "Raise thinning=, or use lpml(), which does not store it.",
    )
    result, done = np.empty((draws.size, n)), 0
    for block in log_mixtures(posterior, draws.ravel(), None, {}):
        result[done : done + len(block)] = block
        done += len(block)
    # A row with nothing observed has likelihood 1 in every draw. ArviZ fits a Pareto tail to the
    # largest ratios, which fails if they tie, so they are spread by a negligible amount.
    is_empty = (result.min(axis=0) > -_NEGLIGIBLE) & (result.max(axis=0) < _NEGLIGIBLE)
    result[:, is_empty] = np.linspace(-_NEGLIGIBLE, _NEGLIGIBLE, draws.size)[:, None]
    return result.reshape(*draws.shape, n)


def lpml(posterior: Fit, thinning: int) -> float:
    """The sum of log p(y_i | the other rows), each a harmonic mean over draws."""
    draws = thinned(posterior, thinning).ravel()
    total = np.full(len(posterior.data), -np.inf)
    for block in log_mixtures(posterior, draws, None, {}):
        total = np.logaddexp(total, np.logaddexp.reduce(-block, axis=0))
    return float(np.sum(math.log(draws.size) - total))
