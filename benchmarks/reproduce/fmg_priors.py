"""FMG's priors on K, and the priors of K+ that they imply (Figures 1-3)."""

import numpy as np
import numpyro
import numpyro.distributions as dist

import nlpmix_jax as nm
from benchmarks.reproduce.run import panels

# All but the uniform are laws of K - 1.
COUNTS = {
    "BNB(1, 4, 3)": nm.Shifted(dist.BetaNegativeBinomial(3.0, 4.0, 1.0)),
    "Geo(0.1)": nm.Shifted(dist.Geometric(0.1)),
    "U{1, 30}": dist.DiscreteUniform(1, 30),
    "Poisson(1)": nm.Shifted(dist.Poisson(1.0)),
    "Poisson(4)": nm.Shifted(dist.Poisson(4.0)),
    "BNB(1, 1, 1)": nm.Shifted(dist.BetaNegativeBinomial(1.0, 1.0, 1.0)),
}
MAIN_COUNTS = {name: COUNTS[name] for name in ("BNB(1, 4, 3)", "Geo(0.1)", "U{1, 30}")}
KINDS = {"static, gamma": nm.StaticMFM, "dynamic, alpha": nm.DynamicMFM}


def with_random_alpha(count, hyperprior=None, cap=100):
    hyperprior = nm.FisherSnedecor(6, 3) if hyperprior is None else hyperprior
    return lambda: nm.DynamicMFM(count, numpyro.sample("alpha", hyperprior), cap)


def draw_counts(ax, components, clusters, title):
    ax.plot(components.head(30), "^--", markersize=3, label="K")
    ax.plot(clusters.head(30), "o-", markersize=3, color="tab:red", label="K+")
    ax.set(title=title, xlim=(0, 31))
    ax.title.set_size("medium")


def induced_priors(run):
    def draw(ax, weights, n, title):
        pmfs = nm.priors.num_components_pmf(weights), nm.priors.num_clusters_pmf(weights, n)
        draw_counts(ax, *pmfs, title)

    def mean_clusters(weights):
        pmf = nm.priors.num_clusters_pmf(weights, 100)
        return pmf @ pmf.index

    figure, axes = panels(4, 3)
    for ax, n in zip(axes[0], (20, 100, 1000), strict=True):
        draw(ax, nm.StaticMFM(COUNTS["U{1, 30}"], 1.0), n, f"Fig. 1: U{{1, 30}}, N = {n}")
    for row, (kind, make) in zip(axes[1:3], KINDS.items(), strict=True):
        for ax, (name, count) in zip(row, MAIN_COUNTS.items(), strict=True):
            draw(ax, make(count, 1.0), 82, f"Fig. 2: {name}, {kind} = 1")
    grid = np.linspace(0.1, 10**0.5, run.size(4, 30)) ** 2
    for ax, (kind, make) in zip(axes[3], KINDS.items(), strict=False):
        for name in ("BNB(1, 4, 3)", "Poisson(4)", "Geo(0.1)"):
            ax.plot(grid, [mean_clusters(make(COUNTS[name], at)) for at in grid], label=name)
        ax.set_title(f"Fig. 3: E(K+) against {kind}", size="medium")
    process = [mean_clusters(nm.priors.DirichletProcess(at)) for at in grid]
    axes[3, 1].plot(grid, process, "k:", label="Dirichlet process")
    axes[3, 1].set(ylim=axes[3, 0].get_ylim())
    axes[3, 2].axis("off")
    axes[3, 2].legend(*axes[3, 1].get_legend_handles_labels(), loc="center left", frameon=False)
    axes[0, 0].legend(frameon=False)
    yield run.save(figure, "fmg-priors", "Priors of K and K+, and the prior mean of K+")


PARTS = (induced_priors,)
