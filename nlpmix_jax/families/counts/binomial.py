"""Independent Binomial columns under Beta priors (FSR's product Binomial)."""

from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
from jaxtyping import Array, Float

from nlpmix_jax.distributions.repulsive.elicitation import LOCAL_BINOMIAL_G, binomial_g
from nlpmix_jax.families import hyperparameters
from nlpmix_jax.families.abilities import Members
from nlpmix_jax.families.base import Shared, Values
from nlpmix_jax.families.counts import counting
from nlpmix_jax.families.counts.beta_repeller import BetaRepeller
from nlpmix_jax.families.counts.centers import Cells, CenteredFamily, CenterPrior, left_out_terms
from nlpmix_jax.families.counts.count_laws import BetaLaws, BinomialParams
from nlpmix_jax.families.counts.large_counts import LargeBinomial
from nlpmix_jax.families.projection import ByCluster, ByVariable, Projection, from_pooled
from nlpmix_jax.families.table import refuse_cells
from nlpmix_jax.numerics import linalg
from nlpmix_jax.numerics.blocks import Blocks
from nlpmix_jax.numerics.deviance import gamma_remainder
from nlpmix_jax.numerics.draws import log_gamma
from nlpmix_jax.numerics.noise import Noise
from nlpmix_jax.numerics.special import log_beta


class BinomialPrior(NamedTuple):
    concentration1: Float[Array, " p"]
    concentration0: Float[Array, " p"]


class BinomialRows(NamedTuple):
    # Both are 0 in a missing cell.
    successes: Float[Array, "p n"]
    failures: Float[Array, "p n"]
    # The log Binomial coefficients, which `log_marginal` leaves out.
    log_constant: Float[Array, " n"]
    # Each row's largest possible log density. Present only if the counts are large.
    log_peak: Float[Array, " n"] | None = None


class BinomialStats(NamedTuple):
    successes: Float[Array, "slots p"]
    failures: Float[Array, "slots p"]


class Binomial(CenteredFamily):
    """Each column is Binomial(total_count, theta), with theta ~ Beta(mean g, (1 - mean) g).

    Missing cells are integrated out.

    Args:
        total_count: the trials: one number, or one for each row, column or cell. If they vary by
            row, new rows must bring their own `total_count`.
        mean: the prior mean of theta: one number, or one for each column.
        g: the prior sample size. It defaults to FSR's value for the MOM prior (their Table S1).
        hierarchical: learn each column's centre, and how far clusters stray from it. This finds
            groups that differ a little in many columns. The prior above is then the centre's.
    """

    parameter_dims = {"probability": ("column",)}  # noqa: RUF012
    laws_type = BetaLaws
    prior: BinomialPrior
    is_conjugate = can_reseat = True
    _fitted: str | None = None

    def __init__(
        self,
        total_count: Any = 1,
        mean: Any = 0.5,
        g: float | None = None,
        *,
        hierarchical: bool = False,
    ) -> None:
        self.total_count, self.mean, self.g = total_count, mean, g
        self._set_hierarchical(hierarchical)

    def bind(self, frame: pd.DataFrame) -> Self:
        values, size = counting.whole_counts(frame), frame.shape[1]
        trials = _checked_trials(frame, values, self.total_count)
        mean = hyperparameters.per_column("mean", self.mean, size)
        if not ((mean > 0) & (mean < 1)).all():
            raise ValueError(f"mean must be strictly between 0 and 1; got {self.mean}.")
        g = hyperparameters.number_above("g", binomial_g("mom", size) if self.g is None else self.g)
        family = self.replace(
            total_count=counting.compact(trials),
            mean=mean,
            g=g,
            columns=tuple(frame.columns),
            prior=BinomialPrior._make((mean * g, (1.0 - mean) * g)),
            _fitted=counting.mark_of(values),
        )
        if not self.hierarchical:
            return family
        return family._centered(np.nansum(np.hstack([values, trials - values]), axis=0))

    def bind_local(self, frame: pd.DataFrame) -> Self:
        return self.or_else(g=LOCAL_BINOMIAL_G).bind(frame)

    def repeller(self, kind: str) -> BetaRepeller:
        if self.hierarchical:
            raise ValueError("Repulsion needs a fixed prior. Drop hierarchical=True or repulsion.")
        return BetaRepeller(self, kind)

    def encode(self, frame: pd.DataFrame, total_count: Any = None) -> BinomialRows:
        values = counting.whole_counts(frame)
        if total_count is None:
            is_fitted = counting.has_mark(values, self._fitted)
            total_count = counting.stored_setting("total_count", self.total_count, is_fitted)
        trials = np.where(np.isnan(values), 0.0, _checked_trials(frame, values, total_count)).T
        successes = np.nan_to_num(values).T
        cells = np.concatenate([successes, trials - successes])
        constant = counting.log_factorial(trials).sum(0) - counting.log_factorial(cells).sum(0)
        peak = counting.log_peak(cells, np.concatenate([trials, trials]))
        return BinomialRows._make(
            (successes, trials - successes, constant, None if peak is None else constant + peak)
        )

    def decode(self, params: BinomialParams) -> Values:
        return {"probability": params.log_success.__array_namespace__().exp(params.log_success)}

    def restore(self, values: Values) -> BinomialParams:
        probability = values["probability"]
        arrays = probability.__array_namespace__()
        below_one = arrays.minimum(probability, 1.0 - arrays.finfo(probability.dtype).epsneg)
        return BinomialParams(counting.safe_log(probability), arrays.log1p(-below_one))

    def component_prior(self, name: str, values: Values) -> dist.Distribution:
        return dist.Beta(*map(jnp.asarray, self._given_values(values).prior)).to_event(1)

    def _blocks(self) -> Blocks:
        """The successes of every column, and then the failures."""
        is_fixed = isinstance(self.prior, BinomialPrior)
        return Blocks(tuple(range(len(self.prior[0]) // (1 if is_fixed else 2))) * 2)

    def _cells(self, stats: BinomialStats) -> Float[Array, "slots cells"]:
        return jnp.hstack(stats)

    def _center_cells(self, center: Float[Array, " p"]) -> Cells:
        return jnp.concatenate([center, 1.0 - center])

    def _fixed_prior(self, shapes: Cells) -> BinomialPrior:
        return BinomialPrior(*jnp.split(shapes, 2))

    def distribution(self, values: Values, total_count: Any = None) -> dist.Distribution:
        probability = values["probability"]
        trials = counting.predictive_setting(
            "total_count", total_count, self.total_count, probability.shape, self.columns
        )
        if (trials != np.round(trials)).any():
            raise ValueError("total_count must hold whole numbers.")
        whole = jnp.asarray(trials.astype(np.int64))
        return LargeBinomial(jnp.asarray(probability), whole, validate_args=False).to_event(1)

    def projection(self, frame: pd.DataFrame) -> Projection:
        def divergence(values: Values, trials: ByCluster) -> ByVariable:
            success = values["probability"]
            return from_pooled(success, trials) + from_pooled(1.0 - success, trials)

        rows = self.encode(frame)
        trials = np.asarray(rows.successes + rows.failures).T
        return Projection(list(self.columns), trials, divergence)

    def embed(self, rows: BinomialRows) -> Float[Array, "p n"]:
        # The arcsine transform evens out the variance of a proportion.
        return 2.0 * jnp.arctan(jnp.sqrt((rows.successes + 0.375) / (rows.failures + 0.375)))

    def log_likelihood(self, params: BinomialParams, rows: BinomialRows) -> Float[Array, "slots n"]:
        sides = (params.log_success, rows.successes), (params.log_failure, rows.failures)
        if rows.log_peak is None:
            return rows.log_constant + sum(counting.linear_terms(*side) for side in sides)
        trials = rows.successes + rows.failures
        return rows.log_peak - sum(counting.shortfall(*side, trials) for side in sides)

    def summarize(self, rows: BinomialRows, members: Float[Array, "slots n"]) -> BinomialStats:
        return BinomialStats(
            linalg.dot(members, rows.successes.T), linalg.dot(members, rows.failures.T)
        )

    def posterior_shapes(self, stats: BinomialStats) -> Float[Array, "2 slots p"]:
        """The two parameters of each column's Beta posterior."""
        prior = self.prior
        return jnp.stack(
            [prior.concentration1 + stats.successes, prior.concentration0 + stats.failures]
        )

    def estimate(self, noise: Noise, shared: Shared, stats: BinomialStats) -> BinomialParams:
        return _normalize(jnp.log(self._given(shared).posterior_shapes(stats)))

    def log_guide(
        self,
        noise: Noise,
        shared: Shared,
        stats: BinomialStats,
        rows: BinomialRows,
        members: Members = None,
    ) -> Float[Array, "slots n"]:
        outside = super().log_guide(noise, shared, stats, rows)
        if members is None:
            return outside
        if isinstance(self.prior, CenterPrior):
            sides = list(zip(self._given(shared).prior, stats, rows[:2], strict=True))
            totals = map(jnp.add, *sides)
            inside = left_out_terms(*sides[0]) + left_out_terms(*sides[1]) - left_out_terms(*totals)
            return outside + members * (rows.log_constant + inside - outside)
        cells = BinomialStats(rows.successes, rows.failures)
        fit = self.estimate(noise, shared, counting.without_own_row(stats, cells, members))
        inside = rows.successes * fit.log_success.T + rows.failures * fit.log_failure.T
        return jnp.where(members > 0, rows.log_constant + inside.sum(axis=0), outside)

    def update(
        self, noise: Noise, shared: Shared, params: Any, stats: BinomialStats
    ) -> BinomialParams:
        return _normalize(log_gamma(noise, self._given(shared).posterior_shapes(stats)))

    def log_marginal(self, shared: Shared, stats: BinomialStats) -> Float[Array, " slots"]:
        family = self._given(shared)
        gains = log_beta(*family.posterior_shapes(stats)) - log_beta(*family.prior)
        return jnp.where(stats.successes + stats.failures > 0, gains, 0.0).sum(axis=-1)

    def log_split_ratio(
        self, shared: Shared, params: Any, trio: BinomialStats, others: BinomialStats
    ) -> Float[Array, ""]:
        first, second = map(counting.with_prior, trio, self._given(shared).prior)
        total = first + second
        gain = counting.log_evidence_gain(jnp.hstack([first, second]), jnp.hstack([total, total]))
        return gain - counting.split_contrast(gamma_remainder(total))


def _normalize(logs: Float[Array, "2 slots p"]) -> BinomialParams:
    log_odds = logs[0] - logs[1]
    return BinomialParams(jax.nn.log_sigmoid(log_odds), jax.nn.log_sigmoid(-log_odds))


def _checked_trials(
    frame: pd.DataFrame, values: Float[np.ndarray, "n p"], total_count: Any
) -> Float[np.ndarray, "#n #p"]:
    trials = counting.per_cell("total_count", total_count, frame.index, frame.columns)
    seen = ~np.isnan(values)
    refuse_cells(frame, seen & np.isnan(trials), "its total_count is missing. Blank the cell too.")
    trials = np.where(np.isnan(trials), 0.0, trials)
    bad = np.isinf(trials) | (trials < 0) | (trials != np.round(trials))
    refuse_cells(
        frame,
        np.broadcast_to(bad, seen.shape),
        "its total_count must be a whole number, 0 or more.",
    )
    refuse_cells(frame, values > trials, "this is more than its number of trials, total_count.")
    return trials
