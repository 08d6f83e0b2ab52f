"""Argument checks, and what keeps post-processing within memory."""

import numbers
from typing import Any

import numpy as np
from jaxtyping import Int

from nlpmix_jax.numerics.machine import physical_memory

# Working arrays hold about this many numbers at a time.
BLOCK_CELLS = 2**21


def spaced(total: int, most: int) -> Int[np.ndarray, " picked"]:
    """At most `most` evenly spaced positions below `total`."""
    count = min(total, max(most, 1))
    return np.arange(count) * total // count


def block_slices(total: int, width: int) -> list[slice]:
    """Slices of range(total), each small enough to hold `width` numbers an item."""
    step = max(BLOCK_CELLS // max(width, 1), 1)
    return [slice(start, min(start + step, total)) for start in range(0, total, step)]


def check_fits(num_bytes: float, what: str, remedy: str) -> None:
    """Refuse a result that would take more than a quarter of this machine's memory."""
    memory = physical_memory(fallback=16 * 2**30)
    if num_bytes > memory / 4:
        raise ValueError(
            f"{what} would take {num_bytes / 1e9:,.1f} GB, more than a quarter of this machine's "
            f"{memory / 1e9:,.0f} GB of memory. {remedy}"
        )


def check_level(level: Any) -> float:
    """The probability of a credible set."""
    if not isinstance(level, numbers.Real) or not 0 < float(level) < 1:
        raise ValueError(f"level must be a probability between 0 and 1, like 0.95; got {level!r}.")
    return float(level)
