"""Questions to ask of a prior on weights.

Each takes `weights` as `sample` does: a weights distribution, or a function of no arguments that
draws up to three hyperparameters with `numpyro.sample` and returns one.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING

import numpy as np
from jaxtyping import ArrayLike, Float, Int
from scipy.special import gammaln, logsumexp

from nlpmix_jax.distributions.arguments import check_count
from nlpmix_jax.distributions.induced import dirichlet_weights, laplace
from nlpmix_jax.distributions.induced.cases import AnyWeights, Cases
from nlpmix_jax.distributions.induced.hyperpriors import log_average
from nlpmix_jax.distributions.induced.stirling import most_tables

if TYPE_CHECKING:
    import pandas as pd

Sizes = Sequence[int] | Int[ArrayLike, " clusters"]

# Conditioning on anything rarer would magnify the error of the quadrature.
_RAREST = 1e-8


def num_components_pmf(weights: AnyWeights) -> pd.Series:
    """The prior of the number of components K, after truncation."""

    def log_total(cases: Cases) -> np.ndarray:
        if np.isinf(cases.counts[0]):
            raise ValueError("A Dirichlet process has infinitely many components.")
        return logsumexp(cases.log_prob, axis=0)

    return _as_pmf(log_average(weights, log_total), "num_components")


def num_clusters_pmf(weights: AnyWeights, n: int) -> pd.Series:
    """The prior of the number of clusters K+ among `n` observations.

    The index runs from 1 to `max_components`. For a Dirichlet process it runs to `n`.
    """
    check_count("n", n)

    def log_total(cases: Cases) -> np.ndarray:
        pmf = np.zeros(n if np.isinf(cases.counts[0]) else len(cases.counts))
        most = _most_clusters(cases, n)
        if cases.mass is None:
            pmf[:most] = laplace.balance(cases, n, most)[:, 0]
        else:
            pmf[:most] = dirichlet_weights.num_clusters_pmf(cases, n, most)
        return np.log(pmf)

    return _as_pmf(log_average(weights, log_total), "num_clusters")


def log_eppf(weights: AnyWeights, sizes: Sizes) -> float:
    """The log prior probability of one partition whose clusters have these sizes."""
    checked = _check_sizes(sizes)

    def log_total(cases: Cases) -> np.ndarray:
        return (laplace if cases.mass is None else dirichlet_weights).log_eppf(cases, checked)

    return float(log_average(weights, log_total, rare=True))


def log_conditional_eppf(weights: AnyWeights, sizes: Sizes) -> float:
    """The log probability of these sizes, in this order, given their number and sum (FMG 4.2).

    The clusters are labelled at random, so it sums to 1 over the ordered sizes.
    """
    checked = _check_sizes(sizes)
    n, clusters = int(checked.sum()), len(checked)
    given = num_clusters_pmf(weights, n).get(clusters, 0.0)
    _check_not_rare(given, clusters)
    log_partitions = gammaln(n + 1) - gammaln(checked + 1).sum() - gammaln(clusters + 1)
    return float(log_eppf(weights, checked) + log_partitions - math.log(given))


def new_cluster_probability(weights: AnyWeights, sizes: Sizes) -> float:
    """The probability that the next observation opens a cluster, given these sizes (FMG 4.1)."""
    checked = _check_sizes(sizes)
    before = log_eppf(weights, checked)
    if before == -math.inf:
        raise ValueError(f"These weights cannot give {len(checked)} clusters.")
    return math.exp(log_eppf(weights, np.append(checked, 1)) - before)


def partition_balance(weights: AnyWeights, n: int, num_clusters: int | None = None) -> pd.DataFrame:
    """The prior mean and standard deviation of two measures of how even the clusters are.

    The row `entropy` is the entropy of the clusters' shares divided by log K+: 1 for equal sizes,
    and taken as 0 for one cluster. The row `singletons` counts the clusters of size one.

    Args:
        weights: the prior on the weights.
        n: the number of observations.
        num_clusters: a value of K+ to condition on, or None to average over it.
    """
    import pandas as pd

    check_count("n", n)
    if num_clusters is not None:
        check_count("num_clusters", num_clusters)

    def log_total(cases: Cases) -> np.ndarray:
        most = _most_clusters(cases, n)
        moments = (laplace if cases.mass is None else dirichlet_weights).balance(cases, n, most)
        clusters = np.arange(1, most + 1)
        moments[0, 1:3] = 0.0
        moments[1:, 1:3] /= np.log(clusters[1:, None]) ** [1, 2]
        chosen = moments if num_clusters is None else moments[clusters == num_clusters]
        return np.log(chosen.sum(axis=0))

    total = np.exp(log_average(weights, log_total))
    _check_not_rare(total[0], num_clusters)
    mean, square = (total[1:] / total[0]).reshape(2, 2).T
    spread = np.sqrt(np.maximum(square - mean**2, 0.0))
    return pd.DataFrame({"mean": mean, "sd": spread}, index=["entropy", "singletons"])


def elicit(
    make_weights: Callable[[float], AnyWeights],
    n: int,
    mean_clusters: float,
    *,
    bounds: tuple[float, float] = (1e-6, 1e4),
) -> float:
    """The parameter at which the prior mean of K+ is `mean_clusters` (AD section 9).

    Args:
        make_weights: from a positive number, such as a concentration or a rate, to the weights.
        n: the number of observations.
        mean_clusters: the wanted prior mean of the number of clusters.
        bounds: the positive interval to search.
    """
    from scipy.optimize import brentq

    if not 0.0 < bounds[0] < bounds[1] < math.inf:
        raise ValueError(f"bounds must be two increasing positive numbers; got {bounds}.")

    @functools.cache
    def mean(log_value: float) -> float:
        pmf = num_clusters_pmf(make_weights(math.exp(log_value)), n)
        return float(pmf.to_numpy() @ pmf.index.to_numpy())

    ends = [math.log(bound) for bound in bounds]
    least, greatest = sorted(map(mean, ends))
    if not least <= mean_clusters <= greatest:
        raise ValueError(
            f"Over bounds={bounds} the prior mean number of clusters runs from {least:.4g} to "
            f"{greatest:.4g}, which misses {mean_clusters}. Widen the bounds, or change the prior "
            "on num_components or max_components."
        )
    return math.exp(brentq(lambda log_value: mean(log_value) - mean_clusters, *ends, xtol=1e-9))


def _most_clusters(cases: Cases, n: int) -> int:
    if cases.mass is not None and np.isinf(cases.counts[0]):
        return int(most_tables(cases.mass.max(), n))
    return min(n, len(cases.counts))


def _as_pmf(log_pmf: Float[np.ndarray, " counts"], name: str) -> pd.Series:
    import pandas as pd

    index = pd.RangeIndex(1, len(log_pmf) + 1, name=name)
    return pd.Series(np.exp(log_pmf - logsumexp(log_pmf)), index=index, name="probability")


def _check_sizes(sizes: Sizes) -> Int[np.ndarray, " clusters"]:
    array = np.asarray(sizes)
    if array.ndim != 1 or array.size == 0 or array.dtype.kind not in "iu" or array.min() < 1:
        raise ValueError(f"sizes must be a non-empty list of positive integers; got {sizes!r}.")
    return array.astype(np.int64)


def _check_not_rare(prob: float, num_clusters: int | None) -> None:
    if not prob >= _RAREST:
        raise ValueError(
            f"{num_clusters} clusters have prior probability {prob:.2g}, too little to condition "
            f"on (the limit is {_RAREST:g})."
        )
