"""A density near a mixture's posterior: conditional posteriors, averaged over every relabelling.

This is the density of Fruhwirth-Schnatter (2004), and the denominator of FSR (3.2).
"""

import itertools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy.special import gammaln

from nlpmix_jax.families.conjugate_laws import Hyperparameters, Laws
from nlpmix_jax.numerics.batching import take
from nlpmix_jax.numerics.host import LOG_TINY, log_gamma_draws, log_mean_exp
from nlpmix_jax.selection.chains import Draws
from nlpmix_jax.selection.finite_mixtures import Mixtures, Point

# How many (point, anchor) pairs are worked on at a time.
_PAIRS = 8192
# The features that come before the family's: 1, the log weight and the weight.
_WEIGHT_FEATURES = 3


class Anchors(NamedTuple):
    """The importance density's terms: a conditional posterior for each of some draws."""

    hyper: Hyperparameters
    concentration: Float[np.ndarray, "anchors k"]
    natural: Float[np.ndarray, "anchors k features"]

    @classmethod
    def of(
        cls, mixtures: Mixtures, draws: Draws, widening: float = 0.0, repel: bool = False
    ) -> "Anchors":
        """Where components overlap, the posterior is wider than it is given any one partition.

        So each component keeps only purity ** widening of its information (see `Draws.purity`).
        """
        conjugates, sizes = mixtures.conjugates, draws.sizes
        share = (draws.purity * conjugates.observed_share) ** widening
        hyper = conjugates.posterior(draws.stats, share, draws.point.params)
        hyper = conjugates.repelled(hyper) if repel else hyper
        before = mixtures.concentration * sizes.shape[-1]
        effective = np.sum(sizes * share, axis=-1, keepdims=True)
        total = before + effective
        concentration = (mixtures.concentration + sizes) * total / (before + len(mixtures.frame))
        # The terms total * (1 / k - weight) sum to 0, and make each factor peak at its own weight.
        constant = (gammaln(total) + total) / sizes.shape[-1] - gammaln(concentration)
        weights = np.stack(np.broadcast_arrays(constant, concentration - 1, -total), axis=-1)
        return cls(
            hyper, concentration, np.concatenate([weights, conjugates.natural(hyper)], axis=-1)
        )

    def sample(
        self, rng: np.random.Generator, conjugates: Laws, index: Int[np.ndarray, "..."]
    ) -> Point:
        """A draw from each of the anchors in `index`."""
        logs = log_gamma_draws(rng, self.concentration[index])
        log_weights = logs - np.logaddexp.reduce(logs, axis=-1, keepdims=True)
        return Point(log_weights, conjugates.sample(rng, take(self.hyper, index)))


def features(conjugates: Laws, point: Point) -> Float[np.ndarray, "*batch k features"]:
    """What multiplies `Anchors.natural`."""
    # Weights from a float32 sampler sum to 1 too roughly for their large coefficients.
    logs = point.log_weights - np.logaddexp.reduce(point.log_weights, axis=-1, keepdims=True)
    weights = np.stack([np.ones_like(logs), logs, np.exp(logs)], axis=-1)
    return np.concatenate([weights, conjugates.features(point.params)], axis=-1)


def log_permuted_densities(
    conjugates: Laws,
    points: Float[np.ndarray, "points k features"],
    natural: Float[np.ndarray, "anchors k features"],
) -> Float[np.ndarray, "points anchors"]:
    """Each anchor's density at each point, averaged over the k! ways to match their components."""
    columns = np.ascontiguousarray(natural.transpose(1, 2, 0))
    size = max(_PAIRS // len(natural), 1)
    blocks = [
        log_permanent(conjugates.log_density_table(block, columns, _WEIGHT_FEATURES))
        for block in np.split(points.transpose(1, 0, 2), range(size, len(points), size), axis=1)
    ]
    return np.concatenate(blocks) - math.lgamma(points.shape[1] + 1)


def log_density(
    conjugates: Laws,
    points: Float[np.ndarray, "points k features"],
    natural: Float[np.ndarray, "anchors k features"],
) -> Float[np.ndarray, " points"]:
    """The equal mixture of the anchors' permuted densities."""
    return log_mean_exp(log_permuted_densities(conjugates, points, natural), axis=1)


def log_permanent(logs: Float[np.ndarray, "k k *batch"]) -> Float[np.ndarray, "*batch"]:
    """The log of the permanent of exp(logs), in k 2^(k - 1) steps with no subtraction."""
    peaks = logs.max(axis=0)
    scaled = logs - peaks
    np.exp(np.maximum(scaled, LOG_TINY - 100.0, out=scaled), out=scaled)
    with np.errstate(divide="ignore", under="ignore"):
        result = np.log(_permanent(scaled, np.add, np.multiply))
    offset = peaks.sum(axis=0)
    lost = result < LOG_TINY
    result += offset
    if lost.any():
        result[lost] = _permanent(logs[:, :, lost], np.logaddexp, np.add)
    return result


def _permanent(matrix: np.ndarray, add: Callable[..., Any], times: Callable[..., Any]) -> Any:
    """Expand along one column after another, keeping a sum for each set of rows used."""
    k = len(matrix)
    minors: dict[tuple[int, ...], Any] = {(row,): matrix[row, 0] for row in range(k)}
    for column in range(1, k):
        larger = {}
        for rows in itertools.combinations(range(k), column + 1):
            terms = (
                times(matrix[row, column], minors[rows[:place] + rows[place + 1 :]])
                for place, row in enumerate(rows)
            )
            larger[rows] = total = next(terms)
            for term in terms:
                add(total, term, out=total)
        minors = larger
    return minors[tuple(range(k))]
