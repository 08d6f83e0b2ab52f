"""FSR's simulations: Table 1, Cases 1-8 (4.1) and the Binomial study (4.7).

`select` finishes each estimate on the host, so it takes the data sets in turn. Those of one shape
share a compilation. Chains over K could be mapped with `vmap`, but at FSR's q they move too seldom.
"""

import numpy as np
import pandas as pd
from scipy import stats

import nlpmix_jax as nm
from benchmarks.pages import table

# The means and weights of Figure S9.
CASES = {
    1: ([[0]], [1]),
    2: ([[-1], [1]], [0.5, 0.5]),
    3: ([[-2], [2]], [0.5, 0.5]),
    4: ([[-1], [1], [4]], [0.45, 0.45, 0.1]),
    5: ([[0, 0]], [1]),
    6: ([[-0.4, -0.6], [0.4, 0.6]], [0.5, 0.5]),
    7: ([[-0.65, -0.85], [0.65, 0.85]], [0.5, 0.5]),
    8: ([[-0.65, -0.85], [0.65, 0.85], [3, 3]], [0.35, 0.35, 0.3]),
}
# By case and n, the mean P(k | y) for k = 1, 2, 3 under the MOM and the local prior.
TABLE_1 = {
    (1, 200): ([0.860, 0.061, 0.079], [0.701, 0.190, 0.109]),
    (1, 1000): ([0.989, 0.010, 0.001], [0.893, 0.089, 0.018]),
    (3, 200): ([0.000, 0.727, 0.273], [0.000, 0.592, 0.408]),
    (3, 1000): ([0.000, 0.933, 0.067], [0.000, 0.776, 0.224]),
    (5, 200): ([0.937, 0.060, 0.003], [0.871, 0.110, 0.019]),
    (5, 1000): ([0.994, 0.006, 0.000], [0.925, 0.070, 0.006]),
    (7, 200): ([0.611, 0.343, 0.046], [0.675, 0.277, 0.048]),
    (7, 1000): ([0.000, 0.955, 0.045], [0.000, 0.879, 0.121]),
}
# Data sets differ by far more than the Monte Carlo error of so short a run.
LENGTH = {"num_chains": 8, "num_samples": 256, "progress_bar": False}


def simulate(case, n, replicates):
    """Data sets in raw units, of shape (replicates, n, columns)."""
    return np.stack([_data_set(case, n, replicate) for replicate in range(replicates)])


def standardise(data):
    return stats.zscore(data, axis=1, ddof=1)


def _data_set(case, n, replicate):
    random, (means, weights) = np.random.default_rng([case, n, replicate]), CASES[case]
    covariance = 1.5 * np.eye(len(means[0])) - 0.5
    errors = random.multivariate_normal(np.zeros(len(covariance)), covariance, n)
    return np.array(means)[random.choice(len(weights), n, p=weights)] + errors


def fit_each(data, family, counts, **options):
    """The tables of `select`, indexed by replicate and k."""
    tables = (
        nm.select(y, family, k=counts, seed=seed, **LENGTH, **options).table.set_index("k")
        for seed, y in enumerate(data)
    )
    return pd.concat(dict(enumerate(tables)), names=["replicate"]).sort_index()


def mombf_family(columns):
    """mombf's default prior, which takes no location or scale from the data."""
    return nm.families.Normal("separate", loc=0, scale=1 / (columns + 4))


def table_1(run):
    replicates, rows = run.size(2, 50), []
    for (case, n), papers in TABLE_1.items():
        if run.quick and n > 200:
            continue
        data = simulate(case, n, replicates)
        stated = _mean_chances(standardise(data), data.shape[2] + 1)
        defaults = _mean_chances(data, 3)
        for prior, paper, *ours in zip(["MOM", "Local"], papers, defaults, stated, strict=True):
            rows.append([case, n, prior, _shares(paper), *ours])
    yield f"Mean P(k | y) for k = 1, 2, 3 over {replicates} data sets (largest standard error)."
    yield table(["Case", "n", "Prior", "FSR", "mombf's defaults", "Standardised"], rows)


def _mean_chances(data, concentration):
    """Cells for the MOM prior, and for mombf's local one, which keeps the MOM's g and has q = 1."""
    for q, column in (concentration, "prob"), (1, "prob_local"):
        fits = fit_each(data, mombf_family(data.shape[2]), [1, 2, 3], concentration=q)
        chances = fits[column].unstack()
        yield f"{_shares(chances.mean())} ({chances.sem().max():.2f})"


def _shares(values):
    return " ".join(f"{value:.2f}" for value in values)


def _score(data, family, counts, truth):
    """Mean P(truth | y) under each prior, and the share of right choices by each method."""
    mom, local = (fit_each(data, family, counts, repulsion=kind) for kind in ("mom", None))
    chances = [fits["prob"].unstack()[truth] for fits in (mom, local)]
    scores = [mom["prob"], local["prob"], mom["bic"], mom["aic"], mom["sbic"]]
    choices = [score.unstack().idxmax(axis=1) for score in scores]
    return [
        *(f"{chance.mean():.2f} ({chance.sem():.2f})" for chance in chances),
        *(f"{(choice == truth).mean():.0%}" for choice in choices),
    ]


_SCORES = ["P, MOM", "P, local", "Right: MOM", "local", "BIC", "AIC", "sBIC"]
_CAPTION = "Mean P(true k | y) over {} data sets (standard error), and how often each is right."


def cases(run):
    replicates, rows = run.size(2, 100), []
    for case, (_, weights) in CASES.items():
        for n in run.size([200], [200, 1000]):
            data = standardise(simulate(case, n, replicates))
            scores = _score(data, nm.families.Normal("shared"), [1, 2, 3], len(weights))
            rows.append([case, len(weights), n, *scores])
    yield _CAPTION.format(replicates)
    yield table(["Case", "True k", "n", *_SCORES], rows)


def binomial(run):
    replicates, rows = run.size(2, 20), []
    for n in run.size([50], [50, 200, 500]):
        random = np.random.default_rng(n)
        data = random.binomial(30, random.integers(1, 5, (replicates, n)) / 5)
        rows.append([n, *_score(data, nm.families.Binomial(30), range(1, 7), 4)])
    yield _CAPTION.format(replicates)
    yield table(["n", *_SCORES], rows)


PARTS = (table_1, cases, binomial)
