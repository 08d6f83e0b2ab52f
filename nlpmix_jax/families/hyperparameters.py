"""Checks on the hyperparameters that users give to a family."""

from typing import Any

import numpy as np
from jaxtyping import Float


def finite_array(name: str, value: Any) -> Float[np.ndarray, "..."]:
    """`value` in float64."""
    try:
        array = np.asarray(value, dtype=np.float64)
    except (TypeError, ValueError) as error:
        raise TypeError(
            f"{name} must be a fixed number or array of numbers; got {type(value).__name__}."
        ) from error
    if not np.isfinite(array).all():
        raise ValueError(f"{name} must be finite; got {value}.")
    return array


def number_above(name: str, value: Any, bound: float = 0.0) -> float:
    """A single number that exceeds `bound`."""
    array = finite_array(name, value)
    if array.ndim != 0 or not array > bound:
        raise ValueError(f"{name} must be one number above {bound:g}; got {value}.")
    return float(array)


def per_column(name: str, value: Any, size: int) -> Float[np.ndarray, " p"]:
    """A number, or one for each column."""
    array = finite_array(name, value)
    if array.shape not in ((), (size,)):
        raise ValueError(
            f"{name} must be a number or have one entry for each of the {size} columns; got shape "
            f"{array.shape}."
        )
    return np.broadcast_to(array, (size,)).copy()


def positive_per_column(name: str, value: Any, size: int) -> Float[np.ndarray, " p"]:
    """A positive number, or one for each column."""
    array = per_column(name, value, size)
    if (array <= 0).any():
        raise ValueError(f"{name} must be positive; got {value}.")
    return array


def positive_definite(name: str, value: Any, size: int) -> Float[np.ndarray, "p p"]:
    """A covariance-like matrix. A number or a vector is its diagonal."""
    matrix = finite_array(name, value)
    if matrix.ndim < 2:
        matrix = np.diag(per_column(name, matrix, size))
    if matrix.shape != (size, size):
        raise ValueError(f"{name} must be {size} x {size}, like the columns; got {matrix.shape}.")
    if (np.diag(matrix) > 0).all():
        root = np.sqrt(np.diag(matrix))
        correlation = matrix / np.outer(root, root)
        symmetric = np.allclose(correlation, correlation.T, atol=1e-6)
        if symmetric and np.linalg.eigvalsh(correlation)[0] > 0:
            return (matrix + matrix.T) / 2
    raise ValueError(f"{name} must be symmetric and positive definite.")


def limits(name: str, value: Any) -> Float[np.ndarray, "2"]:
    """The ends of a log-uniform prior."""
    ends = np.array([number_above(name, each) for each in np.ravel(value)])
    if len(ends) != 2 or ends[0] >= ends[1]:
        raise ValueError(f"{name} must be two rising numbers; got {value}.")
    return ends


def gamma_pair(name: str, value: Any) -> list[float]:
    """The concentration and rate of a Gamma prior."""
    pair = finite_array(name, value)
    if pair.shape != (2,) or (pair <= 0).any():
        raise ValueError(f"{name} must be a positive (concentration, rate); got {value}.")
    return pair.tolist()
