"""Exact posteriors of tiny univariate Normal mixtures, independent of the package."""

import functools
import itertools

import numpy as np
from scipy import special, stats


def partitions(n):
    """Every partition of n items, as label vectors."""
    found = [[0]]
    for _ in range(n - 1):
        found = [[*labels, new] for labels in found for new in range(max(labels) + 2)]
    return np.array(found)


def exact_posterior(y, count_pmf, concentration, *, loc, g, df, scale, clusters=None, factor=None):
    """The `result` of an enumerated case, for Dirichlet(concentration) weights and K+ if given.

    A callable `concentration` is the partition's prior, given the sizes. `factor(labels)`
    multiplies the prior of a partition, by one number or by one for each K.
    """
    y, counts = np.asarray(y), np.arange(1, len(count_pmf) + 1)

    @functools.cache
    def log_marginal(members):
        size = len(members)
        shape = scale / df * (np.eye(size) + g)
        return stats.multivariate_t(np.full(size, loc), shape, df).logpdf(y[list(members)])

    labels = partitions(len(y))
    labels = labels if clusters is None else labels[labels.max(axis=1) + 1 == clusters]
    joint = np.zeros((len(labels), len(counts)))
    for row, own in zip(joint, labels, strict=True):
        sizes = np.bincount(own)
        if callable(concentration):
            row[:] = concentration(sizes)
        else:
            row[:] = count_pmf * special.perm(counts, len(sizes))
            row *= special.poch(concentration, sizes).prod()
            row /= special.poch(counts * concentration, len(y))
        row *= 1.0 if factor is None else factor(own)
        row *= np.exp(sum(log_marginal(tuple(np.flatnonzero(own == j))) for j in set(own)))
    joint /= joint.sum()
    each = joint.sum(axis=1)
    return {
        "clusters_pmf": np.bincount(labels.max(axis=1), each),
        "components_pmf": joint.sum(axis=0),
        "coclustering": np.tensordot(each, labels[:, :, None] == labels[:, None, :], 1),
    }


def evidence_by_enumeration(y, log_marginal, k, q):
    """log p(y | k) under Dirichlet(q) weights, summed over every labelling."""
    terms = []
    for labels in map(np.array, itertools.product(range(k), repeat=len(y))):
        sizes = np.bincount(labels, minlength=k)
        terms.append(
            special.gammaln(q + sizes).sum() + sum(log_marginal(y[labels == j]) for j in range(k))
        )
    constant = special.gammaln(k * q) - k * special.gammaln(q) - special.gammaln(k * q + len(y))
    return special.logsumexp(terms) + constant
