"""What the Normal families share: units, densities, missing values and moments."""

import functools
import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from nlpmix_jax.families.abilities import Members
from nlpmix_jax.families.base import Family, Values
from nlpmix_jax.families.core import summarize_filled
from nlpmix_jax.families.declarations import overrides
from nlpmix_jax.families.normals.divergences import normal_divergence
from nlpmix_jax.families.projection import Projection
from nlpmix_jax.families.table import numeric_values, refuse_far_cells
from nlpmix_jax.numerics import linalg
from nlpmix_jax.numerics.batching import compute_once
from nlpmix_jax.numerics.machine import map_columns, on_accelerator
from nlpmix_jax.numerics.noise import Noise
from nlpmix_jax.numerics.ties import restore_ties

# Up to this many columns, the quadratic form written out is faster than a matrix product: on a CPU,
# which takes a slot at a time, on an accelerator, and in `log_guide`.
_UNROLLED_COLUMNS, _PROPOSAL_UNROLLED_COLUMNS = (16, 8), 4
# Up to this many terms, an accelerator sums moments in two kernels where products take seven.
_FEW_TERMS = 2**17
# A proposal takes a slot to hold at least this many rows, which keeps its logs finite.
_FEWEST = 0.05
# With more columns, a CPU's matrix product beats its scatter of outer products.
_SCATTERED_COLUMNS = 16
LOG_TWO_PI = math.log(2.0 * math.pi)


class GaussianRows(NamedTuple):
    values: Float[Array, "p n"]
    missing: Bool[Array, "p n"] | None = None
    # Row i has covariance Sigma / precision_i, as in a scale mixture. None means 1.
    precision: Float[Array, " n"] | None = None


class GaussianParams(NamedTuple):
    loc: Float[Array, "slots p"]
    # Lower triangular, with whitener' whitener = inv(covariance).
    whitener: Float[Array, "slots p p"]


class Moments(NamedTuple):
    """Centred moments: raw ones cancel in float32 when a tight cluster is far from the centre."""

    size: Float[Array, " slots"]
    weight: Float[Array, " slots"]
    mean: Float[Array, "slots p"]
    scatter: Float[Array, "slots p p"]


class Units(NamedTuple):
    """The sampler works on (y - center) / spread."""

    center: Float[np.ndarray, " p"]
    spread: Float[np.ndarray, " p"]

    @classmethod
    def of(cls, values: Float[np.ndarray, "n p"]) -> "Units":
        # Centring on the median keeps the digits of the bulk when there is a gross outlier.
        center = np.array(map_columns(np.nanmedian, values))
        squares = (values - center) ** 2
        spread = np.sqrt((np.nanmean if np.isnan(squares).any() else np.mean)(squares, axis=0))
        return cls(center, np.where(spread > 0, spread, 1.0))

    @property
    def square(self) -> Float[np.ndarray, "p p"]:
        return np.outer(self.spread, self.spread)

    def standardize(self, values: Float[Any, "*batch p"]) -> Float[Any, "*batch p"]:
        return (values - self.center) / self.spread


def observed_values(frame: pd.DataFrame, needs_spread: bool) -> Float[np.ndarray, "n p"]:
    """The data, checked for what a prior set from them needs."""
    values = numeric_values(frame)
    refuse_far_cells(frame, values)

    def survey(column: Float[np.ndarray, " n"]) -> tuple[int, float, float]:
        own = np.ascontiguousarray(column)
        if (restored := restore_ties(own)) is not own:
            column[:] = restored
        present = restored[~np.isnan(restored)]
        return present.size, present.min(initial=np.inf), present.max(initial=-np.inf)

    for name, (count, low, high) in zip(frame.columns, map_columns(survey, values), strict=True):
        if count == 0:
            raise ValueError(f"Column {name!r} has only missing values. Drop it.")
        if max(-low, high) > 1e150:
            raise ValueError(f"Column {name!r} has values too large to square. Rescale it.")
        if needs_spread and low == high:
            cause = "has a single observation" if count == 1 else "is constant"
            raise ValueError(
                f"Column {name!r} {cause}, so the prior cannot take its scale from the data. Drop "
                "the column, or give the family all its hyperparameters."
            )
    return values


class GaussianFamily(Family):
    """A family whose components are multivariate Normal. Subclasses supply the prior."""

    parameter_dims: Mapping[str, tuple[str, ...]] = {
        "covariance": ("column", "other_column"),
        "loc": ("column",),
    }
    block_size = 1
    is_discrete = False
    units: Units

    def encode(self, frame: pd.DataFrame) -> GaussianRows:
        return self._standardize(numeric_values(frame))

    def _standardize(self, values: Float[np.ndarray, "n p"]) -> GaussianRows:
        values = self.units.standardize(values).T
        missing = np.isnan(values)
        return GaussianRows._make(
            (np.where(missing, 0.0, values), missing if missing.any() else None, None)
        )

    def log_jacobian(self, frame: pd.DataFrame) -> Float[np.ndarray, " n"]:
        return -(frame.notna().to_numpy() @ np.log(self.units.spread))

    def coords(self) -> dict[str, list[Any]]:
        return {"column": list(self.columns), "other_column": list(self.columns)}

    def decode(self, params: GaussianParams) -> Values:
        return {
            "covariance": self.decode_whitener(params.whitener),
            "loc": self.units.center + params.loc * self.units.spread,
        }

    def decode_whitener(self, whitener: Float[Array, "*batch p p"]) -> Float[Array, "*batch p p"]:
        """The covariance in the data's units."""
        is_numpy = isinstance(whitener, np.ndarray)
        invert: Any = np.linalg.inv if is_numpy else linalg.invert_lower
        root = 1.0 / whitener if whitener.shape[-1] == 1 else invert(whitener)
        return (root @ root.mT if is_numpy else linalg.gram(root.mT)) * self.units.square

    def restore(self, values: Values) -> GaussianParams:
        covariance = values["covariance"] / self.units.square
        if isinstance(covariance, np.ndarray):
            whitener = np.tril(np.linalg.inv(np.linalg.cholesky(covariance)))
        else:
            whitener = linalg.whitener(covariance)
        return GaussianParams._make((self.units.standardize(values["loc"]), whitener))

    def distribution(self, values: Values) -> dist.Distribution:
        root = linalg.cholesky(values["covariance"])
        return dist.MultivariateNormal(values["loc"], scale_tril=root, validate_args=False)

    def projection(self, frame: pd.DataFrame) -> Projection:
        return Projection(list(self.columns), frame.notna().to_numpy(float), normal_divergence)

    def log_likelihood(self, params: GaussianParams, rows: GaussianRows) -> Float[Array, "slots n"]:
        distance, log_determinant, columns = mahalanobis(params, rows)
        return -0.5 * (distance + log_determinant + columns * LOG_TWO_PI)

    def complete(
        self, noise: Noise, params: GaussianParams, rows: GaussianRows, labels: Int[Array, " n"]
    ) -> GaussianRows:
        if rows.missing is None:
            return rows
        # Draw a whole row, then move it by the regression on the observed cells' errors.
        root = linalg.invert_lower(params.whitener)[labels]
        errors = linalg.apply(root, noise.normal(rows.values.T.shape)).T
        if rows.precision is not None:
            errors = errors * lax.rsqrt(rows.precision)
        free = params.loc[labels].T + errors
        covariance = jnp.moveaxis(linalg.gram(root.mT), 0, -1)
        residual = _eliminate(covariance, rows.values - free, rows.missing)[0]
        values = jnp.where(rows.missing, free - residual, rows.values)
        return GaussianRows(values, None, rows.precision)

    def summarize(self, rows: GaussianRows, members: Float[Array, "slots n"]) -> Moments:
        if _has_few_terms(rows, members):
            return _summed_moments(rows, members)
        values, columns = rows.values, rows.values.shape[0]
        weighted = members if rows.precision is None else members * rows.precision
        sums = linalg.dot(weighted, jnp.concatenate([jnp.ones_like(values[:1]), values]).T)
        weight = sums[:, 0]
        mean = sums[:, 1:] / jnp.where(weight > 0, weight, 1.0)[:, None]
        centred = values - linalg.dot(mean.T, members)
        spread = (weighted[:, None] * centred).reshape(-1, values.shape[1])
        scatter = linalg.dot(spread, centred.T).reshape(-1, columns, columns)
        size = weight if rows.precision is None else members.sum(axis=1)
        return Moments(size, weight, mean, (scatter + scatter.mT) / 2)

    def summarize_labels(self, rows: GaussianRows, labels: Int[Array, " n"], slots: int) -> Moments:
        by_product = functools.partial(super().summarize_labels, rows)
        # A scatter costs the same for any number of slots, but on a GPU it is not reproducible.
        if on_accelerator():
            return by_product(labels, slots)
        is_custom = overrides(type(self), GaussianFamily, ["summarize"])
        if is_custom or len(rows.values) > _SCATTERED_COLUMNS:
            return summarize_filled(by_product, labels, slots)

        def total(terms: Array) -> Array:
            sums = jnp.zeros((slots, *terms.shape[1:]), terms.dtype)
            return sums.at[labels].add(terms, mode="drop", wrap_negative_indices=False)

        values, ones = rows.values.T, jnp.ones_like(rows.values[0])
        precision, size = ones if rows.precision is None else rows.precision, total(ones)
        weight = size if rows.precision is None else total(precision)
        mean = total(precision[:, None] * values) / jnp.where(weight > 0, weight, 1.0)[:, None]
        own = mean.at[labels].get(mode="clip", wrap_negative_indices=False)
        centred = compute_once(jnp.multiply, values - own, jnp.sqrt(precision)[:, None])
        return Moments(size, weight, mean, total(linalg.outer(centred)))

    def summarize_overlapping(
        self, rows: GaussianRows, members: Float[Array, "slots n"]
    ) -> Moments:
        if overrides(type(self), GaussianFamily, ["summarize"]):
            return super().summarize_overlapping(rows, members)
        if _has_few_terms(rows, members):
            return _summed_moments(rows, members)
        padded = jnp.concatenate([jnp.ones_like(rows.values[:1]), rows.values]).T
        weighted = members if rows.precision is None else members * rows.precision
        sums = linalg.dot(weighted, padded)
        weight = sums[..., 0]
        mean = sums[..., 1:] / jnp.where(weight > 0, weight, 1.0)[..., None]
        # Centring one factor is enough to avoid cancellation, and takes only one matrix product.
        sums = linalg.dot((rows.values - mean[..., None]) * weighted[:, None], padded)
        scatter = sums[..., 1:] - sums[..., :1] * mean[..., None, :]
        size = weight if rows.precision is None else linalg.row_sums(members)
        return Moments(size, weight, mean, (scatter + scatter.mT) / 2)

    def merge(self, first: Moments, second: Moments) -> Moments:
        weight = first.weight + second.weight
        share = second.weight / jnp.where(weight > 0, weight, 1.0)
        gap = second.mean - first.mean
        between = (first.weight * share)[..., None, None] * linalg.outer(gap)
        return Moments(
            first.size + second.size,
            weight,
            first.mean + share[..., None] * gap,
            first.scatter + second.scatter + between,
        )


def _has_few_terms(rows: GaussianRows, members: Float[Array, "slots n"]) -> bool:
    return on_accelerator() and members.size * len(rows.values) ** 2 <= _FEW_TERMS


def _summed_moments(rows: GaussianRows, members: Float[Array, "slots n"]) -> Moments:
    weighted = members if rows.precision is None else members * rows.precision
    # Sums of one shape share a kernel.
    padded = jnp.concatenate([jnp.ones_like(rows.values[:1]), rows.values])
    sums = jnp.sum(weighted[:, None] * padded, axis=-1)
    weight = sums[:, 0]
    mean = sums[:, 1:] / jnp.where(weight > 0, weight, 1.0)[:, None]
    centred = rows.values - mean[..., None]
    scatter = jnp.sum(weighted[:, None, None] * (centred[:, None] * centred[:, :, None]), axis=-1)
    return Moments(weight if rows.precision is None else members.sum(axis=1), weight, mean, scatter)


def mahalanobis(
    params: GaussianParams, rows: GaussianRows, is_proposal: bool = False
) -> tuple[Float[Array, "slots n"], Float[Array, "slots #n"], Int[Array, " n"] | int]:
    """The squared distance, log determinant and number of columns, over the observed cells."""
    columns = rows.values.shape[0]
    if rows.missing is not None:
        covariance = linalg.gram(linalg.invert_lower(params.whitener).mT)[..., None]
        residual = rows.values - params.loc[..., None]
        _, distance, log_determinant = _eliminate(covariance, residual, rows.missing)
        return distance, log_determinant, jnp.sum(~rows.missing, axis=0)
    if columns <= (
        _PROPOSAL_UNROLLED_COLUMNS if is_proposal else _UNROLLED_COLUMNS[on_accelerator()]
    ):
        distance = _unrolled_distance(params.loc, params.whitener, rows.values)
    elif rows.values.shape[1] == 1:
        white = linalg.apply(params.whitener, rows.values[:, 0] - params.loc)
        distance = jnp.sum(white**2, axis=1, keepdims=True)
    elif is_proposal or on_accelerator():
        # One product serves all slots and chains. The mean is subtracted before squaring, so a
        # distant cluster's rounding error is no larger than that of its stored rows.
        offsets = linalg.apply(params.whitener, -params.loc)[..., None]
        padded = jnp.concatenate([rows.values, jnp.ones_like(rows.values[:1])])
        squares = linalg.dot(jnp.concatenate([params.whitener, offsets], axis=-1), padded) ** 2
        # A CPU would not vectorise the sum.
        terms = [squares.sum(axis=1)] if on_accelerator() else jnp.unstack(squares, axis=1)
        distance = functools.reduce(jnp.add, terms)
    else:
        white = linalg.dot(params.whitener, rows.values - params.loc[..., None])
        distance = jnp.sum(white**2, axis=1)
    return distance, -2.0 * linalg.log_diagonal_sum(params.whitener)[:, None], columns


@jax.jit
def _unrolled_distance(
    loc: Float[Array, "slots p"], whitener: Float[Array, "slots p p"], values: Float[Array, "p n"]
) -> Float[Array, "slots n"]:
    gaps = list(map(jnp.subtract, jnp.unstack(values), jnp.unstack(loc[..., None], axis=1)))
    lines = [jnp.unstack(line, axis=1) for line in jnp.unstack(whitener[..., None], axis=1)]
    whites = (
        functools.reduce(jnp.add, map(jnp.multiply, line, gaps[: row + 1]))
        for row, line in enumerate(lines)
    )
    return functools.reduce(jnp.add, map(jnp.square, whites))


def log_student_predictive(
    params: GaussianParams,
    df: Float[Array, " slots"],
    sizes: Float[Array, " slots"],
    rows: GaussianRows,
    members: Members,
) -> Float[Array, "slots n"]:
    """Nearly the predictive t density, less each row's share in `members` of its own slot.

    The covariances of `params` must be the inverse Wishart scales divided by `df`. Where
    rows have latent precisions, `sizes` are their sums.
    """
    distance, log_determinant, columns = mahalanobis(params, rows, is_proposal=True)
    df, sizes = df[:, None], sizes[:, None]
    precision = 1.0 if rows.precision is None else rows.precision
    if rows.precision is not None:
        distance = distance * precision
        log_determinant = log_determinant - columns * jnp.log(precision)

    def log_constant(own: float) -> Array:
        left = jnp.maximum(sizes - own, _FEWEST)
        freedom = jnp.maximum(df - 1.0 - own - columns / 2, 0.5)
        return columns * jnp.log(freedom * left / (df * (left + 1.0))) - log_determinant

    if members is None:
        return 0.5 * (
            log_constant(0.0) - df * jnp.log(1.0 + distance * (sizes / (df * (sizes + 1.0))))
        )
    # Taking a share of a row out changes the scale by a matrix of rank one.
    left = jnp.maximum(sizes - members * precision, _FEWEST)
    reach = distance * (sizes / df) / left
    remaining = jnp.maximum(1.0 - members * reach, 1e-6)
    tail = (df - members) * jnp.log(1.0 + reach * sizes / (remaining * (left + precision)))
    constant = (1.0 - members) * log_constant(0.0) + members * log_constant(1.0)
    return 0.5 * (constant - jnp.log(remaining) - tail)


def _eliminate(
    covariance: Float[Array, "*batch p p #n"],
    residual: Float[Array, "*batch p n"],
    missing: Bool[Array, "p n"],
) -> tuple[Float[Array, "*batch p n"], Float[Array, "*batch n"], Float[Array, "*batch n"]]:
    """Condition on each row's observed cells in turn.

    Returns minus the conditional mean in the missing cells, the squared distance of the observed
    ones, and the log determinant of their covariance.
    """

    def condition(column: Array, carry: tuple[Array, ...]) -> tuple[Array, ...]:
        covariance, residual, distance, log_determinant = carry
        seen = ~jnp.asarray(missing)[column]
        line = covariance[..., column, :, :]
        variance = jnp.where(seen, line[..., column, :], 1.0)
        error = jnp.where(seen, residual[..., column, :], 0.0)
        gain = jnp.where(seen, line, 0.0) / variance[..., None, :]
        return (
            covariance - gain[..., :, None, :] * line[..., None, :, :],
            residual - gain * error[..., None, :],
            distance + error**2 / variance,
            log_determinant + jnp.log(variance),
        )

    zeros = jnp.zeros_like(residual[..., 0, :])
    covariance = covariance + zeros[..., None, None, :]
    start = (covariance, jnp.where(missing, 0.0, residual), zeros, zeros)
    return lax.fori_loop(0, missing.shape[0], condition, start)[1:]
