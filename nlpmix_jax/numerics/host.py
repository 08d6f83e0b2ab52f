"""The work that is done in float64 whatever the sampler's precision: where, and small routines."""

import contextlib
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
from jaxtyping import Float, PyTree

from nlpmix_jax.numerics.machine import current_device

# Products of smaller numbers than exp of this may have lost terms to underflow.
LOG_TINY = -600.0
_PLATFORMS_WITH_FLOAT64 = ("cpu", "gpu")


@contextlib.contextmanager
def double_precision() -> Iterator[None]:
    """Compute in float64: on the default device if it has that, and otherwise on the CPU."""
    with jax.enable_x64(True), contextlib.ExitStack() as stack:
        if current_device().platform not in _PLATFORMS_WITH_FLOAT64:
            stack.enter_context(jax.default_device(jax.local_devices(backend="cpu")[0]))
        yield


def in_float64(tree: PyTree) -> PyTree:
    """`tree` with its floating-point arrays in float64."""

    def cast(leaf: object) -> object:
        floating = isinstance(leaf, jax.Array | np.ndarray | np.generic) and leaf.dtype.kind == "f"
        return np.asarray(leaf, np.float64) if floating else leaf

    return jax.tree.map(cast, tree)


def log_gamma_draws(
    rng: np.random.Generator, shape: Float[np.ndarray, "*batch"]
) -> Float[np.ndarray, "*batch"]:
    """Logs of Gamma(shape, 1) draws, finite however small the shape."""
    return np.log(rng.standard_gamma(shape + 1.0)) - rng.standard_exponential(shape.shape) / shape


def log_mean_exp(logs: np.ndarray, axis: int | None = None) -> Any:
    """Several times faster than SciPy's `logsumexp`, for finite values."""
    peak = logs.max(axis=axis, keepdims=True)
    return np.log(np.exp(np.maximum(logs - peak, LOG_TINY)).mean(axis=axis)) + peak.squeeze(axis)
