"""Normal components with independent columns, each under a Normal-inverse-Gamma prior."""

from typing import Any, NamedTuple, Self

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
from jax import lax
from jaxtyping import Array, Float

from nlpmix_jax.distributions.repulsive import elicitation
from nlpmix_jax.families import hyperparameters
from nlpmix_jax.families.abilities import Members
from nlpmix_jax.families.base import Shared, Values
from nlpmix_jax.families.derived_laws import DerivedLaws
from nlpmix_jax.families.normals.gaussian import LOG_TWO_PI, Units, observed_values
from nlpmix_jax.families.wide.cells import Cells, WideFamily
from nlpmix_jax.families.wide.diagonal_repeller import DiagonalRepeller
from nlpmix_jax.numerics.batching import take
from nlpmix_jax.numerics.deviance import gamma_remainder
from nlpmix_jax.numerics.draws import log_gamma
from nlpmix_jax.numerics.linalg import dot
from nlpmix_jax.numerics.noise import Noise

_COLLAPSED = 1e-6


class DiagonalLaw(NamedTuple):
    """variance ~ InverseGamma(df / 2, scale / 2) and mu ~ N(loc, g variance), in each column."""

    loc: Float[Array, "*slots p"]
    g: Float[Array, "*slots #p"]
    df: Float[Array, "*slots #p"]
    scale: Float[Array, "*slots p"]


class DiagonalParams(NamedTuple):
    loc: Float[Array, "slots p"]
    variance: Float[Array, "slots p"]


class ColumnMoments(NamedTuple):
    """Of each column's observed cells, centred on their own mean."""

    # Of shape (slots, p) or (slots, 1). Checkpoints use this name, which hides `tuple.count`.
    count: Any
    mean: Float[Array, "slots p"]
    scatter: Float[Array, "slots p"]


class DiagonalLaws(DerivedLaws):
    def is_degenerate(self, params: DiagonalParams, sizes: Float[np.ndarray, " k"]) -> bool:
        """As for full covariances: too few rows, or a variance collapsed onto tied values."""
        pooled = np.maximum(sizes / sizes.sum() @ params.variance, _COLLAPSED)
        return bool(sizes.min() < 2 or np.min(params.variance / pooled) < _COLLAPSED)


class DiagonalNormal(WideFamily):
    """What `Normal(covariance="diagonal")` binds to. `Normal` describes the arguments."""

    parameter_dims = {"variance": ("column",), "loc": ("column",)}  # noqa: RUF012
    laws_type = DiagonalLaws
    prior: DiagonalLaw
    is_conjugate = can_reseat = True

    def __init__(
        self, covariance: str, loc: Any, g: float | None, df: float | None, scale: Any
    ) -> None:
        self.covariance, self.loc, self.g, self.df, self.scale = covariance, loc, g, df, scale

    def __repr__(self) -> str:
        return super().__repr__().removeprefix("Diagonal")

    def bind(self, frame: pd.DataFrame) -> Self:
        values = observed_values(frame, needs_spread=self.scale is None)
        size, units = values.shape[1], Units.of(values)
        df = hyperparameters.number_above("df", 5.0 if self.df is None else self.df)
        g = elicitation.normal_g("mom", 1, elicitation.bimodal_threshold(1))
        g = hyperparameters.number_above("g", g if self.g is None else self.g)
        loc = np.nanmean(values, axis=0) if self.loc is None else self.loc
        loc = hyperparameters.per_column("loc", loc, size)
        scale = df * np.nanvar(values, axis=0, ddof=1) if self.scale is None else self.scale
        scale = hyperparameters.positive_per_column("scale", scale, size)
        prior = (units.standardize(loc), np.full(1, g), np.full(1, df), scale / units.spread**2)
        return self.replace(
            loc=loc,
            g=g,
            df=df,
            scale=scale,
            units=units,
            columns=tuple(frame.columns),
            prior=DiagonalLaw._make(prior),
        )

    def repeller(self, kind: str) -> DiagonalRepeller:
        return DiagonalRepeller(self, kind)

    def component_size(self, num_columns: int) -> int:
        return 2 * num_columns

    def model_label(self) -> str:
        return "Normal, diagonal"

    def encode(self, frame: pd.DataFrame) -> Cells:
        return self.cells(frame)

    def decode(self, params: DiagonalParams) -> Values:
        center, spread = self.units
        return {"variance": params.variance * spread**2, "loc": center + params.loc * spread}

    def restore(self, values: Values) -> DiagonalParams:
        variance = values["variance"] / self.units.spread**2
        return DiagonalParams(self.units.standardize(values["loc"]), variance)

    def distribution(self, values: Values) -> dist.Distribution:
        spread = jnp.sqrt(values["variance"])
        return dist.Normal(values["loc"], spread, validate_args=False).to_event(1)

    def component_prior(self, name: str, values: Values) -> dist.Distribution:
        return self._distribution_of(name, values, self.prior)

    def component_posterior(
        self, name: str, values: Values, stats: ColumnMoments
    ) -> dist.Distribution:
        return self._distribution_of(name, values, self.posterior(stats))

    def _distribution_of(self, name: str, values: Values, hyper: DiagonalLaw) -> dist.Distribution:
        center, spread = self.units
        if name == "variance":
            rate = hyper.scale * spread**2 / 2
            return dist.InverseGamma(hyper.df / 2, rate, validate_args=False).to_event(1)
        deviation = jnp.sqrt(hyper.g * values["variance"])
        return dist.Normal(center + hyper.loc * spread, deviation, validate_args=False).to_event(1)

    def log_likelihood(self, params: DiagonalParams, rows: Cells) -> Float[Array, "slots n"]:
        squares = (rows.values - params.loc[..., None]) ** 2 * (1.0 / params.variance)[..., None]
        constants = _over_seen(jnp.log(params.variance) + LOG_TWO_PI, rows)
        return -0.5 * (rows.observed(squares).sum(axis=1) + constants)

    def summarize(self, rows: Cells, members: Float[Array, "slots n"]) -> ColumnMoments:
        count = dot(members, rows.seen.T)
        mean = dot(members, rows.values.T) / jnp.where(count > 0, count, 1.0)
        squares = rows.observed(rows.values - dot(mean.T, members)) ** 2
        return ColumnMoments(count, mean, dot(members, squares.T))

    def summarize_overlapping(self, rows: Cells, members: Float[Array, "slots n"]) -> ColumnMoments:
        count = dot(members, rows.seen.T)
        mean = dot(members, rows.values.T) / jnp.where(count > 0, count, 1.0)
        squares = rows.observed(rows.values - mean[..., None]) ** 2
        return ColumnMoments(count, mean, jnp.sum(squares * members[:, None], axis=-1))

    def merge(self, first: ColumnMoments, second: ColumnMoments) -> ColumnMoments:
        count, gap = first.count + second.count, second.mean - first.mean
        share = second.count / jnp.where(count > 0, count, 1.0)
        scatter = first.scatter + second.scatter + first.count * share * gap**2
        return ColumnMoments(count, first.mean + share * gap, scatter)

    def posterior(self, stats: ColumnMoments) -> DiagonalLaw:
        """The hyperparameters of each slot's posterior."""
        prior = self.prior
        shrink, gap = 1.0 / (1.0 + prior.g * stats.count), prior.loc - stats.mean
        scale = prior.scale + stats.scatter + stats.count * shrink * gap**2
        return DiagonalLaw(
            stats.mean + shrink * gap, prior.g * shrink, prior.df + stats.count, scale
        )

    def update(
        self, noise: Noise, shared: Shared, params: Any, stats: ColumnMoments
    ) -> DiagonalParams:
        hyper = self.posterior(stats)
        shapes = jnp.broadcast_to(hyper.df / 2, hyper.loc.shape)
        variance = hyper.scale / 2 * jnp.exp(-log_gamma(noise, shapes))
        errors = lax.sqrt(hyper.g * variance) * noise.normal(hyper.loc.shape)
        return DiagonalParams(hyper.loc + errors, variance)

    def estimate(self, noise: Noise, shared: Shared, stats: ColumnMoments) -> DiagonalParams:
        hyper = self.posterior(stats)
        return DiagonalParams(hyper.loc, hyper.scale / hyper.df)

    def _log_marginals(self, stats: ColumnMoments) -> Float[Array, "slots p"]:
        """Of each column, less a constant for each cell. Terms of order n log n cancel by hand."""
        prior, hyper = self.prior, self.posterior(stats)
        constant = gamma_remainder(hyper.df / 2) - gamma_remainder(prior.df / 2)
        before, after = (each.df * jnp.log(each.scale / each.df) for each in (prior, hyper))
        return constant + 0.5 * (before - after - jnp.log1p(prior.g * stats.count))

    def log_marginal(self, shared: Shared, stats: ColumnMoments) -> Float[Array, " slots"]:
        return self._log_marginals(stats).sum(axis=-1)

    # Differences are taken column by column, as sums over thousands of them lose their digits.
    def log_predictive(
        self, shared: Shared, stats: ColumnMoments, row: ColumnMoments
    ) -> Float[Array, " slots"]:
        gains = self._log_marginals(self.merge(stats, row)) - self._log_marginals(stats)
        return gains.sum(axis=-1)

    def log_split_ratio(
        self, shared: Shared, params: Any, trio: ColumnMoments, others: ColumnMoments
    ) -> Float[Array, ""]:
        first, second, whole = self._log_marginals(trio)
        return jnp.sum(first + second - whole)

    def log_guide(
        self,
        noise: Noise,
        shared: Shared,
        stats: ColumnMoments,
        rows: Cells,
        members: Members = None,
    ) -> Float[Array, "slots n"]:
        """The Normal density with the centre and scale of each slot's predictive t."""
        hyper = self.posterior(stats)
        precision = hyper.df / (hyper.scale * (1.0 + hyper.g))
        # Matrix products lose a few digits, which a proposal can spare.
        outside = dot(precision, rows.values**2) - 2.0 * dot(precision * hyper.loc, rows.values)
        outside += _over_seen(precision * hyper.loc**2 - jnp.log(precision), rows)
        if members is None:
            return -0.5 * outside
        own = DiagonalLaw._make(leaf.T for leaf in take(hyper, members.argmax(axis=0)))
        # The predictive of a row's own slot, with the row's share left out.
        share = members.max(axis=0)
        stretch = 1.0 / jnp.maximum(1.0 - share * own.g, 1e-6)
        squares = stretch * (rows.values - own.loc) ** 2
        variance = jnp.maximum(own.scale - share * squares, 1e-6 * own.scale) / (own.df - share)
        spread = variance * (1.0 + stretch * own.g)
        inside = rows.observed(stretch * squares / spread + jnp.log(spread)).sum(axis=0)
        return -0.5 * jnp.where(members > 0, inside, outside)


def _over_seen(terms: Float[Array, "slots p"], rows: Cells) -> Float[Array, "slots #n"]:
    """The sum of the terms of each row's observed columns."""
    return terms.sum(axis=-1, keepdims=True) if rows.missing is None else dot(terms, rows.seen)
