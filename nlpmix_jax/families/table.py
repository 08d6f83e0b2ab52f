"""Reading what users pass as data into a DataFrame, with errors that name the cell."""

import numbers
import re
from collections.abc import Sequence
from decimal import Decimal
from typing import Any

import jax
import numpy as np
import pandas as pd
from jaxtyping import Bool, Float
from pandas.api import types

from nlpmix_jax.families.containers import has_names, to_frame
from nlpmix_jax.numerics.machine import map_columns

_NUMBER = (numbers.Real, np.bool_, Decimal)
_IDENTIFIER_NAME = re.compile(r"^(.*[\s_.])?(id|ID|Id|index)$|[a-z](Id|ID)$|^Unnamed: \d+$")


def as_frame(data: Any, argument: str = "y") -> pd.DataFrame:
    """A table with a row an observation and distinct text column names."""
    frame = to_frame(data, argument)
    if frame.shape[0] == 0 or frame.shape[1] == 0:
        raise ValueError(f"{argument} has no {'rows' if frame.shape[0] == 0 else 'columns'}.")
    frame.columns = pd.Index([str(name) for name in frame.columns])
    if frame.columns.has_duplicates:
        name = frame.columns[frame.columns.duplicated()][0]
        raise ValueError(f"{argument} has two columns named {name!r}. Rename or drop one.")
    return frame


def match_columns(data: Any, columns: Sequence[str], argument: str = "x") -> pd.DataFrame:
    """New rows with the fitted columns: by name where `data` has names, else by position."""
    if isinstance(data, pd.Series) and len(columns) > 1:
        data = data.to_frame().T
    frame = as_frame(data, argument)
    if has_names(data):
        absent = [name for name in columns if name not in frame.columns]
        if absent:
            raise ValueError(f"{argument} lacks the columns {absent}, which the model was fit on.")
        return frame if list(frame.columns) == list(columns) else frame[list(columns)]
    if frame.shape[1] != len(columns):
        raise ValueError(
            f"{argument} has {frame.shape[1]} columns, but the model was fit on {len(columns)}: "
            f"{list(columns)}. Give one row an observation."
        )
    return frame.set_axis(list(columns), axis=1)


def refuse_cells(frame: pd.DataFrame, bad: Bool[np.ndarray, "n p"], problem: str) -> None:
    """Raise at the first cell where `bad` holds, naming its row and column."""
    if bad.any():
        row, column = np.argwhere(bad)[0]
        others = f" ({bad.sum() - 1} more cells like it)" if bad.sum() > 1 else ""
        raise ValueError(
            f"Row {frame.index[row]}, column {frame.columns[column]!r} holds "
            f"{frame.iat[row, column]}{others}: {problem}"
        )


def numeric_values(frame: pd.DataFrame) -> Float[np.ndarray, "n p"]:
    """The table in float64, with NaN for missing cells. Text, dates and inf are refused."""
    if {np.dtype(np.float64)} == set(frame.dtypes):
        # On one new row, reading column by column would be most of a prediction's time.
        values = np.array(frame.to_numpy(), order="C")
    else:
        values = np.column_stack([_numeric_column(frame[name], name) for name in frame.columns])
    refuse_cells(
        frame, np.isinf(values), "infinite values cannot be modelled. Fix or drop the row."
    )
    return values


def refuse_far_cells(frame: pd.DataFrame, values: Float[np.ndarray, "n p"]) -> None:
    """Raise at a cell so far from the rest of its column that its squared distance overflows."""
    # A cluster may be a thousand times narrower than its column.
    limit = np.sqrt(float(np.finfo(jax.dtypes.canonicalize_dtype(float)).max)) / 1e3

    def is_far(column: Float[np.ndarray, " n"]) -> Bool[np.ndarray, " n"]:
        column = np.ascontiguousarray(column)
        present = column[~np.isnan(column)]
        if present.size == 0 or present.min() == present.max():
            return np.zeros(column.shape, bool)
        gaps = np.abs(column - np.quantile(present, 0.5, method="lower", overwrite_input=True))
        return gaps / limit > np.quantile(gaps[gaps > 0], 0.5, method="lower", overwrite_input=True)

    far = np.transpose(map_columns(is_far, values))
    refuse_cells(
        frame,
        far,
        "this is too far from the rest of the column to compute with. If it stands for a missing "
        "value, replace it with NaN; otherwise take logs, or drop the row.",
    )


def holds_numbers(column: pd.Series) -> bool:
    """Whether a column is of measurements, whatever its dtype. Truth values are not."""
    if not types.is_object_dtype(column.dtype):
        return types.is_numeric_dtype(column.dtype) and not types.is_bool_dtype(column.dtype)
    kinds = set(map(type, column.dropna()))
    return bool(kinds - {bool, np.bool_}) and all(issubclass(kind, _NUMBER) for kind in kinds)


def _numeric_column(column: pd.Series, name: str) -> Float[np.ndarray, " n"]:
    if types.is_object_dtype(column.dtype) or types.is_string_dtype(column.dtype):
        for row, value in column.dropna().items():
            if not isinstance(value, _NUMBER):
                raise TypeError(
                    f"Column {name!r} is not numeric: row {row} holds {value!r}. Drop the column, "
                    "or convert it (pandas.to_numeric; read_csv takes decimal=','). For labels, "
                    "use families.Categorical."
                )
        return np.array([np.nan if pd.isna(value) else float(value) for value in column])
    if not types.is_numeric_dtype(column.dtype) or types.is_complex_dtype(column.dtype):
        raise TypeError(
            f"Column {name!r} has dtype {column.dtype}, not real numbers. Drop or convert it. For "
            "labels, use families.Categorical, in a families.Product if other columns are numeric."
        )
    return column.to_numpy(dtype=np.float64, na_value=np.nan)


def refuse_identifiers(frame: pd.DataFrame) -> None:
    """Raise if a numeric column beside others only numbers the rows."""
    if frame.shape[1] < 2 or len(frame) < 3:
        return
    for name, column in frame.items():
        if not (types.is_integer_dtype(column.dtype) or types.is_float_dtype(column.dtype)):
            continue
        values = column.to_numpy(dtype=np.float64, na_value=np.nan)
        if not np.all(values == np.round(values)) or not column.is_unique:
            continue
        counts_rows = len(values) >= 10 and values.min() in (0, 1) and np.ptp(values) < len(values)
        if counts_rows or _IDENTIFIER_NAME.search(str(name)):
            raise ValueError(
                f"Column {name!r} looks like an id: a different whole number in every row. Drop it "
                "or make it the index. If it is a measurement, pass a dict of the columns, or for "
                "a DataFrame of numbers y.to_numpy()."
            )
