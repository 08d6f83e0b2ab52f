"""Reading the labels and covariates that come with the rows."""

import warnings
from typing import Any

import numpy as np
import pandas as pd

from nlpmix_jax.families.table import as_frame, holds_numbers, numeric_values, refuse_far_cells
from nlpmix_jax.posterior.known.coding import refuse_missing

# A sweep costs the square of this for each row and cluster.
_MOST_TERMS = 100


def beside(rows: Any, index: pd.Index, table: Any, name: str) -> pd.DataFrame:
    """`table` in the order of `rows`, which were read with this index.

    Two pandas objects are matched by their indexes, and anything else by position.
    """
    frame = as_frame(table, name)
    if len(frame) != len(index):
        raise ValueError(
            f"{name} must have one entry for each of the {len(index)} rows; got {len(frame)}."
        )
    are_indexed = all(isinstance(each, pd.Series | pd.DataFrame) for each in (rows, table))
    if not are_indexed or frame.index.equals(index):
        return frame.set_axis(index)
    if frame.index.is_unique and index.is_unique and index.isin(frame.index).all():
        return frame.loc[index]
    raise ValueError(
        f"The index of {name} does not match that of the rows. To go by position, reset both "
        "indexes."
    )


def read_labels(y: Any, index: pd.Index, labels: Any) -> pd.Series | None:
    """A `category` for each row, with only the levels that occur; None if no row has one."""
    if labels is None:
        return None
    frame = beside(y, index, labels, "labels")
    if frame.shape[1] != 1:
        raise ValueError(f"labels must be one column; got {frame.shape[1]}.")
    column = frame.iloc[:, 0]
    if column.isna().all():
        return None
    if not isinstance(column.dtype, pd.CategoricalDtype) and holds_numbers(column):
        column = _whole_numbers(frame)
    codes, levels = pd.factorize(column, sort=True)
    if "nan" in list(levels) or list(levels[:2]) == [-1, 0]:
        warnings.warn(
            f"The label {'nan' if 'nan' in list(levels) else -1!r} names a cluster like any other. "
            "If it stands for an unknown label, replace it with None or a float NaN.",
            stacklevel=3,
        )
    return pd.Series(pd.Categorical.from_codes(codes, pd.Index(list(levels))), index, name="label")


def _whole_numbers(frame: pd.DataFrame) -> pd.Series:
    """A missing label turns integers into floats, and this turns them back."""
    values = numeric_values(frame)
    if np.any(values % 1 > 0) or np.nanmax(np.abs(values)) >= 2**62:
        raise ValueError(
            "labels must be whole numbers, text or a category, and these hold fractions or huge "
            "numbers. For a measurement that membership depends on, use covariates=."
        )
    return frame.iloc[:, 0].astype("Int64")


def read_covariates(y: Any, index: pd.Index, covariates: Any) -> pd.DataFrame | None:
    """Columns of float64, and for text and truth values a `category` of the levels that occur."""
    if covariates is None:
        return None
    frame = beside(y, index, covariates, "covariates")
    refuse_missing(frame)
    terms = {}
    for name in frame.columns:
        column = frame[name]
        if holds_numbers(column) or column.dtype.kind in "mMc":
            values = numeric_values(frame[[name]])
            refuse_far_cells(frame[[name]], values)
            frame[name], terms[name] = values[:, 0], 1
        else:
            codes, levels = pd.factorize(column, sort=True)
            frame[name] = pd.Categorical.from_codes(codes, pd.Index(list(levels)))
            terms[name] = len(levels)
        if frame[name].nunique() == 1:
            raise ValueError(f"The covariate {name!r} is constant. Drop it.")
        if terms[name] == len(frame) > 2:
            raise ValueError(
                f"The covariate {name!r} is not numeric, and differs in every row. Drop it, or "
                "convert it to numbers."
            )
    if sum(terms.values()) > _MOST_TERMS:
        widest = max(terms, key=terms.__getitem__)
        raise ValueError(
            f"The covariates need {sum(terms.values()):,} coefficients, one for each number and "
            f"level, and {_MOST_TERMS} is the most. {widest!r} has {terms[widest]:,}. Drop some, "
            "group their levels, or convert text to numbers."
        )
    return frame
