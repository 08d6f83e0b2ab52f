"""Proposals for Normal and Student-t components under repulsion.

The family's own conditional law is a poor proposal for a light component: repulsion pushes it into
that law's tail, and with separate covariances omega has infinite variance there. Each function
here gives the log acceptance ratio under the local posterior, to which the caller adds omega's.
"""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from nlpmix_jax.families.base import Params, Shared
from nlpmix_jax.families.normals.gaussian import Moments
from nlpmix_jax.families.normals.student_t import StudentShared
from nlpmix_jax.families.penalty import Mask, pooled_factor
from nlpmix_jax.numerics import linalg
from nlpmix_jax.numerics.linalg import Matrices, Vectors
from nlpmix_jax.numerics.noise import Noise
from nlpmix_jax.samplers.model import Model

PerSlot = Float[Array, " slots"]


class MeanGuide(NamedTuple):
    """A Normal law near each mean's non-local conditional, with precision factor @ factor'."""

    centre: Vectors
    factor: Matrices

    def standardize(self, loc: Vectors) -> Vectors:
        return linalg.apply(self.factor.mT, loc - self.centre)

    def restore(self, errors: Vectors) -> Vectors:
        return self.centre + linalg.apply(linalg.invert_lower(self.factor).mT, errors)


def pooled_precision(model: Model, params: Params, present: Mask) -> Matrices | None:
    """FSR's inv(A), or None where each component's own precision takes its place."""
    if not model.repulsion.pools_precision(model.family):
        return None
    return linalg.gram(pooled_factor(params.whitener, present).T)


def mean_guide(
    model: Model, params: Params, stats: Moments, pooled: Matrices | None, count: Array
) -> MeanGuide:
    """The conditional law under a base that is as wide as `count` repelling components make it."""
    prior, p = model.family.prior, params.loc.shape[-1]
    widening = 1.0 + (count - 1) / (p if model.repulsion.kind == "mom" else 2 * p**2)
    own = linalg.gram(params.whitener)
    base = (own if pooled is None else pooled) / (prior.g * widening)
    factor = linalg.cholesky(stats.weight[:, None, None] * own + base)
    inverse = linalg.invert_lower(factor)
    pull = linalg.apply(
        inverse.mT, linalg.apply(inverse, linalg.apply(base, prior.loc - stats.mean))
    )
    return MeanGuide(stats.mean + pull, factor)


def log_excess(family: Any, params: Params, stats: Moments, guide: MeanGuide) -> PerSlot:
    """log(local conditional density / guide's density) of each mean."""
    centre, variance = family.posterior_loc(stats)
    local = jnp.sum(linalg.apply(params.whitener, params.loc - centre) ** 2, axis=-1) / variance
    local = local + params.loc.shape[-1] * jnp.log(variance)
    scales = linalg.log_diagonal_sum(params.whitener) - linalg.log_diagonal_sum(guide.factor)
    return scales + 0.5 * (jnp.sum(guide.standardize(params.loc) ** 2, axis=-1) - local)


def step_means(
    noise: Noise, model: Model, params: Params, stats: Moments, present: Mask
) -> tuple[Params, PerSlot]:
    """New means, with the covariances held."""
    pooled = pooled_precision(model, params, present)
    guide = mean_guide(model, params, stats, pooled, present.sum())
    moved = params._replace(loc=guide.restore(_drift(noise, guide.standardize(params.loc), 1)))
    after, before = (log_excess(model.family, x, stats, guide) for x in (moved, params))
    return moved, after - before


def step_covariances(
    noise: Noise, model: Model, params: Params, stats: Moments, present: Mask
) -> tuple[Params, PerSlot]:
    """New separate covariances, with the means held and their prior left to the ratio."""
    prior = model.family.prior
    gaps = stats.weight[:, None, None] * linalg.outer(stats.mean - params.loc)
    scale = prior.scale + stats.scatter + gaps
    whitener, log_ratio = _step_wishart(noise, params.whitener, prior.df + stats.size, scale)

    def log_mean_prior(whitener: Matrices) -> PerSlot:
        distance = jnp.sum(linalg.apply(whitener, params.loc - prior.loc) ** 2, axis=-1)
        return linalg.log_diagonal_sum(whitener) - 0.5 * distance / prior.g

    log_ratio += log_mean_prior(whitener) - log_mean_prior(params.whitener)
    return params._replace(whitener=whitener), log_ratio


def step_shared_covariance(
    noise: Noise, family: Any, params: Params, stats: Moments
) -> tuple[Params, Float[Array, ""]]:
    """A new shared covariance, which carries the means with it."""
    df, scale = family.prior.df + stats.size.sum(), _shared_scale(family, stats)
    whitener, log_ratio = _step_wishart(noise, params.whitener[0], df, scale)
    return _carry_means(family, params, stats, whitener), log_ratio


def follow_partition(family: Any, params: Params, old: Moments, new: Moments) -> Params:
    """Move a shared covariance to the same place in its conditional law under new stats."""
    bartlett = linalg.product(params.whitener[0], linalg.cholesky(_shared_scale(family, old)))
    whitener = linalg.product(bartlett, linalg.whitener(_shared_scale(family, new)))
    return _carry_means(family, params, old, whitener)


def shared_of(shared: Shared, params: Params) -> Shared:
    """`shared` with the covariance that `params` hold."""
    whitener = params.whitener[0]
    return shared._replace(normal=whitener) if isinstance(shared, StudentShared) else whitener


def _shared_scale(family: Any, stats: Moments) -> Matrices:
    return family.prior.scale + family.spread_about_prior(stats).sum(axis=0)


def _carry_means(family: Any, params: Params, stats: Moments, whitener: Matrices) -> Params:
    """Keep the means' whitened errors, which the local posterior makes independent of Sigma."""
    centre = family.posterior_loc(stats)[0]
    change = linalg.product(linalg.invert_lower(whitener), params.whitener[0])
    return params._replace(
        loc=centre + linalg.apply(change, params.loc - centre),
        whitener=jnp.broadcast_to(whitener, params.whitener.shape),
    )


def _drift(noise: Noise, errors: Array, event_ndim: int) -> Array:
    """A step that preserves the standard Normal law: half the time a fresh draw, else shorter."""
    shape = errors.shape[:-event_ndim] + (1,) * event_ndim
    shortest = 0.3 / math.sqrt(math.prod(errors.shape[-event_ndim:]))
    sine = jnp.minimum(shortest ** (2.0 * noise.uniform(shape) - 1.0), 1.0)
    return jnp.sqrt(1.0 - sine**2) * errors + sine * noise.normal(errors.shape)


def _step_wishart(
    noise: Noise, whitener: Matrices, df: Float[Array, "*batch"], scale: Matrices
) -> tuple[Matrices, Float[Array, "*batch"]]:
    """A step for the whitener of an IW(df, scale) matrix, on its nearly Normal Bartlett factor."""
    p, root = scale.shape[-1], linalg.cholesky(scale)
    on_diagonal, bartlett = np.eye(p, dtype=bool), linalg.product(whitener, root)
    chi = jnp.sqrt(df[..., None] - p + jnp.arange(1, p + 1))
    # log(diagonal / chi) has a spread near this.
    spread = math.sqrt(0.5) / chi
    old = jnp.log(linalg.diagonal(bartlett) / chi)
    errors = _drift(noise, jnp.where(on_diagonal, (old / spread)[..., None], bartlett), 2)
    new = spread * linalg.diagonal(errors)
    bartlett = jnp.where(on_diagonal, (chi * jnp.exp(new))[..., None], jnp.tril(errors))

    def log_excess(logs: Vectors) -> Array:
        return jnp.sum(chi**2 * (logs + logs**2 - 0.5 * jnp.expm1(2.0 * logs)), axis=-1)

    return linalg.product(bartlett, linalg.invert_lower(root)), log_excess(new) - log_excess(old)
