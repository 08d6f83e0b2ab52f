"""Data and priors that several benchmarks share."""

import numpy as np

# AD section 9, as arguments of families.Normal.
GALAXY_PRIOR = {"loc": 20.8315, "g": 100.0, "df": 4.0, "scale": 2.0}


def eight_clusters(n, columns, seed=0):
    """FMG D.4. The repeated means are divided by the root of the repeats, to keep distances."""
    random, repeats = np.random.default_rng(seed), columns // 2
    means = np.array([(first, second) for first in (2, 6, 10, 14) for second in (0, 5)])
    means = np.tile(means, repeats) / np.sqrt(repeats)
    return means[random.integers(8, size=n)] + random.normal(size=(n, columns))


def groups(n, columns, count, seed=0):
    """Equal groups of unit spread, whose centres are about three apart in each column."""
    random = np.random.default_rng(seed)
    centres = 2.0 * random.normal(size=(count, columns))
    return centres[np.arange(n) % count] + random.normal(size=(n, columns))
