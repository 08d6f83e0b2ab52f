"""FMG's simulation study (6.4), by the paper's plain sweep mapped over the data sets."""

import functools
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist

import nlpmix_jax as nm
from benchmarks import workloads
from benchmarks.pages import table
from benchmarks.reproduce.fmg_priors import COUNTS, with_random_alpha
from nlpmix_jax.samplers import telescoping

CAP = 30
STUDIED = ("BNB(1, 4, 3)", "Poisson(1)", "BNB(1, 1, 1)", "Geo(0.1)", "U{1, 30}")
HYPERPRIORS = {
    "F(6, 3)": nm.FisherSnedecor(6, 3),
    "G(2, 4)": dist.Gamma(2.0, 4.0),
    "G(1, 20)": dist.Gamma(1.0, 20.0),
}


def tabulated(name):
    """A prior on K as a table, so that all of them share one compiled program."""
    pmf = nm.priors.num_components_pmf(nm.StaticMFM(COUNTS[name], 1.0, CAP))
    return nm.Shifted(dist.Categorical(pmf.reindex(range(1, CAP + 1), fill_value=0.0).to_numpy()))


@functools.partial(jax.jit, static_argnums=2)
@functools.partial(jax.vmap, in_axes=(0, 0, None))
def modal_clusters(key, model, sweeps):
    """The last state of one chain from 15 clusters, and the modal K+ of its second half."""

    def sweep(state, key):
        state, draw = telescoping.step(key, state, model)
        return state, draw.num_clusters

    keys = jax.random.split(key, sweeps + 1)
    first = telescoping.init(keys[0], model, init_clusters=15)
    state, clusters = jax.lax.scan(sweep, first, keys[1:])
    return state, jnp.bincount(clusters[sweeps // 2 :], length=CAP + 1).argmax()


def _cell(n, columns, replicates, sweeps, weights):
    """How often each number of clusters is the estimate."""
    family = nm.families.HierarchicalNormal()
    models = [
        nm.samplers.prepare(workloads.eight_clusters(n, columns, seed), family, weights)
        for seed in range(replicates)
    ]
    stacked = jax.tree.map(lambda *leaves: np.stack(leaves), *models)
    states, modes = modal_clusters(jax.random.split(jax.random.key(0), replicates), stacked, sweeps)
    nm.samplers.check(states)
    values, times = np.unique(modes, return_counts=True)
    return ", ".join(f"{value} (x{count})" for value, count in zip(values, times, strict=True))


def _fixed_weights(name, n):
    count = tabulated(name)
    gammas = {"1": 1.0, "1 / log N": float(1 / np.log(n)), "0.01": 0.01}
    static = {f"gamma = {text}": nm.StaticMFM(count, gamma, CAP) for text, gamma in gammas.items()}
    return static | {"alpha = 1": nm.DynamicMFM(count, 1.0, CAP)}


def _grid(cell, priors):
    """A table with a column for each prior on K, from {column: {row: weights}}."""
    with ThreadPoolExecutor(2) as pool:
        jobs = {
            (row, column): pool.submit(cell, weights)
            for column, rows in priors.items()
            for row, weights in rows.items()
        }
    rows = [
        [row, *(jobs[row, column].result() if (row, column) in jobs else "" for column in priors)]
        for row in dict.fromkeys(row for row, _ in jobs)
    ]
    return table(["", *priors], rows)


def eight_clusters(run):
    random_alpha = {
        f"alpha ~ {name}": with_random_alpha(COUNTS[STUDIED[0]], hyperprior, CAP)
        for name, hyperprior in HYPERPRIORS.items()
    }
    recommended = {"alpha ~ F(6, 3)": random_alpha["alpha ~ F(6, 3)"]}
    every = {name: _fixed_weights(name, 400) for name in STUDIED}
    every[STUDIED[0]] |= random_alpha
    # The larger data sets leave little to the prior, so they get the best and the sparsest only.
    two = {
        STUDIED[0]: recommended,
        STUDIED[1]: {"gamma = 0.01": _fixed_weights(STUDIED[1], 400)["gamma = 0.01"]},
    }
    full = [(400, 2, 20, 6000, every), (4000, 8, 10, 2000, two), (10_000, 12, 10, 2000, two)]
    for *size, priors in run.size([(400, 2, 4, 500, two)], full):
        yield "N = {:,}, r = {}: {} data sets, {:,} sweeps each.".format(*size)
        yield _grid(functools.partial(_cell, *size), priors)


PARTS = (eight_clusters,)
