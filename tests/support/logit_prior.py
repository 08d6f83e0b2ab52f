"""The prior of a partition under one covariate, with slopes and jumps integrated numerically."""

import functools

import numpy as np
from scipy import special, stats


def partition_prior(x, log_jumps, cap, points=2**15):
    """A function from labels to p(partition | K) for K = 1, ..., cap, by quasi-Monte Carlo.

    `x` is scaled for standard Normal slopes, and `log_jumps(K, uniforms)` inverts the jumps' CDF.
    """
    tables = []
    for count in range(1, cap + 1):
        uniforms = stats.qmc.Sobol(2 * count, seed=0).random(points).T[..., None]
        logits = log_jumps(count, uniforms[:count]) + stats.norm.ppf(uniforms[count:]) * x
        tables.append(special.softmax(logits, axis=0).transpose(0, 2, 1).copy())

    @functools.cache
    def given(labels):
        used, rows = max(labels) + 1, np.arange(len(x))

        def mean(table):
            # The components are exchangeable, so each rotation estimates the same integral.
            turns = (np.add(labels, turn) % len(table) for turn in range(len(table)))
            return np.mean([table[own, rows].prod(axis=0).mean() for own in turns])

        return np.array([special.perm(len(each), used) * mean(each) for each in tables])

    return lambda labels: given(tuple(labels))
