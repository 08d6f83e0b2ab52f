"""The Galaxy results of FMG (Tables 1, 2 and D.1, Figure 6) and AD (Table 1, Figures 4 and 5).

python -m benchmarks.reproduce.galaxy [--quick]
"""

import argparse
from typing import NamedTuple

import numpy as np
import numpyro
import numpyro.distributions as dist

import nlpmix_jax as nm
from benchmarks import workloads
from benchmarks.reproduce.report import COUNT_PRIORS, mode_and_quartiles, table

# K+ = 1, ..., 11 and 12 or more; K = 1, ..., 15.
FMG_TABLE_1 = np.array([0, 0, 70, 161, 228, 228, 159, 87, 40, 17, 6, 3]) / 1000
FMG_TABLE_D1 = np.array([0, 0, 60, 135, 188, 195, 158, 109, 68, 39, 22, 12, 6, 3, 2]) / 1000
FMG_THYROID = {
    "Uniform(1, 30)": "3 [4, 19]",
    "Geometric(0.1)": "3 [3, 7]",
    "BNB(1, 4, 3)": "3 [3, 4]",
}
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
    Row(10.0, 1.8, 11.51, 11.45),
]


def fit(weights, num_samples, family=None, y=None, **options):
    y = nm.datasets.galaxy() if y is None else y
    options = {"num_chains": CHAINS, "progress_bar": False} | options
    return nm.sample(y, family, weights, num_samples=num_samples, **options)


def richardson_green(num_samples):
    return fit(nm.StaticMFM(dist.DiscreteUniform(1, 30), 1.0, 30), num_samples, thinning=4)


def norm_ifpp(rate, shape, num_samples):
    # K is nearly Poisson, so a large rate needs more draws for the same error in its mean.
    weights = nm.NormIFPP(nm.Shifted(dist.Poisson(rate)), dist.Gamma(shape), max_components=1300)
    length = num_samples * (8 if rate > 500 else 1)
    return fit(weights, length, nm.families.Normal(**workloads.GALAXY_PRIOR))


def binned_pmfs(posterior):
    clusters = np.minimum(posterior.draws["num_clusters"].ravel(), 12)
    components = posterior.num_components_pmf().reindex(range(1, 16), fill_value=0.0)
    return np.bincount(clusters, minlength=13)[1:] / clusters.size, components.to_numpy()


def fmg_tables(num_samples):
    pmfs = binned_pmfs(richardson_green(2 * num_samples))
    titles = "FMG Table 1: P(K+ | y), the last column 12 or more", "FMG Table D.1: P(K | y)"
    for title, printed, found in zip(titles, (FMG_TABLE_1, FMG_TABLE_D1), pmfs, strict=True):
        rows = [
            [name, *(f"{p:.3f}" for p in pmf)]
            for name, pmf in (("Paper", printed), ("Ours", found))
        ]
        table(title, ["", *range(1, len(found) + 1)], rows)
        print(f"Largest difference: {np.abs(printed - found).max():.4f}.\n")


def ad_table(num_samples):
    rows = []
    for row in AD_TABLE_1:
        draws = norm_ifpp(row.rate, row.shape, num_samples).draws
        count, clusters = draws["num_components"], draws["num_clusters"]
        error = count.mean(axis=1).std(ddof=1) / np.sqrt(CHAINS)
        found = f"{count.mean():.2f} ({error:.2f})", mode_and_quartiles(clusters)
        rows.append([f"({row.rate:g}, {row.shape:g})", row.printed, row.long_run, *found])
    header = ["(Lambda, gamma)", "Paper", "Independent long run", "Ours (s.e.)", "K+"]
    table("AD Table 1: E(M | y), and the number of clusters of Figure 4", header, rows)


def learned_alpha(prior):
    return lambda: nm.DynamicMFM(prior, numpyro.sample("alpha", nm.FisherSnedecor(6, 3)))


def fmg_sensitivity(num_samples):
    galaxy, thyroid = [], []
    for name, prior in COUNT_PRIORS.items():
        choices = nm.StaticMFM(prior, 1.0), nm.DynamicMFM(prior, 1.0), learned_alpha(prior)
        runs = (fit(weights, num_samples).draws["num_clusters"] for weights in choices)
        galaxy.append([name, *map(mode_and_quartiles, runs)])
        draws = fit(choices[2], num_samples // 2, y=nm.datasets.thyroid(), num_chains=8).draws
        clusters, count = (
            mode_and_quartiles(draws[key]) for key in ("num_clusters", "num_components")
        )
        thyroid.append([name, "3 [3, 3]", clusters, FMG_THYROID[name], count])
    header = ["Prior on K", "Static, gamma = 1", "Dynamic, alpha = 1", "Dynamic, alpha ~ F(6, 3)"]
    table("FMG Figure 6: K+ on Galaxy", header, galaxy)
    table(
        "FMG Table 2: Thyroid",
        ["Prior on K", "K+, paper", "K+, ours", "K, paper", "K, ours"],
        thyroid,
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true")
    num_samples = 1000 if parser.parse_args().quick else 10000
    for section in (fmg_tables, ad_table, fmg_sensitivity):
        section(num_samples)


if __name__ == "__main__":
    main()
