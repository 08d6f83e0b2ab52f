"""Handing draws to ArviZ: an InferenceData on ArviZ 0.x, a DataTree on 1.x."""

from __future__ import annotations

import json
import numbers
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from nlpmix_jax.posterior.axes import Axes
from nlpmix_jax.posterior.densities import pointwise_log_likelihood, thinned
from nlpmix_jax.posterior.fit import Fit
from nlpmix_jax.posterior.prediction import as_rows, replicates

if TYPE_CHECKING:
    import xarray as xr


def to_arviz(
    posterior: Fit,
    log_likelihood: bool,
    predictive: bool,
    thinning: int,
    seed: Any,
    for_plots: bool = False,
) -> Any:
    """The label-free draws and the data, and on request what is of the size draws x rows."""
    import xarray as xr

    thinned(posterior, thinning)
    draws = {name: value[:, ::thinning] for name, value in posterior.draws.items()}
    groups = {"posterior": draws_dataset(*posterior.axes.diagonals(draws))}
    groups["posterior"].attrs.update(
        {name: value for name, value in posterior.attrs.items() if type(value) in (str, int, float)}
    )
    if posterior.sample_stats:
        counts = {name: value[:, ::thinning] for name, value in posterior.sample_stats.items()}
        groups["sample_stats"] = draws_dataset(counts, Axes({}, {}))
    data = posterior.data
    is_plain = data.index.is_unique and data.index.inferred_type in ("integer", "string")
    rows: Any = np.asarray(data.index) if is_plain else np.arange(len(data))
    coords = {"observation": rows} | ({"column": list(data.columns)} if data.shape[1] > 1 else {})
    dims, shape = tuple(coords), data.shape[: len(coords)]
    labels: dict[str, list[str]] = {}
    groups["observed_data"] = xr.Dataset({"y": (dims, _cells(data, labels).reshape(shape))}, coords)
    if log_likelihood:
        values = pointwise_log_likelihood(posterior, thinning)
        groups["log_likelihood"] = draws_dataset({"y": values}, Axes({"y": dims[:1]}, coords))
    if predictive:
        values = replicates(posterior, thinning, seed)
        cells = _cells(as_rows(posterior, values.reshape(-1, data.shape[1])), labels)
        values = cells.reshape(*values.shape[:2], *shape)
        groups["posterior_predictive"] = draws_dataset({"y": values}, Axes({"y": dims}, coords))
    if posterior.family is None or posterior.family.is_discrete is not False:
        _counts_as_integers(groups)
    if labels:
        groups["observed_data"].attrs["labels"] = json.dumps(labels)
    return bundle(groups, for_plots)


def _counts_as_integers(groups: dict[str, xr.Dataset]) -> None:
    """ArviZ tells discrete data by their dtype."""
    tables = [groups[name] for name in ("observed_data", "posterior_predictive") if name in groups]
    values = [table["y"].to_numpy() for table in tables]
    if all(((each == each.round()) & (np.abs(each) <= 2**53)).all() for each in values):
        for table in tables:
            table["y"] = table["y"].astype(np.int64)


def _cells(table: pd.DataFrame, labels: dict[str, list[str]]) -> np.ndarray:
    """The table in numbers. Text becomes its position in `labels`, which grows as needed."""
    columns = []
    for name, column in table.items():
        present = [] if column.dtype.kind in "biuf" else column.dropna().unique()
        if all(isinstance(value, numbers.Number | np.bool_) for value in present):
            columns.append(column.astype("Float64").to_numpy(dtype=np.float64, na_value=np.nan))
            continue
        known = labels.setdefault(str(name), [])
        known += sorted(set(map(str, present)) - set(known))
        codes = {value: known.index(str(value)) for value in present}
        columns.append(column.astype(object).map(codes).to_numpy(dtype=np.float64))
    return np.column_stack(columns)


def draws_dataset(draws: Mapping[str, np.ndarray], axes: Axes) -> xr.Dataset:
    """(chain, draw, ...) arrays with their named axes. A DataTree bans / in names; it becomes _."""
    import xarray as xr

    variables, coords = {}, {}
    for name, value in draws.items():
        dims = ("chain", "draw", *axes.names(name, value.shape[2:]))
        variables[name.replace("/", "_")] = ([dim.replace("/", "_") for dim in dims], value)
        for dim, size in zip(dims, value.shape, strict=True):
            coords[dim.replace("/", "_")] = axes.coords.get(dim, np.arange(size))
    return xr.Dataset(variables, coords, {"inference_library": "nlpmix_jax"})


def _plottable(group: xr.Dataset) -> xr.Dataset:
    """ArviZ 1 keeps the name `column` for itself, and neither version bins a constant integer."""
    group = group.rename({"column": "data_column"} if "column" in group.dims else {})
    if "observation" in group.dims:
        return group
    constants = {
        name: value.astype(np.float64)
        for name, value in group.data_vars.items()
        if value.dtype.kind in "iu"
        and (value.min(("chain", "draw")) == value.max(("chain", "draw"))).any()
    }
    return group.assign(constants)


def bundle(groups: dict[str, xr.Dataset], for_plots: bool = False) -> Any:
    """The container that the installed ArviZ works with."""
    import arviz as az
    import xarray as xr

    if for_plots:
        groups = {name: _plottable(group) for name, group in groups.items()}
    if az.__version__.startswith("0."):
        keywords: dict[str, Any] = groups
        return az.InferenceData(**keywords)
    return xr.DataTree.from_dict(groups)
