"""What keeps a learned covariance from collapsing, on tied values or collinear columns."""

from typing import Any

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import lax
from jaxtyping import Array, Float

from nlpmix_jax.families import hyperparameters
from nlpmix_jax.numerics import linalg
from nlpmix_jax.numerics.draws import log_gamma, log_gamma_above_one
from nlpmix_jax.numerics.machine import map_columns
from nlpmix_jax.numerics.noise import Noise
from nlpmix_jax.numerics.ties import sorted_present


def draw_floored_wishart(
    noise: Noise,
    shape: Float[Array, ""],
    rate: Float[Array, "p p"],
    floor: Float[Array, " p"],
    current: Float[Array, "p p"],
) -> Float[Array, "p p"]:
    """A Markov update of the root of W(shape, rate), with its diagonal kept above `floor`."""
    # With a lower triangular root, Bartlett's Gamma draws are the pivots that the floor bounds.
    root = linalg.whitener(2.0 * rate[::-1, ::-1])[::-1, ::-1].T
    bound, now = (
        0.5 * (pivot / linalg.diagonal(root)) ** 2 for pivot in (floor, linalg.diagonal(current))
    )
    gammas = log_truncated_gamma(noise, shape - jnp.arange(len(rate)) / 2, bound, now)
    return linalg.product(root, linalg.bartlett_factor(noise, gammas))


def log_truncated_gamma(
    noise: Noise, shape: Float[Array, " p"], bound: Float[Array, " p"], current: Float[Array, " p"]
) -> Float[Array, " p"]:
    """A Markov update of Gamma(shape) restricted to [bound, inf), in logs.

    A free draw that clears the bound is exact. Otherwise the bound binds, and an exponential
    above it is a good Metropolis-Hastings proposal.
    """
    free = log_gamma(noise, shape)
    rate = jnp.clip(1.0 - (shape - 1.0) / bound, lax.rsqrt(jnp.maximum(shape, 1.0)), 1.0)
    proposal = bound + noise.exponential(shape.shape) / rate
    log_ratio = (shape - 1.0) * jnp.log(proposal / current) - (1.0 - rate) * (proposal - current)
    moved = jnp.where(-noise.exponential(shape.shape) < log_ratio, proposal, current)
    return jnp.where(free < jnp.log(bound), jnp.log(moved), free)


def floored_variance(
    noise: Noise,
    shape: Float[Array, " p"],
    rate: Float[Array, " p"],
    floor: Float[Array, " p"],
    current: Float[Array, " p"],
) -> Float[Array, " p"]:
    """A Markov update of InverseGamma(shape > 1, rate) restricted to [floor, inf).

    As in `log_truncated_gamma`, with an exponential proposal for log(variance / floor).
    """
    free = rate * lax.exp(-log_gamma_above_one(noise, shape))
    decay = jnp.maximum(shape - rate / floor, jnp.sqrt(shape))
    proposal = floor * jnp.exp(noise.exponential(shape.shape) / decay)
    log_ratio = (decay - shape) * jnp.log(proposal / current) - rate / proposal + rate / current
    moved = jnp.where(-noise.exponential(shape.shape) < log_ratio, proposal, current)
    return jnp.where(free < floor, moved, free)


def resolutions(values: Float[np.ndarray, "n p"], given: Any) -> Float[np.ndarray, " p"]:
    """The step to which each column is rounded."""
    found = map_columns(_resolution, values) if given is None else given
    step = hyperparameters.per_column("resolution", found, values.shape[1])
    if (step < 0).any():
        raise ValueError(f"resolution must not be negative; got {given}.")
    return step


def _resolution(column: Float[np.ndarray, " n"]) -> float:
    gaps = np.diff(sorted_present(column))
    if gaps.all() or not gaps.any():
        return 0.0
    return float(np.quantile(gaps[gaps > 0], 0.25, method="lower"))


def collinear(values: Float[np.ndarray, "n p"], columns: pd.Index) -> list[Any]:
    """Columns of which one is a linear function of the others, if there are any."""
    is_missing = np.isnan(values)
    whole = values[~is_missing.any(axis=1)] if is_missing.any() else values
    if values.shape[1] < 2 or len(whole) < values.shape[1] + 2:
        return []
    # Directions between random pairs of rows, unlike correlations, ignore outliers and far groups.
    first, second = np.random.default_rng(0).integers(len(whole), size=(2, 4000))
    gaps = whole[first] - whole[second]
    varies = gaps.any(axis=0)
    if varies.sum() < 2:
        return []
    gaps = gaps[gaps.any(axis=1)][:, varies]
    gaps = gaps / [np.quantile(np.abs(gap[gap != 0]), 0.25) for gap in gaps.T]
    gaps = gaps / np.linalg.norm(gaps, axis=1, keepdims=True)
    spreads, directions = np.linalg.eigh(np.corrcoef(gaps.T))
    if not spreads[0] < 100 * jnp.finfo(jnp.result_type(float)).eps:
        return []
    return list(columns[varies][np.abs(directions[:, 0]) > 0.01])


def refuse_collinear(values: Float[np.ndarray, "n p"], columns: pd.Index) -> None:
    if involved := collinear(values, columns):
        raise ValueError(
            f"Columns {involved} are collinear to within rounding, so every cluster's covariance "
            "would be singular. Drop one of them, or use families.FactorNormal or Normal."
        )
