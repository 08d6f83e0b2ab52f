"""The weights of rows that have covariates."""

from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float, Int
from scipy.special import log_softmax

from nlpmix_jax.families.table import match_columns
from nlpmix_jax.posterior.fit import Fit
from nlpmix_jax.posterior.known.coding import PREFIX, Coding, Matrix
from nlpmix_jax.posterior.known.row_tables import beside

# The row setting that users pass, and the one that holds its `Matrix`.
KEYWORD, MATRIX = "covariates", "covariate matrix"


def coding_of(posterior: Fit) -> Coding:
    if posterior.coding is None:
        raise ValueError(
            "This needs a posterior whose weights depend on covariates: sample(y, covariates=...). "
            "Without them, summary().clusters has each cluster's weight."
        )
    return posterior.coding


def read_new(posterior: Fit, covariates: Any) -> pd.DataFrame:
    return match_columns(covariates, list(map(str, coding_of(posterior).levels)), KEYWORD)


def with_matrix(
    posterior: Fit, x: Any, index: pd.Index, settings: dict[str, Any]
) -> dict[str, Any]:
    """The settings of the new rows `x`, with their covariates as a `Matrix` or None."""
    if posterior.coding is None:
        return settings
    if PREFIX in posterior.attrs:
        # A hand-written model computes them from its own arguments.
        model: Any = posterior.likelihood
        return settings | {MATRIX: model.covariates(len(index), settings)}
    if KEYWORD not in settings:
        raise ValueError(
            f"The weights depend on {list(posterior.coding.levels)}, so pass those of the new rows "
            "as covariates=. With covariates=None, they are averaged over the fitted rows."
        )
    settings = dict(settings)
    if (given := settings.pop(KEYWORD)) is None:
        return settings | {MATRIX: None}
    frame = read_new(posterior, given)
    if len(frame) > 1:
        frame = beside(
            x if isinstance(given, pd.Series | pd.DataFrame) else None, index, frame, KEYWORD
        )
    matrix = posterior.coding.matrix(frame)
    return settings | {MATRIX: np.broadcast_to(matrix, (len(index), matrix.shape[1]))}


def family_values(posterior: Fit, picks: Int[np.ndarray, " m"]) -> dict[str, np.ndarray]:
    """The parameters at `picks`, without those that only the weights read."""
    ours = () if (coding := posterior.coding) is None else (coding.intercept, coding.coefficient)
    parameters = posterior.components.parameters
    return {name: value[picks] for name, value in parameters.items() if name not in ours}


def family_settings(settings: dict[str, Any]) -> dict[str, Any]:
    """What new rows bring, without their covariates."""
    return {name: value for name, value in settings.items() if name != MATRIX}


def logits(
    posterior: Fit, picks: Int[np.ndarray, " m"], matrix: Matrix
) -> Float[np.ndarray, "m rows"]:
    parameters, coding = posterior.components.parameters, coding_of(posterior)
    return (
        parameters[coding.intercept][picks, None] + parameters[coding.coefficient][picks] @ matrix.T
    )


def log_weights(
    posterior: Fit, picks: Int[np.ndarray, " m"], are_fitted: bool, settings: dict[str, Any]
) -> Float[np.ndarray, "m #rows"]:
    """Of the components at `picks`. A fitted row with a label has all its weight on that one."""
    components, coding = posterior.components, posterior.coding
    owners = components.owners[picks]
    places = picks - components.starts.ravel()[owners]
    matrix = None if coding is None else coding.fitted if are_fitted else settings[MATRIX]
    if matrix is None:
        with np.errstate(divide="ignore"):
            result = np.log(components.weights[picks], dtype=np.float64)[:, None]
    else:
        result = np.empty((len(picks), len(matrix)))
        for own in np.split(np.arange(len(picks)), np.flatnonzero(np.diff(owners)) + 1):
            whole = logits(posterior, components.positions(owners[own[:1]]), matrix)
            result[own] = log_softmax(whole, axis=0)[places[own]]
    if not are_fitted or posterior.labels is None:
        return result
    codes = posterior.labels.cat.codes.to_numpy()
    return np.where(codes < 0, result, np.where(places[:, None] == codes, 0.0, -np.inf))


def draw_components(
    posterior: Fit,
    rng: np.random.Generator,
    draws: Int[np.ndarray, " rows"],
    matrix: Matrix,
) -> Int[np.ndarray, " rows"]:
    """A component for each row, from that row's own flat draw."""
    picks, order = np.empty(len(draws), np.int64), np.argsort(draws, kind="stable")
    for rows in np.split(order, np.flatnonzero(np.diff(draws[order])) + 1):
        own = posterior.components.positions(draws[rows[:1]])
        scores = logits(posterior, own, matrix[rows])
        picks[rows] = own[np.argmax(scores + rng.gumbel(size=scores.shape), axis=0)]
    return picks
