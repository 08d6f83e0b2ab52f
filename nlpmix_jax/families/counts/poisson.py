"""Independent Poisson columns under Gamma priors."""

from typing import Any, NamedTuple, Self

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
from jaxtyping import Array, Float
from scipy.special import xlogy

from nlpmix_jax.families.abilities import Members
from nlpmix_jax.families.base import Shared, Values
from nlpmix_jax.families.counts import counting
from nlpmix_jax.families.counts.count_laws import GammaLaws, PoissonParams
from nlpmix_jax.families.counts.large_counts import LargePoisson
from nlpmix_jax.families.projection import ByCluster, ByVariable, Projection, from_pooled
from nlpmix_jax.families.table import refuse_cells
from nlpmix_jax.numerics import linalg
from nlpmix_jax.numerics.deviance import gamma_remainder
from nlpmix_jax.numerics.draws import log_gamma
from nlpmix_jax.numerics.noise import Noise


class PoissonPrior(NamedTuple):
    concentration: Float[Array, " p"]
    rate: Float[Array, " p"]


class PoissonRows(NamedTuple):
    # Both are 0 in a missing cell.
    events: Float[Array, "p n"]
    exposure: Float[Array, "p n"]
    # log(exposure^events / events!), which `log_marginal` leaves out.
    log_constant: Float[Array, " n"]
    # Each row's largest possible log density. Present only if the counts are large.
    log_peak: Float[Array, " n"] | None = None


class PoissonStats(NamedTuple):
    events: Float[Array, "slots p"]
    exposure: Float[Array, "slots p"]


class Poisson(counting.CountFamily):
    """Each column is Poisson(exposure * lambda), with lambda ~ Gamma(concentration, rate).

    Missing cells are integrated out.

    Args:
        concentration: one number, or one for each column. It defaults to 1.
        rate: likewise. By default the prior mean of lambda is the column's count per exposure.
        exposure: one number, or one for each row, column or cell. If it varies by row, new rows
            must bring their own `exposure`.
    """

    parameter_dims = {"rate": ("column",)}  # noqa: RUF012
    laws_type = GammaLaws
    prior: PoissonPrior
    is_conjugate = can_reseat = True
    _fitted: str | None = None

    def __init__(self, concentration: Any = None, rate: Any = None, *, exposure: Any = 1.0) -> None:
        self.concentration, self.rate, self.exposure = concentration, rate, exposure

    def bind(self, frame: pd.DataFrame) -> Self:
        values, size = counting.whole_counts(frame), frame.shape[1]
        exposure = checked_exposure(frame, values, self.exposure)
        shape = 1.0 if self.concentration is None else self.concentration
        shape, rate = counting.positive_per_column("concentration", shape, size), self.rate
        if rate is None:
            total = np.where(np.isnan(values), 0.0, exposure).sum(axis=0)
            if not total.all():
                raise ValueError(
                    f"Column {frame.columns[np.argmin(total)]!r} has only missing values or no "
                    "exposure, so the prior cannot take its scale from it. Drop it, or give rate."
                )
            # A column of zeros counts as half an event.
            rate = shape * total / np.maximum(np.nansum(values, axis=0), 0.5)
        rate = counting.positive_per_column("rate", rate, size)
        return self.replace(
            concentration=shape,
            rate=rate,
            exposure=counting.compact(exposure),
            columns=tuple(frame.columns),
            prior=PoissonPrior._make((shape, rate)),
            _fitted=counting.mark_of(values),
        )

    def encode(self, frame: pd.DataFrame, exposure: Any = None) -> PoissonRows:
        values = counting.whole_counts(frame)
        if exposure is None:
            is_fitted = counting.has_mark(values, self._fitted)
            exposure = counting.stored_setting("exposure", self.exposure, is_fitted)
        exposure = np.where(np.isnan(values), 0.0, checked_exposure(frame, values, exposure)).T
        events = np.nan_to_num(values).T
        constant = (xlogy(events, exposure) - counting.log_factorial(events)).sum(axis=0)
        peak = counting.log_peak(events, exposure)
        peak = None if peak is None else constant + peak - events.sum(axis=0)
        return PoissonRows._make((events, exposure, constant, peak))

    def decode(self, params: PoissonParams) -> Values:
        return {"rate": params.log_rate.__array_namespace__().exp(params.log_rate)}

    def restore(self, values: Values) -> PoissonParams:
        return PoissonParams(counting.safe_log(values["rate"]))

    def component_prior(self, name: str, values: Values) -> dist.Distribution:
        return dist.Gamma(*map(jnp.asarray, self.prior)).to_event(1)

    def distribution(self, values: Values, exposure: Any = None) -> dist.Distribution:
        rate = values["rate"]
        scale = counting.predictive_setting(
            "exposure", exposure, self.exposure, rate.shape, self.columns
        )
        return LargePoisson(jnp.asarray(rate * scale), validate_args=False).to_event(1)

    def projection(self, frame: pd.DataFrame) -> Projection:
        def divergence(values: Values, exposure: ByCluster) -> ByVariable:
            return from_pooled(values["rate"], exposure)

        return Projection(list(self.columns), np.asarray(self.encode(frame).exposure).T, divergence)

    def embed(self, rows: PoissonRows) -> Float[Array, "p n"]:
        # The square root evens out the variance of a count. A missing cell sits at the mean.
        mean = (self.prior.concentration / self.prior.rate)[:, None]
        return 2.0 * jnp.sqrt((rows.events + 0.375) / (rows.exposure * mean + 0.375))

    def log_likelihood(self, params: PoissonParams, rows: PoissonRows) -> Float[Array, "slots n"]:
        if rows.log_peak is not None:
            return rows.log_peak - counting.shortfall(params.log_rate, rows.events, rows.exposure)
        expected = linalg.dot(jnp.exp(params.log_rate), rows.exposure)
        return rows.log_constant + counting.linear_terms(params.log_rate, rows.events) - expected

    def summarize(self, rows: PoissonRows, members: Float[Array, "slots n"]) -> PoissonStats:
        return PoissonStats(
            linalg.dot(members, rows.events.T), linalg.dot(members, rows.exposure.T)
        )

    def estimate(self, noise: Noise, shared: Shared, stats: PoissonStats) -> PoissonParams:
        prior = self.prior
        mean = (prior.concentration + stats.events) / (prior.rate + stats.exposure)
        return PoissonParams(jnp.log(mean))

    def log_guide(
        self,
        noise: Noise,
        shared: Shared,
        stats: PoissonStats,
        rows: PoissonRows,
        members: Members = None,
    ) -> Float[Array, "slots n"]:
        outside = super().log_guide(noise, shared, stats, rows)
        if members is None:
            return outside
        rest = counting.without_own_row(stats, PoissonStats(rows.events, rows.exposure), members)
        log_rate = self.estimate(noise, shared, rest).log_rate.T
        inside = jnp.sum(rows.events * log_rate - rows.exposure * jnp.exp(log_rate), axis=0)
        return jnp.where(members > 0, rows.log_constant + inside, outside)

    def update(
        self, noise: Noise, shared: Shared, params: Any, stats: PoissonStats
    ) -> PoissonParams:
        draws = log_gamma(noise, self.prior.concentration + stats.events)
        return PoissonParams(draws - jnp.log(self.prior.rate + stats.exposure))

    def log_marginal(self, shared: Shared, stats: PoissonStats) -> Float[Array, " slots"]:
        shape, rate = map(counting.with_prior, stats, self.prior)
        integrals = shape * (jnp.log(shape / rate) - 1.0) + gamma_remainder(shape)
        return jnp.where(stats.exposure > 0, integrals[:-1] - integrals[-1], 0.0).sum(axis=-1)

    def log_split_ratio(
        self, shared: Shared, params: Any, trio: PoissonStats, others: PoissonStats
    ) -> Float[Array, ""]:
        return counting.log_evidence_gain(*map(counting.with_prior, trio, self.prior))


def checked_exposure(
    frame: pd.DataFrame, values: Float[np.ndarray, "n p"], given: Any
) -> Float[np.ndarray, "#n #p"]:
    exposure = counting.per_cell("exposure", given, frame.index, frame.columns)
    seen = ~np.isnan(values)
    refuse_cells(frame, seen & np.isnan(exposure), "its exposure is missing. Blank the cell too.")
    exposure = np.where(np.isnan(exposure), 0.0, exposure)
    bad = np.broadcast_to(np.isinf(exposure) | (exposure < 0), seen.shape)
    refuse_cells(frame, bad, "its exposure must be finite and not negative.")
    refuse_cells(frame, (values > 0) & (exposure == 0), "no event can occur with exposure 0.")
    return exposure
