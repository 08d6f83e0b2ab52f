"""Deterministic averages over the hyperpriors of a prior on weights."""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree
from numpyro.distributions import Distribution, biject_to
from numpyro.primitives import Messenger
from scipy.special import logsumexp

from nlpmix_jax.distributions.induced.cases import AnyWeights, Cases, case_fields, check_weights
from nlpmix_jax.numerics.host import double_precision, in_float64
from nlpmix_jax.programs.fingerprints import fingerprint

_MAX_DIMENSIONS = 3
_MAX_NODES = 3_000_000
_CHUNK = 256
_REACH = 7
# The trapezoid rule converges geometrically, so its error is far below the last change.
_TOLERANCE = 1e-6

_case_fields = jax.jit(case_fields)


def log_average(
    weights: AnyWeights,
    log_total: Callable[[Cases], Float[np.ndarray, "*shape"]],
    *,
    rare: bool = False,
) -> Float[np.ndarray, "*shape"]:
    """The log of a prior expectation, to about 1e-6 of its largest entry.

    Args:
        weights: a prior on weights, or a function that samples hyperparameters and returns one.
        log_total: the log of the weighted sum of the quantity over some cases.
        rare: whether the far tails of the hyperprior may hold most of the answer.
    """
    with double_precision(), np.errstate(divide="ignore", under="ignore"):
        if callable(weights) and not isinstance(weights, Distribution | type):
            return _integrate(weights, log_total, rare)
        check_weights(weights)
        if fingerprint(weights) is None:
            # The user's code may read attributes and globals that `jit` would not see.
            return _integrate(lambda: weights, log_total, rare)
        row = jax.tree.map(lambda leaf: np.asarray(leaf)[None], _case_fields(in_float64(weights)))
        return log_total(_as_cases(row, np.zeros(1)))


class _Place(Messenger):
    """Give each sample site the value that a point of unconstrained space maps to."""

    def __init__(self, point: Float[Array, " dimensions"]) -> None:
        super().__init__()
        self.point, self.used, self.log_density = point, 0, jnp.zeros(())

    def process_message(self, msg: dict) -> None:
        if msg["type"] != "sample":
            return
        prior = msg["fn"]
        if msg["is_observed"] or prior.support.is_discrete:
            raise ValueError(
                f"The site {msg['name']!r} is observed or discrete. A function that returns "
                "weights may only draw continuous hyperparameters."
            )
        transform = biject_to(prior.support)
        shape = transform.inverse_shape(prior.shape(msg["kwargs"]["sample_shape"]))
        start, self.used = self.used, self.used + math.prod(shape)
        if self.used > _MAX_DIMENSIONS:
            raise ValueError(
                f"Induced priors integrate over at most {_MAX_DIMENSIONS} hyperparameters. "
                "Fix some of them, or simulate with numpyro.infer.Predictive."
            )
        free = self.point[start : self.used].reshape(shape)
        msg["value"], msg["stop"] = transform(free), True
        jacobian = transform.log_abs_det_jacobian(free, msg["value"])
        self.log_density += prior.log_prob(msg["value"]).sum() + jnp.sum(jacobian)


def _integrate(
    model: Callable[[], object], log_total: Callable[[Cases], np.ndarray], rare: bool
) -> np.ndarray:
    """The trapezoid rule on a sinh scale about the hyperprior's bulk, halving until it settles."""
    dimensions = 0

    def at(point: Array) -> tuple[Array, PyTree]:
        nonlocal dimensions
        placed = _Place(point)
        with placed:
            row = case_fields(model())
        dimensions = placed.used
        return placed.log_density, row

    compiled = jax.jit(jax.vmap(at))

    def evaluate(points: np.ndarray, part: int) -> PyTree:
        padded = np.zeros((-(-len(points) // _CHUNK) * _CHUNK, _MAX_DIMENSIONS))
        padded[: len(points), : points.shape[1]] = points
        chunks = [compiled(chunk)[part] for chunk in padded.reshape(-1, _CHUNK, _MAX_DIMENSIONS)]
        return jax.tree.map(lambda *leaves: np.concatenate(leaves)[: len(points)], *chunks)

    def log_density(points: np.ndarray) -> np.ndarray:
        values = evaluate(points, 0)
        # Beyond this the transform overflows or is clipped.
        return np.where(np.isfinite(values) & (abs(points) < 690).all(axis=1), values, -np.inf)

    origin = evaluate(np.zeros((1, 0)), 1)
    if dimensions == 0:
        return log_total(_as_cases(origin, np.zeros(1)))
    center, scale = _locate(log_density, dimensions)
    floor = -30.0 if origin[2] is None else (-600.0 if rare else -34.0)

    estimate: np.ndarray | float = -np.inf
    covered = 0.0
    for level in range(1, 14):
        side = np.arange(-_REACH * 2**level, _REACH * 2**level + 1)
        if len(side) ** dimensions > _MAX_NODES:
            break
        index = np.stack(np.meshgrid(*[side] * dimensions), axis=-1).reshape(-1, dimensions)
        grid = index[(index % 2 == 1).any(axis=1) | (level == 1)] / 2**level
        points = center + scale * np.sinh(grid)
        log_weight = log_density(points) + np.log(scale * np.cosh(grid) / 2**level).sum(axis=1)
        is_used = log_weight > floor
        previous, estimate = estimate, estimate - dimensions * math.log(2.0)
        covered = covered / 2**dimensions + np.exp(log_weight).sum()
        if not is_used.any():
            continue
        cases = _as_cases(evaluate(points[is_used], 1), log_weight[is_used])
        estimate = np.logaddexp(estimate, log_total(cases.merged()))
        top = np.nan_to_num(np.max(estimate))
        change = np.max(abs(np.exp(estimate - top) - np.exp(np.minimum(previous - top, 1.0))))
        if level > 1 and change < _TOLERANCE and abs(covered - 1.0) < _TOLERANCE:
            return estimate - math.log(covered)
    raise ValueError(
        f"The average over the hyperprior did not converge (it found {covered:.7g} of its mass). "
        "Use a proper hyperprior with less mass at extreme values, or fewer hyperparameters."
    )


def _locate(
    log_density: Callable[[np.ndarray], np.ndarray], dimensions: int
) -> tuple[np.ndarray, np.ndarray]:
    """The peak and width of a density, by zooming in along each axis in turn."""
    center, scale = np.zeros(dimensions), np.ones(dimensions)
    grid = np.linspace(-6.0, 6.0, _CHUNK - 1)
    for axis in list(range(dimensions)) * 5:
        points = np.tile(center, (len(grid), 1))
        points[:, axis] += scale[axis] * np.sinh(grid)
        values = log_density(points)
        if not np.isfinite(values).any():
            raise ValueError("The hyperprior has no finite density; check its parameters.")
        near = np.flatnonzero(values > values.max() - 1.0)
        ends = points[np.clip([near[0] - 1, near[-1] + 1], 0, len(grid) - 1), axis]
        center[axis], scale[axis] = points[values.argmax(), axis], min(np.ptp(ends) / 2, 2.0)
    return center, scale


def _as_cases(rows: PyTree, log_weight: Float[np.ndarray, " rows"]) -> Cases:
    counts, log_prob, mass, jump_dist = rows
    valid = np.isfinite(logsumexp(log_prob, axis=1))
    if mass is not None:
        valid &= ((mass > 0) & np.isfinite(mass)).all(axis=1)
    if not valid.any() or np.exp(log_weight[~valid]).sum() > 1e-9:
        raise ValueError(
            "The weights need a positive, finite concentration and a prior on num_components "
            "with valid parameters and some mass on 1, ..., max_components."
        )
    log_prob, mass, jump_dist = jax.tree.map(
        lambda leaf: leaf[valid], (log_prob + log_weight[:, None], mass, jump_dist)
    )
    return Cases(counts[0], log_prob, mass, jump_dist)
