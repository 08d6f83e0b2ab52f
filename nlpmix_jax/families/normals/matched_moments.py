"""Dividing a Normal component in two, or uniting two, so that the mixture keeps its moments.

This follows Richardson and Green (1997). If the pair takes the shares u and 1 - u of a weight w,
and its means lie d apart, the covariance gives up c d d': c is u (1 - u), times w if it is shared.
"""

import math
from typing import Any

import jax.numpy as jnp
from jax.scipy.special import multigammaln
from jaxtyping import Array, Bool, Float

from nlpmix_jax.families.core import Params
from nlpmix_jax.families.normals.gaussian import LOG_TWO_PI
from nlpmix_jax.families.repeller import Division, Mask
from nlpmix_jax.numerics import linalg
from nlpmix_jax.numerics.batching import put, take
from nlpmix_jax.numerics.noise import Noise
from nlpmix_jax.numerics.special import log_wishart_integral

Matrix = Float[Array, "p p"]
Two = Float[Array, "2 p p"]

# The mean squared Mahalanobis distance of a new pair. Beyond 4 the pair is bimodal.
_SQUARED_GAP = 3.5
_MOST_UNEVEN = 50.0


def regroup(
    noise: Noise, family: Any, params: Params, division: Division
) -> tuple[Params, Float[Array, ""]]:
    """The new params, and the log of the Jacobian over the proposal's density, as for a split."""
    is_split, pair, shares = division.is_split, division.pair, jnp.exp(division.log_shares)
    old, p = take(params, pair), params.loc.shape[-1]
    factor = shares.prod() * (jnp.exp(division.log_weight) if family.is_shared else 1.0)
    whitener = old.whitener[0]
    if not family.is_shared:
        covariances = linalg.gram(linalg.invert_lower(old.whitener).mT)
        within = linalg.whitener(jnp.sum(shares[:, None, None] * covariances, axis=0))
        whitener = jnp.where(is_split, whitener, within)

    # The gap, whitened by the pair's covariance, has a MOM density. That covariance is positive
    # definite for any such gap.
    variance, normal = _SQUARED_GAP / (p + 2), noise.normal((p + 2,))
    white = linalg.apply(whitener, old.loc[1] - old.loc[0])
    squared = jnp.where(is_split, variance * jnp.sum(normal**2), jnp.sum(white**2))
    length = jnp.sqrt(squared / (1.0 + factor * squared) / jnp.sum(normal[:p] ** 2))
    white = jnp.where(is_split, length * normal[:p], white)
    change = jnp.where(is_split, -factor, factor) * linalg.outer(white)
    moved = linalg.product(linalg.whitener(jnp.eye(p) + change), whitener)
    log_density = jnp.log(squared / (p * variance)) - 0.5 * squared / variance
    log_density += (p / 2 + 1) * jnp.log1p(factor * squared) - p / 2 * math.log(variance)
    log_density += (
        linalg.log_diagonal_sum(jnp.where(is_split, whitener, moved)) - p / 2 * LOG_TWO_PI
    )

    gap = linalg.apply(linalg.invert_lower(whitener), white)
    apart = old.loc[0] + jnp.stack([-shares[1], shares[0]])[:, None] * gap
    loc = jnp.where(is_split, apart, old.loc[0] + shares[1] * gap)
    params = params._replace(loc=put(params.loc, pair, loc))
    if family.is_shared:
        return params._replace(
            whitener=jnp.broadcast_to(moved, params.whitener.shape)
        ), -log_density
    within = jnp.where(is_split, moved, whitener)
    both, log_ratio = _divide_covariance(noise, within, old.whitener, division.log_shares, is_split)
    whiteners = put(params.whitener, pair, jnp.where(is_split, both, moved))
    return params._replace(whitener=whiteners), log_ratio - log_density


def _divide_covariance(
    noise: Noise, within: Matrix, old: Two, log_shares: Float[Array, "2"], is_split: Bool[Array, ""]
) -> tuple[Two, Float[Array, ""]]:
    """Two whiteners whose covariances average to that of `within`, by a matrix Beta draw."""
    p = len(within)
    df = (p + 4) * jnp.minimum(jnp.exp(log_shares - log_shares.min()), _MOST_UNEVEN)
    identity = jnp.broadcast_to(jnp.eye(p), (2, p, p))
    wisharts = linalg.gram(linalg.inverse_wishart_whitener(noise, df, identity))
    scaled = linalg.product(linalg.whitener(wisharts), linalg.cholesky(wisharts.sum(axis=0)))
    drawn = jnp.exp(log_shares / 2)[:, None, None] * linalg.product(scaled, within)
    both, whole = jnp.where(is_split, drawn, old), linalg.log_diagonal_sum(within)
    log_parts = p * log_shares + 2.0 * (whole - linalg.log_diagonal_sum(both))
    constants = multigammaln(jnp.append(df, df.sum()) / 2, p)
    log_density = jnp.sum((df - p - 1) / 2 * log_parts - constants[:2]) + constants[2]
    return both, -(p + 1) * (whole + p / 2 * log_shares.sum()) - log_density


def log_local_prior(family: Any, params: Params, present: Mask) -> Float[Array, ""]:
    """The density of the means and the covariances of the slots present."""
    prior, p = family.prior, params.loc.shape[-1]
    log_root = linalg.log_diagonal_sum(params.whitener)
    distance = jnp.sum(linalg.apply(params.whitener, params.loc - prior.loc) ** 2, axis=-1)
    means = log_root - 0.5 * (distance / prior.g + p * (jnp.log(prior.g) + LOG_TWO_PI))
    trace = jnp.sum(linalg.gram(params.whitener) * prior.scale, axis=(-2, -1))
    covariances = (prior.df + p + 1) * log_root - 0.5 * trace
    if family.is_shared:
        return jnp.sum(means, where=present) + covariances[0]
    constant = log_wishart_integral(jnp.asarray(prior.df), jnp.asarray(prior.scale))
    return jnp.sum(means + covariances - constant, where=present)
