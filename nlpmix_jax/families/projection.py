"""AD section 10's Kullback-Leibler projection of the clusters onto one, for each variable."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.special import rel_entr

from nlpmix_jax.families.core import Values

ByCluster = Float[np.ndarray, "clusters variables"]
ByVariable = Float[np.ndarray, " variables"]


class Projection(NamedTuple):
    names: list[str]
    # How much of each variable each row holds: trials, exposure, alleles, or 1. 0 if missing.
    amounts: Float[np.ndarray, "n variables"]
    # From the clusters' parameters and summed amounts, the divergence summed over the rows.
    divergence: Callable[[Values, ByCluster], ByVariable]


def pool(values: ByCluster, amounts: ByCluster) -> ByVariable:
    """The mean over the rows. Where no row holds a variable, the mean over the clusters."""
    return np.average(values, axis=0, weights=amounts + ~amounts.any(axis=0))


def from_pooled(means: ByCluster, amounts: ByCluster) -> ByVariable:
    """sum(amount * mean * log(mean / pooled)): the closest common mean is the pooled one."""
    return rel_entr(amounts * means, amounts * pool(means, amounts)).sum(axis=0)
