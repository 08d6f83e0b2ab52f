"""Reading the labels and covariates that come with the rows."""

import warnings
from typing import Any

import numpy as np
import pandas as pd

from nlpmix_jax.families.table import as_frame, holds_numbers, numeric_values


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
