"""The values that the user's code reads through closures, globals and attributes."""

import contextlib
import copy
import dis
import functools
import gc
import logging
import sys
import types
import weakref
from collections.abc import Iterator
from typing import Any, TypeVar

import jax
import numpy as np

from nlpmix_jax.programs.fingerprints import fingerprint, is_library

Value = TypeVar("Value")
_DEAD_ENDS = (types.CodeType, types.FrameType, types.ModuleType, np.ndarray)
# Their objects lead to much that no model reads, such as every cached trace.
_CLOSED_PACKAGES = ("jax", "jaxlib", "logging")
_LOG = logging.getLogger("nlpmix_jax")
# By id, each live array's fingerprint and JAX's precision when it was last about to be traced.
_traced_arrays: dict[int, tuple[weakref.ref, tuple[str | None, bool]]] = {}


def forget_stale_constants(value: Any) -> None:
    """Clear JAX's caches if an array that `value` reads has other contents or another precision.

    JAX converts a 64-bit NumPy array once, and gives even a new trace that first copy.
    """
    is_stale = False
    for array in _reachable(value):
        if isinstance(array, np.ndarray) and array.dtype.name in ("float64", "int64", "uint64"):
            at, now = id(array), (fingerprint(array), jax.enable_x64.value)
            is_stale |= at in _traced_arrays and _traced_arrays[at][1] != now
            _traced_arrays[at] = weakref.ref(array, functools.partial(_traced_arrays.pop, at)), now
    if is_stale:
        jax.clear_caches()


def snapshot(value: Value, shared: tuple[Any, ...] = ()) -> Value:
    """A deep copy whose functions read their own copies of globals and closed-over values.

    Classes, the objects in `shared` and whatever cannot be copied stay the originals.
    """
    found = list(_reachable(value))
    # A module cannot be copied, and a JAX array need not be.
    uncopied = (*shared, *sys.modules.values(), *(x for x in found if isinstance(x, jax.Array)))
    memo: dict[int, Any] = {id(each): each for each in uncopied}
    functions = [each for each in found if isinstance(each, types.FunctionType)]
    modules = [each for each in found if isinstance(each, types.ModuleType)]
    for module in modules:
        memo[id(module)] = types.ModuleType(module.__name__)
        vars(memo[id(module)]).update(vars(module))
    for function in functions:
        cells = tuple(types.CellType() for _ in function.__closure__ or ())
        scope = {k: v for k, v in function.__globals__.items() if k.startswith("__")}
        memo[id(function)] = types.FunctionType(function.__code__, scope, closure=cells)

    def copied(item: Any) -> Any:
        try:
            return copy.deepcopy(item, memo)
        except Exception as error:  # A user's object may raise anything when it is copied.
            _LOG.debug("A %s is shared, as it cannot be copied: %r", type(item).__name__, error)
            return item

    for method in (each for each in found if isinstance(each, types.MethodType)):
        memo[id(method)] = types.MethodType(copied(method.__func__), copied(method.__self__))
    for function in functions:
        clone = memo[id(function)]
        clone.__globals__.update({k: copied(v) for k, v in _globals_of(function).items()})
        for name in ("__defaults__", "__kwdefaults__", "__dict__", "__qualname__"):
            setattr(clone, name, copied(getattr(function, name)))
        for old, new in zip(function.__closure__ or (), clone.__closure__ or (), strict=True):
            # A cell is empty until its variable is first assigned.
            with contextlib.suppress(ValueError):
                new.cell_contents = copied(old.cell_contents)
        for module, name in _module_attributes(function):
            setattr(memo[id(module)], name, copied(vars(module)[name]))
    return copied(value)


def _reachable(value: Any) -> Iterator[Any]:
    """The objects that `value` holds or reads. Libraries' functions and modules are left out."""
    seen, pending = {}, [value]
    while pending:
        item = pending.pop()
        if id(item) in seen or _is_installed(item):
            continue
        seen[id(item)] = item
        yield item
        if isinstance(item, types.FunctionType):
            pending += [*_globals_of(item).values(), item.__closure__, vars(item)]
            pending += [item.__defaults__, item.__kwdefaults__]
            pending += [vars(module)[name] for module, name in _module_attributes(item)]
        elif str(type(item).__module__).partition(".")[0] in _CLOSED_PACKAGES:
            pending.append(getattr(item, "__wrapped__", None))
        elif not isinstance(item, _DEAD_ENDS):
            pending += [x for x in gc.get_referents(item) if type(x) not in (int, float, str)]


def _is_installed(item: Any) -> bool:
    """Whether it is the code of a library, which holds none of the user's values."""
    if isinstance(item, types.ModuleType):
        name = item.__name__
    elif isinstance(item, types.FunctionType):
        name = item.__globals__.get("__name__", "")
    elif isinstance(item, type):
        name = str(item.__module__)
    else:
        return False
    path = getattr(sys.modules.get(name), "__file__", None) or ""
    return is_library(name) or "site-packages" in path or "dist-packages" in path


def _codes(code: types.CodeType) -> Iterator[types.CodeType]:
    yield code
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from _codes(constant)


def _globals_of(function: types.FunctionType) -> dict[str, Any]:
    steps = (step for code in _codes(function.__code__) for step in dis.get_instructions(code))
    names = {step.argval for step in steps if step.opname in ("LOAD_GLOBAL", "LOAD_NAME")}
    return {name: function.__globals__[name] for name in names & function.__globals__.keys()}


def _module_attributes(function: types.FunctionType) -> list[tuple[types.ModuleType, str]]:
    """What it may read from the user's modules, as in `config.rate`."""
    names = {name for code in _codes(function.__code__) for name in code.co_names}
    held = [*_globals_of(function).values(), *gc.get_referents(*function.__closure__ or ())]
    modules = (x for x in held if isinstance(x, types.ModuleType) and not _is_installed(x))
    return [(module, name) for module in modules for name in names & vars(module).keys()]
