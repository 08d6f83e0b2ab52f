"""t components that learn their tails, and how much of their shape the clusters share."""

from collections.abc import Callable
from typing import Any, NamedTuple, Self

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
from jaxtyping import Array, Bool, Float, Int

from nlpmix_jax.distributions.diagonal_gamma import DiagonalGamma, GammaLKJ
from nlpmix_jax.families import hyperparameters
from nlpmix_jax.families.base import Values
from nlpmix_jax.families.normals import recorded_values, shared_correlations, tails
from nlpmix_jax.families.normals.adaptive_normal import AdaptiveNormal
from nlpmix_jax.families.normals.divergences import student_divergence
from nlpmix_jax.families.normals.floors import resolutions
from nlpmix_jax.families.normals.gaussian import GaussianRows, Moments, observed_values
from nlpmix_jax.families.normals.gaussian_laws import StudentParams
from nlpmix_jax.families.normals.recorded_values import Ties
from nlpmix_jax.families.normals.typical_variances import SHAPE, TypicalPrior
from nlpmix_jax.families.projection import Projection
from nlpmix_jax.families.table import numeric_values
from nlpmix_jax.numerics import linalg
from nlpmix_jax.numerics.draws import log_gamma_above_one
from nlpmix_jax.numerics.machine import map_columns
from nlpmix_jax.numerics.noise import Noise

# Above this a t has a covariance.
_LEAST_TAIL_DF = 2.0
_FIRST_TAIL_DF = 4.0
# The prior probability that a mean has `outer_covariance`.
OUTER_SHARE = 0.05


class AdaptiveTPrior(NamedTuple):
    loc: Float[Array, " p"]
    loc_covariance: Float[Array, "p p"]
    loc_precision: Float[Array, "p p"]
    typical: TypicalPrior
    excess_df: Float[Array, "2"]
    tail_df: Float[Array, "2"]
    eta: Float[Array, "2"]
    # The diagonal of `outer_covariance`.
    outer: Float[Array, " p"] | None


class Shape(NamedTuple):
    """What the clusters share."""

    # The lower Cholesky factor of S.
    root: Float[Array, "p p"]
    df: Float[Array, ""]
    eta: Float[Array, ""]
    tail_df: Float[Array, ""]

    @property
    def scale(self) -> Float[Array, "p p"]:
        """The inverse Wishart scale of a cluster's scale matrix."""
        return self.df * linalg.gram(self.root.T)


class AdaptiveT(AdaptiveNormal):
    """t components with the scale matrix Psi ~ `scipy.stats.invwishart(df, df S)`.

    It learns the tails, df, and how much correlation S may have. `AdaptiveNormal` is its limit for
    light tails and a diagonal S, and `HierarchicalNormal` has the correlations of eta = 1 / 2.
    In results `covariance` is a cluster's own, Psi tail_df / (tail_df - 2).

    Args:
        loc, loc_covariance, variance, excess_df: as in `AdaptiveNormal`, but the default ranges
            leave out wild cells.
        resolution: each Cholesky pivot of S is at least its square. By default the step of
            rounding, or the gap between neighbouring rows if that is more.
        tail_df_prior: (concentration, rate) of the Gamma prior on tail_df - 2.
        lkj_concentration: the ends of the log-uniform prior on eta, where the correlations of S
            are LKJ(eta).
        outer_covariance: the variances of one mean in twenty. If `loc_covariance` is omitted and
            there are wild cells, by default the whole ranges squared, so that a cluster can reach.
        placeholders: the values that stand for a missing cell, as {column: [values]}. By default
            the large piles that are scattered among the other rows, with a warning.
        spread_ties: the columns whose tied values are spread over the interval that they stand
            for. By default those where a cluster would gain by shrinking onto one value.
    """

    parameter_dims = {"tail_df": (), **AdaptiveNormal.parameter_dims}  # noqa: RUF012
    shared_dims = {  # noqa: RUF012
        "shared_tail_df": (),
        "lkj_concentration": (),
        **AdaptiveNormal.shared_dims,
    }
    prior: Any
    can_split = can_reseat = True

    def __init__(
        self,
        *,
        loc: Any = None,
        loc_covariance: Any = None,
        variance: Any = None,
        excess_df: tuple[float, float] = (3.0, 300.0),
        resolution: Any = None,
        tail_df_prior: Any = (2.0, 0.1),
        lkj_concentration: Any = (0.5, 200.0),
        outer_covariance: Any = None,
        placeholders: Any = None,
        spread_ties: Any = None,
    ) -> None:
        super().__init__(
            loc=loc,
            loc_covariance=loc_covariance,
            variance=variance,
            excess_df=excess_df,
            resolution=resolution,
        )
        self.tail_df_prior = hyperparameters.gamma_pair("tail_df_prior", tail_df_prior)
        self.lkj_concentration = hyperparameters.limits("lkj_concentration", lkj_concentration)
        if self.lkj_concentration[0] < 0.5:
            raise ValueError(f"lkj_concentration must be at least 0.5; got {lkj_concentration}.")
        self.outer_covariance = outer_covariance
        self.placeholders, self.spread_ties = placeholders, spread_ties

    def bind(self, frame: pd.DataFrame) -> Self:
        columns, needs_spread = frame.columns, self.loc_covariance is None or self.variance is None
        values = observed_values(frame, needs_spread)
        ties = map_columns(Ties.of, values)
        if self.placeholders is None:
            placeholders = recorded_values.scattered_piles(values, ties, columns)
            recorded_values.warn(ties, columns, placeholders)
        else:
            placeholders = recorded_values.check_placeholders(self.placeholders, columns)
        if placeholders:
            recorded_values.blank(values, placeholders, tuple(columns))
            values = observed_values(pd.DataFrame(values, frame.index, columns), needs_spread)
            ties = map_columns(Ties.of, values)
        family = self.replace(placeholders=placeholders)._with_floors(values, ties, columns)

        low, high = np.transpose([recorded_values.tame_range(own) for own in ties])
        whole = np.array([np.ptp(own.values) for own in ties])
        if (whole > high - low).any():
            values = np.clip(values, low, high)
            if self.loc_covariance is None:
                family = family.or_else(outer_covariance=whole**2)
        bound, outer = family._bind_values(frame, values), family.outer_covariance
        if outer is not None:
            outer = hyperparameters.positive_per_column("outer_covariance", outer, len(columns))
            outer = outer / bound.units.spread**2
        own = np.array(self.tail_df_prior), self.lkj_concentration, outer
        return bound.replace(prior=AdaptiveTPrior._make((*bound.prior, *own)))

    def _with_floors(
        self, values: Float[np.ndarray, "n p"], ties: list[Ties], columns: pd.Index
    ) -> Self:
        """A copy with `spread_ties` and `resolution` set."""
        steps, spread = resolutions(values, self.resolution), self.spread_ties
        if spread is None:
            spread = columns[[own.attracts(step) for own, step in zip(ties, steps, strict=True)]]
        spread = [str(name) for name in ([spread] if np.ndim(spread) == 0 else spread)]
        if unknown := [name for name in spread if name not in columns]:
            raise ValueError(f"spread_ties names {unknown}; the columns are {list(columns)}.")
        # A pile may have a tight cluster, but must not make the typical one tight.
        least = [recorded_values.local_spread(own) if own.is_pile.any() else 0.0 for own in ties]
        steps = np.maximum(steps * np.where(columns.isin(spread), recorded_values.SPREAD, 1), least)
        # If thin clusters came free, they would tile any group whose columns lie on a curve.
        steps = np.maximum(steps, recorded_values.neighbour_gaps(values, ties))
        return self.replace(spread_ties=spread).or_else(resolution=steps)

    def encode(self, frame: pd.DataFrame) -> GaussianRows:
        return self._standardize(self._cells(frame))

    def encode_fitted(self, frame: pd.DataFrame) -> GaussianRows:
        values = self._cells(frame)
        for at in map(self.columns.index, self.spread_ties):
            values[:, at] = recorded_values.spread(values[:, at], seed=at)
        return self._standardize(values)

    def _cells(self, frame: pd.DataFrame) -> Float[np.ndarray, "n p"]:
        values = numeric_values(frame)
        recorded_values.blank(values, self.placeholders, self.columns)
        return values

    def log_jacobian(self, frame: pd.DataFrame) -> Float[np.ndarray, " n"]:
        return -(~np.isnan(self._cells(frame)) @ np.log(self.units.spread))

    def decode(self, params: Any) -> Values:
        values = super().decode(params)
        covariance = values["covariance"] * _inflation(params.tail_df)
        return {"tail_df": params.tail_df, **values, "covariance": covariance}

    def restore(self, values: Values) -> Any:
        scale = values["covariance"] / _inflation(values["tail_df"])
        return StudentParams._make(
            (*super().restore(values | {"covariance": scale}), values["tail_df"])
        )

    def decode_shared(self, shared: Any) -> Values:
        typical = (shared.root[..., None, :] * shared.root[..., None, :, :]).sum(axis=-1)
        factor = shared.df[..., None, None] / 2 * _inflation(shared.tail_df)
        return {
            "shared_tail_df": shared.tail_df,
            "lkj_concentration": shared.eta,
            "covariance_df": shared.df,
            "precision_rate": factor * typical * self.units.square,
        }

    def shared_prior_given(self, name: str, values: Values) -> dist.Distribution:
        if name == "shared_tail_df":
            return tails.prior_distribution(_LEAST_TAIL_DF, *self.tail_df_prior)
        if name == "lkj_concentration":
            return dist.LogUniform(*self.lkj_concentration)
        if name == "covariance_df":
            return super().shared_prior_given(name, values)
        factor = values["covariance_df"] / 2 * _inflation(jnp.asarray(values["shared_tail_df"]))[0]
        rate = SHAPE / (factor * jnp.asarray(self.variance))
        if len(rate) == 1:
            return DiagonalGamma(SHAPE, rate)
        return GammaLKJ(SHAPE, rate, values["lkj_concentration"])

    def component_prior(self, name: str, values: Values) -> dist.Distribution:
        if name == "tail_df":
            return dist.Delta(values["shared_tail_df"])
        if name != "loc" or self.prior.outer is None:
            return super().component_prior(name, values)
        both = jnp.stack([self.loc_covariance, np.diag(self.prior.outer * self.units.spread**2)])
        shares = dist.Categorical(jnp.array([1 - OUTER_SHARE, OUTER_SHARE]))
        return dist.MixtureSameFamily(shares, dist.MultivariateNormal(self.loc, both))

    def distribution(self, values: Values) -> dist.Distribution:
        tail_df = jnp.asarray(values["tail_df"])
        root = linalg.cholesky(values["covariance"] / _inflation(tail_df))
        return dist.MultivariateStudentT(tail_df, values["loc"], root, validate_args=False)

    def projection(self, frame: pd.DataFrame) -> Projection:
        def divergence(values: Values, sizes: Any) -> Any:
            scale = values["covariance"] / _inflation(values["tail_df"])
            return student_divergence(None, values | {"covariance": scale}, sizes)

        seen = pd.DataFrame(self._cells(frame))
        return super().projection(seen)._replace(divergence=divergence)

    def log_likelihood(self, params: Any, rows: GaussianRows) -> Float[Array, "slots n"]:
        return tails.log_density(params, rows)

    def complete(
        self, noise: Noise, params: Any, rows: GaussianRows, labels: Int[Array, " n"]
    ) -> GaussianRows:
        rows = tails.with_precisions(noise, params, rows, labels, log_gamma_above_one)
        return super().complete(noise, params, rows, labels)

    def initial_shared(self) -> Any:
        variances, df = super().initial_shared()
        eta = jnp.sqrt(jnp.prod(self.prior.eta))
        return Shape(jnp.diag(jnp.sqrt(variances)), df, eta, jnp.asarray(_FIRST_TAIL_DF, df.dtype))

    def thicken_tails(self, shared: Any) -> Any:
        return shared._replace(tail_df=jnp.full_like(shared.tail_df, _LEAST_TAIL_DF + 0.1))

    def estimate(self, noise: Noise, shared: Any, stats: Moments) -> Any:
        return tails.with_tail(super().estimate(noise, shared, stats), shared.tail_df)

    def update(self, noise: Noise, shared: Any, params: Any, stats: Moments) -> Any:
        return tails.with_tail(super().update(noise, shared, params, stats), shared.tail_df)

    def propose(self, noise: Noise, shared: Any, stats: Moments) -> Any:
        return tails.with_tail(super().propose(noise, shared, stats), shared.tail_df)

    def update_collapsed(
        self, noise: Noise, shared: Any, params: Any, total: Callable[..., Any]
    ) -> tuple[Shape, StudentParams]:
        """A Metropolis step of random length in log(tail_df - 2), with no latent precisions."""
        (shape, rate), old = self.prior.tail_df, shared.tail_df
        step = 1.5 * 0.05 ** noise.uniform() * noise.normal()
        new = _LEAST_TAIL_DF + (old - _LEAST_TAIL_DF) * jnp.exp(step)
        gain = tails.log_gains(params, old, new[None], total)[0] + shape * step - rate * (new - old)
        tail_df = jnp.where((new > _LEAST_TAIL_DF) & (gain + noise.exponential() > 0), new, old)
        return shared._replace(tail_df=tail_df), tails.with_tail(params, tail_df)

    def update_shared(
        self, noise: Noise, shared: Any, params: Any, stats: Moments, filled: Bool[Array, " slots"]
    ) -> Any:
        prior, (root, df, eta, _) = self.prior.typical, shared
        precisions = jnp.where(filled[:, None, None], linalg.gram(params.whitener), 0.0)
        likelihood = df / 2 * filled.sum(), df / 2 * precisions.sum(axis=0)
        root = shared_correlations.update_variances(noise, prior, root, *likelihood)
        if len(root) > 1:
            root = shared_correlations.update_matrix(noise, prior, root, eta, *likelihood)
        # One column has no correlations, so there eta follows its prior.
        eta = shared_correlations.update_eta(noise, self.prior.eta, root, eta)
        df = self._update_df(noise, df, linalg.gram(root.T), params, stats, filled)
        return shared._replace(root=root, df=df, eta=eta)

    def _log_mean_density(
        self, mean: Float[Array, "slots p"], error: Float[Array, "slots p p"]
    ) -> Float[Array, " slots"]:
        if self.prior.outer is None:
            return super()._log_mean_density(mean, error)
        return jnp.logaddexp(*self._inner_and_outer(mean, error))

    def _loc_precision(
        self, noise: Noise, whitener: Float[Array, "slots p p"], stats: Moments
    ) -> Float[Array, "*slots p p"]:
        if self.prior.outer is None:
            return self.prior.loc_precision
        is_filled = stats.weight > 0
        covariance = linalg.gram(linalg.invert_lower(whitener).mT)
        error = covariance / jnp.where(is_filled, stats.weight, 1.0)[:, None, None]
        inner, outer = self._inner_and_outer(stats.mean, error)
        share = jnp.where(is_filled, 1.0 / (1.0 + jnp.exp(inner - outer)), OUTER_SHARE)
        is_outer = (noise.uniform(share.shape) < share)[:, None, None]
        return jnp.where(is_outer, jnp.diag(1.0 / self.prior.outer), self.prior.loc_precision)

    def _inner_and_outer(
        self, mean: Float[Array, "slots p"], error: Float[Array, "slots p p"]
    ) -> Float[Array, "2 slots"]:
        both = jnp.stack([self.prior.loc_covariance, jnp.diag(self.prior.outer)])[:, None]
        shares = jnp.log(jnp.array([[1 - OUTER_SHARE], [OUTER_SHARE]]))
        return shares + linalg.log_normal_kernel(mean - self.prior.loc, both + error)


def _inflation(tail_df: Float[Any, "*batch"]) -> Float[Any, "*batch 1 1"]:
    """A t's covariance over its scale matrix."""
    return (tail_df / (tail_df - _LEAST_TAIL_DF))[..., None, None]
