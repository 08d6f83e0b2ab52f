"""FSR's simulations (4.1, 4.7), overfitted mixtures (4.6) and cytometry data (4.3).

python -m benchmarks.reproduce.fsr_simulation [FOLDER ...] [--quick] [--replicates N]

The folders are searched for gvhd.csv: mclust's GvHD.control (Brinkman et al. 2007) where CD3 > 260.
"""

import argparse
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import nlpmix_jax as nm
from benchmarks.reproduce import fsr_selection
from benchmarks.reproduce.report import table

# The means and weights of FSR Figure S9.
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
# The mean P(true k | y) of Table 1, under the MOM and the local prior.
TABLE_1 = {
    (1, 200): (0.860, 0.701), (1, 1000): (0.989, 0.893), (3, 200): (0.727, 0.592),
    (3, 1000): (0.933, 0.776), (5, 200): (0.937, 0.871), (5, 1000): (0.994, 0.925),
    (7, 200): (0.343, 0.277), (7, 1000): (0.955, 0.879),
}  # fmt: skip
# The most probable number of filled components in Tables 2 and S8, at q = 1, 0.01 and 3e-8.
OVERFITTED = {
    "Misspecified": ("6, 5, 3", "6, 5, 3"),
    "Faithful": ("6, 3, 3", "6, 3, 3"),
    "Iris": ("2, 2, 2", "2, 2, 2"),
    "Cytometry": ("6, 6, 6", "6, 6, 6"),
}


def simulate(case, n, seed):
    random, (means, weights) = np.random.default_rng([case, n, seed]), CASES[case]
    covariance = 1.5 * np.eye(len(means[0])) - 0.5
    errors = random.multivariate_normal(np.zeros(len(covariance)), covariance, n)
    return np.array(means)[random.choice(len(weights), n, p=weights)] + errors


def score(data, family, counts, truth):
    """Mean P(truth | y) under each prior, and how often MOM, local and BIC are right."""
    results = []
    for y in data:
        mom, local = (
            nm.select(y, family, k=counts, repulsion=kind, num_chains=8, progress_bar=False).table
            for kind in ("mom", None)
        )
        choices = mom["k"].iloc[0], local["k"].iloc[0], mom["k"][mom["bic"].idxmax()]
        chances = [result["prob"][result["k"] == truth].item() for result in (mom, local)]
        results.append([*chances, *(choice == truth for choice in choices)])
    means, errors = np.mean(results, axis=0), np.std(results, axis=0, ddof=1) / len(results) ** 0.5
    right = ", ".join(str(round(share * len(results))) for share in means[2:])
    return [*(f"{means[at]:.2f} ({errors[at]:.2f})" for at in (0, 1)), right]


def simulations(replicates):
    columns = ["MOM (s.e.)", "Local (s.e.)", f"Right of {replicates}: MOM, local, BIC"]

    def normal(case, n, covariance):
        data = (simulate(case, n, seed) for seed in range(replicates))
        return score(data, nm.families.Normal(covariance), [1, 2, 3], len(CASES[case][1]))

    rows = [
        [*key, *normal(*key, "separate"), "{}, {}".format(*paper)] for key, paper in TABLE_1.items()
    ]
    title = "FSR Table 1: mean P(true k | y), separate covariances"
    table(title, ["Case", "n", *columns, "Paper: MOM, local"], rows)
    rows = [[case, 200, *normal(case, 200, "shared")] for case in CASES]
    table("FSR Cases 1-8: mean P(true k | y), shared covariance", ["Case", "n", *columns], rows)
    rows = []
    for n in (50, 200, 500):
        random = np.random.default_rng(n)
        data = random.binomial(30, random.integers(1, 5, (replicates, n)) / 5)
        rows.append([n, *score(data, nm.families.Binomial(30), range(1, 7), 4)])
    table("FSR 4.7: four Binomial components", ["n", *columns], rows)


def overfitted(data, num_samples):
    rows = []
    for name, y in data.items():
        found = []
        for repulsion in (None, "mom"):
            runs = (
                nm.sample(
                    y,
                    nm.families.Normal("shared"),
                    nm.StaticMFM(6, concentration),
                    repulsion=repulsion,
                    num_samples=num_samples,
                    progress_bar=False,
                )
                for concentration in (1.0, 0.01, 3e-8)
            )
            found.append(", ".join(str(run.num_clusters_pmf().idxmax()) for run in runs))
        rows.append([name, OVERFITTED[name][0], found[0], OVERFITTED[name][1], found[1]])
    header = ["Data", "Table 2", "Ours, local", "Table S8", "Ours, MOM"]
    table("FSR 4.6: modal filled components of six, at q = 1, 0.01, 3e-8", header, rows)


def cytometry(y):
    result = nm.select(y, progress_bar=False).table.head(4)
    rows = [[row.model, row.k, f"{row.prob:.3f}", row.note] for row in result.itertuples()]
    table(
        "FSR Table S5: cytometry, the leading models", ["Model", "k", "P under MOM", "Note"], rows
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folders", nargs="*", type=Path)
    parser.add_argument("--quick", action="store_true")
    parser.add_argument("--replicates", type=int, default=10)
    options = parser.parse_args()
    warnings.simplefilter("once", nm.ConvergenceWarning)
    simulations(2 if options.quick else options.replicates)
    data = {
        "Misspecified": fsr_selection.misspecified_data(),
        "Faithful": nm.datasets.faithful(),
        "Iris": nm.datasets.iris(),
    }
    try:
        data["Cytometry"] = pd.read_csv(fsr_selection.find(options.folders, "gvhd.csv"))
        cytometry(data["Cytometry"])
    except FileNotFoundError as error:
        print(f"Cytometry skipped: {error}\n")
    overfitted(data, 500 if options.quick else 3000)


if __name__ == "__main__":
    main()
