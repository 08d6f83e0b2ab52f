"""A t distribution as a Normal in which each row has a latent precision."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpyro.distributions as dist
from jaxtyping import Array, Float, Int

from nlpmix_jax.families.normals.gaussian import (
    LOG_TWO_PI,
    GaussianParams,
    GaussianRows,
    mahalanobis,
)
from nlpmix_jax.families.normals.gaussian_laws import StudentParams
from nlpmix_jax.numerics.batching import compute_once, sum_first, take
from nlpmix_jax.numerics.deviance import gamma_remainder
from nlpmix_jax.numerics.draws import log_gamma
from nlpmix_jax.numerics.linalg import row_sums
from nlpmix_jax.numerics.machine import on_accelerator
from nlpmix_jax.numerics.noise import Noise

# Beyond this, a CPU passes over the rows for each cluster sooner than it gathers a matrix each.
_GATHERED_COLUMNS = 5


def with_tail(params: GaussianParams | StudentParams, tail_df: Float[Array, ""]) -> StudentParams:
    """The params, with a copy of tail_df in each slot."""
    return StudentParams(params.loc, params.whitener, jnp.full_like(params.loc[:, 0], tail_df))


def prior_distribution(least: float, shape: float, rate: float) -> dist.Distribution:
    """tail_df - least ~ Gamma(shape, rate)."""
    shift = dist.transforms.AffineTransform(least, 1.0, dist.constraints.positive)
    return dist.TransformedDistribution(dist.Gamma(shape, rate), shift)


def log_density(params: StudentParams, rows: GaussianRows) -> Float[Array, "slots n"]:
    """That of each row's observed cells."""
    distance, log_determinant, columns = mahalanobis(GaussianParams(*params[:2]), rows)
    kernel = _log_kernel(params.tail_df[:, None], distance, columns)
    return kernel - 0.5 * (log_determinant + columns * LOG_TWO_PI)


def with_precisions(
    noise: Noise,
    params: StudentParams,
    rows: GaussianRows,
    labels: Int[Array, " n"],
    draw: Callable[[Noise, Array], Array] = log_gamma,
) -> GaussianRows:
    """The rows, with their precisions drawn given their observed cells."""
    distance, columns = _own_distances(params, rows, labels)
    tail_df = params.tail_df[labels]
    logs = draw(noise, jnp.broadcast_to(0.5 * (tail_df + columns), distance.shape))
    precision = jnp.exp(logs) / (0.5 * (tail_df + distance))
    return rows._replace(precision=jnp.maximum(precision, jnp.finfo(logs.dtype).tiny ** 0.5))


def log_gains(
    params: StudentParams,
    old: Float[Array, ""],
    new: Float[Array, " points"],
    total: Callable[..., Any],
) -> Float[Array, " points"]:
    """The change in the log likelihood, given the labels, from one tail_df to each of others."""

    def gains(distance: Array, columns: Array | int, labels: Array) -> Array:
        each = _log_kernel(new[:, None], distance, columns) - _log_kernel(old, distance, columns)
        return jnp.where(labels < 0, 0.0, each)

    def term(rows: GaussianRows, labels: Array) -> Array:
        return row_sums(compute_once(gains, *_own_distances(params, rows, labels), labels))

    return total(term)


def _log_kernel(tail_df: Array, distance: Array, columns: Array | int) -> Array:
    """The part of the log density that tends to -distance / 2 as tail_df grows."""
    half, more = tail_df / 2, columns / 2
    constant = gamma_remainder(half + more) - gamma_remainder(half) - more
    return constant + (half + more) * (jnp.log1p(more / half) - jnp.log1p(distance / tail_df))


def _own_distances(
    params: StudentParams, rows: GaussianRows, labels: Int[Array, " n"]
) -> tuple[Float[Array, " n"], Int[Array, " n"] | int]:
    """Each row's squared distance from its own component, and how many cells that is over."""

    def distance(own: Any, row: GaussianRows) -> Array:
        return mahalanobis(own, row)[0][0, 0]

    def if_own(slot: Array) -> Array:
        own: Any = take(params, slot[None])
        return jnp.where(labels == slot, mahalanobis(own, rows)[0][0], 0.0)

    if rows.missing is None and len(rows.values) > _GATHERED_COLUMNS and not on_accelerator():
        return sum_first(labels.max() + 1, len(params.loc), if_own), len(rows.values)
    each = jax.tree.map(lambda leaf: leaf[..., None], rows)
    distances = jax.vmap(distance, (0, -2))(take(params, labels[:, None]), each)
    return distances, len(rows.values) if rows.missing is None else jnp.sum(~rows.missing, axis=0)
