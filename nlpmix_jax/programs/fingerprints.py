"""Whether two inputs are the same: the one test behind every cache in docs/architecture.md."""

import copyreg
import dataclasses
import functools
import hashlib
import json
import logging
import sys
import types
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
import pandas as pd
from jax.tree_util import PyTreeDef
from numpyro.distributions import Distribution
from numpyro.distributions.util import lazy_property

_LIBRARIES = frozenset(
    ("nlpmix_jax", "numpyro", "jax", "jaxlib", "numpy", "scipy", "pandas", "polars", "pyarrow")
).union(sys.stdlib_module_names)
_PLAIN = frozenset((types.NoneType, bool, int, float, str))
# The flag of a class that was not compiled into Python or an extension.
_HEAP_TYPE = 1 << 9
_LOG = logging.getLogger("nlpmix_jax")


class _UnreadableError(Exception):
    """The value holds something whose contents cannot be compared."""


def fingerprint(value: Any, *, code_by_name: bool = False) -> str | None:
    """A hash of types, contents, masks and labels, or None if a part cannot be read.

    None must count as a change. The user's functions and classes cannot be read, since they may
    depend on anything. A caller that also compares what they trace to may take their names instead.
    """
    total = hashlib.sha256()
    try:
        for piece in _pieces(value, code_by_name):
            total.update(len(piece).to_bytes(8) + piece)
    except _UnreadableError:
        return None
    except Exception as error:  # A user's object may raise anything when it is pickled.
        _LOG.debug("An input counts as changed, as it cannot be read: %r", error)
        return None
    return total.hexdigest()


def is_library(module: str) -> bool:
    """Whether this module's code is taken to read nothing but its arguments."""
    return module.partition(".")[0] in _LIBRARIES


def _pieces(value: Any, code_by_name: bool) -> Iterator[bytes]:
    kind = type(value)
    if kind in _PLAIN or (kind in (list, tuple) and _PLAIN.issuperset(map(type, value))):
        yield f"{kind.__name__}:{json.dumps(value)}".encode()
    elif kind is bytes:
        yield from (b"bytes", value)
    elif isinstance(value, type) or (callable(value) and _is_function(value)):
        yield _name(value, code_by_name)
    elif isinstance(value, set | frozenset):
        # The order of a set follows the hash seed.
        members = sorted(tuple(_pieces(member, code_by_name)) for member in value)
        yield from _pieces([kind.__name__, *members], code_by_name)
    else:
        parts = _parts(value)
        yield b"%d parts" % len(parts)
        for part in parts:
            yield from _pieces(part, code_by_name)


def _is_function(value: Any) -> bool:
    """A method is not one: it is known by its object too."""
    owner = getattr(value, "__self__", None)
    return hasattr(value, "__qualname__") and isinstance(owner, types.ModuleType | None)


def _name(code: Any, code_by_name: bool) -> bytes:
    module, name = str(getattr(code, "__module__", None)), code.__qualname__
    # A closure, or a class made while Python runs, is not what its name leads to.
    home = sys.modules.get(module)
    named = functools.reduce(lambda at, part: getattr(at, part, None), name.split("."), home)
    is_built_in = isinstance(code, type) and not code.__flags__ & _HEAP_TYPE
    is_known = is_library(module) and (named is code or is_built_in)
    if not (is_known or code_by_name):
        raise _UnreadableError
    return f"code:{module}.{name}".encode()


def _parts(value: Any) -> list[Any]:
    """Simpler values that hold all there is to know of this one, led by what it is."""
    kind = type(value)
    if kind in (list, tuple):
        return [kind, *value]
    if kind is dict:
        return [kind, list(value), list(value.values())]
    if isinstance(value, np.ma.MaskedArray):
        return ["masked", np.asarray(value), np.ma.getmaskarray(value)]
    if isinstance(value, jax.Array) and jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key):
        return ["key", value.dtype.name, jax.random.key_data(value)]
    if isinstance(value, np.ndarray | np.generic | jax.Array):
        return _array_parts(np.asarray(value))
    if isinstance(value, np.dtype):
        return ["dtype", value.name, value.descr]
    if isinstance(value, pd.DataFrame | pd.Series | pd.Index | pd.api.extensions.ExtensionArray):
        return _pandas_parts(value)
    if kind is jax.ShapeDtypeStruct:
        return ["shape", value.shape, value.dtype.name, value.weak_type]
    if kind is PyTreeDef:
        node = value.node_data()
        if node is not None and issubclass(node[0], Distribution):
            # Nothing says which leaf is which, unless it has been through `ordered`.
            raise _UnreadableError
        return ["tree", node, value.children()]
    if isinstance(value, jax.sharding.Mesh):
        devices = [(device.platform, device.id) for device in value.devices.flat]
        return ["mesh", dict(value.shape), [each.name for each in value.axis_types], devices]
    if isinstance(value, Distribution):
        return [kind, attributes_of(value)]
    if dataclasses.is_dataclass(value) and kind.__module__.startswith("nlpmix_jax."):
        # As for `jax.jit`, equal values stand for the same program.
        fields = dataclasses.fields(value)
        return [kind, *(getattr(value, field.name) for field in fields if field.compare)]
    return _pickled_parts(value)


def attributes_of(fn: Distribution) -> dict[str, Any]:
    """All that a distribution holds, declared or not, but for what it has derived on first use."""
    declared = fn.gather_pytree_data_fields()
    return {
        name: value
        for name, value in sorted(vars(fn).items())
        if name in declared or not isinstance(getattr(type(fn), name, None), lazy_property)
    }


def _array_parts(array: np.ndarray) -> list[Any]:
    if array.dtype.names:
        cells: Any = [array[name] for name in array.dtype.names]
    else:
        cells = array.ravel().tolist() if array.dtype.hasobject else array.tobytes()
    return ["array", array.dtype, array.shape, cells]


def _pandas_parts(value: Any) -> list[Any]:
    if isinstance(value, pd.DataFrame):
        return ["table", value.columns, value.index, [each.array for _, each in value.items()]]
    if isinstance(value, pd.Series):
        return ["series", value.name, value.index, value.array]
    if isinstance(value, pd.Index):
        levels = [value.get_level_values(level).array for level in range(value.nlevels)]
        return ["index", list(value.names), levels]
    if isinstance(value, pd.Categorical):
        return ["categories", value.categories, value.ordered, value.codes]
    if isinstance(value.dtype, pd.ArrowDtype):
        return ["arrow", value.__arrow_array__()]
    if isinstance(value, pd.arrays.NumpyExtensionArray):
        return ["column", value.dtype.name, np.asarray(value)]
    if value.dtype.kind in "mM":
        return ["times", value.dtype.name, value.asi8]
    missing = np.asarray(value.isna())
    return ["nullable", value.dtype.name, missing, np.asarray(value[~missing])]


def _pickled_parts(value: Any) -> list[Any]:
    """What `pickle` would rebuild the value from. Polars and Arrow give their buffers."""
    kind = type(value)
    if kind is object:
        raise _UnreadableError
    reduce = copyreg.dispatch_table.get(kind)
    recipe: Any = value.__reduce_ex__(4) if reduce is None else reduce(value)
    if isinstance(recipe, str):
        return [kind, recipe]
    return [kind, *recipe[:3], *(list(items or ()) for items in recipe[3:5])]
