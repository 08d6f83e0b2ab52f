"""The device that a job runs on."""

import contextlib
from collections.abc import Iterator
from typing import Any

import jax
from jax.sharding import Mesh

from nlpmix_jax.numerics.machine import current_device

# Below this many chains times cells, a CPU's sweep takes about as long as an accelerator's
# launches, and compiles sooner. A row's label costs about as much as four cells.
_SMALL_JOB, _CELLS_A_LABEL = 2**19, 4


def choose_device(
    shape: tuple[int, int], num_chains: int, mesh: Mesh | None = None, platform: str | None = None
) -> Any:
    """The user's device; else one of the `platform` where the run began; else one that suits it.

    The run's length has no say, so a longer run begins with the draws of a shorter one.
    """
    if mesh is not None:
        return mesh.local_devices[0]
    if jax.default_device.value is not None:
        return current_device()
    rows, columns = shape
    if platform is None and num_chains * rows * (columns + _CELLS_A_LABEL) < _SMALL_JOB:
        platform = "cpu"
    try:
        return jax.local_devices(backend=platform)[0]
    except RuntimeError:
        # This machine has none, or JAX_PLATFORMS rules it out.
        return current_device()


@contextlib.contextmanager
def running_on(device: Any) -> Iterator[None]:
    """Trace and compile for this device, outside any mesh that the user has set."""
    with jax.set_mesh(None), jax.default_device(device):
        yield


def describe(device: Any) -> str:
    """Such as "cpu" or "gpu (NVIDIA H100)"."""
    return "cpu" if device.platform == "cpu" else f"{device.platform} ({device.device_kind})"
