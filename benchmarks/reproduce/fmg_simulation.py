"""FMG's priors of the number of clusters (Figures 1-3) and their simulation study (6.4).

python -m benchmarks.reproduce.fmg_simulation [--quick] [--replicates N] [--figure PATH]
"""

import argparse
from collections import Counter

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist

import nlpmix_jax as nm
from benchmarks import workloads
from benchmarks.reproduce.report import COUNT_PRIORS, table
from nlpmix_jax.samplers import telescoping

BNB = COUNT_PRIORS["BNB(1, 4, 3)"]
POISSON = nm.Shifted(dist.Poisson(1.0))
CAP = 30
WEIGHTS = {
    "BNB(1, 4, 3), alpha ~ F(6, 3)": lambda: nm.DynamicMFM(
        BNB, numpyro.sample("alpha", nm.FisherSnedecor(6, 3)), CAP
    ),
    "BNB(1, 4, 3), alpha ~ Gamma(1, 20)": lambda: nm.DynamicMFM(
        BNB, numpyro.sample("alpha", dist.Gamma(1.0, 20.0)), CAP
    ),
    "Poisson(1), gamma = 1": nm.StaticMFM(POISSON, 1.0, CAP),
    "Poisson(1), gamma = 0.01": nm.StaticMFM(POISSON, 0.01, CAP),
}


def draw_priors(path):
    import matplotlib.pyplot as plt

    figure, axes = plt.subplots(2, 3, figsize=(11, 6), layout="constrained")
    for n in (20, 100, 1000):
        pmf = nm.StaticMFM(dist.DiscreteUniform(1, 30), 1.0, 30).num_clusters_pmf(n)
        axes[0, 0].plot(pmf, ".-", label=f"N = {n}")
    axes[0, 0].set(title="Figure 1: uniform K, gamma = 1", xlabel="K+", ylabel="prior probability")
    grid = np.linspace(0.05, 10, 25)
    mean_priors = COUNT_PRIORS | {"Poisson(4)": nm.Shifted(dist.Poisson(4.0))}
    del mean_priors["Uniform(1, 30)"]

    def mean(weights):
        pmf = nm.priors.num_clusters_pmf(weights, 100)
        return pmf @ pmf.index

    for column, (kind, symbol) in enumerate([(nm.StaticMFM, "gamma"), (nm.DynamicMFM, "alpha")], 1):
        top, bottom = axes[:, column]
        for name, prior in COUNT_PRIORS.items():
            top.plot(kind(prior, 1.0).num_clusters_pmf(82).head(30), ".-", label=name)
        top.set(title=f"Figure 2: {kind.__name__}, {symbol} = 1, N = 82", xlabel="K+")
        for name, prior in mean_priors.items():
            bottom.plot(grid, [mean(kind(prior, value)) for value in grid], label=name)
        bottom.set(title=f"Figure 3: {kind.__name__}, N = 100", xlabel=symbol, ylabel="E(K+)")
    process = [mean(nm.priors.DirichletProcess(value)) for value in grid]
    axes[1, 2].plot(grid, process, "k:", label="Dirichlet process")
    axes[1, 0].remove()
    for ax in figure.axes:
        ax.legend(frameon=False)
    figure.savefig(path, dpi=70)


def modal_clusters(key, model, sweeps):
    """The modal K+ of one chain from 15 clusters, over the second half of its sweeps."""
    keys = jax.random.split(key, sweeps + 1)

    def sweep(state, key):
        state, draw = telescoping.step(key, state, model)
        return state, draw.num_clusters

    state, clusters = jax.lax.scan(
        sweep, telescoping.init(keys[0], model, init_clusters=15), keys[1:]
    )
    return state, jnp.bincount(clusters[sweeps // 2 :], length=CAP + 1).argmax()


def study(replicates, sweeps):
    fit = jax.jit(jax.vmap(modal_clusters, (0, 0, None)), static_argnums=2)
    rows = []
    for n, columns in (400, 2), (4000, 8), (10000, 12):
        # The larger data sets leave little to the prior, so only FMG's recommended one is run.
        for name, weights in list(WEIGHTS.items())[: None if n == 400 else 1]:
            count = replicates if n == 400 else max(replicates // 5, 2)
            data = (workloads.eight_clusters(n, columns, seed) for seed in range(count))
            models = [
                nm.samplers.prepare(y, nm.families.HierarchicalNormal(), weights) for y in data
            ]
            stacked = jax.tree.map(lambda *leaves: np.stack(leaves), *models)
            state, modes = fit(jax.random.split(jax.random.key(0), count), stacked, sweeps)
            nm.samplers.check(state)
            found = ", ".join(
                f"{k}: {times}" for k, times in sorted(Counter(modes.tolist()).items())
            )
            rows.append([f"N = {n}, r = {columns}", name, count, found])
    header = ["Data", "Prior", "Data sets", "Modal K+: how often"]
    table(f"FMG 6.4: eight clusters, {sweeps:,} plain sweeps", header, rows)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true")
    parser.add_argument("--replicates", type=int, default=20)
    parser.add_argument("--figure", help="where to save Figures 1-3")
    options = parser.parse_args()
    if options.figure:
        draw_priors(options.figure)
    study(*((4, 500) if options.quick else (options.replicates, 4000)))


if __name__ == "__main__":
    main()
