"""The result of sampling."""

import functools
import os
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from nlpmix_jax.families.base import Family
from nlpmix_jax.posterior import densities, prediction
from nlpmix_jax.posterior.axes import Axes
from nlpmix_jax.posterior.components import Components
from nlpmix_jax.posterior.family_likelihood import FamilyLikelihood
from nlpmix_jax.posterior.likelihood import Likelihood
from nlpmix_jax.posterior.partitions import assessment
from nlpmix_jax.posterior.partitions.coclustering import coclustering
from nlpmix_jax.posterior.partitions.partition_draws import PartitionDraws
from nlpmix_jax.posterior.partitions.relabel import Relabeled, map_partition, relabel
from nlpmix_jax.posterior.partitions.search import best_partition
from nlpmix_jax.posterior.summary import Summary, summarize
from nlpmix_jax.posterior.to_arviz import to_arviz
from nlpmix_jax.samplers.weights_prior import Weights


class Posterior:
    """Draws from the posterior of a mixture. `sample`, `load` and `from_mcmc` make one.

    Attributes:
        draws: label-free (chain, draw, ...) arrays: `num_clusters`, `num_components`,
            `data_log_likelihood`, hyperparameters, and what the components share.
        data: the fitted rows.
        family: the bound family, or None for a hand-written model.
        allocations: each row's component, in draws 0, `allocation_stride`, ...
        sample_stats: (chain, draw) counts `<move>_tried` and `<move>_accepted` for each of the
            sampler's moves, since the previous kept draw.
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
        axes: Axes | None = None,
        prior_pmfs: Mapping[str, pd.Series] | None = None,
        sample_stats: Mapping[str, Int[np.ndarray, "chain draw"]] | None = None,
    ) -> None:
        self.draws, self.data, self.family = draws, data, family
        self.allocations, self.allocation_stride = allocations, allocation_stride
        self.attrs, self.sample_stats = dict(attrs or {}), dict(sample_stats or {})
        self._components, self._likelihood, self._weights = components, likelihood, weights
        self._axes, self._prior_pmfs = axes, dict(prior_pmfs or {})
        self._partitions: dict[str, np.ndarray] = {}

    def __setstate__(self, state: dict[str, Any]) -> None:
        # Pickles of release 0.1 have no sample_stats.
        vars(self).update({"sample_stats": {}} | state)

    @classmethod
    def from_mcmc(cls, mcmc: Any) -> "Posterior":
        """The posterior of a finished `numpyro.infer.MCMC` run with a kernel of this library."""
        if not hasattr(mcmc, "sampler"):
            raise TypeError(f"mcmc must be a numpyro.infer.MCMC; got {type(mcmc).__name__}.")
        if not hasattr(mcmc.sampler, "posterior_from"):
            raise TypeError(
                "from_mcmc needs a run of the Telescoping, Conditional or Marginal kernel; this "
                f"one used {type(mcmc.sampler).__name__}. For other kernels use arviz.from_numpyro."
            )
        return mcmc.sampler.posterior_from(mcmc)

    @functools.cached_property
    def axes(self) -> Axes:
        """The names and labels of the axes of `draws` and of the components' parameters."""
        if self._axes is not None or self.family is None:
            return self._axes or Axes({}, {})
        return Axes({**self.family.parameter_dims, **self.family.shared_dims}, self.family.coords())

    @functools.cached_property
    def likelihood(self) -> Likelihood:
        """The law of a row given a component."""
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
    def components(self) -> Components:
        """All K components of every draw."""
        return self._components() if callable(self._components) else self._components

    def num_clusters_pmf(self) -> pd.Series:
        """P(K+ | y): the number of components that hold data."""
        return self._pmf("num_clusters")

    def num_components_pmf(self) -> pd.Series:
        """P(K | y): the number of components, empty ones included."""
        return self._pmf("num_components")

    def prior_num_clusters_pmf(self) -> pd.Series:
        """P(K+) before the data, for as many rows as were fitted."""
        return self._prior_pmf("num_clusters", len(self.data))

    def prior_num_components_pmf(self) -> pd.Series:
        """P(K) before the data."""
        return self._prior_pmf("num_components")

    def coclustering(self, rows: Any = None) -> Float[np.ndarray, "rows rows"]:
        """The probability that two rows share a cluster, for all rows or the positions `rows`."""
        return coclustering(self.allocations, rows)

    def partition(self, loss: str = "vi") -> pd.Series:
        """A cluster for each row, on the data's index. Cluster 0 is the largest.

        Args:
            loss: "vi" or "binder" minimises the mean, over the draws, of the variation of
                information or of Binder's loss. "map" gives each row its most frequent cluster
                under `relabel()`, with those numbers.
        """
        if not isinstance(loss, str) or loss not in ("vi", "binder", "map"):
            raise ValueError(f"loss must be 'vi', 'binder' or 'map'; got {loss!r}.")
        if loss not in self._partitions:
            self._partitions[loss] = (
                map_partition(self)
                if loss == "map"
                else best_partition(PartitionDraws.of(self.allocations), loss)
            )
        return assessment.as_series(self, self._partitions[loss])

    def uncertainty(self, partition: Any = None) -> pd.Series:
        """The probability that each row is misplaced by `partition`, by default the estimate."""
        return assessment.uncertainty(self, partition)

    def credible_ball(
        self, partition: Any = None, *, level: float = 0.95, loss: str = "vi"
    ) -> assessment.CredibleBall:
        """How far from `partition`, by default the estimate, the posterior reaches."""
        return assessment.credible_ball(self, partition, level, loss)

    def relabel(self, num_clusters: int | None = None) -> Relabeled:
        """Each cluster's parameters, from the draws with `num_clusters`, by default the mode."""
        return relabel(self, num_clusters)

    def density(
        self, x: Any, *, level: float = 0.95, max_draws: int = 2000, **row_settings: Any
    ) -> pd.DataFrame:
        """The posterior mean `density` at each row of `x`, and a pointwise band `lower`, `upper`.

        Args:
            x: new rows. Columns are matched by name, or by position if they have no names.
            level: the probability of the band.
            max_draws: use at most this many draws, evenly spaced.
            row_settings: what the new rows bring, such as `total_count`, `exposure` or covariates.
        """
        return densities.density(self, x, level, max_draws, row_settings)

    def predict_proba(self, x: Any, **row_settings: Any) -> pd.DataFrame:
        """The probability of each cluster of `partition()` for a new row that joins one."""
        return prediction.predict_proba(self, x, row_settings)

    def predictive(
        self, num_rows: int | None = None, *, seed: Any = 0, **row_settings: Any
    ) -> pd.DataFrame:
        """New rows from the posterior predictive law; by default as many as were fitted."""
        return prediction.predictive(self, num_rows, seed, row_settings)

    def loo(self, *, thinning: int = 1) -> Any:
        """`arviz.loo`, row by row, on one draw in `thinning`."""
        import arviz as az

        return az.loo(self.to_arviz(log_likelihood=True, thinning=thinning), pointwise=True)

    def lpml(self, *, thinning: int = 1) -> float:
        """The log pseudo-marginal likelihood, the sum of log p(row | the other rows)."""
        return densities.lpml(self, thinning)

    def variable_relevance(self) -> pd.DataFrame:
        """Which columns or loci drive the clustering, by AD section 10's projection."""
        from nlpmix_jax.posterior.relevance import variable_relevance

        return variable_relevance(self)

    def summary(self) -> Summary:
        """The clusters with their sizes and parameters, R-hat and ESS, and a verdict on the run."""
        return summarize(self)

    def __repr__(self) -> str:
        return repr(self.summary())

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()

    def to_arviz(
        self,
        log_likelihood: bool = False,
        *,
        posterior_predictive: bool = False,
        thinning: int = 1,
        seed: Any = 0,
    ) -> Any:
        """The label-free draws and the data: an InferenceData on ArviZ 0.x, a DataTree on 1.x.

        Shared matrices are cut down to their diagonal; `draws` has them whole. The counts of
        the sampler's moves are the group `sample_stats`.

        Args:
            log_likelihood: add that of every row in every draw, which `arviz.loo` needs.
            posterior_predictive: add a data set replicated from each draw, using `seed`.
            thinning: keep one draw in this many, in every group.
        """
        return to_arviz(self, log_likelihood, posterior_predictive, thinning, seed)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a netCDF file that `load`, xarray and ArviZ open. The write is atomic."""
        from nlpmix_jax.posterior.storage.files import write

        write(path, self)

    def _prior_pmf(self, name: str, *arguments: int) -> pd.Series:
        from nlpmix_jax.distributions import priors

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
