"""The conjugate prior of `Normal`, with a hyperprior on its scale."""

from typing import Any, NamedTuple, Self

import numpyro.distributions as dist
import pandas as pd
from jaxtyping import Array, Bool, Float

from nlpmix_jax.distributions.repulsive import elicitation
from nlpmix_jax.families.base import Values
from nlpmix_jax.families.conjugate_laws import Laws
from nlpmix_jax.families.normals import typical_variances
from nlpmix_jax.families.normals.floors import refuse_collinear
from nlpmix_jax.families.normals.gaussian import GaussianParams, Moments, Units, observed_values
from nlpmix_jax.families.normals.normal import Normal, NormalPrior
from nlpmix_jax.families.normals.typical_variances import Typical, TypicalPrior
from nlpmix_jax.numerics.noise import Noise


class ScaledPrior(NamedTuple):
    loc: Float[Array, " p"]
    g: Float[Array, ""]
    df: Float[Array, ""]
    typical: TypicalPrior


class ScaledNormal(Normal):
    """`Normal` with separate covariances and the scale df diag(s), with s as in `AdaptiveNormal`.

    It takes repulsion. Results hold half that scale as `precision_rate`.

    Args:
        loc, df: as in `Normal`.
        g: as in `Normal`, but with probability 0.01 in place of 0.05.
        variance, resolution: as in `AdaptiveNormal`.
    """

    shared_dims = {"precision_rate": ("column", "other_column")}  # noqa: RUF012
    prior: ScaledPrior
    is_conjugate = can_reseat = True

    def __init__(
        self,
        *,
        loc: Any = None,
        g: float | None = None,
        df: float | None = None,
        variance: Any = None,
        resolution: Any = None,
    ) -> None:
        super().__init__("separate", loc, g, df)
        self.variance, self.resolution = variance, resolution

    def bind(self, frame: pd.DataFrame) -> Self:
        values = observed_values(frame, needs_spread=self.variance is None)
        refuse_collinear(values, frame.columns)
        units = Units.of(values)
        settings, typical = typical_variances.bind(values, units, self.variance, self.resolution)
        bound = Normal.bind(self.replace(scale=settings["variance"]), frame)
        prior = ScaledPrior(*bound.prior[:3], typical)
        return bound.replace(**settings, scale=bound.df * bound.scale, prior=prior)

    def default_g(self, kind: str, num_columns: int) -> float:
        # mu | Sigma ~ N(loc, g Sigma). A learned Sigma is narrower than FSR's, so g must be larger.
        return elicitation.normal_g(kind, num_columns, probability=0.01)

    def conjugate_laws(self) -> Laws:
        raise TypeError(
            "select and mode need a fixed scale, and ScaledNormal learns its own. Use "
            "Normal(scale=...), or nlpmix_jax.sample for P(K | y)."
        )

    def at_hyperparameters(self, shared: Typical) -> Normal:
        return Normal().replace(prior=NormalPrior(*self.prior[:3], shared.scale))

    def decode_shared(self, shared: Typical) -> Values:
        return typical_variances.decode(shared, self.units)

    def shared_prior(self, name: str) -> dist.Distribution:
        return typical_variances.prior_distribution(self.variance, self.df)

    def component_prior(self, name: str, values: Values) -> dist.Distribution:
        if name == "loc":
            return super().component_prior(name, values)
        return dist.InverseWishart(self.df, 2 * values["precision_rate"], validate_args=False)

    def initial_shared(self) -> Typical:
        return typical_variances.start(self.prior.typical, self.prior.df)

    def update_shared(
        self,
        noise: Noise,
        shared: Typical,
        params: GaussianParams,
        stats: Moments,
        filled: Bool[Array, " slots"],
    ) -> Typical:
        return typical_variances.update(noise, self.prior.typical, shared, params.whitener, filled)

    def estimate(self, noise: Noise, shared: Typical, stats: Moments) -> GaussianParams:
        return self.at_hyperparameters(shared).estimate(noise, (), stats)

    def update(self, noise: Noise, shared: Typical, params: Any, stats: Moments) -> GaussianParams:
        return self.at_hyperparameters(shared).update(noise, (), params, stats)

    def log_marginal(self, shared: Typical, stats: Moments) -> Float[Array, " slots"]:
        return self.at_hyperparameters(shared).log_marginal((), stats)
