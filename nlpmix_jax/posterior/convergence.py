"""R-hat, nested R-hat and the effective sample size, of (chain, draw) arrays."""

import math

import numpy as np
from jaxtyping import Num
from scipy.special import fdtri, ndtri, stdtrit

Chains = Num[np.ndarray, "chain draw"]

# The false alarm rate of each comparison among many chains.
_FALSE_ALARM = 1e-3
_GROUPS = 4
_SETTLED_SHARE = 0.98


def is_settled(counts: Chains) -> bool:
    """Whether nearly all draws have one value, so that their R-hat and ESS mean little."""
    return bool(np.unique(counts, return_counts=True)[1].max() >= _SETTLED_SHARE * counts.size)


def nested_rhat(values: Chains, earlier: Num[np.ndarray, " chain"]) -> float:
    """Rank-normalised nested R-hat (Margossian et al. 2024), or 1 if noise can explain it.

    In the paper, the chains of a superchain share a start. Our warm-up erases the start, so we
    group the chains whose values were close at an `earlier` sweep. Superchains agree once their
    chains have forgotten those values, however few draws each chain has.
    """
    ranks = np.searchsorted(np.sort(earlier), earlier, "left")
    ranks += np.searchsorted(np.sort(earlier), earlier, "right")
    groups = np.unique(ranks * _GROUPS // (2 * len(ranks)), return_inverse=True)[1]
    if groups.max() == 0 or np.ptp(values) == 0:
        return 1.0
    scores, sizes = _normal_scores(values), np.bincount(groups)
    means = scores.mean(axis=1)
    centres = (np.bincount(groups, means) / sizes)[groups]
    between, among = centres.var(), np.mean((means - centres) ** 2)
    # Chains are independent, so an F test on their means says what noise can do.
    freedom = len(sizes) - 1, len(means) - len(sizes)
    if between * freedom[1] <= among * freedom[0] * fdtri(*freedom, 1 - _FALSE_ALARM):
        return 1.0
    within = among + scores.var(axis=1).mean()
    return math.sqrt(1 + between / within) if within > 0 else math.inf


def drift(values: Chains, earlier: Num[np.ndarray, " chain"]) -> float:
    """How far all chains have moved since then, in standard deviations and beyond noise.

    Nested R-hat misses this, since superchains that drift together still agree.
    """
    both = np.column_stack([earlier, values])
    if np.ptp(both) == 0:
        return 0.0
    scores = _normal_scores(both)
    steps = scores[:, 1:].mean(axis=1) - scores[:, 0]
    error = steps.std(ddof=1) / math.sqrt(len(steps))
    margin = error * stdtrit(len(steps) - 1, 1 - _FALSE_ALARM / 2)
    return max(abs(steps.mean()) - margin, 0.0) / scores.std()


def rhat_and_ess(values: Chains) -> tuple[float, float]:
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


def _normal_scores(values: Chains) -> Chains:
    _, inverse, ties = np.unique(values, return_inverse=True, return_counts=True)
    ranks = np.cumsum(ties) - (ties - 1) / 2
    return ndtri((ranks - 0.375) / (values.size + 0.25))[inverse].reshape(values.shape)


def _rhat(values: Chains) -> float:
    between, within = values.mean(axis=1).var(ddof=1), values.var(axis=1, ddof=1).mean()
    return math.sqrt(1 - 1 / values.shape[1] + between / within)


def _effective_size(values: Chains) -> float:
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
