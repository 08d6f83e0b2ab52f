"""The probability that two rows share a cluster."""

from typing import Any

import numpy as np
from jaxtyping import Float, Int

from nlpmix_jax.posterior.limits import block_slices, check_fits


def coclustering(
    allocations: Int[np.ndarray, "chain kept n"], rows: Any = None
) -> Float[np.ndarray, "rows rows"]:
    """The share of draws in which each pair of `rows`, given by position, has one label."""
    labels = allocations.reshape(-1, allocations.shape[-1])
    if rows is not None:
        try:
            labels = labels[:, np.arange(labels.shape[1])[rows].ravel()]
        except IndexError as error:
            raise ValueError(
                f"rows must be positions below {labels.shape[1]}, a slice or a mask: {error}"
            ) from error
    draws, n = labels.shape
    check_fits(
        12.0 * n * n,
        f"The co-clustering matrix of {n:,} rows",
        "Pass rows= for a part of it; partition() and uncertainty() do without it.",
    )
    together = np.zeros((n, n))
    for block in block_slices(draws, n // 4):
        for label in range(int(labels[block].max(initial=0)) + 1):
            members = labels[block] == label
            # Counts this small are exact in float32.
            indicators = members[members.any(axis=1)].astype(np.float32)
            together += indicators.T @ indicators
    together /= draws
    return together
