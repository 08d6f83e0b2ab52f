"""Posteriors built by hand in NumPy, to test what is done with draws without sampling."""

import numpy as np
import pandas as pd
from scipy import special, stats

from nlpmix_jax.families import Normal
from nlpmix_jax.posterior.components import Components
from nlpmix_jax.posterior.posterior import Posterior


def from_labels(labels, **arguments):
    """A posterior that has these (chain, draw, n) partitions, and fails if asked for components."""

    def components():
        raise AssertionError("The components were not needed.")

    labels = np.asarray(labels)
    dense = np.apply_along_axis(lambda row: np.unique(row, return_inverse=True)[1], -1, labels)
    counts = dense.max(axis=-1) + 1
    return Posterior(
        draws={"num_clusters": counts, "num_components": counts},
        components=components,
        allocations=dense.astype(np.uint8),
        allocation_stride=1,
        data=pd.DataFrame({"y": np.arange(labels.shape[-1], dtype=float)}),
        **arguments,
    )


def group_means(posterior):
    """The centres of the draws of `loc` in a `normal_posterior` of the default sizes."""
    return np.stack([rows.mean(axis=0) for rows in np.split(posterior.data.to_numpy(), [40])])


def normal_posterior(
    means=((0.0, -5.0), (0.0, 5.0)),
    sizes=(40, 20),
    *,
    chains=2,
    draws=60,
    stride=2,
    permute=True,
    columns=None,
    index=None,
    **arguments,
):
    """Draws about unit-variance groups. Every third draw also has an empty component."""
    rng, shuffler = np.random.default_rng(0), np.random.default_rng(1)
    means, sizes = np.array(means, dtype=float), np.array(sizes)
    k, p = means.shape
    truth = np.repeat(np.arange(k), sizes)
    values = means[truth] + rng.normal(size=(len(truth), p))
    data = pd.DataFrame(values, index, columns or list("abcdefgh"[:p]))
    centers = np.stack([values[truth == group].mean(axis=0) for group in range(k)])
    records, allocations, totals, variances = [], [], [], []
    for draw in range(chains * draws):
        empty = int(draw % 3 == 0)
        weights = rng.dirichlet(np.append(sizes, [0.5] * empty))
        locs = centers + rng.normal(size=(k, p)) / np.sqrt(sizes)[:, None]
        locs = np.concatenate([locs, 4 * rng.normal(size=(empty, p))])
        variance = rng.gamma(50, 1 / 50, size=p)
        terms = stats.norm.logpdf(values[:, None], locs, np.sqrt(variance)).sum(axis=-1)
        terms += np.log(weights)
        labels = np.argmax((terms + rng.gumbel(size=terms.shape))[:, :k], axis=1)
        order = shuffler.permutation(k) if permute else np.arange(k)
        labels = np.argsort(order)[labels]
        order = np.append(order, np.arange(k, k + empty))
        covariance = np.tile(np.diag(variance), (k + empty, 1, 1))
        counts = np.bincount(labels, minlength=k + empty)
        records.append((weights[order], counts, locs[order], covariance))
        allocations.append(labels)
        totals.append(special.logsumexp(terms, axis=1).sum())
        variances.append(np.diag(variance))
    weights, counts, locs, covariances = (np.concatenate(p) for p in zip(*records, strict=True))
    num_components = np.reshape([len(record[0]) for record in records], (chains, draws))
    return Posterior(
        draws={
            "num_clusters": np.full((chains, draws), k),
            "num_components": num_components,
            "data_log_likelihood": np.reshape(totals, (chains, draws)),
            "shared_covariance": np.reshape(variances, (chains, draws, p, p)),
        },
        components=Components(
            num_components, weights, counts, {"covariance": covariances, "loc": locs}
        ),
        allocations=np.reshape(allocations, (chains, draws, -1))[:, ::stride].astype(np.uint8),
        allocation_stride=stride,
        data=data,
        **{"family": Normal("shared").bind(data)} | arguments,
    )
