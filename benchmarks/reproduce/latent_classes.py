"""FMG's Thyroid and Fear data (6.3), and cattle breeds under AD section 10's model."""

import numpy as np
import numpyro
import numpyro.distributions as dist
from scipy.special import gammaln

import nlpmix_jax as nm
from benchmarks.pages import table
from benchmarks.reproduce import fmg_priors

# FMG Table 2: K+ and K, for each prior of `MAIN_COUNTS`.
THYROID_TABLE_2 = [("3 [3, 3]", "3 [3, 4]"), ("3 [3, 3]", "3 [3, 7]"), ("3 [3, 3]", "3 [4, 19]")]
FEAR_TABLE_2 = [("2 [2, 4]", "2 [2, 5]"), ("4 [4, 7]", "5 [5, 16]"), ("6 [5, 9]", "30 [10, 24]")]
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


def mode_and_quartiles(draws):
    low, high = np.quantile(draws, [0.25, 0.75], method="inverted_cdf")
    return f"{np.bincount(draws.ravel()).argmax()} [{low}, {high}]"


def _table_2(run, y, family, printed):
    """The table, and the posterior under BNB(1, 4, 3)."""
    options = {"num_chains": 8, "num_samples": run.size(1000, 20_000), "progress_bar": False}
    counts, rows, posteriors = list(fmg_priors.MAIN_COUNTS.items())[: run.size(1, 3)], [], []
    for (name, count), (clusters, components) in zip(counts, printed, strict=False):
        posteriors.append(nm.sample(y, family, fmg_priors.with_random_alpha(count), **options))
        found = [posteriors[-1].draws[key] for key in ("num_clusters", "num_components")]
        found = [mode_and_quartiles(draws) for draws in found]
        rows.append([name, found[0], clusters, found[1], components])
    return table(["Prior on K", "K+", "FMG", "K", "FMG"], rows), posteriors[0]


def thyroid(run):
    from sklearn.metrics import adjusted_rand_score

    y, diagnosis = nm.datasets.thyroid(labels=True)
    text, posterior = _table_2(run, y, nm.families.HierarchicalNormal(), THYROID_TABLE_2)
    labels = posterior.partition("map")
    yield text
    yield (
        f'Under BNB(1, 4, 3), `partition("map")` has sizes {sorted(np.bincount(labels).tolist())} '
        f"and an adjusted Rand index of {adjusted_rand_score(diagnosis, labels):.2f} with the "
        "diagnosis. FMG have [28, 37, 150] and 0.88."
    )


def fear(run):
    y = run.read("fear.csv")[["F", "C", "M"]].astype("category")
    text, posterior = _table_2(run, y, nm.families.Categorical(), FEAR_TABLE_2)
    draws = np.concatenate(posterior.relabel(2).draws["probability"])
    # FMG's class 1 is the less fearful.
    draws = draws[:, np.argsort(-draws[:, :, 0].mean(axis=0))]
    found = np.stack([draws.mean(axis=0), draws.std(axis=0)], axis=1)
    rows = [
        [f"{source} {number + 1}", *(f"{mean:.2f}" for mean in each[number, 0])]
        for number in range(2)
        for source, each in (("Class", found), ("FMG", TABLE_D3))
    ]
    means, deviations = np.abs(found - TABLE_D3).max(axis=(0, 2))
    yield text
    yield table(["Table D.3", *posterior.family.coords()["category"]], rows)
    yield f"The largest gap is {means:.3f} in a mean, and {deviations:.3f} in a standard deviation."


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


def cattle(run):
    data = run.read("microbov.csv", index_col="id")
    breeds = data.pop("pop")
    counts, family = nm.families.allele_counts(data)
    length = {"num_warmup": run.size(200, 2000), "num_samples": run.size(100, 1000)}
    posterior = nm.sample(
        counts, family, cattle_weights, num_chains=8, progress_bar=False, **length
    )
    sizes, rows = breeds.value_counts(), []
    for cluster, members in breeds.groupby(posterior.partition()):
        names = [
            name if n == sizes[name] else f"{n} of {sizes[name]} {name}"
            for name, n in members.value_counts().items()
        ]
        rows.append([cluster, len(members), ", ".join(names)])
    yield table(["Cluster", "Animals", "Breeds"], rows)
    # Chains can settle in different modes, which their likelihoods alone would rank wrongly.
    last = posterior.allocations[:, -1].astype(int)
    scores = np.array([log_joint(counts, family.blocks, labels) for labels in last])
    rows = [
        ["Cluster sizes", *(" ".join(map(str, np.sort(np.bincount(own))[::-1])) for own in last)],
        ["Log posterior, less the best", *(scores - scores.max()).round().astype(int)],
    ]
    yield table(["Last partition of chain", *range(len(last))], rows)
    relevance = posterior.variable_relevance().iloc[:, 0].sort_values(ascending=False)
    most, least = (
        ", ".join(f"{locus} ({value:.2f})" for locus, value in part.items())
        for part in (relevance.head(5), relevance.tail(3))
    )
    yield f"By `variable_relevance()`, in nats an animal, {most} matter most, and {least} least."


PARTS = (thyroid, fear, cattle)
