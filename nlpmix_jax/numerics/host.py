"""Small NumPy routines for the work that is done in float64, outside compiled code."""

from typing import Any

import jax
import numpy as np
from jaxtyping import Float, PyTree

# Products of smaller numbers than exp of this may have lost terms to underflow.
LOG_TINY = -600.0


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
