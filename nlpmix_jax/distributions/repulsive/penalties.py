"""FSR's pairwise penalties, in logs. Each takes a positive squared distance, in NumPy or JAX.

The distributions, their constants, the samplers and `select` all use these.
"""

from collections.abc import Callable
from typing import Any

from jaxtyping import Float

Squared = Float[Any, "*shape"]
Profile = Callable[[Squared], Float[Any, "*shape"]]


def mom(squared: Squared) -> Float[Any, "*shape"]:
    """FSR (2.4) and (2.6)."""
    return squared.__array_namespace__().log(squared)


def emom(squared: Squared) -> Float[Any, "*shape"]:
    return -1.0 / squared


def hellinger(squared: Squared) -> Float[Any, "*shape"]:
    """FSR (2.5). If the covariances differ, `squared` is 8 times the Bhattacharyya distance."""
    arrays = squared.__array_namespace__()
    return arrays.log(-arrays.expm1(-squared / 8.0))


BY_KIND: dict[str, Profile] = {"mom": mom, "emom": emom, "hellinger": hellinger}


def beta_variance(first: Float[Any, " p"], second: Float[Any, " p"]) -> Float[Any, ""]:
    """The mean variance of Beta columns, which is eMOM's unit of squared distance."""
    total = first + second
    return ((first / total) * (second / total) / (total + 1.0)).mean()
