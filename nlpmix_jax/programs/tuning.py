"""Options that shorten XLA's work on a CPU. They apply to one compilation, and to nothing else."""

import os
from typing import Any

import jaxlib

from nlpmix_jax.numerics.machine import current_device, usable_cores

# XLA's options come and go. JAX 0.12 lacks the first, and gained nothing from the rest.
_RELEASE = "0.10."


def hasty_options() -> dict[str, Any]:
    """A sweep compiles about a third sooner, and runs about a tenth slower. XLA_FLAGS prevail."""
    if current_device().platform != "cpu" or not jaxlib.__version__.startswith(_RELEASE):
        return {}
    options = {
        "xla_cpu_use_fusion_emitters": False,
        "xla_backend_optimization_level": 1,
        "xla_llvm_disable_expensive_passes": True,
        "xla_cpu_parallel_codegen_split_count": usable_cores(),
    }
    flags = os.environ.get("XLA_FLAGS", "")
    return {name: value for name, value in options.items() if name not in flags}
