"""What a run leaves behind. Every answer in this folder is a function of it."""

import contextlib
import functools
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Int

from nlpmix_jax.distributions import priors
from nlpmix_jax.families.base import Family
from nlpmix_jax.numerics.contexts import usual_settings
from nlpmix_jax.posterior.axes import Axes
from nlpmix_jax.posterior.components import Components
from nlpmix_jax.posterior.family_likelihood import FamilyLikelihood
from nlpmix_jax.posterior.fitted_prior import TracedPrior, as_fitted
from nlpmix_jax.posterior.known import cluster_names
from nlpmix_jax.posterior.known.coding import AXIS, PREFIX, Coding
from nlpmix_jax.posterior.likelihood import Likelihood
from nlpmix_jax.posterior.partitions.lumping import without_lumps
from nlpmix_jax.posterior.partitions.partition_draws import Labels, PartitionDraws
from nlpmix_jax.posterior.partitions.search import best_partition
from nlpmix_jax.posterior.storage.user_code import portable
from nlpmix_jax.samplers.weights_prior import Weights

# `attrs["weights"]` of a run whose `num_components` only counts the components that were drawn.
PROCESS = "Dirichlet process"


class Fit:
    """The draws, the data and the model. `Posterior` adds the answers, and lists the attributes."""

    # Older pickles lack these.
    labels: pd.Series | None = None
    covariates: pd.DataFrame | None = None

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
        axes: Axes | None = None,
        prior_pmfs: Mapping[str, pd.Series] | None = None,
        sample_stats: Mapping[str, Int[np.ndarray, "chain draw"]] | None = None,
        live_components: Callable[[], Components] | None = None,
        warmup: dict[str, np.ndarray] | None = None,
        labels: pd.Series | None = None,
        covariates: pd.DataFrame | None = None,
    ) -> None:
        self.labels, self.covariates = labels, covariates
        self.draws, self.data, self.family = draws, data, family
        self.allocations, self.allocation_stride = allocations, allocation_stride
        self.attrs, self.sample_stats = dict(attrs or {}), dict(sample_stats or {})
        self._components, self._likelihood = components, likelihood
        self._weights = None if weights is None else as_fitted(weights)
        self._axes, self._prior_pmfs = axes, dict(prior_pmfs or {})
        self._live_components, self.warmup = live_components, warmup
        self._partitions: dict[str, np.ndarray] = {}

    def __getstate__(self) -> dict[str, Any]:
        weights = self._weights
        if isinstance(weights, TracedPrior):
            # A traced prior cannot be pickled, so the pmfs that it gives are stored in its place.
            weights = None
            for compute in (self.prior_num_clusters_pmf, self.prior_num_components_pmf):
                with contextlib.suppress(ValueError, NotImplementedError):
                    compute()
        state = vars(self) | {"_weights": portable(weights)}
        state["_likelihood"] = portable(self._likelihood)
        state.pop("likelihood", None)
        state["_components"] = state.pop("components", self._components)
        if not callable(state["_components"]):
            state["_live_components"] = None
        return state

    def __setstate__(self, state: dict[str, Any]) -> None:
        # Older pickles lack these.
        vars(self).update({"sample_stats": {}, "_live_components": None, "warmup": None} | state)

    @functools.cached_property
    def axes(self) -> Axes:
        """The names and labels of the axes of `draws` and of the components' parameters."""
        if self._axes is not None:
            return self._axes
        dims: dict[str, tuple[str, ...]] = {}
        coords: dict[str, list[Any]] = {}
        if (family := self.family) is not None:
            dims, coords = {**family.parameter_dims, **family.shared_dims}, family.coords()
        if self.coding is None:
            return Axes(dims, coords)
        return Axes(
            dims | {self.coding.coefficient: (AXIS,)}, coords | {AXIS: self.coding.names.tolist()}
        )

    @functools.cached_property
    def coding(self) -> Coding | None:
        """How the covariates are turned into numbers, if there are any."""
        return (
            None if self.covariates is None else Coding(self.covariates, self.attrs.get(PREFIX, ""))
        )

    @functools.cached_property
    def likelihood(self) -> Likelihood:
        """The distribution of a row given a component."""
        if self._likelihood is not None:
            return self._likelihood
        if self.family is None:
            raise ValueError(
                "This needs the likelihood of a row, which is your own code (a hand-written model "
                "or a family that you defined), and a saved file holds no code. Use the posterior "
                "that the run returned. Partitions, relabel() and summary() work without it."
            )
        return FamilyLikelihood(self.family, self.data)

    @functools.cached_property
    @usual_settings()
    def components(self) -> Components:
        """All K components of every draw."""
        return self._components() if callable(self._components) else self._components

    @usual_settings()
    def _components_at_hand(self) -> Components:
        """`components`, less any empty ones that would have to be drawn. Weights are as there."""
        if "components" in vars(self) or self._live_components is None:
            return self.components
        return self._live_components()

    def num_clusters_pmf(self) -> pd.Series:
        """P(K+ | y): the number of components that hold data."""
        return self._pmf("num_clusters")

    def num_components_pmf(self) -> pd.Series:
        """P(K | y): the number of components, empty ones included."""
        if self.attrs.get("weights") == PROCESS:
            raise ValueError(
                "A Dirichlet process has infinitely many components. Use num_clusters_pmf()."
            )
        return self._pmf("num_components")

    def prior_num_clusters_pmf(self) -> pd.Series:
        """P(K+) before the data and any known labels, for as many rows as were fitted."""
        if self.covariates is not None:
            raise ValueError(
                "The prior of num_clusters is not computed when the weights depend on covariates. "
                "That of num_components is the same as without them."
            )
        return self._prior_pmf("num_clusters", len(self.data))

    def prior_num_components_pmf(self) -> pd.Series:
        """P(K) before the data."""
        return self._prior_pmf("num_components")

    def partition(self, loss: str = "vi") -> pd.Series:
        """The partition with the least mean `loss`, "vi" or "binder", over the draws."""
        if loss not in self._partitions:
            best = best_partition(draws := PartitionDraws.of(self.allocations), loss)
            if loss == "vi":
                best = without_lumps(draws, best, self.data.count(axis=1).to_numpy())
            if self.labels is not None:
                best = cluster_names.keep_apart(self.labels, best, draws)
            self._partitions[loss] = best
        return as_series(self, self._partitions[loss])

    @usual_settings()
    def _prior_pmf(self, name: str, *arguments: int) -> pd.Series:
        if name not in self._prior_pmfs:
            if self._weights is None:
                raise ValueError(
                    f"The prior of {name} is not known to this posterior. Compute it from the "
                    f"weights with priors.{name}_pmf."
                )
            self._prior_pmfs[name] = getattr(priors, f"{name}_pmf")(self._weights, *arguments)
        return self._prior_pmfs[name].rename("probability").copy()

    def _pmf(self, name: str) -> pd.Series:
        shares = np.bincount(self.draws[name].ravel())[1:] / self.draws[name].size
        return pd.Series(shares, pd.RangeIndex(1, shares.size + 1, name=name), name="probability")


def as_series(posterior: Fit, labels: Labels) -> pd.Series:
    """A partition on the data's index. Known clusters go by their labels."""
    named = None if posterior.labels is None else cluster_names.named(posterior.labels, labels)
    if named is not None:
        return named
    return pd.Series(np.array(labels, np.int64), posterior.data.index, name="cluster")
