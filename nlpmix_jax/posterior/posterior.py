"""The result of sampling."""

import os
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float

from nlpmix_jax.numerics.contexts import usual_settings
from nlpmix_jax.posterior import densities, prediction, pure_draws
from nlpmix_jax.posterior.fit import Fit
from nlpmix_jax.posterior.partitions import assessment, outcomes
from nlpmix_jax.posterior.partitions.coclustering import coclustering
from nlpmix_jax.posterior.partitions.relabel import Relabeled, map_partition, relabel
from nlpmix_jax.posterior.storage import files
from nlpmix_jax.posterior.subsets import select_chains
from nlpmix_jax.posterior.summary import Summary, summary_of
from nlpmix_jax.posterior.to_arviz import to_arviz


class Posterior(Fit):
    """Draws from the posterior of a mixture. `sample`, `load` and `from_*` make one.

    Attributes:
        draws: label-free (chain, draw, ...) arrays: `num_clusters`, `num_components`,
            `data_log_likelihood`, hyperparameters, and what the components share.
        data: the fitted rows.
        labels: the known labels, as a `category`, or None. Label j has component j in every draw.
        covariates: those that the weights depend on, or None.
        family: the bound family, or None for a hand-written model.
        allocations: each row's component, in draws 0, `allocation_stride`, ...
        sample_stats: (chain, draw) counts `<move>_tried` and `<move>_accepted` for each of the
            sampler's moves, in each kept draw's own sweep.
        warmup: where each chain stood three quarters through warm-up, for the check of many
            chains: `num_clusters`, `data_log_likelihood` and some rows' `allocations`. Or None.
    """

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
        with usual_settings():
            return mcmc.sampler.posterior_from(mcmc)

    @classmethod
    def from_draws(cls, draws: Any, model: Any) -> "Posterior":
        """The posterior of draws from a pure `step`. It warns if they were made without splits.

        Args:
            draws: those of one data set, with the leading axes (chain, draw) or (draw,). All of
                them count, so slice the warm-up off first.
            model: what `samplers.prepare` returned for that data set, or its slice of a stack.
        """
        with usual_settings():
            return pure_draws.from_draws(cls, draws, model)

    def sel(self, *, chain: Any) -> "Posterior":
        """The posterior of some chains: one number, a list of them, a slice or a mask.

        They are numbered from 0 again. A slice leaves out its end, as in Python.
        """
        return select_chains(self, chain)

    def coclustering(self, rows: Any = None) -> Float[np.ndarray, "rows rows"]:
        """The probability that two rows share a cluster, for all rows or the positions `rows`."""
        return coclustering(self.allocations, rows)

    def partition(self, loss: str = "vi") -> pd.Series:
        """A cluster for each row, on the data's index. Cluster 0 is the largest.

        Known clusters go by their labels. The others follow from the largest down, as "new 1",
        "new 2", or with the next numbers if the labels are integers.

        Args:
            loss: "vi" or "binder" minimises the mean, over the draws, of the variation of
                information or of Binder's loss. "map" gives each row its most frequent cluster
                under `relabel()`, with those numbers. "vi" leaves its minimum where that joins
                groups only because cells are missing, or loses most of what the draws agree on.
        """
        if not isinstance(loss, str) or loss not in ("vi", "binder", "map"):
            raise ValueError(f"loss must be 'vi', 'binder' or 'map'; got {loss!r}.")
        if loss == "map" and loss not in self._partitions:
            self._partitions[loss] = map_partition(self)
        return super().partition(loss)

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

    def log_density(self, x: Any, *, max_draws: int = 2000, **row_settings: Any) -> pd.Series:
        """The log of the posterior mean density, finite even where `density` underflows to 0."""
        return densities.log_density(self, x, max_draws, row_settings)

    def predict_proba(self, x: Any, *, partition: Any = None, **row_settings: Any) -> pd.DataFrame:
        """The probability of each cluster for a new row that joins one.

        `partition` gives any labels for the fitted rows, in place of the estimate.
        """
        return prediction.predict_proba(self, x, partition, row_settings)

    def cluster_weights(self, covariates: Any, *, partition: Any = None) -> pd.DataFrame:
        """The probability of each cluster at each row of `covariates`, given those alone.

        `partition` gives any labels for the fitted rows, in place of the estimate.
        """
        return prediction.cluster_weights(self, covariates, partition)

    def by_cluster(self, values: Any, *, level: float = 0.95) -> pd.DataFrame:
        """Each cluster's `mean` of other variables, with an interval `lower`, `upper`.

        The interval carries the doubt about who is in which cluster, and that of a mean of so few
        rows. `rows` counts those of `partition()` that have a value.

        Args:
            values: numbers or categories for the fitted rows, in one column or several. A category
                gives the share of each level. A missing value is left out of its own column.
            level: the probability of the interval.
        """
        return outcomes.by_cluster(self, values, level)

    def predictive(
        self, num_rows: int | None = None, *, seed: Any = 0, **row_settings: Any
    ) -> pd.DataFrame:
        """New rows from the posterior predictive; by default as many as were fitted.

        If `row_settings` are for some other number of rows, that is the default.
        """
        return prediction.predictive(self, num_rows, seed, row_settings)

    def loo(self, *, thinning: int = 1) -> Any:
        """`arviz.loo`, row by row, on one draw in `thinning`."""
        import arviz as az

        return az.loo(self.to_arviz(log_likelihood=True, thinning=thinning), pointwise=True)

    def lpml(self, *, thinning: int = 1) -> float:
        """The log pseudo-marginal likelihood, the sum of log p(row | the other rows)."""
        return densities.lpml(self, thinning)

    @usual_settings()
    def variable_relevance(self) -> pd.DataFrame:
        """Which columns or loci drive the clustering, by AD section 10's projection."""
        from nlpmix_jax.posterior.relevance import variable_relevance

        return variable_relevance(self)

    def summary(self, *, partition: Any = None) -> Summary:
        """The clusters with their sizes and parameters, R-hat and ESS, and a verdict on the run.

        `partition` gives any labels for the fitted rows, in place of the estimate.
        """
        return summary_of(self, partition)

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
        for_plots: bool = False,
    ) -> Any:
        """The label-free draws and the data: an InferenceData on ArviZ 0.x, a DataTree on 1.x.

        Shared matrices are cut down to their diagonal; `draws` has them whole. The counts of
        the sampler's moves are the group `sample_stats`.

        Args:
            log_likelihood: add that of every row in every draw, which `arviz.loo` needs.
            posterior_predictive: add a data set replicated from each draw, using `seed`.
            thinning: keep one draw in this many, in every group.
            for_plots: suit ArviZ's plots. The dimension `column`, a name that ArviZ 1 keeps for
                itself, becomes `data_column`, and a count that never changes becomes a float.
        """
        return to_arviz(self, log_likelihood, posterior_predictive, thinning, seed, for_plots)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a netCDF file that `load`, xarray and ArviZ open. The write is atomic."""
        files.write(path, self)


def load(path: str | os.PathLike[str]) -> Posterior:
    """Read a file written by `Posterior.save`, or the draws so far of a checkpoint.

    Loading runs no code from the file. So with a hand-written model or a family of your own, what
    needs the likelihood (densities, prediction, LOO) raises; everything else works.
    """
    return files.read(path, Posterior)
