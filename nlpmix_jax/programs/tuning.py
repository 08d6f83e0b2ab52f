"""Options that shorten XLA's work on a CPU. They apply to one compilation, and to nothing else."""

import os
from typing import Any

import jaxlib

from nlpmix_jax.numerics.machine import current_device

# XLA's options come and go, so only the releases that these were measured on get them.
_RELEASES = ("0.10.",)
_OPTIONS = {"xla_cpu_use_fusion_emitters": False}


def compiler_options() -> dict[str, Any]:
    """For the current device. What the user has set in XLA_FLAGS stands."""
    if current_device().platform != "cpu" or not jaxlib.__version__.startswith(_RELEASES):
        return {}
    flags = os.environ.get("XLA_FLAGS", "")
    return {name: value for name, value in _OPTIONS.items() if name not in flags}
