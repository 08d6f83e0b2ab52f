"""Normal components that learn how alike their covariances are, and how near to diagonal."""

from typing import Any, NamedTuple, Self

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
from jaxtyping import Array, Bool, Float

from nlpmix_jax.families import hyperparameters
from nlpmix_jax.families.base import Values
from nlpmix_jax.families.normals import typical_variances
from nlpmix_jax.families.normals.gaussian import GaussianParams, Moments, observed_values
from nlpmix_jax.families.normals.hierarchical_normal import HierarchicalNormal, scatter_about
from nlpmix_jax.families.normals.typical_variances import Typical, TypicalPrior
from nlpmix_jax.numerics import linalg
from nlpmix_jax.numerics.noise import Noise
from nlpmix_jax.numerics.special import log_wishart_integral

# The update of df conditions on the covariance of a larger cluster. That is nearly known, and
# integrating it out would be inaccurate in float32.
_LARGEST_INTEGRATED = 4096


class AdaptivePrior(NamedTuple):
    loc: Float[Array, " p"]
    loc_covariance: Float[Array, "p p"]
    loc_precision: Float[Array, "p p"]
    typical: TypicalPrior
    excess_df: Float[Array, "2"]


class AdaptiveNormal(HierarchicalNormal):
    """mu ~ N(b0, B0) and Sigma ~ `scipy.stats.invwishart(df, df diag(s))`, with df and s learned.

    With a small df each covariance is free. With a large one all are near the same diagonal matrix.
    df - p - 1 is log-uniform, and each variance in s is Gamma with shape 0.2. Results hold df as
    `covariance_df`, and df diag(s) / 2 as `precision_rate`.

    Args:
        loc, loc_covariance: b0 and B0, as in `HierarchicalNormal`.
        variance: the prior mean of s. By default a tenth of the range, squared.
        excess_df: the least and greatest df - p - 1. By default from FMG's value, to where
            variances differ by about 8% between clusters.
        resolution: as in `HierarchicalNormal`. s is at least its square.
    """

    shared_dims = {"covariance_df": (), **HierarchicalNormal.shared_dims}  # noqa: RUF012
    prior: AdaptivePrior
    can_split = can_reseat = True

    def __init__(
        self,
        *,
        loc: Any = None,
        loc_covariance: Any = None,
        variance: Any = None,
        excess_df: tuple[float, float] = (3.0, 300.0),
        resolution: Any = None,
    ) -> None:
        super().__init__(loc=loc, loc_covariance=loc_covariance, resolution=resolution)
        self.variance, self.excess_df = variance, excess_df

    def bind(self, frame: pd.DataFrame) -> Self:
        needs_spread = self.loc_covariance is None or self.variance is None
        return self._bind_values(frame, observed_values(frame, needs_spread))

    def _bind_values(self, frame: pd.DataFrame, values: Float[np.ndarray, "n p"]) -> Self:
        limits = hyperparameters.limits("excess_df", self.excess_df)
        # The means' prior is the parent's. Its prior on C0 is not used, so needs no spread.
        parent = self if self.variance is None else self.replace(hyper_rate=1.0)
        bound = parent._bind(frame, values)
        settings, typical = typical_variances.bind(
            values, bound.units, self.variance, bound.resolution
        )
        prior = AdaptivePrior._make((*bound.prior[:3], typical, limits))
        return bound.replace(**settings, excess_df=limits, prior=prior)

    def decode_shared(self, shared: Typical) -> Values:
        return {"covariance_df": shared.df} | typical_variances.decode(shared, self.units)

    def shared_prior_given(self, name: str, values: Values) -> dist.Distribution:
        if name != "covariance_df":
            return typical_variances.prior_distribution(self.variance, values["covariance_df"])
        excess = dist.LogUniform(*self.prior.excess_df)
        shift = dist.transforms.AffineTransform(len(self.columns) + 1.0, 1.0, excess.support)
        return dist.TransformedDistribution(excess, shift)

    def component_prior(self, name: str, values: Values) -> dist.Distribution:
        if name == "loc":
            return super().component_prior(name, values)
        df, scale = values["covariance_df"], 2 * values["precision_rate"]
        return dist.InverseWishart(df, scale, validate_args=False)

    def initial_shared(self) -> Typical:
        low, high = self.prior.excess_df
        df = len(self.prior.loc) + 1 + low + (high - low) / 1e4
        return typical_variances.start(self.prior.typical, df)

    def loosen_shared(self, shared: Typical) -> Typical:
        # Clusters that each span several groups are alike too, and a large df would keep them so.
        return shared._replace(df=self.initial_shared().df)

    def update_shared(
        self,
        noise: Noise,
        shared: Typical,
        params: GaussianParams,
        stats: Moments,
        filled: Bool[Array, " slots"],
    ) -> Typical:
        shared = typical_variances.update(
            noise, self.prior.typical, shared, params.whitener, filled
        )
        typical = jnp.diag(shared.variances)
        return shared._replace(df=self._update_df(noise, shared.df, typical, params, stats, filled))

    def _update_df(
        self,
        noise: Noise,
        old_df: Float[Array, ""],
        typical: Float[Array, "p p"],
        params: Any,
        stats: Moments,
        filled: Bool[Array, " slots"],
    ) -> Float[Array, ""]:
        least = len(typical) + 1.0
        counts = jnp.append(stats.size, 0.0)
        scatters = jnp.pad(scatter_about(params.loc, stats), [(0, 1), (0, 0), (0, 0)])
        misfits = jnp.sum(linalg.gram(params.whitener) * typical, axis=(-2, -1))
        fits = linalg.log_diagonal_sum(params.whitener) - misfits / 2

        # A Metropolis step of random length in log(df - p - 1). Given Sigma, a large df could
        # hardly move. Integrating Sigma out is valid because `update` redraws it next.
        step = 3.0 * 0.03 ** noise.uniform() * noise.normal()
        excess = (old_df - least) * jnp.exp(step)
        df = jnp.stack([least + excess, old_df])[:, None]
        integrals = log_wishart_integral(df + counts, df[..., None, None] * typical + scatters)
        each = jnp.where(stats.size > _LARGEST_INTEGRATED, df * fits, integrals[:, :-1])
        new, old = each - integrals[:, -1:]
        is_inside = (self.prior.excess_df[0] < excess) & (excess < self.prior.excess_df[1])
        accepted = is_inside & (jnp.where(filled, new - old, 0.0).sum() + noise.exponential() > 0)
        return jnp.where(accepted, least + excess, old_df)

    def _inverse_wishart(
        self, shared: Any, count: Float[Array, " slots"], scatter: Float[Array, "slots p p"]
    ) -> tuple[Float[Array, " slots"], Float[Array, "slots p p"]]:
        return shared.df + count, shared.scale + scatter
