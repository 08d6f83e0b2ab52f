"""Known labels and covariates on public data, from CSV files that the project lacks.

python -m benchmarks.known_rows iris
python -m benchmarks.known_rows classes cheating.csv GPA 2 4  # the covariate, K and the items
python -m benchmarks.known_rows gates dlbcl_flow.csv
python -m benchmarks.known_rows samples gvhd_both.csv
"""

import sys

import numpy as np
import pandas as pd
from scipy import optimize, special
from sklearn.metrics import adjusted_rand_score

import nlpmix_jax as nm


def fit(y, **options):
    posterior = nm.sample(y, progress_bar=False, **options)
    pmf = posterior.num_clusters_pmf()
    print("P(K+):", pmf[pmf >= 0.02].round(2).to_dict(), posterior.summary().problems, flush=True)
    return posterior


def iris():
    y, species = nm.datasets.iris(labels=True)
    for hidden in np.unique(species):
        labels = species.where((species != hidden) & (np.arange(len(y)) % 5 == 0))
        print(pd.crosstab(species, fit(y, labels=labels).partition()))


def maximum_likelihood(items, x, k):
    """Latent class regression from ten starts: the log likelihood, and each row's classes."""
    cells = np.stack([pd.get_dummies(column).to_numpy(float) for _, column in items.items()], 1)
    design, shape = np.column_stack([np.ones(len(x)), x - x.mean()]), (k, *cells.shape[1:])

    def evaluate(free):
        prior = special.log_softmax(design @ free[: 2 * k].reshape(2, k), axis=1)
        answers = special.log_softmax(free[2 * k :].reshape(shape), axis=-1)
        joint = prior + np.tensordot(cells, answers, ((1, 2), (1, 2)))
        return np.exp(prior), np.exp(answers), special.softmax(joint, axis=1), joint

    def loss(free):
        prior, answers, shares, joint = evaluate(free)
        counts = np.tensordot(shares, cells, (0, 0))
        slopes = design.T @ (shares - prior), counts - counts.sum(-1, keepdims=True) * answers
        return -special.logsumexp(joint, axis=1).sum(), -np.hstack([*map(np.ravel, slopes)])

    starts = 0.3 * np.random.default_rng(0).normal(size=(10, 2 * k + np.prod(shape)))
    options = {"jac": True, "method": "L-BFGS-B", "options": {"ftol": 1e-12}}
    best = min((optimize.minimize(loss, each, **options) for each in starts), key=lambda at: at.fun)
    prior, _, shares, _ = evaluate(best.x)
    return -best.fun, prior, shares


def classes(path, covariate, k, count):
    table, k = pd.read_csv(path), int(k)
    table = table[[*table.columns[: int(count)], covariate]].dropna()
    items, x = table.drop(columns=covariate).astype("category"), table[covariate]
    height, prior, shares = maximum_likelihood(items, x.to_numpy(), k)
    print(f"{len(x)} rows, largest log likelihood {height:.4f}")
    posterior = fit(items, weights=nm.StaticMFM(k, 1.0), covariates=x)
    partition, grid = posterior.partition("map"), pd.Series(np.unique(x))
    order = optimize.linear_sum_assignment(pd.get_dummies(partition).T @ shares, maximize=True)[1]
    ours = posterior.cluster_weights(grid, partition=partition).set_axis(grid)
    theirs = pd.DataFrame(prior[:, order]).groupby(x.to_numpy()).mean()
    print(pd.concat({"posterior": ours, "maximum likelihood": theirs}, axis=1).round(3))
    print(f"Largest difference {np.abs(ours.to_numpy() - theirs.to_numpy()).max():.3f}")
    print(fit(items, covariates=x).cluster_weights(grid).set_axis(grid).round(3))


def gates(path):
    y = pd.read_csv(path)
    truth = y.pop("label")
    is_known = np.random.default_rng(0).permutation(len(y)) < 0.02 * len(y)
    for labels in (None, truth.where(is_known)):
        found = fit(y, labels=labels).partition()
        score = adjusted_rand_score(truth[~is_known], found[~is_known])
        print(f"{found.nunique()} clusters, adjusted Rand index {score:.3f}")
    print(pd.crosstab(truth, found).to_string())


def samples(path):
    y = pd.read_csv(path).query("CD3 > 280")
    sample = y.pop("sample")
    posterior = fit(y, covariates=sample)
    levels = sample.drop_duplicates()
    weights = posterior.cluster_weights(levels).set_axis(levels).T
    means = posterior.summary().clusters.filter(regex=r"size|^loc\[")
    print(sample.value_counts(), pd.concat([means.round(), weights.round(4)], axis=1).to_string())


if __name__ == "__main__":
    globals()[sys.argv[1]](*sys.argv[2:])
