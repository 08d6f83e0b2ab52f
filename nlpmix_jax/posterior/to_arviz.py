"""Handing draws to ArviZ: an InferenceData on ArviZ 0.x, a DataTree on 1.x."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from nlpmix_jax.posterior.axes import Axes
from nlpmix_jax.posterior.densities import pointwise_log_likelihood, thinned
from nlpmix_jax.posterior.prediction import as_rows, replicates

if TYPE_CHECKING:
    import xarray as xr

    from nlpmix_jax.posterior.posterior import Posterior


def to_arviz(
    posterior: Posterior, log_likelihood: bool, predictive: bool, thinning: int, seed: Any
) -> Any:
    """The label-free draws and the data, and on request what is of the size draws x rows."""
    import xarray as xr

    thinned(posterior, thinning)
    draws = {name: value[:, ::thinning] for name, value in posterior.draws.items()}
    groups = {"posterior": draws_dataset(*posterior.axes.diagonals(draws))}
    groups["posterior"].attrs.update(
        {name: value for name, value in posterior.attrs.items() if type(value) in (str, int, float)}
    )
    data = posterior.data
    is_plain = data.index.is_unique and data.index.inferred_type in ("integer", "string")
    rows: Any = np.asarray(data.index) if is_plain else np.arange(len(data))
    coords = {"observation": rows} | ({"column": list(data.columns)} if data.shape[1] > 1 else {})
    dims, shape = tuple(coords), data.shape[: len(coords)]
    groups["observed_data"] = xr.Dataset({"y": (dims, _cells(data).reshape(shape))}, coords)
    if log_likelihood:
        values = pointwise_log_likelihood(posterior, thinning)
        groups["log_likelihood"] = draws_dataset({"y": values}, Axes({"y": dims[:1]}, coords))
    if predictive:
        values = replicates(posterior, thinning, seed)
        cells = _cells(as_rows(posterior, values.reshape(-1, data.shape[1])))
        values = cells.reshape(*values.shape[:2], *shape)
        groups["posterior_predictive"] = draws_dataset({"y": values}, Axes({"y": dims}, coords))
    return bundle(groups)


def _cells(data: pd.DataFrame) -> np.ndarray:
    """The table as one array: of numbers if it can be, else of text with "" where missing."""
    try:
        if not any(isinstance(dtype, pd.StringDtype) for dtype in data.dtypes):
            return data.astype(np.float64).to_numpy()
    except (TypeError, ValueError):
        pass
    return data.astype(object).where(data.notna(), "").to_numpy().astype(str)


def draws_dataset(draws: Mapping[str, np.ndarray], axes: Axes) -> xr.Dataset:
    """(chain, draw, ...) arrays with their named axes."""
    import xarray as xr

    dataset = xr.Dataset(
        {
            name: (("chain", "draw", *axes.names(name, value.shape[2:])), value)
            for name, value in draws.items()
        },
        attrs={"inference_library": "nlpmix_jax"},
    )
    return dataset.assign_coords(
        {dim: axes.coords.get(str(dim), np.arange(size)) for dim, size in dataset.sizes.items()}
    )


def bundle(groups: dict[str, xr.Dataset]) -> Any:
    """The container that the installed ArviZ works with."""
    import arviz as az
    import xarray as xr

    if az.__version__.startswith("0."):
        return az.InferenceData(**groups)  # type: ignore[arg-type]
    return xr.DataTree.from_dict(groups)
