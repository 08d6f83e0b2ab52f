"""Whether a run can be trusted, from quantities that do not depend on the labels.

A few long chains must agree with each other. Many short chains differ anyway, so their draws
must instead be independent of their states late in warm-up.
"""

from __future__ import annotations

import math
import warnings
from typing import Any

import numpy as np
from jaxtyping import Bool, Float, Int, Num

from nlpmix_jax.posterior.convergence import Chains, drift, is_settled, nested_rhat, rhat_and_ess
from nlpmix_jax.posterior.fit import Fit
from nlpmix_jax.posterior.limits import spaced

MANY_CHAINS = 16
# A run mixes if the log likelihood and K+ are within these bounds (Vehtari et al. 2021).
LARGEST_RHAT, SMALLEST_ESS = 1.05, 100
# In standard deviations. Superchains this far apart have that R-hat.
_LARGEST_DRIFT = math.sqrt(LARGEST_RHAT**2 - 1)
_WATCHED = ("num_clusters", "data_log_likelihood")
_PAIRS, _WATCHED_ROWS = 4000, 128
_DRAWS_A_CHAIN = 128
# Chains disagree on the partition if they differ on this share of the co-clustered pairs.
_DISPUTED_SHARE = 0.01
_ADVICE = (
    "The pooled probabilities are unreliable. Run longer: thinning=10 and num_warmup=5000 keep as "
    "many draws. If the chains still differ, each holds one of several modes, so compare them with "
    "sel(chain=...)."
)


class ConvergenceWarning(UserWarning):
    """The chains of a run have not mixed."""


def watched_sweeps(num_warmup: Any) -> Any:
    """The sweep at which a run records its chains' states: halfway through warm-up's exact part."""
    return 3 * num_warmup // 4


def watched_rows(num_rows: int) -> Int[np.ndarray, " watched"]:
    """The rows whose labels are recorded at `watched_sweeps`."""
    return spaced(num_rows, _WATCHED_ROWS)


def warn_unless_mixed(posterior: Fit, target_ess: float = 0.0) -> None:
    """Warn if the chains disagree, or have moved too little to tell."""
    message = problem(posterior, target_ess)
    if message is not None:
        warnings.warn(message, ConvergenceWarning, stacklevel=3)


def problem(posterior: Fit, target_ess: float = 0.0) -> str | None:
    """The first reason to distrust the run or to draw more, or None."""
    return disagreement(posterior) or drifting(posterior) or slow_mixing(posterior, target_ess)


def slow_mixing(posterior: Fit, target_ess: float = 0.0) -> str | None:
    """Which of K+ and the log likelihood has not mixed and what to try, or None."""
    counts = posterior.draws["num_clusters"]
    if counts.size < SMALLEST_ESS or not has_enough_draws(posterior):
        return f"{counts.size} draws are too few to show that the chains mix. Raise num_samples."
    is_many, sizes = len(counts) >= MANY_CHAINS, {}
    for name in _monitored(counts):
        rhat, sizes[name] = mixing(posterior, posterior.draws[name])
        if rhat > LARGEST_RHAT or sizes[name] < SMALLEST_ESS:
            return (
                f"The chains have not mixed: {name} has {'a nested' if is_many else 'an'} R-hat of "
                f"{rhat:.3f} and {sizes[name]:.0f} effective draws, where at most {LARGEST_RHAT} "
                f"and at least {SMALLEST_ESS} are needed. {_ADVICE}"
            )
    for name, size in sizes.items():
        if size < target_ess:
            return (
                f"{name} has {size:.0f} effective draws, short of target_ess={target_ess:g}. Raise "
                "num_samples, the most draws that a chain may keep, or num_chains."
            )
    return None


def drifting(posterior: Fit) -> str | None:
    """The quantity that is still drifting in all of many chains, or None."""
    counts = posterior.draws["num_clusters"]
    if len(counts) < MANY_CHAINS or not has_enough_draws(posterior):
        return None
    for name in _monitored(counts):
        if drift(*_since(posterior, name)) > _LARGEST_DRIFT:
            return f"The chains have not mixed: {name} is still drifting in all of them. {_ADVICE}"
    return None


def _monitored(counts: Chains) -> tuple[str, ...]:
    """K+ is exempt if it has one value in nearly all draws."""
    return _WATCHED[int(is_settled(counts)) :]


def has_enough_draws(posterior: Fit) -> bool:
    """Whether each chain has draws enough for R-hat."""
    chains, draws = posterior.draws["num_clusters"].shape
    return draws >= 4 or (chains >= MANY_CHAINS and posterior.warmup is not None)


def mixing(posterior: Fit, values: Chains) -> tuple[float, float]:
    """The R-hat and bulk ESS of a quantity. With many chains, R-hat is the nested one."""
    rhat, size = rhat_and_ess(values)
    if len(values) < MANY_CHAINS or np.ptp(values) == 0 or not has_enough_draws(posterior):
        return rhat, size
    places = [_since(posterior, name) for name in _WATCHED]
    rhat = max(nested_rhat(values[:, -later.shape[1] :], earlier) for later, earlier in places)
    return rhat, float(len(values)) if values.shape[1] < 4 else size


def _since(posterior: Fit, name: str) -> tuple[Chains, Num[np.ndarray, " chain"]]:
    """Draws, and a value well before them. With nothing from warm-up, that is the first draw."""
    values = posterior.draws[name]
    if posterior.warmup is None:
        return values[:, values.shape[1] // 2 :], values[:, 0]
    return values, posterior.warmup[name]


def disagreement(posterior: Fit) -> str | None:
    """What the chains disagree on and what to try, or None."""
    counts = posterior.draws["num_clusters"]
    is_many = len(counts) >= MANY_CHAINS
    if len(counts) < 2 or (is_many and not has_enough_draws(posterior)):
        return None
    earlier = None
    if is_many:
        counts, first = _since(posterior, "num_clusters")
        earlier = first[:, None] <= np.arange(counts.max() + 1)
    frequencies = np.stack([np.bincount(chain, minlength=counts.max() + 1) for chain in counts])
    if _disputed(frequencies.cumsum(axis=1) / counts.shape[1], counts.shape[1], earlier).any():
        modes = frequencies.argmax(axis=1)
        listed = (
            f"{modes.min()} to {modes.max()}" if len(modes) > 16 else ", ".join(map(str, modes))
        )
        return f"Chains disagree on the number of clusters: their modes are {listed}. {_ADVICE}"
    share = _disputed_pairs(posterior)
    if share > _DISPUTED_SHARE:
        return (
            f"Chains disagree on the partition: {share:.0%} of the pairs of rows that one chain "
            f"groups together, another keeps apart. {_ADVICE}"
        )
    return None


def _disputed(
    shares: Float[np.ndarray, "chain event"],
    draws: int,
    earlier: Bool[np.ndarray, "chain event"] | None,
) -> Bool[np.ndarray, " event"]:
    """Events whose probability differs between chains by one half, beyond sampling noise.

    The range of many chains grows with their number. So they dispute an event only if it divides
    them as it did `earlier`: on average, or with a gap that no chain falls in.
    """
    bound = 0.5 + 1.0 / math.sqrt(draws)
    if earlier is None:
        return np.ptp(shares, axis=0) > bound

    def contrast(values: np.ndarray, side: Bool[np.ndarray, "chain event"]) -> np.ndarray:
        first, second = (np.sum(values * s, 0) / np.maximum(s.sum(0), 1) for s in (side, ~side))
        return np.where(side.any(axis=0) & ~side.all(axis=0), first - second, 0.0)

    fewest = np.maximum(np.minimum(earlier.sum(axis=0), (~earlier).sum(axis=0)), 1)
    on_average = contrast(shares, earlier) > 0.5 + 1.0 / np.sqrt(fewest)
    ordered = np.sort(shares, axis=0)
    gaps = np.diff(ordered, axis=0)
    above = shares > np.take_along_axis(ordered, gaps.argmax(axis=0)[None], 0)
    return on_average | ((gaps.max(axis=0) > bound) & (contrast(earlier, above) > 0.5))


def _disputed_pairs(posterior: Fit) -> float:
    labels, before = posterior.allocations, None
    chains, stored, n = labels.shape
    if n < 2 or stored == 0:
        return 0.0
    picks, rows, count = spaced(stored, _DRAWS_A_CHAIN), np.arange(n), _PAIRS
    if chains >= MANY_CHAINS:
        # Each chain adds evidence, so fewer draws and pairs do.
        picks, rows, count = spaced(stored, _DRAWS_A_CHAIN // 4), watched_rows(n), _PAIRS // 4
        if posterior.warmup is None:
            picks, before = picks[len(picks) // 2 :], labels[:, 0, rows]
        else:
            before = posterior.warmup["allocations"]
    first, offset = np.random.default_rng(0).integers([[0], [1]], len(rows), size=(2, count))
    second, at = (first + offset) % len(rows), picks[:, None]
    together = np.stack(
        [np.mean(own[at, rows[first]] == own[at, rows[second]], 0) for own in labels]
    )
    earlier = None if before is None else before[:, first] == before[:, second]
    disputed = _disputed(together, len(picks), earlier)
    return disputed.sum() / max((together.max(axis=0) > 0.5).sum(), 1)
