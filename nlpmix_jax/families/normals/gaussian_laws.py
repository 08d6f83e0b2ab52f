"""The Normal-inverse-Wishart posteriors of the Normal and Student-t families."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float
from scipy.special import gammaln, multigammaln

from nlpmix_jax.families.base import Params, Rows, Stats
from nlpmix_jax.families.conjugate_laws import Laws
from nlpmix_jax.families.normals.gaussian import LOG_TWO_PI, GaussianParams
from nlpmix_jax.numerics import linalg

# A learned tail_df stays above this, so that components have a mean.
MIN_TAIL_DF = 1.0
# A variance this far below the components' average, in any direction, has collapsed.
_COLLAPSED_RATIO = 1e-6
# The same for a variance against the data's own, where only rounding error is left.
_COLLAPSED_VARIANCE = 1e-20


class NormalInverseWishart(NamedTuple):
    """Sigma ~ IW(df, scale) and mu ~ N(mean, Sigma / weight)."""

    mean: Float[np.ndarray, "*batch k p"]
    weight: Float[np.ndarray, "*batch k"]
    df: Float[np.ndarray, "*batch k"]
    scale: Float[np.ndarray, "*batch k p p"]


class GaussianLaws(Laws):
    def posterior(
        self, stats: Stats, share: Float[ArrayLike, "*batch k"] = 1.0, near: Params = None
    ) -> Any:
        family, size, effective = self.family, stats.size, stats.size * share
        prior = family.prior
        if family.is_shared:
            scale = np.broadcast_to(
                family.shared_scale(stats)[..., None, :, :], stats.scatter.shape
            )
            size, effective = (
                np.broadcast_to(x.sum(-1, keepdims=True), x.shape) for x in (size, effective)
            )
        else:
            scale = prior.scale + family.spread_about_prior(stats)
        df = prior.df + effective
        return NormalInverseWishart(
            family.posterior_loc(stats)[0],
            1.0 / prior.g + stats.weight * share,
            df,
            scale * (df / (prior.df + size))[..., None, None],
        )

    def repelled(self, hyper: Any) -> Any:
        k, p = hyper.mean.shape[-2:]
        return hyper._replace(
            weight=hyper.weight / _inflation(k, p, self.family.prior.g * hyper.weight)
        )

    def natural(self, hyper: Any) -> Float[np.ndarray, "*batch k features"]:
        k, p = hyper.mean.shape[-2:]
        part = 1.0 / k if self.family.is_shared else 1.0
        log_determinant = np.linalg.slogdet(hyper.scale / 2)[1]
        constant = part * (hyper.df / 2 * log_determinant - multigammaln(hyper.df / 2, p))
        constant = constant + p / 2 * (np.log(hyper.weight) - LOG_TWO_PI)
        quadratic = part * hyper.scale + hyper.weight[..., None, None] * linalg.outer(hyper.mean)
        scalars = np.stack([constant, part * (hyper.df + p + 1) + 1, -hyper.weight / 2], axis=-1)
        flat = quadratic.reshape(*hyper.weight.shape, p * p)
        return np.concatenate([scalars, hyper.weight[..., None] * hyper.mean, -flat / 2], axis=-1)

    def features(self, params: Params) -> Float[Array, "*batch k features"]:
        arrays, whitener = params.loc.__array_namespace__(), params.whitener
        white = (whitener * params.loc[..., None, :]).sum(axis=-1)
        log_root = arrays.log(arrays.diagonal(whitener, axis1=-2, axis2=-1)).sum(axis=-1)
        scalars = arrays.stack([arrays.ones_like(log_root), log_root, (white**2).sum(-1)], axis=-1)
        precision = (whitener.mT @ whitener).reshape(*log_root.shape, -1)
        return arrays.concatenate([scalars, (whitener * white[..., None]).sum(-2), precision], -1)

    def sample(self, rng: np.random.Generator, hyper: Any) -> Params:
        p = hyper.mean.shape[-1]
        slots = 1 if self.family.is_shared else None
        df, scale = hyper.df[..., :slots], hyper.scale[..., :slots, :, :]
        # Bartlett's factor, with the degrees of freedom rising since the precision is W' W.
        roots = np.sqrt(rng.chisquare(df[..., None] - p + np.arange(1, p + 1)))
        factor = np.tril(rng.standard_normal(scale.shape), -1) + roots[..., None] * np.eye(p)
        whitener = np.tril(factor @ np.linalg.inv(np.linalg.cholesky(scale)))
        whitener = np.broadcast_to(whitener, hyper.scale.shape)
        errors = np.linalg.solve(whitener, rng.standard_normal((*hyper.mean.shape, 1)))[..., 0]
        return GaussianParams._make(
            (hyper.mean + errors / np.sqrt(hyper.weight)[..., None], whitener)
        )

    def num_parameters(self) -> tuple[int, int]:
        p = len(self.family.prior.loc)
        entries = p * (p + 1) // 2
        return (p, entries) if self.family.is_shared else (p + entries, 0)

    def has_latent_values(self, rows: Rows) -> bool:
        return rows.missing is not None

    def log_units(self, k: int) -> float:
        logs = np.log(self.family.units.spread)
        return float(-logs.sum() * (k + (logs.size + 1) * (1 if self.family.is_shared else k)))

    def is_degenerate(self, params: Params, sizes: Float[np.ndarray, " k"]) -> bool:
        p, whitener = params.loc.shape[-1], params.whitener
        if np.abs(whitener).max() > _COLLAPSED_VARIANCE**-0.5:
            return True
        roots = np.linalg.inv(whitener)
        pooled = np.tensordot(sizes / sizes.sum(), roots @ roots.mT, 1)
        ratio = 1.0 / np.linalg.eigvalsh(whitener @ pooled @ whitener.mT).max()
        # Columns that are linear in one another leave every component flat.
        flat = np.linalg.cond(whitener * np.sqrt(np.diag(pooled))).max() > 1e7
        few = not self.family.is_shared and sizes.min() < p + 1
        return bool(ratio < _COLLAPSED_RATIO or flat or few)

    def information(
        self, params: Params, rows: Rows, responsibilities: Float[Array, "slots n"], pull: Array
    ) -> Any:
        prior, sizes = self.family.prior, responsibilities.sum(axis=1) + 1e-9
        counts = sizes.sum(keepdims=True) if self.family.is_shared else sizes
        return sizes + pull / prior.g, counts + pull * (prior.df + prior.loc.size + 2)

    def move(self, params: Params, step: Params, information: Any) -> Params:
        for_loc, for_covariance = information[:2]
        slots = for_covariance.size
        change = (step.whitener + step.whitener.mT)[:slots]
        change = change / jnp.sqrt(2 * for_covariance)[:, None, None]
        factor = linalg.whitener(jnp.eye(change.shape[-1]) + change)
        shift = linalg.apply(linalg.invert_lower(params.whitener), step.loc)
        return params._replace(
            loc=params.loc + shift / jnp.sqrt(for_loc)[:, None],
            whitener=linalg.product(factor, params.whitener),
        )


class StudentParams(NamedTuple):
    loc: Float[Array, "slots p"]
    whitener: Float[Array, "slots p p"]
    # The same in every slot.
    tail_df: Float[Array, " slots"]


class StudentHyperparameters(NamedTuple):
    """The Normal's hyperparameters, and tail_df - 1 ~ Gamma(shape, rate) if that is learned."""

    normal: NormalInverseWishart
    shape: Float[np.ndarray, "*batch k"]
    rate: Float[np.ndarray, "*batch k"]


class StudentLaws(GaussianLaws):
    """Given the rows' latent precisions, which the stats carry, mu and Sigma are conjugate."""

    observed_share = 0.75

    def posterior(
        self, stats: Stats, share: Float[ArrayLike, "*batch k"] = 1.0, near: Params = None
    ) -> StudentHyperparameters:
        prior, ones = self.family.prior, np.ones_like(stats.size)
        shape, rate = prior.tail_concentration * ones, prior.tail_rate * ones
        if near is not None and self.family.learns_tail:
            logs = np.log(np.maximum(near.tail_df - MIN_TAIL_DF, 1e-6))
            shape = (0.5 + 1.0 / (logs.var() + 1e-6)) * ones
            rate = shape * np.exp(-(logs + logs.mean()) / 2)
        return StudentHyperparameters(super().posterior(stats, share), shape, rate)

    def repelled(self, hyper: StudentHyperparameters) -> StudentHyperparameters:
        return hyper._replace(normal=super().repelled(hyper.normal))

    def natural(self, hyper: StudentHyperparameters) -> Float[np.ndarray, "*batch k features"]:
        normal = super().natural(hyper.normal)
        if not self.family.learns_tail:
            return normal
        constant = hyper.shape * np.log(hyper.rate) - gammaln(hyper.shape)
        tail = np.stack([constant, hyper.shape - 1, -hyper.rate], axis=-1) / hyper.shape.shape[-1]
        return np.concatenate([normal, tail], axis=-1)

    def features(self, params: Params) -> Float[Array, "*batch k features"]:
        normal = super().features(params)
        if not self.family.learns_tail:
            return normal
        arrays = normal.__array_namespace__()
        excess = arrays.maximum(params.tail_df - MIN_TAIL_DF, 1e-12)
        tail = arrays.stack([arrays.ones_like(excess), arrays.log(excess), excess], axis=-1)
        return arrays.concatenate([normal, tail], axis=-1)

    def sample(self, rng: np.random.Generator, hyper: StudentHyperparameters) -> Params:
        tail_df = self.family.prior.tail_df
        if self.family.learns_tail:
            tail_df = MIN_TAIL_DF + rng.standard_gamma(hyper.shape[..., :1]) / hyper.rate[..., :1]
        loc, whitener = super().sample(rng, hyper.normal)
        return StudentParams._make((loc, whitener, np.broadcast_to(tail_df, hyper.shape.shape)))

    def num_parameters(self) -> tuple[int, int]:
        own, shared = super().num_parameters()
        return own, shared + self.family.learns_tail

    @property
    def is_exact(self) -> bool:
        return not self.family.learns_tail

    def has_latent_values(self, rows: Rows) -> bool:
        return True

    def has_mode(self) -> bool:
        return not self.family.learns_tail or self.family.prior.tail_concentration >= 1

    def information(
        self, params: Params, rows: Rows, responsibilities: Float[Array, "slots n"], pull: Array
    ) -> Any:
        # Roughly the Fisher information in log(tail_df - 1). It only scales a gradient step.
        p, tail_df = params.loc.shape[-1], params.tail_df[0]
        each = p * (p + 6) / 2 * (1 - MIN_TAIL_DF / tail_df) ** 2 / ((tail_df + 1) * (tail_df + p))
        for_tail = responsibilities.shape[1] * each + 1.0 + pull
        return *super().information(params, rows, responsibilities, pull), for_tail

    def move(self, params: Params, step: Params, information: Any) -> Params:
        params = super().move(params, step, information)
        if not self.family.learns_tail:
            return params
        factor = jnp.exp(jnp.tanh(step.tail_df[0] / jnp.sqrt(information[2])))
        return params._replace(tail_df=MIN_TAIL_DF + (params.tail_df - MIN_TAIL_DF) * factor)


def _inflation(k: Any, p: int, precision: Any) -> Any:
    """Roughly how repulsion scales the variance of a mean with this multiple of prior precision.

    It is exact for an empty component under MOM, and fades as the rows take over.
    """
    return 1.0 + (k - 1) / p * precision**-0.5
