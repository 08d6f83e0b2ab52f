"""What the families for counts share: input checks, and densities that are accurate in float32."""

import zlib
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Float, Num
from scipy.special import gammaln, xlogy

from nlpmix_jax.families import hyperparameters
from nlpmix_jax.families.base import Family, Shared, Stats
from nlpmix_jax.families.containers import has_names, unmask
from nlpmix_jax.families.table import as_frame, numeric_values, refuse_cells
from nlpmix_jax.numerics import linalg
from nlpmix_jax.numerics.deviance import deviance, gamma_remainder
from nlpmix_jax.programs.fingerprints import fingerprint

# A log density is summed cell by cell once a matrix product would round it by more than this.
_ROUNDING = 2e-3
# Stands in for log 0, so that a count of 0 times it is 0.
_LOG_ZERO = -1e20


class CountFamily(Family):
    """A conjugate family whose `log_split_ratio` is more accurate than its `log_marginal`."""

    is_discrete = True

    def log_predictive(self, shared: Shared, stats: Stats, row: Stats) -> Float[Array, " slots"]:
        def gain(*trio: Stats) -> Array:
            stacked = jax.tree.map(lambda *leaves: jnp.stack(leaves), *trio)
            return -self.log_split_ratio(shared, None, stacked, None)

        return jax.vmap(gain)(stats, row, self.merge(stats, row))


def without_own_row(stats: Stats, cells: Stats, members: Float[Array, "slots n"]) -> Stats:
    """For each row, the stats of its slot less its share. `cells` holds the rows' own stats."""
    own, share = members.argmax(axis=0), members.max(axis=0)
    return jax.tree.map(
        lambda total, each: jnp.maximum(total[own] - (share * each).T, 0.0), stats, cells
    )


def whole_counts(frame: pd.DataFrame) -> Float[np.ndarray, "n p"]:
    """The table as counts, with NaN for missing cells."""
    values = numeric_values(frame)
    bad = (values < 0) | (np.abs(values - np.round(values)) > 0)
    refuse_cells(frame, bad, "a count must be a whole number, 0 or more.")
    refuse_cells(frame, values > 2.0**53, "this is too large to be held as a whole number.")
    return values


def positive_per_column(name: str, value: Any, size: int) -> Float[np.ndarray, " p"]:
    """A positive number, or one for each column."""
    array = hyperparameters.per_column(name, value, size)
    if (array <= 0).any():
        raise ValueError(f"{name} must be positive; got {value}.")
    return array


def per_cell(name: str, value: Any, index: pd.Index, columns: Any) -> Float[np.ndarray, "#n #p"]:
    """A setting given once, by row, by column or by cell. Matching pandas labels are aligned."""
    shape = (len(index), len(columns))

    def matches(labels: pd.Index, wanted: Any) -> bool:
        return labels.is_unique and len(labels) == len(wanted) and set(labels) == set(wanted)

    if isinstance(value, pd.Series):
        by_column = matches(value.index, columns) and not matches(value.index, index)
        value = value.to_frame().T if by_column else value.to_frame()
        if not by_column and len(value) != shape[0]:
            value = value.T
    if isinstance(value, pd.DataFrame):
        value = value.loc[index] if matches(value.index, index) else value
    elif has_names(value):
        value = as_frame(value, name)
    if isinstance(value, pd.DataFrame):
        value = value[list(columns)] if matches(value.columns, columns) else value
        value = numeric_values(value.set_axis(range(value.shape[1]), axis=1))
    try:
        array = np.array(unmask(value), dtype=np.float64)
    except (TypeError, ValueError) as error:
        raise TypeError(
            f"{name} must be a number or an array of numbers; got {type(value).__name__}."
        ) from error
    given = array.shape
    if array.ndim == 1 and array.size == shape[0] == shape[1] > 1:
        raise ValueError(
            f"{name} could be by row or by column, as there are {shape[0]} of each. Give it the "
            f"shape ({shape[0]}, 1) for rows or (1, {shape[1]}) for columns."
        )
    if array.ndim < 2:
        array = array.reshape((-1, 1) if array.size == shape[0] else (1, -1))
    if array.ndim != 2 or any(
        size not in (1, full) for size, full in zip(array.shape, shape, strict=True)
    ):
        raise ValueError(
            f"{name} must be one number, or one for each row, column or cell of a table of shape "
            f"{shape}; got shape {given}."
        )
    return array


def compact(setting: Float[np.ndarray, "#n #p"]) -> float | Float[np.ndarray, "#n #p"]:
    """The setting without the axes it is constant along, so that it serves new rows if it can."""
    if (setting == setting.flat[0]).all():
        return float(setting.flat[0])
    return setting[:1] if (setting == setting[:1]).all() else setting


def mark_of(values: Float[np.ndarray, "n p"]) -> str | None:
    """A fingerprint, which tells the fitted rows from new ones."""
    return fingerprint(np.nan_to_num(values, nan=-1.0))


def has_mark(values: Float[np.ndarray, "n p"], mark: str | int | None) -> bool:
    """Whether these are the rows of `mark`. A family that an earlier release pickled has a CRC."""
    if isinstance(mark, int):
        return mark == zlib.crc32(np.nan_to_num(values, nan=-1.0).tobytes())
    return mark == mark_of(values)


def stored_setting(name: str, setting: Any, is_fitted: bool) -> Any:
    """The family's own setting, unless it belongs to rows other than these."""
    if np.ndim(setting) == 2 and len(setting) > 1 and not is_fitted:
        raise ValueError(
            f"The fitted rows each have their own {name}, so new rows need theirs: pass {name}=."
        )
    return setting


def predictive_setting(
    name: str, given: Any, stored: Any, shape: tuple[int, ...], columns: Any
) -> Float[np.ndarray, "..."]:
    """A setting that broadcasts against parameters of `shape`, whose last axes are row, column."""
    rows = shape[-2] if len(shape) > 1 else 1
    if given is None:
        array = np.atleast_2d(stored)
        stored_setting(name, array, rows in (1, len(array)))
    else:
        if rows == 1 and np.ndim(given) > 0 and np.shape(given) != (len(columns),):
            rows = len(given)
        array = per_cell(name, given, pd.RangeIndex(rows), columns)
        if not (np.isfinite(array) & (array >= 0)).all():
            raise ValueError(f"{name} must be finite and not negative.")
    return array[0] if len(array) == 1 else array


def log_peak(
    counts: Float[np.ndarray, "cells n"],
    exposure: Float[np.ndarray, "#cells n"],
) -> Float[np.ndarray, " n"] | None:
    """The largest value of sum(count log(theta) - exposure theta) + sum(count), for each row.

    It is None where it is small enough for `linear_terms` to be accurate.
    """
    terms = xlogy(counts, counts / np.where(exposure > 0, exposure, 1.0))
    size = (np.abs(terms) + counts).sum(axis=0).max()
    return terms.sum(axis=0) if size * jnp.finfo(jnp.result_type(float)).eps > _ROUNDING else None


def log_factorial(counts: Float[np.ndarray, "..."]) -> Float[np.ndarray, "..."]:
    """log(counts!) in float64."""
    return gammaln(counts + 1.0)


def finite_logs(logs: Float[Array, "slots cells"]) -> Float[Array, "slots cells"]:
    """The logs, with a very low number for log 0."""
    return jnp.maximum(logs, _LOG_ZERO)


def linear_terms(
    logs: Float[Array, "slots cells"], counts: Num[Array, "cells n"]
) -> Float[Array, "slots n"]:
    """sum(count * log) over the cells."""
    return linalg.dot(finite_logs(logs), jnp.asarray(counts, logs.dtype))


def shortfall(
    logs: Float[Array, "slots cells"],
    counts: Float[Array, "cells n"],
    exposure: Float[Array, "#cells n"],
) -> Float[Array, "slots n"]:
    """How far each row's log density is below its peak, for the means exposure * exp(logs)."""
    return deviance(counts, jnp.exp(logs)[..., None] * exposure).sum(axis=-2)


def log_evidence_gain(
    counts: Float[Array, "4 cells"], exposure: Float[Array, "4 cells"]
) -> Float[Array, ""]:
    """sum(log Gamma(count) - count log(exposure)) of two clusters, less the union and the prior.

    The four sets of posterior parameters come in that order. Each term is measured from the
    union's rate, so the parts of the size of the counts cancel before they are formed.
    """
    terms = deviance(counts, exposure * (counts[2] / exposure[2])) + gamma_remainder(counts)
    return split_contrast(terms)


def split_contrast(terms: Float[Array, "4 cells"]) -> Float[Array, ""]:
    """The first two rows less the last two, summed."""
    return jnp.sum(terms[0] + terms[1] - terms[2] - terms[3])


def with_prior(stats: Float[Array, "slots cells"], prior: Any) -> Float[Array, "slots+1 cells"]:
    """The posterior parameter of each slot, followed by the prior's."""
    return jnp.pad(stats, ((0, 1), (0, 0))) + prior


def safe_log(values: Any) -> Any:
    """The log in NumPy or JAX, finite where a probability or rate has rounded to 0."""
    arrays = values.__array_namespace__()
    return arrays.log(arrays.maximum(values, arrays.finfo(values.dtype).tiny))
