"""Names for programs: two share a name only if the same code would compile to the same thing."""

import contextlib
import logging
import os
import platform
import sys
from importlib import metadata
from pathlib import Path
from typing import Any

import jax
import jaxlib
import numpy as np
import numpyro
import scipy
from jax.extend.backend import get_compile_options
from numpyro.distributions import Distribution

from nlpmix_jax.numerics.machine import AS_ACCELERATOR, current_device, usable_cores
from nlpmix_jax.programs.fingerprints import fingerprint

_LOG = logging.getLogger("nlpmix_jax")
_PACKAGE = Path(__file__).parents[1]
# Any other setting of JAX's may change a program. The default device is named apart.
_HARMLESS = ("_log_", "logging", "_cache", "traceback", "transfer_guard", "jax_default_device")
# Listed once, since importing more of JAX defines more of them.
_SETTINGS = sorted(name for name in jax.config.values if not any(map(name.__contains__, _HARMLESS)))
_CPU_FACTS = ("model name", "flags", "Features", "CPU implementer", "CPU part")
# One name can stand for several GPUs, as it does for the slices of one card.
_DEVICE_FACTS = ("device_kind", "compute_capability", "core_count", "shared_memory_per_block_optin")


def settings() -> tuple[Any, ...]:
    """What may change a trace from one call to the next, in this thread."""
    values, mesh = jax.config.values, jax.sharding.get_abstract_mesh()
    return current_device(), mesh, AS_ACCELERATOR.value, *map(values.get, _SETTINGS)


def name_of(*parts: Any) -> str | None:
    """A hash of `parts` and of all around them, or None if they hold any code of the user's."""
    # After an edit, the code in memory is no longer the code on disk.
    if _IMPORTED_SOURCE is None or _source() != _IMPORTED_SOURCE:
        return None
    return fingerprint((parts, _surroundings()))


def _surroundings() -> list[Any]:
    device, mesh, *rest = settings()
    return [
        _IMPORTED_SOURCE,
        sys.version,
        [package.__version__ for package in (jax, jaxlib, np, numpyro, scipy)],
        _version_unimported("optax"),
        # `numpyro.enable_validation` sets this, and it adds masks to densities.
        getattr(Distribution, "_validate_args", None),
        _xla_options(),
        os.environ.get("LIBTPU_INIT_ARGS", ""),
        _topology(device),
        _processor(),
        dict(mesh.shape),
        rest,
    ]


def _xla_options() -> bytes:
    """As XLA holds them. It reads XLA_FLAGS once, so the variable may say something else by now."""
    options = get_compile_options(1, 1)
    # JAX puts the path of its own cache here.
    options.executable_build_options.debug_options.xla_gpu_per_fusion_autotune_cache_dir = ""
    return options.SerializeAsString()


def _topology(device: Any) -> list[Any]:
    """The device, and all those that XLA sees beside it."""
    client = device.client
    devices = [[getattr(each, name, None) for name in _DEVICE_FACTS] for each in client.devices()]
    return [device.platform, device.id, client.platform_version, devices]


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
    try:
        paths = sorted(path for path in _PACKAGE.rglob("*") if path.suffix in (".py", ".json"))
        files = {path.relative_to(_PACKAGE).as_posix(): path.read_bytes() for path in paths}
    except OSError as error:
        _LOG.info("Programs are not cached, as the package's source cannot be read: %r", error)
        return None
    return fingerprint(files) if Path(__file__) in paths else None


_IMPORTED_SOURCE = _source()
