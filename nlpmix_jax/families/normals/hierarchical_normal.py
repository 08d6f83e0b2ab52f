"""Normal components whose typical covariance is learned (Richardson and Green; FMG D.3.1)."""

from collections.abc import Mapping
from typing import Any, NamedTuple, Self

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
from jaxtyping import Array, Bool, Float

from nlpmix_jax.families import hyperparameters
from nlpmix_jax.families.abilities import Members
from nlpmix_jax.families.base import Shared, Values
from nlpmix_jax.families.normals.floors import draw_floored_wishart, refuse_collinear, resolutions
from nlpmix_jax.families.normals.gaussian import (
    GaussianFamily,
    GaussianParams,
    GaussianRows,
    Moments,
    Units,
    log_student_predictive,
    observed_values,
)
from nlpmix_jax.numerics import linalg
from nlpmix_jax.numerics.noise import Noise
from nlpmix_jax.numerics.special import log_wishart_integral

# The shared state: the lower Cholesky factor of C0.
Root = Float[Array, "p p"]


class HierarchicalPrior(NamedTuple):
    loc: Float[Array, " p"]
    loc_covariance: Float[Array, "p p"]
    loc_precision: Float[Array, "p p"]
    concentration: Float[Array, ""]
    hyper_concentration: Float[Array, ""]
    hyper_rate: Float[Array, "p p"]
    # Lower bounds on the diagonal of the root of C0, and the root that chains start from.
    floor: Float[Array, " p"]
    start: Root


class HierarchicalNormal(GaussianFamily):
    """mu ~ N(b0, B0), inv(Sigma) ~ W(c0, C0) and C0 ~ W(g0, G0).

    W(c, C) has density proportional to |X|^(c - (p + 1) / 2) exp(-tr(C X)); for one column it is
    Gamma(c, rate C). The defaults use the column ranges R: FMG 6.1 for one column, FMG D.3.1 for
    several. Arguments are in the data's own units. Missing cells are integrated out.

    Tied values would pull C0 to 0, so its prior is truncated: each Cholesky pivot of C0 (column
    j's variance given the columns before it) is at least c0 * resolution_j^2.

    Args:
        loc: b0. The midrange for one column, else the medians.
        loc_covariance: B0, by default diag(R^2).
        concentration: c0. 2 for one column, else 2.5 + (p - 1) / 2.
        hyper_concentration: g0. 0.2 for one column, else 0.5 + (p - 1) / 2.
        hyper_rate: G0, by default 100 g0 / c0 diag(1 / R^2).
        resolution: the step to which each column is rounded. By default 0 for a column with no
            ties, else the lower quartile of the gaps between its distinct values.
    """

    shared_dims: Mapping[str, tuple[str, ...]] = {"precision_rate": ("column", "other_column")}
    # A `HierarchicalPrior`. A subclass may have its own record, and other shared parameters.
    prior: Any
    is_conjugate = False
    can_split = can_reseat = True

    def __init__(
        self,
        *,
        loc: Any = None,
        loc_covariance: Any = None,
        concentration: float | None = None,
        hyper_concentration: float | None = None,
        hyper_rate: Any = None,
        resolution: Any = None,
    ) -> None:
        self.loc, self.loc_covariance, self.concentration = loc, loc_covariance, concentration
        self.hyper_concentration, self.hyper_rate = hyper_concentration, hyper_rate
        self.resolution = resolution

    def bind(self, frame: pd.DataFrame) -> Self:
        needs_spread = self.loc_covariance is None or self.hyper_rate is None
        return self._bind(frame, observed_values(frame, needs_spread))

    def _bind(self, frame: pd.DataFrame, values: Float[np.ndarray, "n p"]) -> Self:
        size, units = values.shape[1], Units.of(values)
        refuse_collinear(values, frame.columns)
        low, high = np.nanmin(values, axis=0), np.nanmax(values, axis=0)
        center, c0, g0 = ((low + high) / 2, 2.0, 0.2)
        if size > 1:
            center, c0, g0 = units.center, 2.0 + size / 2, size / 2

        def given(name: str, default: Any) -> tuple[str, Any]:
            return name, default if getattr(self, name) is None else getattr(self, name)

        c0 = hyperparameters.number_above(*given("concentration", c0), (size - 1) / 2)
        g0 = hyperparameters.number_above(*given("hyper_concentration", g0), (size - 1) / 2)
        squares = np.where(high > low, high - low, 1.0) ** 2
        loc = hyperparameters.per_column(*given("loc", center), size)
        spread = hyperparameters.positive_definite(*given("loc_covariance", squares), size)
        rate = hyperparameters.positive_definite(
            *given("hyper_rate", 100 * g0 / c0 / squares), size
        )
        step = resolutions(values, self.resolution)
        floor = np.sqrt(c0) * step / units.spread
        start = np.linalg.cholesky(g0 * np.linalg.inv(rate * units.square))
        np.fill_diagonal(start, np.maximum(np.diag(start), 1.01 * floor))
        prior = (
            units.standardize(loc),
            spread / units.square,
            np.linalg.inv(spread / units.square),
            np.float64(c0),
            np.float64(g0),
            rate * units.square,
            floor,
            start,
        )
        return self.replace(
            loc=loc,
            loc_covariance=spread,
            concentration=c0,
            hyper_concentration=g0,
            hyper_rate=rate,
            resolution=step,
            units=units,
            columns=tuple(frame.columns),
            prior=HierarchicalPrior._make(prior),
        )

    def decode_shared(self, shared: Shared) -> Values:
        square = shared @ shared.mT if isinstance(shared, np.ndarray) else linalg.gram(shared.mT)
        return {"precision_rate": square * self.units.square}

    def shared_prior(self, name: str) -> dist.Distribution:
        df = 2 * self.prior.hyper_concentration
        return dist.Wishart(df, scale_matrix=jnp.asarray(np.linalg.inv(2 * self.hyper_rate)))

    def component_prior(self, name: str, values: Values) -> dist.Distribution:
        if name == "loc":
            return dist.MultivariateNormal(self.loc, jnp.asarray(self.loc_covariance))
        scale = 2 * values["precision_rate"]
        return dist.InverseWishart(2 * self.prior.concentration, scale, validate_args=False)

    def initial_shared(self) -> Shared:
        return jnp.asarray(self.prior.start)

    def estimate(self, noise: Noise, shared: Shared, stats: Moments) -> GaussianParams:
        df, scale = self._inverse_wishart(shared, stats.size, stats.scatter)
        return GaussianParams(stats.mean, linalg.whitener(scale / df[:, None, None]))

    def log_guide(
        self,
        noise: Noise,
        shared: Shared,
        stats: Moments,
        rows: GaussianRows,
        members: Members = None,
    ) -> Float[Array, "slots n"]:
        df = self._inverse_wishart(shared, stats.size, stats.scatter)[0]
        fit = self.estimate(noise, shared, stats)
        return log_student_predictive(fit, df, stats.weight, rows, members)

    def update_shared(
        self,
        noise: Noise,
        shared: Shared,
        params: GaussianParams,
        stats: Moments,
        filled: Bool[Array, " slots"],
    ) -> Shared:
        prior = self.prior
        precisions = jnp.where(filled[:, None, None], linalg.gram(params.whitener), 0.0)
        shape = prior.hyper_concentration + filled.sum() * prior.concentration
        rate = prior.hyper_rate + precisions.sum(axis=0)
        return draw_floored_wishart(noise, shape, rate, prior.floor, shared)

    def update(
        self, noise: Noise, shared: Shared, params: GaussianParams, stats: Moments
    ) -> GaussianParams:
        scatter = scatter_about(params.loc, stats)
        return self._draw(noise, self._inverse_wishart(shared, stats.size, scatter), stats)

    def propose(self, noise: Noise, shared: Shared, stats: Moments) -> GaussianParams:
        # Sigma as if the prior on mu were flat, which it nearly is; the ratio corrects the rest.
        free = jnp.maximum(stats.size - 1, 0)
        return self._draw(noise, self._inverse_wishart(shared, free, stats.scatter), stats)

    def log_importance(
        self, shared: Shared, params: GaussianParams, stats: Moments
    ) -> Float[Array, " slots"]:
        counts = jnp.append(stats.size - 1, 0.0)
        scatters = jnp.concatenate([stats.scatter, jnp.zeros_like(stats.scatter[:1])])
        integrals = log_wishart_integral(*self._inverse_wishart(shared, counts, scatters))
        # N(mean; b0, B0 + Sigma / weight) / weight^(p / 2). The powers of 2 pi cancel in any ratio.
        covariance = linalg.gram(linalg.invert_lower(params.whitener).mT)
        means = self._log_mean_density(stats.mean, covariance / stats.weight[:, None, None])
        means = means - 0.5 * stats.mean.shape[-1] * jnp.log(stats.weight)
        return integrals[:-1] - integrals[-1] + means

    def _log_mean_density(
        self, mean: Float[Array, "slots p"], error: Float[Array, "slots p p"]
    ) -> Float[Array, " slots"]:
        """The prior density of mu, convolved with the error of a cluster's mean."""
        return linalg.log_normal_kernel(mean - self.prior.loc, self.prior.loc_covariance + error)

    def _loc_precision(
        self, noise: Noise, whitener: Float[Array, "slots p p"], stats: Moments
    ) -> Float[Array, "*slots p p"]:
        """The prior precision of mu. A subclass whose prior is a mixture draws it."""
        return self.prior.loc_precision

    def _inverse_wishart(
        self, shared: Shared, count: Float[Array, " slots"], scatter: Float[Array, "slots p p"]
    ) -> tuple[Float[Array, " slots"], Float[Array, "slots p p"]]:
        """The inverse Wishart df and scale of Sigma, after `count` errors with this scatter."""
        return 2.0 * self.prior.concentration + count, 2.0 * linalg.gram(shared.T) + scatter

    def _draw(self, noise: Noise, wishart: tuple[Array, Array], stats: Moments) -> GaussianParams:
        """Sigma from IW(df, scale), the pair `wishart`, then mu from its full conditional."""
        whitener = linalg.inverse_wishart_whitener(noise, *wishart)
        precision = self._loc_precision(noise, whitener, stats)
        root = linalg.whitener(precision + stats.weight[:, None, None] * linalg.gram(whitener))
        # Solving for the offset from the sample mean avoids cancellation in tight clusters.
        pull = linalg.apply(root, linalg.apply(precision, self.prior.loc - stats.mean))
        offset = linalg.apply(root.mT, pull + noise.normal(stats.mean.shape))
        return GaussianParams(stats.mean + offset, whitener)


def scatter_about(loc: Float[Array, "slots p"], stats: Moments) -> Float[Array, "slots p p"]:
    gap = jnp.where(stats.size[:, None] > 0, stats.mean - loc, 0.0)
    return stats.scatter + stats.weight[:, None, None] * linalg.outer(gap)
