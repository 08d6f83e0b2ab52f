"""C_k = E prod_{i<j} d(x_i, x_j) for every k at once, by sequential Monte Carlo on the host.

Plain Monte Carlo misses the rare, well-spread configurations that carry the mean, and its standard
error misses them too. Here particles follow the repulsive prior itself and gain a point at a time,
so each step estimates only C_(k+1) / C_k. Independent groups of particles give the standard error.
"""

from typing import NamedTuple, Protocol

import numpy as np
from jaxtyping import Float

_GROUPS = 16
# Later points cost more, and only the first ten aim at a standard error of 0.05.
_FULL_ACCURACY, _USABLE = 10, 30
_TARGET_ERROR, _MAX_RUNS = 0.01, 16
_PILOT = 128
_STRETCHES = np.array([0.0, 0.15, 0.3, 0.5, 0.75])
_POWERS = np.geomspace(1e-3, 1.0, 600)

Particles = Float[np.ndarray, "particles _points size"]


class LogNormalizers(NamedTuple):
    """log C_k and its standard error, indexed by k from 0. An error of 0 means exact."""

    value: Float[np.ndarray, " count"]
    se: Float[np.ndarray, " count"]


class PointPrior(Protocol):
    """A base with density exp(kernel) / mass(1), and a penalty on pairs of its points."""

    @property
    def p(self) -> int:
        """The number of coordinates that `stretch` scales."""

    def stretch(
        self, points: Particles, kernels: np.ndarray, factor: float
    ) -> tuple[Particles, np.ndarray]:
        """The points moved away from the centre of the base by `factor`, with their kernels."""

    def draw(
        self, rng: np.random.Generator, shape: tuple[int, int], power: float
    ) -> tuple[Particles, Float[np.ndarray, "particles points"]]:
        """Points from the flattened density exp(power * kernel) / mass(power), with kernels."""

    def log_mass(self, power: Float[np.ndarray, " powers"]) -> Float[np.ndarray, " powers"]:
        """log mass(power), up to a constant."""

    def log_penalty(self, new: Particles, old: Particles) -> Float[np.ndarray, "particles new old"]:
        """log d between each new point and each old point of the same particle."""


def extend(
    known: Float[np.ndarray, " known"], prior: PointPrior, max_points: int, group_size: int
) -> LogNormalizers:
    """Carry the exact first entries `known` on to `max_points`.

    An entry does not depend on `max_points`: runs are added until its own error is small enough.
    """
    anchor, promised = len(known) - 1, min(max_points, _FULL_ACCURACY)
    values, errors = list(known), [0.0] * len(known)
    first = _run(prior, max_points, group_size, seed=0)
    runs = [first[:, : promised + 1]]
    for count in range(anchor + 1, promised + 1):
        for _ in range(_MAX_RUNS):
            totals = np.concatenate(runs)
            ratio, error = pool_estimates(totals[:, count] - totals[:, anchor])
            if error <= _TARGET_ERROR or len(runs) == _MAX_RUNS:
                break
            runs.append(_run(prior, promised, group_size, seed=len(runs)))
        values.append(known[-1] + ratio)
        errors.append(error)
    for count in range(promised + 1, max_points + 1):
        ratio, error = pool_estimates(first[:, count] - first[:, promised])
        values.append(values[promised] + ratio)
        errors.append(np.hypot(errors[promised], error))
    return LogNormalizers(np.array(values), np.array(errors))


def pool_estimates(logs: Float[np.ndarray, " groups"]) -> tuple[float, float]:
    """The log of the mean of independent estimates, from their logs, with its standard error."""
    return _log_mean(logs[None])[0], np.std(logs, ddof=1) / np.sqrt(len(logs))


def _run(
    prior: PointPrior, max_points: int, group_size: int, seed: int
) -> Float[np.ndarray, "groups count"]:
    """Each group's estimate of log C_k for k = 0..max_points."""
    rng = np.random.default_rng(seed)
    log_masses = prior.log_mass(_POWERS) - prior.log_mass(np.ones(1))
    points, kernels = prior.draw(rng, (_GROUPS * group_size, 1), 1.0)
    totals = np.zeros((_GROUPS, max_points + 1))
    log_weights = np.zeros((_GROUPS, group_size))
    # In few dimensions the penalty is spiky, and candidates for the new point are cheap.
    candidates = 16 if prior.p <= 8 else 4
    for count in range(2, max_points + 1):
        # Repulsion spreads the points, so propose from the flattened base that fits them best.
        best = np.argmax(_POWERS * np.mean(kernels) - log_masses)
        power = float(_POWERS[best])
        if count - 1 in (_FULL_ACCURACY, _USABLE):
            group_size = max(group_size // 6, 16) if count <= _USABLE else 4
        if log_weights.shape[1] != group_size or np.std(log_weights) > 0.4:
            ancestors = _resample(rng, log_weights, group_size)
            points, kernels = points[ancestors], kernels[ancestors]
            log_weights = np.zeros((_GROUPS, group_size))
            _refresh(rng, prior, power, points, kernels)

        new, new_kernels = prior.draw(rng, (len(points), candidates), power)
        offsets = (1.0 - power) * new_kernels + log_masses[best]
        stride = max(len(points) // _PILOT, 8)
        pilot = [array[::stride] for array in (points, kernels, new, offsets)]
        factors = 1.0 + _STRETCHES / (count + prior.p)
        factor = max(factors, key=lambda f: np.mean(_log_mean(_grow(prior, f, *pilot)[2])))
        points, kernels, scores = _grow(prior, factor, points, kernels, new, offsets)
        chosen = np.arange(len(points)), np.argmax(scores + rng.gumbel(size=scores.shape), axis=1)
        points = np.concatenate([points, new[chosen][:, None]], axis=1)
        kernels = np.concatenate([kernels, new_kernels[chosen][:, None]], axis=1)

        log_weights = log_weights + _log_mean(scores).reshape(log_weights.shape)
        step = _log_mean(log_weights)
        log_weights -= step[:, None]
        totals[:, count] = totals[:, count - 1] + step
    return totals


def _grow(
    prior: PointPrior,
    factor: float,
    points: Particles,
    kernels: np.ndarray,
    new: Particles,
    offsets: np.ndarray,
) -> tuple[Particles, np.ndarray, Float[np.ndarray, "particles candidates"]]:
    """Stretch the points to make room, and give the log importance weight of each new one."""
    count = points.shape[1]
    moved, moved_kernels = prior.stretch(points, kernels, factor)
    change = np.sum(moved_kernels - kernels, axis=1) + count * prior.p * np.log(factor)
    for index in range(1, count if factor != 1.0 else 0):
        after, before = (
            prior.log_penalty(x[:, index, None], x[:, :index]) for x in (moved, points)
        )
        change += np.sum(after - before, axis=(1, 2))
    scores = prior.log_penalty(new, moved).sum(axis=-1) + offsets + change[:, None]
    return moved, moved_kernels, scores


def _log_mean(logs: Float[np.ndarray, "rows columns"]) -> Float[np.ndarray, " rows"]:
    peak = np.maximum(logs.max(axis=1), np.finfo(float).min)
    with np.errstate(divide="ignore"):
        return peak + np.log(np.mean(np.exp(logs - peak[:, None]), axis=1))


def _resample(
    rng: np.random.Generator, log_weights: Float[np.ndarray, "groups particles"], size: int
) -> np.ndarray:
    """Systematic resampling within each group, as indices into all the particles."""
    ancestors = []
    for group, row in enumerate(log_weights):
        running = np.cumsum(np.exp(row))
        targets = (rng.random() + np.arange(size)) / size * running[-1]
        ancestors.append(group * len(row) + np.searchsorted(running, targets))
    return np.concatenate(ancestors)


def _refresh(
    rng: np.random.Generator,
    prior: PointPrior,
    power: float,
    points: Particles,
    kernels: np.ndarray,
) -> None:
    """An independence Metropolis-Hastings step for each point, in place."""
    for index in range(points.shape[1]):
        new, new_kernels = prior.draw(rng, (len(points), 1), power)
        both = np.concatenate([new, points[:, index, None]], axis=1)
        fields = prior.log_penalty(both, np.delete(points, index, axis=1)).sum(axis=-1)
        change = (1.0 - power) * (new_kernels[:, 0] - kernels[:, index])
        accepted = fields[:, 0] + change + rng.exponential(size=len(points)) > fields[:, 1]
        points[accepted, index] = new[accepted, 0]
        kernels[accepted, index] = new_kernels[accepted, 0]
