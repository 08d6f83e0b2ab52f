"""The prior on partitions when the weights given K are Dirichlet (FMG sections 2 and 3)."""

import math
from collections.abc import Iterator

import numpy as np
from jaxtyping import Float, Int
from scipy.special import gammaln, logsumexp

from nlpmix_jax.distributions.induced.cases import Cases
from nlpmix_jax.distributions.induced.series import size_moments
from nlpmix_jax.distributions.induced.stirling import (
    log_gamma_ratio,
    log_rising_over_gamma,
    most_tables,
    tables_pmf,
)

_BLOCK = 32


def log_distinct(
    counts: Float[np.ndarray, " counts"], most: int
) -> Float[np.ndarray, "counts most"]:
    """log(K! / ((K - k)! K^k)) for k = 1, ..., most: P(k draws from 1..K all differ)."""
    return np.cumsum(np.log1p(-np.minimum(np.arange(most) / counts[:, None], 1.0)), axis=1)


def log_eppf(cases: Cases, sizes: Int[np.ndarray, " clusters"]) -> Float[np.ndarray, ""]:
    """FMG (2.4), in a form that also holds at K = infinity."""
    assert cases.mass is not None
    n, clusters = int(sizes.sum()), len(sizes)
    terms = cases.log_prob + log_distinct(cases.counts, clusters)[:, -1]
    terms = terms + clusters * np.log(cases.mass) - log_gamma_ratio(cases.mass, n)
    for size, repeats in zip(*np.unique(sizes, return_counts=True), strict=True):
        terms = terms + repeats * log_gamma_ratio(1.0 + cases.mass / cases.counts, size - 1)
    return logsumexp(terms)


def num_clusters_pmf(cases: Cases, n: int, most: int) -> Float[np.ndarray, " most"]:
    """P(K+ = 1), ..., P(K+ = most), as a sum of positive terms whose number is bounded in n.

    Dirichlet(gamma) weights on K components seat n guests like a Chinese restaurant of mass
    K gamma whose tables each pick a component uniformly. So K+ counts the distinct picks.
    """
    assert cases.mass is not None
    prob, counts = np.exp(cases.log_prob), cases.counts
    if np.isinf(counts[0]):
        return (prob[:, 0] @ tables_pmf(cases.mass[:, 0], n, most))[:-1]
    # More tables than this miss a component with probability below 1e-16.
    enough = math.ceil(counts[-1] * (math.log(counts[-1]) + 37.0))
    length = min(enough, max(int(most_tables(cases.mass.max(), n)), most))
    if np.allclose(cases.mass, cases.mass[:, :1], rtol=1e-14, atol=0.0):
        joint = prob.T @ tables_pmf(cases.mass[:, 0], n, length)
    else:
        joint = np.stack(
            [p @ tables_pmf(mass, n, length) for p, mass in zip(prob.T, cases.mass.T, strict=True)]
        )
    log_counts = np.log(counts)[:, None]
    log_falling = log_distinct(counts, most) + log_counts * np.arange(1, most + 1)
    pmf = joint[:most, -1].copy()
    for start, log_partitions in _log_stirling_second_kind(length, most):
        # t tables make k distinct picks with probability S(t, k) K! / ((K - k)! K^t).
        steps = np.arange(len(log_partitions))
        top = np.maximum(log_partitions[-1], -1e300)
        left = joint[:, start + steps] * np.exp(-log_counts * steps)
        inner = left @ np.exp(log_partitions - top)
        pmf += (inner * np.exp(log_falling - (start + 1) * log_counts + top)).sum(axis=0)
    return pmf


def balance(cases: Cases, n: int, most: int) -> Float[np.ndarray, "most 5"]:
    """`size_moments`, summed over the cases."""
    assert cases.mass is not None
    sizes, clusters = np.arange(1, n + 1), np.arange(1, most + 1)
    log_choices = log_distinct(cases.counts, most) - gammaln(clusters + 1)
    total = np.zeros((most, 5))
    for row, column in np.argwhere(cases.log_prob > -32.0):
        mass, count = cases.mass[row, column], cases.counts[column]
        # Tilting each size by ratio^size changes nothing, and centres their sum on n.
        log_ratio = -np.log1p((mass + 1.0) / n)
        log_size = np.zeros(n)
        np.cumsum(np.log((sizes[:-1] + mass / count) / sizes[1:]), out=log_size[1:])
        log_size += np.log(mass) + sizes * log_ratio
        log_scale = np.log(n) - log_rising_over_gamma(mass, n) - n * log_ratio
        total += size_moments(
            log_size, cases.log_prob[row, column] + log_scale + log_choices[column]
        )
    return total


def _log_stirling_second_kind(length: int, most: int) -> Iterator[tuple[int, np.ndarray]]:
    """Blocks of log S(t, k) for t = start + 1, ... and k = 1, ..., most."""
    log_clusters = np.log(np.arange(1, most + 1))
    row = np.r_[0.0, np.full(most, -np.inf)]
    for start in range(0, length, _BLOCK):
        block = np.full((min(_BLOCK, length - start), most + 1), -np.inf)
        for following in block:
            following[1:] = np.logaddexp(row[1:] + log_clusters, row[:-1])
            row = following
        yield start, block[:, 1:]
