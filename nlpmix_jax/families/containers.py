"""Turning any container of rows into a pandas DataFrame. polars and pyarrow are never imported."""

import contextlib
import itertools
import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

# The Arrow types that pandas can compute with. A column of any other is converted.
_USUAL_ARROW_TYPE = re.compile(
    r"u?int\d+|float|double|(large_)?string|(decimal(128|256)|timestamp|date|duration).*"
)


def has_names(data: Any) -> bool:
    """Whether the container names its columns."""
    if isinstance(data, list | tuple) and data and not _is_record(data):
        return _is_record(_as_row(data[0]))
    return hasattr(data, "columns") or _is_record(data) or _fields(data) is not None


def to_frame(data: Any, argument: str) -> pd.DataFrame:
    """A new table. Columns that have no names are named after `argument`."""
    if sparse.issparse(data):
        raise TypeError(f"{argument} is a sparse matrix. Pass {argument}.toarray().")
    if isinstance(data, str | bytes):
        raise TypeError(f"{argument} must be the data itself, not text. Read a file with pandas.")
    if _library(data) == "polars" and hasattr(data, "collect"):
        raise TypeError(f"{argument} is a lazy frame. Pass {argument}.collect().")
    data = _to_pandas(data)
    if isinstance(data, pd.Series):
        frame = data.to_frame(argument if data.name is None else data.name)
    elif isinstance(data, pd.DataFrame):
        frame = data.copy()
    elif isinstance(data, pd.api.extensions.ExtensionArray | pd.CategoricalIndex):
        frame = pd.DataFrame({argument: pd.array(data)})
    elif has_names(data):
        frame = _from_columns(_columns(data), argument)
    else:
        frame = _from_array(data, argument)
    for at, dtype in enumerate(frame.dtypes):
        if not isinstance(dtype, np.dtype) or dtype.kind == "O" or not dtype.isnative:
            frame.isetitem(at, _plain(frame.iloc[:, at]))
    return frame


def _library(data: Any) -> str:
    return type(data).__module__.partition(".")[0]


def _fields(data: Any) -> tuple[str, ...] | None:
    """The names in a record array or a named tuple."""
    if isinstance(data, tuple):
        return getattr(data, "_fields", None)
    return data.dtype.names if isinstance(data, np.ndarray | np.void) else None


def _is_record(data: Any) -> bool:
    return isinstance(data, Mapping) or _fields(data) is not None


def _as_row(item: Any) -> Any:
    """An item of a list. There a Series is a row, whose index may name the columns."""
    is_named = isinstance(item, pd.Series) and item.index.inferred_type == "string"
    return item.to_dict() if is_named else item


def _to_pandas(data: Any) -> Any:
    """An Arrow table or column, or a polars column, as pandas holds it. Anything else is kept."""
    if _library(data) == "pyarrow" and hasattr(data, "to_pandas"):
        return _from_arrow_table(data) if hasattr(data, "schema") else _from_arrow(data)
    if _library(data) != "polars" or not hasattr(data, "dtype"):
        return data
    kind, name = type(data.dtype).__name__, data.name or None
    if kind in ("Categorical", "Enum"):
        # Only an Enum declares its levels. Those of a Categorical are shared by all frames.
        levels = data.dtype.categories.to_list() if kind == "Enum" else None
        return pd.Series(pd.Categorical(data.to_list(), levels, kind == "Enum"), name=name)
    if kind in ("Int128", "UInt128"):
        return pd.Series(data.to_list(), name=name)
    values = np.asarray(data)
    return pd.Series(values if values.ndim == 1 else data.to_list(), name=name)


def _from_arrow_table(table: Any) -> pd.DataFrame:
    # Only a conversion of the whole table restores the index of one that came from pandas.
    with contextlib.suppress(NotImplementedError, TypeError, ValueError):
        return table.to_pandas()
    index = (table.schema.pandas_metadata or {}).get("index_columns", [])
    frame = pd.concat(map(_from_arrow, table.columns), axis=1).set_axis(table.schema.names, axis=1)
    levels = [name for name in index if isinstance(name, str) and name in frame.columns]
    return frame.set_index(levels) if levels else frame


def _from_arrow(column: Any) -> pd.Series:
    with contextlib.suppress(NotImplementedError, ValueError):
        return column.to_pandas()
    cells = column.to_pylist()
    if not hasattr(column.type, "index_type"):
        return pd.Series(cells)
    # A dictionary's values, unlike pandas categories, may repeat or be null.
    chunks = getattr(column, "chunks", [column])
    levels = pd.Index([level for chunk in chunks for level in chunk.dictionary.to_pylist()], object)
    categories = levels.dropna().unique().infer_objects()
    return pd.Series(pd.Categorical(cells, categories, column.type.ordered))


def _columns(data: Any) -> dict[Any, Any]:
    """The columns of anything that `has_names`. Those of a single record are single values."""
    if isinstance(data, Mapping):
        return dict(data)
    if (fields := _fields(data)) is not None:
        cells = data if isinstance(data, tuple) else (data[name] for name in fields)
        return dict(zip(fields, cells, strict=True))
    if hasattr(data, "columns"):
        columns = {name: _to_pandas(data[name]) for name in data.columns}
        return {k: v if isinstance(v, pd.Series) else np.asarray(v) for k, v in columns.items()}
    data = list(map(_as_row, data))
    if not all(map(_is_record, data)):
        raise TypeError("Some rows name their columns and some do not. Give them all one form.")
    rows = [_columns(row) for row in data]
    names = dict.fromkeys(itertools.chain.from_iterable(rows))
    return {name: [row.get(name, np.nan) for row in rows] for name in names}


def _from_columns(given: dict[Any, Any], argument: str) -> pd.DataFrame:
    columns = {}
    for name, column in given.items():
        column = unmask(_to_pandas(column))
        if hasattr(column, "__array__") and _library(column) != "pandas":
            column = np.asarray(column)
            column = column.astype(column.dtype.newbyteorder("="), copy=False)[()]
        columns[name] = column
    if not any(map(pd.api.types.is_list_like, columns.values())):
        columns = {name: [cell] for name, cell in columns.items()}
    try:
        return pd.DataFrame(columns)
    except ValueError as error:
        raise ValueError(
            f"The columns of {argument} must each be flat, and all of one length ({error})."
        ) from error


def _from_array(data: Any, argument: str) -> pd.DataFrame:
    data = unmask(data)
    try:
        array = np.asarray(data)
    except ValueError as error:
        raise ValueError(f"The rows of {argument} differ in length.") from error
    if array.dtype.names:
        return to_frame(array, argument)
    if array.ndim == 0 and array.dtype.kind == "O":
        raise TypeError(
            f"{argument} must be a list, an array or a table; got a {type(data).__name__}."
        )
    if array.ndim not in (1, 2):
        raise ValueError(
            f"{argument} must have 1 or 2 dimensions, a row an observation, not {array.shape}."
        )
    if array.dtype.kind in "US":
        # NumPy turns every entry to text if one is; keep the numbers, to name the right column.
        array = np.asarray(data, dtype=object)
    table = array[:, None] if array.ndim == 1 else array
    table = table.astype(table.dtype.newbyteorder("="), copy=False)
    width = table.shape[1]
    names = [argument] if width == 1 else [f"{argument}{column}" for column in range(width)]
    return pd.DataFrame(table, columns=names, copy=True)


def unmask(data: Any) -> Any:
    """`data` with NaN in its masked cells, also where they are inside lists."""
    if isinstance(data, np.ma.MaskedArray):
        return np.where(np.ma.getmaskarray(data), np.nan, np.ma.getdata(data).astype(object))[()]
    nested = (list, tuple, np.ma.MaskedArray)
    if isinstance(data, list | tuple) and any(issubclass(t, nested) for t in set(map(type, data))):
        return [unmask(item) for item in data]
    return data


def _plain(column: pd.Series) -> Any:
    """The values of a column, with one meaning for missing and one dtype for categories."""
    dtype = column.dtype
    if isinstance(dtype, pd.SparseDtype):
        return column.sparse.to_dense().array
    if isinstance(dtype, pd.ArrowDtype) and not _USUAL_ARROW_TYPE.fullmatch(
        str(dtype.pyarrow_dtype)
    ):
        if dtype.pyarrow_dtype == "bool":
            return column.astype("boolean").array
        arrow_backed: Any = column.array
        return _from_arrow(arrow_backed.__arrow_array__()).array
    if isinstance(dtype, np.dtype) and not dtype.isnative:
        return column.to_numpy().astype(dtype.newbyteorder("="))
    if dtype.kind == "f":
        # A nullable column can hold NaN as well as its own missing value.
        return column.mask(np.isnan(column.to_numpy(np.float64, na_value=np.nan)))
    if isinstance(dtype, np.dtype):
        return column.mask(np.array([cell is np.ma.masked for cell in column], bool))
    return column
