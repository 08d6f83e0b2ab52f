"""The Galaxy data in FMG (Tables 1 and D.1, Figure 6) and AD (Table 1, Figures 3-5)."""

from typing import NamedTuple

import numpy as np
import numpyro.distributions as dist

import nlpmix_jax as nm
from benchmarks import workloads
from benchmarks.pages import table
from benchmarks.reproduce import fmg_priors
from benchmarks.reproduce.run import panels

# K+ = 1, ..., 11 and 12 or more; K = 1, ..., 15.
FMG_TABLE_1 = np.array([0, 0, 70, 161, 228, 228, 159, 87, 40, 17, 6, 3]) / 1000
FMG_TABLE_D1 = np.array([0, 0, 60, 135, 188, 195, 158, 109, 68, 39, 22, 12, 6, 3, 2]) / 1000
CHAINS = 16


class Row(NamedTuple):
    rate: float
    shape: float
    printed: float
    # E(M | y) from a much longer run of an independent sampler, with a standard error below 0.04.
    long_run: float


AD_TABLE_1 = [
    Row(100.0, 2e-4, 102.96, 103.08),
    Row(10.0, 2e-3, 13.69, 13.09),
    Row(1.0, 0.1, 4.19, 4.39),
    Row(100.0, 0.01, 103.49, 103.52),
    Row(10.0, 0.143, 13.56, 13.58),
    Row(5.0, 0.5, 8.63, 8.64),
    Row(1000.0, 2.8e-3, 1001.07, 1001.69),
    Row(100.0, 3.2e-2, 101.48, 101.50),
    # From 750,000 sweeps of AntMAN, with a standard error of 0.02.
    Row(10.0, 1.8, 11.51, 11.62),
]


def fit(weights, num_samples, family=None, y=None, **options):
    y = nm.datasets.galaxy() if y is None else y
    family = nm.families.HierarchicalNormal() if family is None else family
    options = {"num_chains": CHAINS, "progress_bar": False} | options
    return nm.sample(y, family, weights, num_samples=num_samples, **options)


def richardson_green(num_samples):
    return fit(nm.StaticMFM(dist.DiscreteUniform(1, 30), 1.0, 30), num_samples, thinning=4)


def norm_ifpp(rate, shape, num_samples, thinning=1):
    weights = nm.NormIFPP(nm.Shifted(dist.Poisson(rate)), dist.Gamma(shape), max_components=1300)
    family = nm.families.Normal(**workloads.GALAXY_PRIOR)
    # K is nearly Poisson, so a large rate needs a longer run for the same error in its mean.
    return fit(weights, num_samples, family, thinning=thinning * (8 if rate > 500 else 1))


def binned_pmfs_of_clusters(posterior):
    clusters = np.minimum(posterior.draws["num_clusters"].ravel(), 12)
    return np.bincount(clusters, minlength=13)[1:] / clusters.size


def binned_pmfs(posterior):
    components = posterior.num_components_pmf().reindex(range(1, 16), fill_value=0.0)
    return binned_pmfs_of_clusters(posterior), components.to_numpy()


def galaxy_tables(run):
    draws = run.size(1000, 40_000)
    posterior = richardson_green(draws)
    clusters, components = binned_pmfs(posterior)
    error = (posterior.draws["num_clusters"] == 3).mean(axis=1).std(ddof=1) / CHAINS**0.5
    pmfs = {
        "P(K+)": clusters,
        "Table 1": FMG_TABLE_1,
        "P(K)": components,
        "Table D.1": FMG_TABLE_D1,
    }
    rows = [[name, *(f"{chance:.3f}" for chance in pmf[2:11])] for name, pmf in pmfs.items()]
    gap = max(np.abs(clusters - FMG_TABLE_1).max(), np.abs(components - FMG_TABLE_D1).max())
    yield table(["", *range(3, 12)], rows)
    yield (
        f"From {CHAINS} chains of {draws:,} draws, thinned by 4. The largest gap is {gap:.3f}, and "
        f"the standard error of our P(K+ = 3) is {error:.3f}."
    )


def galaxy_priors(run):
    figure, axes = panels(3, 3, sharey="row")
    counts = list(fmg_priors.MAIN_COUNTS.items())[: run.size(1, 3)]
    for column, (name, count) in zip(axes.T, counts, strict=False):
        priors = {f"{kind} = 1": make(count, 1.0) for kind, make in fmg_priors.KINDS.items()}
        priors["alpha ~ F(6, 3)"] = fmg_priors.with_random_alpha(count)
        for ax, (kind, weights) in zip(column, priors.items(), strict=True):
            posterior = fit(weights, run.size(1000, 20_000))
            pmfs = posterior.num_components_pmf(), posterior.num_clusters_pmf()
            fmg_priors.draw_counts(ax, *pmfs, f"{name}, {kind}")
            ax.text(0.97, 0.9, f"modal K+ = {pmfs[1].idxmax()}", ha="right", transform=ax.transAxes)
    axes[0, 0].legend(frameon=False, loc="center right")
    yield run.save(figure, "fmg-galaxy", "Posteriors of K and K+ under nine priors")


def galaxy_process(run):
    priors = {
        "K = 10, gamma = 1": (nm.StaticMFM(10, 1.0), "8 to 9"),
        "K = 10, gamma = 0.01": (nm.StaticMFM(10, 0.01), "4 to 5, some on 3 and 6"),
        "Dirichlet process, alpha = 1": (nm.DirichletProcess(1.0), "mode 3, mostly 3 to 5"),
        "K = 500, gamma = 1 / 500": (nm.StaticMFM(500, 1 / 500), ""),
    }
    rows = []
    for name, (weights, printed) in priors.items():
        pmf = binned_pmfs_of_clusters(
            fit(weights, run.size(500, 5000), nm.families.HierarchicalNormal())
        )
        rows.append([name, *(f"{chance:.2f}" for chance in pmf[2:]), printed])
    yield table(["Prior", *range(3, 12), "12+", "FMG's words"], rows)


def galaxy_norm_ifpp(run):
    figure, axes = panels(3, 3)
    rows, best = [], (-np.inf, None, None)
    for place, row in enumerate(AD_TABLE_1[: run.size(6, 9)]):
        posterior = norm_ifpp(row.rate, row.shape, run.size(1000, 10_000))
        clusters, components = posterior.draws["num_clusters"], posterior.draws["num_components"]
        means, name = components.mean(axis=1), f"({row.rate:g}, {row.shape:g})"
        # Densities need all K components of a draw, so they get a run with fewer draws.
        thinned = norm_ifpp(row.rate, row.shape, run.size(50, 500), thinning=10)
        lpml = thinned.lpml()
        best = max(best, (lpml, name, thinned))
        found = f"{means.mean():.2f} ({means.std(ddof=1) / CHAINS**0.5:.2f})"
        scenario = "ABC"[place // 3]
        rows.append([scenario, name, found, row.printed, f"{clusters.mean():.2f}", f"{lpml:.1f}"])
        for ax, counts in zip(axes[1:, place // 3], (clusters, components - clusters), strict=True):
            pmf = np.bincount(counts.ravel()) / counts.size
            seen = np.flatnonzero(pmf > 5e-4)
            ax.plot(seen, pmf[seen], ".-", markersize=4, label=name)
    for scenario, top, bottom in zip("ABC", axes[1], axes[2], strict=True):
        top.set_title(f"Fig. 4: clusters, scenario {scenario}", size="medium")
        bottom.set_title(f"Fig. 5: empty components, scenario {scenario}", size="medium")
        bottom.set_xscale("symlog", linthresh=10)
        if top.lines:
            top.legend(frameon=False, fontsize="small")
    grid = axes[0, 0].get_gridspec()
    for ax in axes[0]:
        ax.remove()
    ax = nm.plots.density(best[2], ax=figure.add_subplot(grid[0, :]))
    ax.set_title(f"Fig. 3: the density at the highest LPML, {best[1]}", size="medium")
    yield table(["Scenario", "(Lambda, gamma)", "E(M) (s.e.)", "AD", "E(K+)", "LPML"], rows)
    yield run.save(
        figure, "ad-galaxy", "The density, and posteriors of filled and empty components"
    )


PARTS = (galaxy_tables, galaxy_priors, galaxy_process, galaxy_norm_ifpp)
