"""The result of sampling."""

import functools
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Int

from nlpmix_jax.families.base import Family
from nlpmix_jax.posterior.components import Components
from nlpmix_jax.posterior.likelihood import Likelihood
from nlpmix_jax.samplers.weights_prior import Weights


class Posterior:
    """Draws from the posterior of a mixture. `sample`, `load` and `from_mcmc` make one.

    Attributes:
        draws: label-free (chain, draw, ...) arrays: `num_clusters`, `num_components`,
            `data_log_likelihood`, hyperparameters, and what the components share.
        data: the fitted rows.
        family: the bound family, or None for a hand-written model.
        allocations: each row's component, in draws 0, `allocation_stride`, ...
    """

    def __init__(
        self,
        *,
        draws: dict[str, np.ndarray],
        components: Components | Callable[[], Components],
        allocations: Int[np.ndarray, "chain kept n"],
        allocation_stride: int,
        data: pd.DataFrame,
        family: Family | None = None,
        likelihood: Likelihood | None = None,
        weights: Weights | None = None,
        attrs: Mapping[str, Any] | None = None,
    ) -> None:
        self.draws, self.data, self.family = draws, data, family
        self.allocations, self.allocation_stride = allocations, allocation_stride
        self.attrs = dict(attrs or {})
        self._components, self._likelihood, self._weights = components, likelihood, weights

    @functools.cached_property
    def components(self) -> Components:
        """All K components of every draw."""
        return self._components() if callable(self._components) else self._components

    def num_clusters_pmf(self) -> pd.Series:
        """P(K+ | y): the number of components that hold data."""
        return self._pmf("num_clusters")

    def num_components_pmf(self) -> pd.Series:
        """P(K | y): the number of components, empty ones included."""
        return self._pmf("num_components")

    def _pmf(self, name: str) -> pd.Series:
        shares = np.bincount(self.draws[name].ravel())[1:] / self.draws[name].size
        return pd.Series(shares, pd.RangeIndex(1, shares.size + 1, name=name), name="probability")
