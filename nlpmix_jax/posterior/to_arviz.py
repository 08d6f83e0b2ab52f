"""Handing draws to ArviZ: an InferenceData on ArviZ 0.x, a DataTree on 1.x."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from nlpmix_jax.posterior.axes import Axes
from nlpmix_jax.posterior.densities import pointwise_log_likelihood, thinned

if TYPE_CHECKING:
    import xarray as xr

    from nlpmix_jax.posterior.posterior import Posterior


def to_arviz(posterior: Posterior, log_likelihood: bool, thinning: int) -> Any:
    """The label-free draws and the data, and on request the pointwise log likelihood."""
    import xarray as xr

    thinned(posterior, thinning)
    draws = {name: value[:, ::thinning] for name, value in posterior.draws.items()}
    groups = {"posterior": draws_dataset(*posterior.axes.diagonals(draws))}
    groups["posterior"].attrs.update(
        {name: value for name, value in posterior.attrs.items() if type(value) in (str, int, float)}
    )
    data = posterior.data
    is_plain = data.index.is_unique and data.index.inferred_type in ("integer", "string")
    coords = {"observation": np.asarray(data.index) if is_plain else np.arange(len(data))}
    if data.shape[1] == 1:
        observed = xr.Dataset({"y": ("observation", _cells(data)[:, 0])}, coords)
    else:
        columns = {"column": list(data.columns)}
        observed = xr.Dataset({"y": (("observation", "column"), _cells(data))}, coords | columns)
    groups["observed_data"] = observed
    if log_likelihood:
        values = {"y": pointwise_log_likelihood(posterior, thinning)}
        groups["log_likelihood"] = draws_dataset(values, Axes({"y": ("observation",)}, coords))  # type: ignore[arg-type]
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
