"""Normal components under the conjugate Normal-inverse-Wishart prior."""

from collections.abc import Mapping
from typing import Any, ClassVar, NamedTuple, Self

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
from jax import lax
from jaxtyping import Array, Bool, Float

from nlpmix_jax.distributions.repulsive import elicitation
from nlpmix_jax.families import hyperparameters
from nlpmix_jax.families.abilities import Members
from nlpmix_jax.families.base import Shared, Values
from nlpmix_jax.families.conjugate_laws import Laws
from nlpmix_jax.families.declarations import computed, overrides
from nlpmix_jax.families.normals.gaussian import (
    LOG_TWO_PI,
    GaussianFamily,
    GaussianParams,
    Moments,
    Units,
    log_student_predictive,
    observed_values,
)
from nlpmix_jax.families.normals.gaussian_laws import GaussianLaws
from nlpmix_jax.families.normals.normal_repeller import NormalRepeller
from nlpmix_jax.families.repeller import Repeller
from nlpmix_jax.families.wide.diagonal_normal import DiagonalNormal
from nlpmix_jax.numerics import linalg
from nlpmix_jax.numerics.noise import Noise
from nlpmix_jax.numerics.special import log_wishart_integral


class NormalPrior(NamedTuple):
    loc: Float[Array, " p"]
    g: Float[Array, ""]
    df: Float[Array, ""]
    scale: Float[Array, "p p"]


class Normal(GaussianFamily):
    """Sigma ~ `scipy.stats.invwishart(df, scale)` and mu | Sigma ~ N(loc, g Sigma).

    Arguments are in the data's own units, and omitted ones follow FSR 2.3. Missing cells are
    integrated out.

    Args:
        covariance: "separate" for a Sigma in each component, "shared" for one in all. With
            "diagonal" the columns are independent, and each has the prior and the defaults of a
            single column. Results then hold `variance` in place of `covariance`.
        loc: defaults to the column means.
        g: defaults to the value at which, under the MOM prior, two components are too close to be
            bimodal with probability 0.05.
        df: defaults to p + 4.
        scale: defaults to df times the column variances, so E(inv(Sigma)) = I on standardised data.
    """

    static_fields: ClassVar[tuple[str, ...]] = ("covariance",)
    laws_type = GaussianLaws
    # A `NormalPrior`, or a subclass's own record.
    prior: Any
    is_conjugate = True

    @property
    def can_reseat(self) -> bool:
        # A shared covariance couples the clusters' marginal likelihoods.
        return not self.is_shared

    def __init__(
        self,
        covariance: str = "separate",
        loc: Any = None,
        g: float | None = None,
        df: float | None = None,
        scale: Any = None,
    ) -> None:
        if not isinstance(covariance, str) or covariance not in ("separate", "shared", "diagonal"):
            raise ValueError(
                "covariance must be 'separate' or 'shared', or for Normal itself 'diagonal'; got "
                f"{covariance!r}."
            )
        # `bind` then returns another class, which would drop a subclass's methods.
        public = (name for name in dir(Normal) if not name.startswith("_"))
        if covariance == "diagonal" and overrides(type(self), Normal, public):
            raise ValueError(
                f"covariance must be 'separate' or 'shared' for {type(self).__name__}. Only Normal "
                "itself takes 'diagonal'."
            )
        self.covariance, self.loc, self.g, self.df, self.scale = covariance, loc, g, df, scale

    @property
    def is_shared(self) -> bool:
        return self.covariance == "shared"

    @computed
    def shared_dims(self) -> Mapping[str, tuple[str, ...]]:
        return {"shared_covariance": ("column", "other_column")} if self.is_shared else {}

    def _diagonal(self) -> Any:
        """The family that does the work if the covariance is diagonal, and otherwise None."""
        if self.covariance != "diagonal":
            return None
        return DiagonalNormal(self.covariance, self.loc, self.g, self.df, self.scale)

    def bind(self, frame: pd.DataFrame) -> Self:
        if diagonal := self._diagonal():
            return diagonal.bind(frame)
        values = observed_values(frame, needs_spread=self.scale is None)
        size, units = values.shape[1], Units.of(values)
        df = hyperparameters.number_above(
            "df", size + 4.0 if self.df is None else self.df, size - 1
        )
        g = self.default_g("mom", size) if self.g is None else self.g
        g = hyperparameters.number_above("g", g)
        loc = np.nanmean(values, axis=0) if self.loc is None else self.loc
        loc = hyperparameters.per_column("loc", loc, size)
        scale = df * np.nanvar(values, axis=0, ddof=1) if self.scale is None else self.scale
        scale = hyperparameters.positive_definite("scale", scale, size)
        prior = (units.standardize(loc), np.float64(g), np.float64(df), scale / units.square)
        return self.replace(
            loc=loc,
            g=g,
            df=df,
            scale=scale,
            units=units,
            columns=tuple(frame.columns),
            prior=NormalPrior._make(prior),
        )

    def bind_local(self, frame: pd.DataFrame) -> Self:
        p = 1 if self.covariance == "diagonal" else frame.shape[1]
        return self.or_else(g=elicitation.local_normal_g(p, self.bimodal_threshold(p))).bind(frame)

    def bimodal_threshold(self, num_columns: int) -> float:
        """The squared Mahalanobis distance beyond which two equal components have two modes."""
        return elicitation.bimodal_threshold(num_columns)

    def default_g(self, kind: str, num_columns: int) -> float:
        return elicitation.normal_g(kind, num_columns, self.bimodal_threshold(num_columns))

    def repeller(self, kind: str) -> Repeller:
        if diagonal := self._diagonal():
            return diagonal.repeller(kind)
        return NormalRepeller(self, kind)

    def conjugate_laws(self) -> Laws:
        diagonal = self._diagonal()
        return diagonal.conjugate_laws() if diagonal else super().conjugate_laws()

    def component_size(self, num_columns: int) -> int:
        if diagonal := self._diagonal():
            return diagonal.component_size(num_columns)
        return num_columns + (0 if self.is_shared else num_columns * (num_columns + 1) // 2)

    def model_label(self) -> str:
        return f"{type(self).__name__}, {self.covariance}"

    def with_one_component(self) -> Self:
        return self.replace(covariance="separate")

    def shared_in(self, params: GaussianParams) -> Shared:
        return params.whitener[0] if self.is_shared else ()

    def decode_shared(self, shared: Shared) -> Values:
        return {"shared_covariance": self.decode_whitener(shared)} if self.is_shared else {}

    def shared_prior(self, name: str) -> dist.Distribution:
        return dist.InverseWishart(self.df, scale_matrix=jnp.asarray(self.scale))

    def component_prior(self, name: str, values: Values) -> dist.Distribution:
        if name == "loc":
            return dist.MultivariateNormal(
                self.loc, self.g * values["covariance"], validate_args=False
            )
        if self.is_shared:
            return dist.Delta(values["shared_covariance"], event_dim=2)
        return self.shared_prior(name)

    def initial_shared(self) -> Shared:
        return linalg.whitener(self.prior.scale / self.prior.df) if self.is_shared else ()

    def spread_about_prior(self, stats: Moments) -> Float[Array, "*batch slots p p"]:
        """What each slot adds to the inverse Wishart scale once its mean is integrated out."""
        pull = stats.weight / (1.0 + self.prior.g * stats.weight)
        return stats.scatter + pull[..., None, None] * linalg.outer(stats.mean - self.prior.loc)

    def shared_scale(self, stats: Moments) -> Float[Array, "*batch p p"]:
        """The inverse Wishart scale of a shared covariance, with all the means integrated out."""
        return self.prior.scale + self.spread_about_prior(stats).sum(axis=-3)

    def posterior_loc(
        self, stats: Moments
    ) -> tuple[Float[Array, "*batch slots p"], Float[Array, "*batch slots"]]:
        """The mean of mu given the rows, and the factor that turns Sigma into its covariance."""
        shrink = 1.0 / (1.0 + self.prior.g * stats.weight)
        return stats.mean + shrink[..., None] * (self.prior.loc - stats.mean), self.prior.g * shrink

    def estimate(self, noise: Noise, shared: Shared, stats: Moments) -> GaussianParams:
        scale = self.prior.scale + self.spread_about_prior(stats)
        covariance = scale / (self.prior.df + stats.size)[:, None, None]
        return GaussianParams(self.posterior_loc(stats)[0], linalg.whitener(covariance))

    def log_guide(
        self, noise: Noise, shared: Shared, stats: Moments, rows: Any, members: Members = None
    ) -> Float[Array, "slots n"]:
        fit, df = self.estimate(noise, shared, stats), self.prior.df + stats.size
        return log_student_predictive(fit, df, stats.size, rows, members)

    def update_shared(
        self,
        noise: Noise,
        shared: Shared,
        params: GaussianParams,
        stats: Moments,
        filled: Bool[Array, " slots"],
    ) -> Shared:
        if not self.is_shared:
            return shared
        # The means are integrated out, which is valid because `update` redraws them next.
        scale = self.shared_scale(stats)
        return linalg.inverse_wishart_whitener(noise, self.prior.df + stats.size.sum(), scale)

    def update(self, noise: Noise, shared: Shared, params: Any, stats: Moments) -> GaussianParams:
        if self.is_shared:
            whitener = jnp.broadcast_to(shared, stats.scatter.shape)
            root = linalg.invert_lower(shared)
        else:
            scale = self.prior.scale + self.spread_about_prior(stats)
            whitener = linalg.inverse_wishart_whitener(noise, self.prior.df + stats.size, scale)
            root = linalg.invert_lower(whitener)
        mean, factor = self.posterior_loc(stats)
        errors = linalg.apply(root, noise.normal(mean.shape))
        return GaussianParams(mean + lax.sqrt(factor)[:, None] * errors, whitener)

    def log_marginal(self, shared: Shared, stats: Moments) -> Float[Array, " slots"]:
        prior, spread = self.prior, self.spread_about_prior(stats)
        if self.is_shared:
            fit = stats.size * linalg.log_diagonal_sum(shared)
            fit = fit - 0.5 * jnp.sum(linalg.gram(shared) * spread, axis=(-2, -1))
        else:
            fit = log_wishart_integral(prior.df + stats.size, prior.scale + spread)
            fit = fit - log_wishart_integral(jnp.asarray(prior.df), jnp.asarray(prior.scale))
        return fit + self._log_mean_integral(stats)

    def log_split_ratio(
        self, shared: Shared, params: GaussianParams, trio: Moments, others: Moments
    ) -> Float[Array, ""]:
        if not self.is_shared:
            return super().log_split_ratio(shared, params, trio, others)
        # Sigma is integrated out too: its current value is fitted to the merged cluster.
        spread = self.spread_about_prior(trio)
        rest = self.prior.scale + self.spread_about_prior(others).sum(axis=0)
        df = self.prior.df + others.size.sum() + trio.size[2]
        scales = rest + jnp.stack([spread[0] + spread[1], spread[2]])
        split, merged = log_wishart_integral(jnp.full(2, df), scales)
        first, second, whole = self._log_mean_integral(trio)
        return split - merged + first + second - whole

    def _log_mean_integral(self, stats: Moments) -> Float[Array, " slots"]:
        terms = jnp.log1p(self.prior.g * stats.weight) + stats.size * LOG_TWO_PI
        return -0.5 * stats.mean.shape[-1] * terms
