"""Which cluster a new row would join, and what new rows would look like."""

from __future__ import annotations

import functools
import weakref
from collections.abc import Iterable, Iterator
from typing import Any

import jax
import numpy as np
import pandas as pd
from jaxtyping import Float, Int, Num
from scipy.special import softmax

from nlpmix_jax.distributions.arguments import check_count
from nlpmix_jax.families.table import match_columns
from nlpmix_jax.numerics.contexts import usual_settings
from nlpmix_jax.posterior.densities import LogTerms, Settings, row_blocks, thinned
from nlpmix_jax.posterior.family_likelihood import FamilyLikelihood
from nlpmix_jax.posterior.fit import Fit
from nlpmix_jax.posterior.known import membership
from nlpmix_jax.posterior.known.coding import PREFIX, Matrix
from nlpmix_jax.posterior.limits import block_slices, check_fits
from nlpmix_jax.posterior.partitions.cluster_draws import ClusterDraws

# A posterior keeps its components ready for the next call if they hold at most this many numbers.
_MOST_KEPT = 2**22


class _Classifier:
    """The components of one partition's clusters, in blocks that suit a number of rows."""

    def __init__(self, posterior: Fit, partition: Any) -> None:
        self.clusters = ClusterDraws(posterior, partition)
        entries = sum(value[0].size for value in posterior.components.parameters.values())
        self._keeps = entries * len(self.clusters.positions) <= _MOST_KEPT
        self._kept: tuple[list[slice], list[LogTerms]] = ([], [])

    def blocks(self, posterior: Fit, num_rows: int) -> Iterable[tuple[slice, LogTerms]]:
        positions, (kept, terms) = self.clusters.positions, self._kept
        slices = block_slices(len(positions), max(num_rows, 128))
        if slices != kept:
            fresh = (LogTerms(posterior, positions[block]) for block in slices)
            if not self._keeps:
                return zip(slices, fresh, strict=True)
            self._kept = slices, (terms := list(fresh))
        return zip(slices, terms, strict=True)


_CLASSIFIERS: weakref.WeakKeyDictionary[Fit, _Classifier] = weakref.WeakKeyDictionary()


def _classifier(posterior: Fit, partition: Any) -> _Classifier:
    likelihood = posterior.likelihood
    # The user's code may read anything, so nothing that it gave is kept.
    is_ours = isinstance(likelihood, FamilyLikelihood) and not likelihood.has_user_code
    if partition is not None or not is_ours:
        return _Classifier(posterior, partition)
    if posterior not in _CLASSIFIERS:
        _CLASSIFIERS[posterior] = _Classifier(posterior, None)
    return _CLASSIFIERS[posterior]


def predict_proba(posterior: Fit, x: Any, partition: Any, settings: Settings) -> pd.DataFrame:
    """P(cluster | x, y), proportional to the posterior mean of weight times density."""
    frame = match_columns(x, list(posterior.data.columns))
    settings = membership.with_matrix(posterior, x, frame.index, settings)
    classifier = _classifier(posterior, partition)
    shares, parts = classifier.clusters.shares, []
    for rows, their_settings in row_blocks(frame, settings):
        # The running sums are kept relative to exp(top), so that far rows do not underflow.
        sums, top = np.zeros((len(shares), len(rows))), np.full(len(rows), np.finfo(float).min)
        for block, log_terms in classifier.blocks(posterior, len(rows)):
            terms = log_terms(posterior, rows, their_settings)
            higher = np.maximum(top, terms.max(axis=0))
            terms -= higher
            sums = sums * np.exp(top - higher) + shares[:, block] @ np.exp(terms, out=terms)
            top = higher
        totals = sums.sum(axis=0)
        if not totals.all():
            raise ValueError(
                f"Row {rows.index[totals.argmin()]} of x has density 0 in every cluster. Check "
                "that it lies in the model's support."
            )
        parts.append((sums / totals).T)
    return pd.DataFrame(np.concatenate(parts), frame.index, classifier.clusters.names.copy())


def weights_by_draw(
    posterior: Fit, clusters: ClusterDraws, matrix: Matrix
) -> Iterator[Float[np.ndarray, "clusters rows"]]:
    """Each cluster's weight at these covariates, for a row that joins one."""
    for start, count in zip(clusters.draws.starts, clusters.draws.counts, strict=True):
        own = slice(start, start + count)
        logits = membership.logits(posterior, clusters.positions[own], matrix)
        yield clusters.shares[:, own] @ softmax(logits, axis=0)


def cluster_weights(posterior: Fit, covariates: Any, partition: Any) -> pd.DataFrame:
    """The posterior mean of `weights_by_draw`."""
    frame = membership.read_new(posterior, covariates)
    matrix = membership.coding_of(posterior).matrix(frame)
    clusters = ClusterDraws(posterior, partition)
    total = functools.reduce(np.add, weights_by_draw(posterior, clusters, matrix))
    return pd.DataFrame(total.T / len(clusters.draws.starts), frame.index, clusters.names)


def predictive(posterior: Fit, num_rows: int | None, seed: Any, settings: Settings) -> pd.DataFrame:
    """Independent rows from the posterior predictive, each from a draw of its own."""
    if posterior.covariates is not None and PREFIX not in posterior.attrs:
        if num_rows in (None, len(posterior.data)):
            settings = {membership.KEYWORD: posterior.covariates} | settings
        if num_rows is None and (given := settings[membership.KEYWORD]) is not None:
            num_rows = len(membership.read_new(posterior, given))
    if num_rows is not None:
        return _new_rows(posterior, check_count("num_rows", num_rows), seed, settings)
    # Only the likelihood knows which axis of a setting runs over the rows, if any does.
    lengths = [length for value in settings.values() for length in _shape(value) if length]
    errors = []
    for count in dict.fromkeys([len(posterior.data), *lengths]):
        try:
            return _new_rows(posterior, count, seed, settings)
        except ValueError as error:
            errors.append(error)
    raise errors[0 if len(posterior.data) in lengths or not lengths else 1]


def _shape(setting: Any) -> tuple[int, ...]:
    """That of an array or a table. A list may be ragged, so only its length counts."""
    return (len(setting),) if isinstance(setting, list | tuple) else getattr(setting, "shape", ())


def _new_rows(posterior: Fit, num_rows: int, seed: Any, settings: Settings) -> pd.DataFrame:
    _check_rows_fit(posterior, num_rows)
    rng, components = _generator(seed), posterior.components
    if (coding := posterior.coding) is not None and not settings and num_rows == len(coding.fitted):
        settings = {membership.MATRIX: coding.fitted}
    else:
        settings = membership.with_matrix(posterior, None, pd.RangeIndex(num_rows), settings)
    if (matrix := settings.get(membership.MATRIX)) is None:
        weights = components.weights.astype(np.float64)
        picks = rng.choice(len(weights), num_rows, p=weights / weights.sum())
    else:
        draws = rng.integers(components.counts.size, size=num_rows)
        picks = membership.draw_components(posterior, rng, draws, matrix)
    return as_rows(posterior, _simulate(posterior, rng, picks, settings))


def replicates(
    posterior: Fit, thinning: int, seed: Any
) -> Float[np.ndarray, "chain draw n columns"]:
    """A data set like the fitted one from each draw, for posterior predictive checks."""
    draws, rng, components = thinned(posterior, thinning), _generator(seed), posterior.components
    check_fits(
        16.0 * draws.size * posterior.data.size,
        f"{draws.size:,} replicated data sets",
        "Raise thinning=.",
    )
    _check_rows_fit(posterior, len(posterior.data))
    sets = []
    for draw in draws.reshape(-1, 1):
        own = components.positions(draw)
        if (coding := posterior.coding) is None:
            weights = components.weights[own].astype(np.float64)
            picks = rng.choice(own, len(posterior.data), p=weights / weights.sum())
        else:
            each = draw.repeat(len(coding.fitted))
            picks = membership.draw_components(posterior, rng, each, coding.fitted)
        if posterior.labels is not None:
            codes = posterior.labels.cat.codes.to_numpy()
            picks = np.where(codes < 0, picks, own[codes])
        sets.append(_simulate(posterior, rng, picks, {}))
    return np.reshape(sets, (*draws.shape, *posterior.data.shape))


def as_rows(posterior: Fit, values: Num[np.ndarray, "rows columns"]) -> pd.DataFrame:
    """Simulated values as the data would have them: named, and with labels for categories."""
    family = posterior.family
    table = pd.DataFrame(values) if family is None else family.decode_rows(values)
    return table.set_axis(posterior.data.columns, axis=1)


def _check_rows_fit(posterior: Fit, num_rows: int) -> None:
    entries = sum(value[0].size for value in posterior.components.parameters.values())
    check_fits(
        24.0 * num_rows * (entries + 1),
        f"Simulating {num_rows:,} rows at once",
        "Call predictive with a smaller num_rows.",
    )


def _generator(seed: Any) -> np.random.Generator:
    if isinstance(seed, jax.Array):
        is_key = jax.dtypes.issubdtype(seed.dtype, jax.dtypes.prng_key)
        return np.random.default_rng(np.ravel(jax.random.key_data(seed) if is_key else seed))
    if isinstance(seed, bool) or not isinstance(seed, int | np.integer):
        raise TypeError(f"seed must be an int or a JAX key; got {seed!r}.")
    return np.random.default_rng(int(seed) % 2**64)


@usual_settings()
def _simulate(
    posterior: Fit,
    rng: np.random.Generator,
    picks: Int[np.ndarray, " rows"],
    settings: Settings,
) -> Num[np.ndarray, "rows columns"]:
    components = posterior.components
    parameters = membership.family_values(posterior, picks)
    settings = membership.family_settings(settings)
    seed = int(rng.integers(2**31))
    rows = posterior.likelihood.simulate(seed, parameters, components.owners[picks], **settings)
    if np.size(rows) != len(picks) * posterior.data.shape[1]:
        raise ValueError(
            f"Asked for {len(picks)} new rows, but their trials or exposure are for "
            f"{np.size(rows) // posterior.data.shape[1]}. Pass total_count= or exposure= for the "
            "new rows themselves."
        )
    return np.reshape(rows, (len(picks), -1))
