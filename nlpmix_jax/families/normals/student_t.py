"""Student-t components, as Normal ones in which each row has a latent precision."""

import functools
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, Self

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
from jax.scipy.special import gammaln
from jaxtyping import Array, Bool, Float, Int

from nlpmix_jax.distributions.repulsive.elicitation import bimodal_threshold
from nlpmix_jax.families import hyperparameters
from nlpmix_jax.families.base import Shared, Values
from nlpmix_jax.families.declarations import computed
from nlpmix_jax.families.normals import tails
from nlpmix_jax.families.normals.divergences import student_divergence
from nlpmix_jax.families.normals.gaussian import (
    GaussianRows,
    Moments,
)
from nlpmix_jax.families.normals.gaussian_laws import MIN_TAIL_DF, StudentLaws, StudentParams
from nlpmix_jax.families.normals.normal import Normal
from nlpmix_jax.families.projection import Projection
from nlpmix_jax.numerics import linalg
from nlpmix_jax.numerics.deviance import deviance, gamma_remainder
from nlpmix_jax.numerics.draws import lattice_step
from nlpmix_jax.numerics.noise import Noise


class StudentPrior(NamedTuple):
    loc: Float[Array, " p"]
    g: Float[Array, ""]
    df: Float[Array, ""]
    scale: Float[Array, "p p"]
    # The fixed value, or where a learned one starts.
    tail_df: Float[Array, ""]
    tail_concentration: Float[Array, ""]
    tail_rate: Float[Array, ""]


class StudentShared(NamedTuple):
    # What `Normal` shares: the whitener, or ().
    normal: Shared
    tail_df: Float[Array, ""]


class StudentMoments(NamedTuple):
    """`Moments` weighted by the latent precisions w, and the sum of w - 1 - log w."""

    size: Float[Array, " slots"]
    weight: Float[Array, " slots"]
    mean: Float[Array, "slots p"]
    scatter: Float[Array, "slots p p"]
    dispersion: Float[Array, " slots"]


class StudentT(Normal):
    """Multivariate t components with location mu, scale matrix Sigma and one `tail_df` for all.

    mu and Sigma have the prior of `Normal`, and results call Sigma "covariance": a component's
    own covariance is Sigma tail_df / (tail_df - 2). Missing cells are integrated out.

    Args:
        covariance, loc, df, scale: as in `Normal`. `df` belongs to the inverse Wishart prior.
        g: as in `Normal`, with FSR 2.3's threshold for two t components if `tail_df` is fixed.
        tail_df: the degrees of freedom of the components. None learns them.
        tail_df_prior: (concentration, rate) of the Gamma prior on tail_df - 1, if it is learned.
    """

    static_fields = ("covariance", "learns_tail")
    laws_type = StudentLaws
    prior: StudentPrior
    # `log_marginal` is conditional on the latent precisions, which is enough for splits.
    is_conjugate = can_reseat = False
    can_split = True

    def __init__(
        self,
        covariance: str = "separate",
        loc: Any = None,
        g: float | None = None,
        df: float | None = None,
        scale: Any = None,
        *,
        tail_df: float | None = None,
        tail_df_prior: Any = (2.0, 0.1),
    ) -> None:
        super().__init__(covariance, loc, g, df, scale)
        self.tail_df = None if tail_df is None else hyperparameters.number_above("tail_df", tail_df)
        self.tail_df_prior = hyperparameters.gamma_pair("tail_df_prior", tail_df_prior)
        self.learns_tail = tail_df is None

    @computed
    def parameter_dims(self) -> Mapping[str, tuple[str, ...]]:
        return {**Normal.parameter_dims, **({"tail_df": ()} if self.learns_tail else {})}

    @computed
    def shared_dims(self) -> Mapping[str, tuple[str, ...]]:
        return {**super().shared_dims, **({"shared_tail_df": ()} if self.learns_tail else {})}

    def bind(self, frame: pd.DataFrame) -> Self:
        family = super().bind(frame)
        shape, rate = self.tail_df_prior
        tail = np.array([self.tail_df or MIN_TAIL_DF + shape / rate, shape, rate])
        return family.replace(prior=StudentPrior._make((*family.prior, *tail)))

    def bimodal_threshold(self, num_columns: int) -> float:
        return bimodal_threshold(num_columns, self.tail_df or np.inf)

    def model_label(self) -> str:
        tail = "" if self.learns_tail else f"({self.tail_df:g})"
        return f"{type(self).__name__}{tail}, {self.covariance}"

    def shared_in(self, params: Any) -> StudentShared:
        return StudentShared(super().shared_in(params), params.tail_df[0])

    def projection(self, frame: pd.DataFrame) -> Projection:
        divergence = functools.partial(student_divergence, self.tail_df)
        return super().projection(frame)._replace(divergence=divergence)

    def decode(self, params: Any) -> Values:
        return super().decode(params) | ({"tail_df": params.tail_df} if self.learns_tail else {})

    def restore(self, values: Values) -> Any:
        loc, whitener = super().restore(values)
        tail_df = self.tail_df or values["tail_df"]
        return StudentParams(loc, whitener, tail_df + 0.0 * loc[..., 0])

    def decode_shared(self, shared: StudentShared) -> Values:
        tail = {"shared_tail_df": shared.tail_df} if self.learns_tail else {}
        return super().decode_shared(shared.normal) | tail

    def shared_prior(self, name: str) -> dist.Distribution:
        if name != "shared_tail_df":
            return super().shared_prior(name)
        return tails.prior_distribution(MIN_TAIL_DF, *self.tail_df_prior)

    def component_prior(self, name: str, values: Values) -> dist.Distribution:
        if name == "tail_df":
            return dist.Delta(values["shared_tail_df"])
        return super().component_prior(name, values)

    def distribution(self, values: Values) -> dist.Distribution:
        tail_df = values["tail_df"] if self.learns_tail else self.tail_df
        root = linalg.cholesky(values["covariance"])
        return dist.MultivariateStudentT(tail_df, values["loc"], root, validate_args=False)

    def log_tail_prior(self, tail_df: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
        """The log prior density of a learned tail_df."""
        shape, scaled = (
            self.prior.tail_concentration,
            self.prior.tail_rate * (tail_df - MIN_TAIL_DF),
        )
        log_density = (shape - 1.0) * jnp.log(scaled) - scaled - gammaln(shape)
        return log_density + jnp.log(self.prior.tail_rate)

    def log_likelihood(self, params: Any, rows: GaussianRows) -> Float[Array, "slots n"]:
        return tails.log_density(params, rows)

    def complete(
        self, noise: Noise, params: Any, rows: GaussianRows, labels: Int[Array, " n"]
    ) -> GaussianRows:
        rows = tails.with_precisions(noise, params, rows, labels)
        return super().complete(noise, params, rows, labels)

    def summarize(self, rows: GaussianRows, members: Float[Array, "slots n"]) -> Any:
        ones = jnp.ones_like(rows.values[0])
        dispersion = deviance(ones, ones if rows.precision is None else rows.precision)
        return StudentMoments(*super().summarize(rows, members), linalg.dot(members, dispersion))

    def merge(self, first: Any, second: Any) -> Any:
        return StudentMoments(*super().merge(first, second), first.dispersion + second.dispersion)

    def initial_shared(self) -> StudentShared:
        return StudentShared(super().initial_shared(), jnp.asarray(self.prior.tail_df))

    def estimate(self, noise: Noise, shared: StudentShared, stats: Moments) -> Any:
        return tails.with_tail(super().estimate(noise, shared.normal, stats), shared.tail_df)

    def update_collapsed(
        self, noise: Noise, shared: StudentShared, params: Any, total: Callable[..., Any]
    ) -> tuple[StudentShared, StudentParams]:
        """tail_df with the precisions integrated out. Given them, it can barely move."""
        if not self.learns_tail:
            return shared, params
        gains = functools.partial(tails.log_gains, params, shared.tail_df, total=total)
        tail_df = self._step_tail(noise, shared.tail_df, gains)
        return shared._replace(tail_df=tail_df), tails.with_tail(params, tail_df)

    def update_shared(
        self,
        noise: Noise,
        shared: StudentShared,
        params: Any,
        stats: Any,
        filled: Bool[Array, " slots"],
    ) -> StudentShared:
        def log_likelihood(grid: Float[Array, " points"]) -> Float[Array, " points"]:
            return -stats.size.sum() * gamma_remainder(grid / 2) - stats.dispersion.sum() * grid / 2

        tail_df = shared.tail_df
        if self.learns_tail:
            tail_df = self._step_tail(noise, tail_df, log_likelihood)
        normal = super().update_shared(noise, shared.normal, params, stats, filled)
        return StudentShared(normal, tail_df)

    def update(self, noise: Noise, shared: StudentShared, params: Any, stats: Moments) -> Any:
        return tails.with_tail(super().update(noise, shared.normal, params, stats), shared.tail_df)

    def log_marginal(self, shared: StudentShared, stats: Moments) -> Float[Array, " slots"]:
        """Given the latent precisions w, and without each row's factor w^(p / 2)."""
        return super().log_marginal(shared.normal, stats)

    def _step_tail(
        self, noise: Noise, tail_df: Float[Array, ""], log_likelihood: Callable[[Array], Array]
    ) -> Float[Array, ""]:
        shape, rate = self.prior.tail_concentration, self.prior.tail_rate

        def log_density(position: Array) -> Array:
            excess = jnp.exp(position)
            return shape * position - rate * excess + log_likelihood(MIN_TAIL_DF + excess)

        excess = jnp.maximum(tail_df - MIN_TAIL_DF, jnp.finfo(tail_df.dtype).eps)
        return MIN_TAIL_DF + jnp.exp(lattice_step(noise, log_density, jnp.log(excess)))
