"""XLA's options for this package's programs. They apply to one compilation, and to nothing else."""

import functools
import logging
import os
from typing import Any

import jax
import jaxlib

from nlpmix_jax.numerics.machine import current_device, usable_cores

# XLA's options come and go. On a CPU, JAX 0.12 lacks the first and gains nothing from the rest.
_RELEASE = "0.10."
GPU_OPTIONS: dict[str, Any] = {
    # Loops and branches join the CUDA graphs, so the host need not read each condition.
    "xla_gpu_enable_command_buffer": "FUSION,CUBLAS,CUBLASLT,CUSTOM_CALL,CONDITIONAL,WHILE",
    "xla_gpu_graph_min_graph_size": 1,
    # See `draws.log_softmax`. This covers those that a user's own family writes.
    "xla_disable_hlo_passes": "triton-softmax-rewriter",
}


def options(is_brief: bool) -> dict[str, Any]:
    """For the current device, where `is_brief` says that compiling is most of the job.

    XLA_FLAGS prevail.
    """
    device = current_device()
    chosen: dict[str, Any] = {}
    if device.platform == "gpu" and "cuda" in device.client.platform_version.lower():
        chosen = {name: value for name, value in GPU_OPTIONS.items() if _is_known(device, name)}
    elif device.platform == "cpu" and is_brief and jaxlib.__version__.startswith(_RELEASE):
        # A sweep compiles about a third sooner, and runs about a tenth slower.
        chosen = {
            "xla_cpu_use_fusion_emitters": False,
            "xla_backend_optimization_level": 1,
            "xla_llvm_disable_expensive_passes": True,
            "xla_cpu_parallel_codegen_split_count": usable_cores(),
        }
    flags = os.environ.get("XLA_FLAGS", "")
    return {name: value for name, value in chosen.items() if name not in flags}


@functools.cache
def _is_known(device: Any, name: str) -> bool:
    """Whether this release of XLA takes the option."""
    place = jax.sharding.make_single_device_sharding(device)
    like = jax.ShapeDtypeStruct((), "int32", sharding=place)
    try:
        jax.jit(lambda value: value).lower(like).compile({name: GPU_OPTIONS[name]})
    except jax.errors.JaxRuntimeError as error:
        logging.getLogger("nlpmix_jax").info("XLA refuses the option %s: %s", name, error)
        return False
    return True
