"""Checks on the counts and parameters that users give."""

import numbers
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jaxtyping import ArrayLike
from numpyro.distributions import Distribution


def check_count(name: str, value: Any, minimum: int = 1, *, alternative: str = "") -> int:
    """A whole number of at least `minimum`."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(f"{name} must be an int{alternative}; got {value!r}.")
    if int(value) < minimum:
        raise ValueError(f"{name} must be at least {minimum}; got {value}.")
    return int(value)


def check_range(name: str, value: ArrayLike, wanted: str, valid: Callable[[Any], Any]) -> None:
    """Raise if a parameter that is not traced is out of range."""
    if isinstance(value, Distribution):
        raise TypeError(
            f"{name} must be a number. For a hyperprior, draw it with numpyro.sample in a function "
            "of no arguments that returns the weights, and pass that function."
        )
    if isinstance(value, jax.core.Tracer):
        return
    if not isinstance(value, int | float | np.number | np.ndarray | jax.Array):
        raise TypeError(f"{name} must be a number or an array; got {value!r}.")
    if not np.all(np.isfinite(value) & valid(np.asarray(value))):
        raise ValueError(f"{name} must be finite and {wanted}; got {value}.")
