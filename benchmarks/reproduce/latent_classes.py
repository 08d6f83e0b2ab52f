"""Latent classes in the Fear data (FMG 6.3.2), and cattle breeds under AD section 10's model.

    python benchmarks/reproduce/latent_classes.py FOLDER [FOLDER ...]

The folders are searched for fear.csv and microbov.csv; docs/reproductions/latent-classes.md says
how to get them. The results are printed as Markdown tables.
"""

import argparse
from pathlib import Path

import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
from scipy.special import gammaln

import nlpmix_jax as nm

# FMG Table D.3: each class's posterior means, then standard deviations, for F, C and M.
TABLE_D3 = np.array(
    [
        [
            [0.62, 0.28, 0.09, 0.68, 0.11, 0.21, 0.22, 0.57, 0.13, 0.08],
            [0.10, 0.09, 0.06, 0.08, 0.05, 0.07, 0.06, 0.08, 0.06, 0.04],
        ],
        [
            [0.07, 0.29, 0.64, 0.26, 0.31, 0.43, 0.15, 0.17, 0.41, 0.28],
            [0.06, 0.09, 0.10, 0.09, 0.08, 0.09, 0.06, 0.08, 0.09, 0.08],
        ],
    ]
)


def show(table):
    rows = [[table.index.name or "", *table.columns], ["---"] * (table.shape[1] + 1)]
    rows += [[label, *cells] for label, cells in zip(table.index, table.to_numpy(), strict=True)]
    print(
        "\n".join("| " + " | ".join(map(str, row)) + " |" for row in rows), end="\n\n", flush=True
    )


def mode_and_quartiles(draws):
    low, high = np.quantile(draws, [0.25, 0.75], method="inverted_cdf")
    return f"{np.bincount(draws.ravel()).argmax()} [{low}, {high}]"


def fear(path, seed):
    data = pd.read_csv(path)[["F", "C", "M"]].astype("category")
    # The defaults are FMG's: K - 1 ~ BNB(1, 4, 3), alpha ~ F(6, 3) and uniform Dirichlet priors.
    posterior = nm.sample(data, num_samples=25_000, seed=seed, progress_bar=False)
    counts = {"K+": posterior.draws["num_clusters"], "K": posterior.draws["num_components"]}
    summary = {name: mode_and_quartiles(draws) for name, draws in counts.items()}
    print("## Fear data\n")
    show(
        pd.DataFrame([summary, {"K+": "2 [2, 4]", "K": "2 [2, 5]"}], ["nlpmix_jax", "FMG Table 2"])
    )
    shares = {name: [f"{np.mean(x <= k):.3f}" for k in range(1, 7)] for name, x in counts.items()}
    show(pd.DataFrame(shares, pd.RangeIndex(1, 7, name="P(at most)")).T)

    classes = posterior.relabel(2)
    draws = np.concatenate(classes.draws["probability"])
    # FMG's class 1 is the less fearful.
    draws = draws[:, np.argsort(-draws[:, :, 0].mean(axis=0))]
    found = np.stack([draws.mean(axis=0), draws.std(axis=0)], axis=1)
    columns = {
        f"{source}, class {number + 1}": [f"{mean:.2f} ({sd:.2f})" for mean, sd in each[number].T]
        for number in range(2)
        for source, each in (("nlpmix_jax", found), ("FMG", TABLE_D3))
    }
    show(pd.DataFrame(columns, posterior.family.coords()["category"]))
    means, deviations = np.abs(found - TABLE_D3).max(axis=(0, 2))
    print(f"Largest gap: {means:.3f} in a mean, {deviations:.3f} in a standard deviation.")
    print(f"Draws that were no permutation: {classes.non_permutation_rate:.2%}.\n")


def cattle_weights():
    rate = numpyro.sample("count_rate", dist.Gamma(1.5, 0.5))
    shape = numpyro.sample("gamma", dist.Gamma(0.1, 0.1))
    return nm.NormIFPP(nm.Shifted(dist.Poisson(rate)), dist.Gamma(shape), max_components=40)


def log_joint(counts, blocks, labels):
    """log p(genotypes, partition) up to a constant, with all the parameters integrated out."""
    alleles = counts.groupby(labels).sum().T
    loci = alleles.groupby(np.array(blocks))
    sizes = loci.size().to_numpy()[:, None]
    integrals = gammaln(sizes) - gammaln(loci.sum().to_numpy() + sizes)
    log_prior = nm.priors.log_eppf(cattle_weights, np.bincount(labels))
    return log_prior + integrals.sum() + gammaln(alleles.to_numpy() + 1).sum()


def show_breeds(breeds, labels):
    table = pd.crosstab(breeds, np.asarray(labels))
    table = table[table.sum().sort_values(ascending=False).index].set_axis(
        [f"cluster {number}" for number in range(table.shape[1])], axis=1
    )
    show(table.loc[table.idxmax(axis=1).sort_values(kind="stable").index].map(lambda n: n or ""))


def cattle(path, seed):
    data = pd.read_csv(path, index_col="id")
    breeds = data.pop("pop").rename("breed")
    counts, family = nm.families.allele_counts(data)
    run = {"num_chains": 8, "num_warmup": 2000, "num_samples": 1000, "progress_bar": False}
    posterior = nm.sample(counts, family, cattle_weights, seed=seed, **run)
    # Chains can settle in different modes, which their likelihoods alone would rank wrongly.
    last = posterior.allocations[:, -1].astype(int)
    scores = np.array([log_joint(counts, family.blocks, labels) for labels in last])
    chains = {
        "E(K+)": posterior.draws["num_clusters"].mean(axis=1).round(2),
        "E(K)": posterior.draws["num_components"].mean(axis=1).round(2),
        "Mean log likelihood": posterior.draws["data_log_likelihood"].mean(axis=1).astype(int),
        "Last partition": [sorted(np.bincount(labels).tolist(), reverse=True) for labels in last],
        "Its log posterior, less the best": (scores - scores.max()).round(1),
    }
    print("## Cattle genotypes\n")
    show(pd.DataFrame(chains).rename_axis("chain"))
    print("The most probable of those partitions:\n")
    show_breeds(breeds, last[scores.argmax()])
    print("partition(), from all the chains:\n")
    show_breeds(breeds, posterior.partition())
    show(posterior.variable_relevance().rename_axis("locus").map("{:.2f}".format))


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folders", nargs="+", type=Path)
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    studies = {"fear.csv": fear, "microbov.csv": cattle}
    paths = {
        name: at / name for at in arguments.folders for name in studies if (at / name).exists()
    }
    if not paths:
        parser.error(f"none of these folders holds {' or '.join(studies)}")
    for name, study in studies.items():
        if name in paths:
            study(paths[name], arguments.seed)
        else:
            print(f"Skipped {name}: it is in none of the folders.\n")


if __name__ == "__main__":
    main()
