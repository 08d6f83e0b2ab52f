"""FSR's examples of choosing k, and a check of the standard errors.

    python benchmarks/reproduce/fsr_selection.py FOLDER [FOLDER ...] [--only NAME ...]

The folders are searched for s14.csv and poliblog.csv; docs/reproductions/choosing-k.md says how to
make them. The results are printed as Markdown tables.
"""

import argparse
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import stats

import nlpmix_jax as nm

SHARED, SEPARATE = "Normal, shared", "Normal, separate"
# P(model | y) under the MOM and the local prior in FSR's Tables S4, S6, S7, S10 and S11, from
# k = 1. Models with separate covariances have 0.000 throughout.
PAPER = {
    "misspecified": ([0, 0, 1, 0, 0, 0], [0, 0, 0.003, 0.062, 0.469, 0.465]),
    "faithful": ([0, 0, 0.967, 0, 0, 0], [0, 0, 0.132, 0.473, 0.353, 0.042]),
    "iris": ([0, 0, 1, 0, 0, 0], [0, 0, 0.809, 0.029, 0.132, 0.030]),
    "blogs": ([0, 1, 0, 0, 0, 0], [0, 0, 0, 1, 0, 0]),
    "s15": ([0, 0, 0, 1, 0, 0], [0, 0, 0, 1, 0, 0]),
}


def show(table):
    rows = [list(table.columns), ["---"] * table.shape[1], *table.to_numpy()]
    print("\n".join(f"| {' | '.join(map(str, row))} |" for row in rows), end="\n\n", flush=True)


def standardize(y):
    return (y - y.mean(axis=0)) / y.std(axis=0, ddof=1)


def run(y, family=None, **options):
    result = nm.select(y, family, progress_bar=False, **options)
    return result, result.table.sort_values(["model", "k"], ascending=[False, True])


def with_errors(table):
    columns = table[["log_evidence", "log_evidence_se", "reliable"]].to_numpy()
    return [f"{value:.2f} ({se:.2f}){'' if good else ' ?'}" for value, se, good in columns]


def compare(name, y, family=None, **options):
    """The MOM prior and FSR's local prior, beside the paper's table."""
    result, mom = run(y, family, **options)
    local = run(y, family, repulsion=None, **options)[1]
    shown = mom[["model", "k"]].copy()
    for label, table, paper in zip(["MOM", "local"], [mom, local], PAPER[name], strict=True):
        shown[f"{label}: log evidence"] = with_errors(table)
        shown[f"{label}: P"] = [f"{prob:.3f}" for prob in table["prob"]]
        shown[f"{label}: FSR"] = [f"{prob:.3f}" for prob in np.pad(paper, (0, len(mom) - 6))]
    show(shown.assign(BIC=mom["bic"].round(1)))
    for criterion in ("aic", "bic", "icl", "sbic"):
        best = mom.loc[mom[criterion].idxmax()]
        print(f"- {criterion} chooses {best['model']} with k = {best['k']}.")
    print(*(f"- {r.model}, {r.k}: {r.note}" for r in mom.itertuples() if r.note), "", sep="\n")
    return result


def errors(folders):
    for name, concentration in [("faithful", None), ("iris", [5, 15])]:
        y = standardize(getattr(nm.datasets, name)())
        options = {"k": [3, 4], "concentration": concentration}
        runs = pd.concat(run(y, seed=seed, **options)[1] for seed in range(20))
        groups, columns = runs.groupby(["model", "k"], sort=False), {}
        for label, column in [("MOM", "log_evidence"), ("no penalty", "log_evidence_local")]:
            columns[f"{label}: mean"] = groups[column].mean().map("{:.2f}".format)
            columns[f"{label}: sd"] = groups[column].std().map("{:.3f}".format)
            reported = groups[f"{column}_se"].agg(lambda se: np.sqrt(np.mean(se**2)))
            columns[f"{label}: reported"] = reported.map("{:.3f}".format)
        print(f"{name}, 20 seeds, {(~runs['reliable']).sum()} estimates marked unreliable\n")
        show(pd.DataFrame(columns).reset_index())


def s14(folders):
    y = pd.read_csv(find(folders, "s14.csv"))
    g = 1 / stats.gamma(2).ppf(0.05)
    family = nm.families.Normal("separate", loc=0, g=g, scale=1 / 6)
    rows = [["FSR", 0.889, 0.100, 0.011, 0.771, 0.186, 0.043]]
    for method in ("bridge", "chib", "ecp"):
        # mombf's local prior keeps the MOM's g, and has q = 1.
        mom, local = (run(y, family, k=[1, 2, 3], concentration=q, method=method) for q in (3, 1))
        rows.append([method, *mom[1]["prob"].round(3), *local[1]["prob_local"].round(3)])
    names = [f"{prior}, k = {k}" for prior in ("MOM", "local") for k in (1, 2, 3)]
    show(pd.DataFrame(rows, columns=["", *names]))


def s15(folders):
    theta = np.tile([0.04, 0.08], (4, 4)) * (1 - np.repeat(np.eye(4), 2, axis=1))
    theta += 0.32 * np.repeat(np.eye(4), 2, axis=1)
    rng = np.random.default_rng(0)
    # The paper does not give the number of trials; this is that of its section 4.7.
    y = rng.binomial(30, theta[rng.integers(4, size=500)])
    fit = compare("s15", y, nm.families.Binomial(30), concentration=2).mode()
    found = fit.parameters["probability"]
    error = np.abs(found - theta[found.argmax(axis=1) // 2]).max()
    print(f"The mode has weights {fit.weights.round(2)}, and probabilities within {error:.3f}.\n")


def misspecified_data():
    rng = np.random.default_rng(0)
    centres = np.array([[-1, 1], [1, -1], [6, 6]])[rng.integers(3, size=600)]
    return standardize(centres + stats.multivariate_t(shape=[[2, -1], [-1, 2]], df=4).rvs(600, rng))


def misspecified(folders):
    y = misspecified_data()
    compare("misspecified", y)
    table = run(y, [nm.families.Normal("shared"), nm.families.StudentT("shared")], k=[2, 3, 4])[1]
    show(table[["model", "k"]].assign(evidence=with_errors(table), P=table["prob"].round(3)))


def blogs(folders):
    data = pd.read_csv(find(folders, "poliblog.csv"))
    trials = data[["total_all_words"]].to_numpy()
    fit = compare("blogs", data.iloc[:, 3:], nm.families.Binomial(trials)).mode(2)
    side = data["blog_rating"].map({-100: "liberal", 100: "conservative"})
    show(pd.crosstab(side, fit.labels).reset_index())


def faithful(folders):
    compare("faithful", standardize(nm.datasets.faithful()))


def iris(folders):
    compare("iris", standardize(nm.datasets.iris()))


def find(folders, name):
    for folder in folders:
        if (folder / name).exists():
            return folder / name
    raise FileNotFoundError(f"{name} is in none of the folders given.")


def main():
    parts = {f.__name__: f for f in (s14, s15, misspecified, blogs, faithful, iris, errors)}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folders", nargs="*", type=Path)
    parser.add_argument("--only", nargs="+", choices=parts, default=list(parts))
    arguments = parser.parse_args()
    for name in arguments.only:
        print(f"## {name}\n", flush=True)
        try:
            parts[name](arguments.folders)
        except FileNotFoundError as error:
            print(f"Skipped: {error}\n")


if __name__ == "__main__":
    main()
