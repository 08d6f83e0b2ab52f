"""What this process may use: the machine's cores and memory, within a container's limits."""

import contextlib
import math
import os
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import jax
import numpy as np

_MEMBERSHIP, _CONTROLLERS = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")
_LONG_COLUMN = 100_000

# For tests: inside `AS_ACCELERATOR(True)`, a CPU runs what an accelerator would. JAX keys its
# caches of traces and programs on the value.
AS_ACCELERATOR = jax.make_user_context(False)


def physical_memory(fallback: float = 2**40) -> float:
    """In bytes, or `fallback` where the system does not say, as on Windows."""
    try:
        memory: float = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    except (AttributeError, ValueError, OSError):
        memory = fallback
    limits = (*_limits("", "memory.max"), *_limits("memory", "memory.limit_in_bytes"))
    return min([memory, *(limit for limit, *_ in limits)])


def usable_cores() -> int:
    """How many threads can run at once."""
    has_affinity = hasattr(os, "sched_getaffinity")
    cores = len(os.sched_getaffinity(0)) if has_affinity else os.cpu_count() or 1
    quotas = (*_limits("", "cpu.max"), *_limits("cpu", "cpu.cfs_quota_us", "cpu.cfs_period_us"))
    return min([cores, *(math.ceil(quota / period) for quota, period in quotas)])


def map_columns(function: Callable[[np.ndarray], Any], table: np.ndarray) -> list[Any]:
    """`function` of each column. Those of a long table go side by side, as NumPy lets them."""
    if len(table) < _LONG_COLUMN:
        return list(map(function, table.T))
    with ThreadPoolExecutor(usable_cores()) as pool:
        return list(pool.map(function, table.T))


def current_device() -> Any:
    """Where JAX puts work that names no device."""
    chosen = jax.default_device.value
    return jax.local_devices(backend=chosen)[0] if isinstance(chosen, str | None) else chosen


def is_accelerator(device: Any) -> bool:
    """Whether to give this device few and wide operations."""
    return device.platform != "cpu" or AS_ACCELERATOR.value


def on_accelerator() -> bool:
    """Whether the program being traced is for an accelerator. Either form is right anywhere."""
    return is_accelerator(current_device())


def device_memory(device: Any) -> float:
    """In bytes; infinite for a device that has no memory of its own, such as a CPU."""
    return (device.memory_stats() or {}).get("bytes_limit", math.inf)


def _limits(controller: str, *names: str) -> Iterator[list[int]]:
    """The numbers in these files, for each control group above this process that sets them.

    Version 2 of Linux's control groups has one tree, whose `controller` is "".
    """
    try:
        entries = [line.split(":", 2) for line in _MEMBERSHIP.read_text().splitlines()]
    except OSError:
        return
    for _, controllers, path in entries:
        if controller not in controllers.split(","):
            continue
        # Inside a container, the root of the tree may stand for the container's own group.
        group = Path(path.lstrip("/"))
        for folder in (_CONTROLLERS / controller / each for each in (group, *group.parents)):
            # No limit is written as "max" or as -1.
            with contextlib.suppress(OSError, ValueError):
                words = " ".join((folder / name).read_text() for name in names).split()
                if min(numbers := list(map(int, words))) > 0:
                    yield numbers
