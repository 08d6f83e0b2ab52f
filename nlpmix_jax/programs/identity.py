"""Names for programs: two share a name only if the same code would compile to the same thing."""

import contextlib
import dataclasses
import hashlib
import os
import platform
import sys
import types
from importlib import metadata
from pathlib import Path
from typing import Any

import jax
import jaxlib
import numpy as np
import numpyro
import scipy
from jax.tree_util import PyTreeDef
from numpyro.distributions import Distribution

from nlpmix_jax.numerics.machine import AS_ACCELERATOR, current_device, usable_cores

_PACKAGE = Path(__file__).parents[1]
# The code that a name covers, by its source or by its version.
_KNOWN_PACKAGES = ("nlpmix_jax", "numpyro", "builtins")
# Any other setting of JAX's may change a program. The default device is named apart.
_HARMLESS = ("_log_", "logging", "_cache", "traceback", "transfer_guard", "jax_default_device")
# Listed once, since importing more of JAX defines more of them.
_SETTINGS = sorted(name for name in jax.config.values if not any(map(name.__contains__, _HARMLESS)))
_CPU_FACTS = ("model name", "flags", "Features", "CPU implementer", "CPU part")


class _UnknownCodeError(Exception):
    """A value brings behaviour that no name can cover."""


def settings() -> tuple[Any, ...]:
    """What may change a trace from one call to the next, in this thread."""
    values, mesh = jax.config.values, jax.sharding.get_abstract_mesh()
    return current_device(), mesh, AS_ACCELERATOR.value, *map(values.get, _SETTINGS)


def name_of(*parts: Any) -> str | None:
    """A hash of `parts` and of all around them, or None if they hold any code of the user's."""
    # After an edit, the code in memory is no longer the code on disk.
    if _IMPORTED_SOURCE is None or _source() != _IMPORTED_SOURCE:
        return None
    try:
        text = _describe(parts)
    except (_UnknownCodeError, RecursionError):
        return None
    return hashlib.sha256(repr((text, _surroundings())).encode()).hexdigest()


def _describe(value: Any) -> Any:
    """Nested lists of strings that hold all there is to know of the value."""
    kind = type(value)
    if value is None or kind in (bool, int, float, str, bytes) or isinstance(value, np.dtype):
        return repr(value)
    if kind is np.ndarray or isinstance(value, np.generic):
        return _describe((value.dtype, value.shape, value.tolist()))
    if kind is jax.ShapeDtypeStruct:
        return _describe((value.shape, str(value.dtype), value.weak_type))
    if kind is PyTreeDef:
        node = value.node_data()
        if node is not None and issubclass(node[0], Distribution):
            # Nothing says which leaf is which, unless it has been through `ordered`.
            raise _UnknownCodeError
        return _describe((node, value.children()))
    if isinstance(value, type | types.FunctionType):
        return _global_name(value)
    if kind is dict:
        return ["dict", _describe(list(value.items()))]
    if isinstance(value, tuple | list):
        return [_global_name(kind), *map(_describe, value)]
    if dataclasses.is_dataclass(value):
        # As for `jax.jit`, equal values stand for the same program.
        compared = (field.name for field in dataclasses.fields(value) if field.compare)
        return [_global_name(kind), *(_describe(getattr(value, name)) for name in compared)]
    raise _UnknownCodeError


def _global_name(code: Any) -> str:
    """The name of a class or function of a known package. A closure has none."""
    module, name = str(code.__module__), code.__qualname__
    is_global = getattr(sys.modules.get(module), name, None) is code or code is types.NoneType
    if not is_global or module.partition(".")[0] not in _KNOWN_PACKAGES:
        raise _UnknownCodeError
    return f"{module}.{name}"


def _surroundings() -> list[Any]:
    device, *rest = settings()
    return [
        _IMPORTED_SOURCE,
        sys.version,
        [package.__version__ for package in (jax, jaxlib, np, numpyro, scipy)],
        _version_unimported("optax"),
        # `numpyro.enable_validation` sets this, and it adds masks to densities.
        getattr(Distribution, "_validate_args", None),
        [os.environ.get(name, "") for name in ("XLA_FLAGS", "LIBTPU_INIT_ARGS")],
        [device.platform, device.device_kind, device.id, device.client.platform_version],
        _processor(),
        rest,
    ]


def _version_unimported(package: str) -> str | None:
    with contextlib.suppress(metadata.PackageNotFoundError):
        return metadata.version(package)
    return None


def _processor() -> list[Any]:
    """Machines may share a home folder, and XLA uses every instruction that this one has."""
    facts = set()
    with contextlib.suppress(OSError), open("/proc/cpuinfo") as lines:
        facts = {line for line in lines if line.startswith(_CPU_FACTS)}
    system = [platform.system(), platform.machine(), platform.libc_ver()]
    return [system, usable_cores(), sorted(facts) or platform.node()]


def _source() -> str | None:
    """A hash of this package, or None if its source cannot be read."""
    total = hashlib.sha256()
    try:
        paths = sorted(path for path in _PACKAGE.rglob("*") if path.suffix in (".py", ".json"))
        for path in paths:
            total.update(f"{path.relative_to(_PACKAGE)}\0".encode() + path.read_bytes() + b"\0")
    except OSError:
        return None
    return total.hexdigest() if Path(__file__) in paths else None


_IMPORTED_SOURCE = _source()
