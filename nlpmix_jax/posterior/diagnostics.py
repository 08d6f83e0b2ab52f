"""Whether a run can be trusted, judged on quantities that do not depend on the labels."""

from __future__ import annotations

import math
import warnings

import numpy as np
from jaxtyping import Float, Int, Num
from scipy.special import ndtri

from nlpmix_jax.posterior.fit import Fit
from nlpmix_jax.posterior.limits import spaced

_PAIRS = 4000
_DRAWS_A_CHAIN = 128
# Chains disagree on the partition if they dispute this share of the pairs that share a cluster.
_DISPUTED_SHARE = 0.01
# A run mixes if the log likelihood and K+ are within these bounds (Vehtari et al. 2021).
_LARGEST_RHAT, _SMALLEST_ESS = 1.05, 100
# K+ is exempt if it has one value in this share of the draws.
_SETTLED_SHARE = 0.98
_ADVICE = (
    "The pooled probabilities are unreliable. Run longer: thinning=10 and num_warmup=5000 keep as "
    "many draws. If the chains still differ, each holds one of several modes, so compare them one "
    "by one."
)


class ConvergenceWarning(UserWarning):
    """The chains of a run have not mixed."""


def warn_unless_mixed(posterior: Fit) -> None:
    """Warn if the chains disagree, or have moved too little to tell."""
    message = disagreement(posterior) or slow_mixing(posterior)
    if message is not None:
        warnings.warn(message, ConvergenceWarning, stacklevel=3)


def slow_mixing(posterior: Fit) -> str | None:
    """Which of K+ and the log likelihood has not mixed and what to try, or None."""
    counts = posterior.draws["num_clusters"]
    if counts.size < _SMALLEST_ESS or counts.shape[1] < 4:
        return f"{counts.size} draws are too few to show that the chains mix. Raise num_samples."
    for name in ("num_clusters", "data_log_likelihood")[int(is_settled(counts)) :]:
        rhat, size = rhat_and_ess(posterior.draws[name])
        if rhat > _LARGEST_RHAT or size < _SMALLEST_ESS:
            return (
                f"The chains have not mixed: {name} has an R-hat of {rhat:.3f} and {size:.0f} "
                f"effective draws, where at most {_LARGEST_RHAT} and at least {_SMALLEST_ESS} are "
                f"needed. {_ADVICE}"
            )
    return None


def is_settled(counts: Num[np.ndarray, "chain draw"]) -> bool:
    """Whether nearly all draws have one value, so that their R-hat and ESS mean little."""
    return bool(np.unique(counts, return_counts=True)[1].max() >= _SETTLED_SHARE * counts.size)


def disagreement(posterior: Fit) -> str | None:
    """What the chains disagree on and what to try, or None."""
    counts = posterior.draws["num_clusters"]
    if len(counts) < 2:
        return None
    tallies = np.stack([np.bincount(chain, minlength=counts.max() + 1) for chain in counts])
    if _disputed(tallies.cumsum(axis=1) / counts.shape[1], counts.shape[1]).any():
        modes = tallies.argmax(axis=1)
        listed = ", ".join(map(str, modes))
        if len(modes) > 16:
            listed = f"{modes.min()} to {modes.max()}"
        return f"Chains disagree on the number of clusters: their modes are {listed}. {_ADVICE}"
    share = _disputed_pairs(posterior.allocations)
    if share > _DISPUTED_SHARE:
        return (
            f"Chains agree on the number of clusters but disagree on the partition: {share:.0%} of "
            f"the pairs of rows that one chain groups together, another keeps apart. {_ADVICE}"
        )
    return None


def _disputed(probabilities: Float[np.ndarray, "chain event"], draws: int) -> np.ndarray:
    """Events whose probability differs between chains by one half, beyond sampling noise."""
    return np.ptp(probabilities, axis=0) > 0.5 + 1.0 / math.sqrt(draws)


def _disputed_pairs(allocations: Int[np.ndarray, "chain kept n"]) -> float:
    _, kept, n = allocations.shape
    if n < 2 or kept == 0:
        return 0.0
    first, offset = np.random.default_rng(0).integers([[0], [1]], n, size=(2, _PAIRS))
    second, picks = (first + offset) % n, spaced(kept, _DRAWS_A_CHAIN)[:, None]
    together = np.stack(
        [(chain[picks, first] == chain[picks, second]).mean(axis=0) for chain in allocations]
    )
    return _disputed(together, len(picks)).sum() / max((together.max(axis=0) > 0.5).sum(), 1)


def rhat_and_ess(values: Float[np.ndarray, "chain draw"]) -> tuple[float, float]:
    """Rank-normalised split R-hat and bulk effective sample size (Vehtari et al. 2021).

    A chain that never moves adds nothing to the sample size. Both are NaN for a constant, about
    whose mixing the draws say nothing, and for fewer than four draws a chain.
    """
    half = values.shape[1] // 2
    if half < 2 or np.ptp(values) == 0:
        return math.nan, math.nan
    halves = np.concatenate([values[:, :half], values[:, -half:]]).astype(np.float64)
    moving = float(np.mean(np.ptp(values, axis=1) > 0))
    if not np.ptp(halves, axis=1).any():
        return math.inf, 0.0
    scores = _normal_scores(halves)
    folded = _normal_scores(np.abs(halves - np.median(halves)))
    rhat = max(_rhat(scores), _rhat(folded) if np.ptp(folded, axis=1).any() else 0.0)
    return rhat, moving * _effective_size(scores)


def _normal_scores(values: Float[np.ndarray, "chain draw"]) -> Float[np.ndarray, "chain draw"]:
    _, inverse, ties = np.unique(values, return_inverse=True, return_counts=True)
    ranks = np.cumsum(ties) - (ties - 1) / 2
    return ndtri((ranks - 0.375) / (values.size + 0.25))[inverse].reshape(values.shape)


def _rhat(values: Float[np.ndarray, "chain draw"]) -> float:
    between, within = values.mean(axis=1).var(ddof=1), values.var(axis=1, ddof=1).mean()
    return math.sqrt(1 - 1 / values.shape[1] + between / within)


def _effective_size(values: Float[np.ndarray, "chain draw"]) -> float:
    length = values.shape[1]
    spectrum = np.fft.rfft(values - values.mean(axis=1, keepdims=True), 2 * length)
    covariance = np.fft.irfft(np.abs(spectrum) ** 2)[:, :length].mean(axis=0) / length
    variance = covariance[0] + values.mean(axis=1).var(ddof=1)
    correlation = 1 - (covariance[0] * length / (length - 1) - covariance) / variance
    correlation[0] = 1.0
    # Geyer's initial monotone sequence.
    pairs = correlation[: length // 2 * 2].reshape(-1, 2).sum(axis=1)
    time = 2 * np.minimum.accumulate(pairs).clip(0).sum() - 1
    return float(values.size / max(time, 1 / math.log10(values.size)))
