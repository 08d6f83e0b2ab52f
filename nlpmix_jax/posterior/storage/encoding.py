"""Tables, settings and labels as JSON that points to netCDF variables. Nothing is pickled."""

import datetime
import decimal
import numbers
import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from nlpmix_jax import families
from nlpmix_jax.families.wide.diagonal_normal import DiagonalNormal
from nlpmix_jax.posterior.storage.netcdf import Group, file_size, get_array, put_array

_PLAIN_DTYPE = re.compile(r"(?i)[<>][fiu]\d|(u?int|float)\d+|bool(ean)?|object|str(ing)?")


class ForeignFamily(Exception):
    """A saved family that is not one of this library's."""


def _built_in() -> dict[str, type[families.Family]]:
    exported = {name: getattr(families, name) for name in families.__all__ if name != "Family"}
    return {name: kind for name, kind in exported.items() if isinstance(kind, type)}


def encode(value: Any, group: Group) -> Any:
    """JSON for `value`, its arrays put in `group`. An object of an unknown type becomes text."""
    if isinstance(value, np.bool_ | np.str_):
        value = value.item()
    if value is None or isinstance(value, bool | str):
        return value
    if value is pd.NA or value is pd.NaT:
        return None
    if isinstance(value, numbers.Real | decimal.Decimal):
        return int(value) if isinstance(value, numbers.Integral) else float(value)
    if isinstance(value, list | range):
        return [encode(item, group) for item in value]
    if isinstance(value, tuple):
        return {"type": "tuple", "items": encode(list(value), group)}
    if isinstance(value, Mapping):
        return {"type": "dict", "items": encode([list(item) for item in value.items()], group)}
    if isinstance(value, families.Family):
        own = families.Normal if type(value) is DiagonalNormal else type(value)
        name = own.__name__
        if _built_in().get(name) is not own:
            return {"type": "user_family", "name": name}
        return {"type": "family", "name": name, "settings": encode(value.settings(), group)}
    if isinstance(value, pd.Interval):
        return {"type": "interval", "items": encode([value.left, value.right, value.closed], group)}
    if isinstance(value, datetime.date):
        kind = "timestamp" if isinstance(value, datetime.datetime) else "date"
        return {"type": kind, "text": value.isoformat()}
    if isinstance(value, pd.DataFrame):
        return encode_table(value, group)
    if isinstance(value, pd.Series):
        table = encode_table(value.to_frame("values"), group)
        return {"type": "series", "table": table, "name": encode(value.name, group)}
    if isinstance(value, pd.Index):
        return _encode_index(value, group)
    if hasattr(value, "__array__"):
        array = np.asarray(value)
        if array.dtype.kind in "biuf":
            return {
                "type": "array",
                "variable": put_array(group, f"array{len(group.variables)}", array),
            }
        return encode(array.tolist(), group)
    return str(value)


def decode(node: Any, group: Group) -> Any:
    """The inverse of `encode`. Only the types named here are ever built."""
    if isinstance(node, list):
        return [decode(item, group) for item in node]
    if not isinstance(node, dict):
        return node
    match node["type"]:
        case "tuple":
            return tuple(decode(node["items"], group))
        case "dict":
            return dict(decode(node["items"], group))
        case "interval":
            return pd.Interval(*decode(node["items"], group))
        case "timestamp":
            return pd.Timestamp(node["text"])
        case "date":
            return datetime.date.fromisoformat(node["text"])
        case "array":
            return get_array(group, node["variable"])
        case "family" if node["name"] in _built_in():
            settings = decode(node["settings"], group)
            if (counts := settings.get("num_categories")) is not None:
                _check_count(np.sum(counts, dtype=float), group)
            return _built_in()[node["name"]](**settings)
        case "family" | "user_family":
            raise ForeignFamily(node["name"])
        case "series":
            return decode(node["table"], group)["values"].rename(decode(node["name"], group))
        case "table":
            columns = [_decode_column(column, group) for column in node["columns"]]
            table = pd.DataFrame(dict(enumerate(columns))).set_axis(decode(node["index"], group))
            return table.set_axis(decode(node["names"], group), axis=1)
        case "range_index":
            _check_count(len(range(*node["range"])), group)
            return pd.RangeIndex(*node["range"], name=decode(node["name"], group))
        case "index":
            levels = [_decode_column(level, group) for level in node["levels"]]
            names = decode(node["names"], group)
            if len(levels) > 1:
                return pd.MultiIndex.from_arrays(levels, names=names)
            return pd.Index(levels[0], name=names[0], tupleize_cols=False)
    raise ValueError(f"unknown kind of value {node['type']!r}")


def _check_count(count: float, group: Group) -> None:
    # Each row and each category takes at least a byte of some array.
    if count > file_size(group):
        raise ValueError(f"it counts {count:,.0f} items, which is more than the file holds")


def encode_table(table: pd.DataFrame, group: Group, dim: str | None = None) -> Any:
    """A table, with a variable for each column along the dimension `dim`."""
    columns = [_encode_column(column, group, str(name), dim) for name, column in table.items()]
    return {
        "type": "table",
        "names": encode(list(table.columns), group),
        "columns": columns,
        "index": _encode_index(table.index, group, dim),
    }


def _encode_index(index: pd.Index, group: Group, dim: str | None = None) -> Any:
    if isinstance(index, pd.RangeIndex):
        bounds = [int(index.start), int(index.stop), int(index.step)]
        return {"type": "range_index", "range": bounds, "name": encode(index.name, group)}
    levels = [
        _encode_column(pd.Series(index.get_level_values(level)), group, f"index{level}", dim)
        for level in range(index.nlevels)
    ]
    return {"type": "index", "levels": levels, "names": encode(list(index.names), group)}


def _encode_column(column: pd.Series, group: Group, name: str, dim: str | None) -> dict[str, Any]:
    def store(values: Any, suffix: str = "") -> str:
        return put_array(group, name + suffix, values, None if dim is None else [dim])

    dtype = column.dtype
    node: dict[str, Any] = {"dtype": str(dtype)}
    if isinstance(dtype, np.dtype) and dtype.kind in "biuf":
        return node | {"kind": "numbers", "variable": store(column)}
    if isinstance(dtype, pd.CategoricalDtype):
        return node | {
            "kind": "category",
            "variable": store(column.cat.codes),
            "labels": _encode_index(dtype.categories, group),
            "ordered": bool(dtype.ordered),
        }
    if isinstance(dtype, np.dtype | pd.DatetimeTZDtype) and dtype.kind in "mM":
        zone = getattr(dtype, "tz", None)
        times = (column if zone is None else column.dt.tz_convert(None)).to_numpy()
        node = {"kind": "times", "dtype": str(times.dtype), "zone": zone and str(zone)}
        return node | {"variable": store(times.view(np.int64))}
    if isinstance(dtype, pd.PeriodDtype):
        return node | {"kind": "periods", "variable": store(pd.PeriodIndex(column).asi8)}
    missing = column.isna().to_numpy()
    if dtype.kind in "biuf":
        values = column.to_numpy(dtype=dtype.numpy_dtype, na_value=0)
        node = {"kind": "numbers", "dtype": str(pd.array(values[:0]).dtype)}
        node["variable"] = store(values)
    elif pd.api.types.infer_dtype(column) == "string" and not column.str.contains("\0").any():
        node["dtype"] = node["dtype"] if node["dtype"] in ("object", "str") else "string"
        node |= {"kind": "text", "variable": store(column.to_numpy(dtype=object, na_value=""))}
    else:
        codes, labels = pd.factorize(column)
        node = {"kind": "objects", "intervals": isinstance(dtype, pd.IntervalDtype)}
        return node | {"variable": store(codes), "labels": encode(list(labels), group)}
    return node | ({"missing": store(missing, "_missing")} if missing.any() else {})


def _decode_column(node: dict[str, Any], group: Group) -> pd.Series:
    values = get_array(group, node["variable"])
    match node["kind"]:
        case "numbers" | "text" if _PLAIN_DTYPE.fullmatch(node["dtype"]):
            column = pd.Series(values, dtype=node["dtype"])
            return column.mask(get_array(group, node["missing"])) if "missing" in node else column
        case "category":
            labels = decode(node["labels"], group)
            return pd.Series(pd.Categorical.from_codes(values, labels, node["ordered"]))
        case "times" if np.dtype(node["dtype"]).kind in "mM":
            times = pd.Series(values.view(node["dtype"]))
            if node["zone"] is None:
                return times
            try:
                return times.dt.tz_localize("UTC").dt.tz_convert(node["zone"])
            except (KeyError, ValueError):
                # This machine does not know the zone by that name; the instants are the same.
                return times.dt.tz_localize("UTC")
        case "periods":
            return pd.Series(pd.arrays.PeriodArray(values, dtype=pd.PeriodDtype(node["dtype"])))
        case "objects":
            # Code -1, for a missing cell, picks the None at the end.
            labels = pd.Series([*decode(node["labels"], group), None], dtype=object)
            column = labels.iloc[values].reset_index(drop=True)
            return column.astype("interval") if node["intervals"] else column
    raise ValueError(f"unknown kind of column {node['kind']!r}")
