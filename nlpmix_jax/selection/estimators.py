"""Monte Carlo estimates of log ratios, with errors taken from the spread between chains."""

import dataclasses

import numpy as np
from jaxtyping import Float
from scipy.special import expit

from nlpmix_jax.numerics.host import log_mean_exp

Terms = Float[np.ndarray, "chains draws"]

# With fewer draws than this behind an average, its standard error is not itself reliable.
MIN_EFFECTIVE_DRAWS = 30.0
_MAX_ERROR = 0.5


@dataclasses.dataclass(frozen=True)
class Estimate:
    """A log estimate. To first order, its error is the mean of one independent part a chain.

    Estimates add part by part, which keeps the correlation of two made from the same chains.
    """

    value: float
    parts: Float[np.ndarray, " chains"] | float = 0.0
    # Variance from sources that have nothing to do with these chains.
    other_variance: float = 0.0
    doubts: tuple[str, ...] = ()

    @property
    def se(self) -> float:
        count = np.size(self.parts)
        variance = np.var(self.parts, ddof=1) / count if count > 1 else 0.0
        return float(np.sqrt(variance + self.other_variance))

    @property
    def note(self) -> str:
        """Why the estimate cannot be trusted; empty if it can."""
        large = () if self.se <= _MAX_ERROR else ("large standard error",)
        return "; ".join(dict.fromkeys(self.doubts + large))

    def __add__(self, other: "Estimate") -> "Estimate":
        return Estimate(
            self.value + other.value,
            self.parts + other.parts,
            self.other_variance + other.other_variance,
            self.doubts + other.doubts,
        )

    def __neg__(self) -> "Estimate":
        return dataclasses.replace(self, value=-self.value, parts=-self.parts)

    def doubt(self, reason: str | None) -> "Estimate":
        """A copy with one more reason for distrust, if one is given."""
        return dataclasses.replace(self, doubts=(*self.doubts, reason)) if reason else self


def log_mean(logs: Terms, too_few: str) -> Estimate:
    """The log of the mean of exp(logs), flagged `too_few` if a handful of terms dominate."""
    value = float(log_mean_exp(logs))
    terms = np.exp(logs - value)
    uneven = effective_draws(logs) < min(MIN_EFFECTIVE_DRAWS, logs.size / 2)
    return Estimate(value, terms.mean(axis=1) - 1.0).doubt(too_few if uneven else None)


def effective_draws(logs: Terms) -> float:
    """Kish's effective number of terms."""
    terms = np.exp(logs - logs.max())
    return float(terms.sum() ** 2 / np.sum(terms**2))


def has_light_tail(logs: Terms) -> bool:
    """Whether weights are even enough to average, and Hill's estimate gives them a variance."""
    top = np.sort(logs, axis=None)[-max(logs.size // 20, 2) :]
    return effective_draws(logs) > logs.size / 2 and np.mean(top[1:] - top[0]) < 1 / 3


def bridge(at_target: Terms, at_base: Terms) -> Estimate:
    """log(Z_target / Z_base) by Meng and Wong's (1996) optimal bridge.

    Both arguments hold the log of target over base, unnormalised: at draws from the target, and at
    draws from the base.
    """
    if not (np.isfinite(at_target).all() and np.isfinite(at_base).all()):
        raise FloatingPointError(
            "A density overflowed while estimating the evidence. Give the family a less extreme "
            "prior."
        )
    log_odds = np.log(at_target.size / at_base.size)
    # The second pass weights each side by its effective number of draws, as the first found them.
    for _ in range(2):
        value = _solve_bridge(at_target + log_odds, at_base + log_odds, log_odds)
        sides = expit(value - at_target - log_odds), expit(at_base + log_odds - value)
        target_count, base_count = (side.size / _autocorrelation_time(side) for side in sides)
        log_odds = np.log(target_count / base_count)
    from_target, from_base = (side.mean(axis=1) / max(side.mean(), 1e-300) for side in sides)
    thin = min(side.sum() for side in sides) < MIN_EFFECTIVE_DRAWS
    return Estimate(value, from_base - from_target).doubt("too little overlap" if thin else None)


def _solve_bridge(at_target: Terms, at_base: Terms, log_odds: float) -> float:
    from scipy.optimize import brentq

    def excess(value: float) -> float:
        from_base = log_mean_exp(-np.logaddexp(0.0, value - at_base))
        return from_base - log_mean_exp(-np.logaddexp(0.0, at_target - value)) - log_odds

    low, high = min(at_target.min(), at_base.min()), max(at_target.max(), at_base.max())
    margin = abs(log_odds) + 5.0
    return float(brentq(excess, low - margin, high + margin, xtol=1e-7, maxiter=500))


def _autocorrelation_time(terms: Terms) -> float:
    between = terms.shape[1] * terms.mean(axis=1).var(ddof=1)
    return float(np.clip(between / (terms.var() + 1e-300), 1.0, terms.shape[1]))
