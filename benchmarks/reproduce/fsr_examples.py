"""FSR's examples of choosing k (4.2-4.6, 4.8, S14, S15), and a check of our standard errors."""

import numpy as np
import pandas as pd
from scipy import stats

import nlpmix_jax as nm
from benchmarks.pages import table
from benchmarks.reproduce.fsr_simulation import mombf_family

# P(model | y) under the MOM and the local prior in Tables S4-S7, S10 and S11, where it is not 0.
PRINTED = {
    "misspecified": ({"shared 3": 1}, {"shared 4": 0.06, "shared 5": 0.47, "shared 6": 0.47}),
    "cytometry": ({"separate 3": 0.995}, {"separate 2": 0.07, "separate 3": 0.93}),
    "faithful": (
        {"shared 3": 0.97},
        {"shared 3": 0.13, "shared 4": 0.47, "shared 5": 0.35, "shared 6": 0.04},
    ),
    "iris": (
        {"shared 3": 1},
        {"shared 3": 0.81, "shared 4": 0.03, "shared 5": 0.13, "shared 6": 0.03},
    ),
    "blogs": ({"2": 1}, {"4": 1}),
    "product_binomial": ({"4": 1}, {"4": 1}),
}
# The models that BIC and AIC choose there.
PRINTED_CRITERIA = {
    "misspecified": ("separate 4", "separate 6"),
    "cytometry": ("separate 3", "separate 6"),
    "faithful": ("shared 3", "separate 4"),
    "iris": ("separate 2", "separate 6"),
    "blogs": ("3", "6"),
    "product_binomial": ("4", "6"),
}
# The most probable number of filled components and its probability, at q = 1, 0.01 and 3e-8: in
# Table 2, then in Table S8.
PRINTED_OVERFITTED = {
    "misspecified": ([(6, 0.93), (5, 0.56), (3, 0.95)], [(6, 0.98), (5, 0.63), (3, 0.83)]),
    "faithful": ([(6, 0.85), (3, 0.63), (3, 0.96)], [(6, 0.74), (3, 0.76), (3, 0.99)]),
    "iris": ([(2, 0.99), (2, 1), (2, 1)], [(2, 0.99), (2, 1), (2, 1)]),
    "cytometry": ([(6, 1)] * 3, [(6, 1)] * 3),
}


def _data(run, name):
    if name == "misspecified":
        random = np.random.default_rng(0)
        errors = stats.multivariate_t(shape=[[2, -1], [-1, 2]], df=4)
        y = np.array([[-1, 1], [1, -1], [6, 6]])[random.integers(3, size=600)]
        y = y + errors.rvs(600, random)
    else:
        y = run.read("gvhd.csv") if name == "cytometry" else getattr(nm.datasets, name)()
    return stats.zscore(np.asarray(y, float), ddof=1)


def _select(run, y, family=None, **options):
    short = {"k": range(1, 5), "num_chains": 4, "num_warmup": 64, "num_samples": 64}
    options = run.size(short | options, options)
    return nm.select(y, family, progress_bar=False, **options)


def _by_name(selection):
    """The table, indexed as `PRINTED` is."""
    found = selection.table
    prefix = found["model"].str.extract(r", (\w+)")[0].add(" ").fillna("")
    return found.set_index(prefix + found["k"].astype(str)).sort_index()


def _leading(chances, doubted=()):
    leading = pd.Series(chances).sort_values(ascending=False)
    return ", ".join(
        f"{name}: {chance:.2f}{'?' if name in doubted else ''}"
        for name, chance in leading[leading >= 0.015].items()
    )


def _compare(name, results):
    """`results` holds the MOM and the local selection for each of our columns."""
    tables = [[_by_name(selection) for selection in pair] for pair in results.values()]
    rows = []
    for place, prior in enumerate(["MOM", "Local"]):
        ours = (pair[place] for pair in tables)
        cells = [_leading(found["prob"], found.index[~found["reliable"]]) for found in ours]
        rows.append([prior, _leading(PRINTED[name][place]), *cells])
    for criterion, printed in zip(["bic", "aic"], PRINTED_CRITERIA[name], strict=True):
        rows.append([criterion.upper(), printed, *(pair[0][criterion].idxmax() for pair in tables)])
    return table(["", "FSR", *results], rows)


def _both_priors(run, y, family=None, **options):
    return [_select(run, y, family, repulsion=kind, **options) for kind in ("mom", None)]


def _normal_example(run, name):
    y = _data(run, name)
    tight = [
        nm.families.Normal(kind, scale=1 / (y.shape[1] + 4)) for kind in ("shared", "separate")
    ]
    results = {"Stated scale": _both_priors(run, y), "mombf's scale": _both_priors(run, y, tight)}
    return _compare(name, results)


def misspecified(run):
    yield _normal_example(run, "misspecified")
    families = [nm.families.StudentT("shared"), nm.families.Normal("shared")]
    found = _select(run, _data(run, "misspecified"), families, k=[2, 3, 4])
    best = found.table.groupby("model").head(1)
    yield "With a shared covariance, the best log evidence of each family is: {}.".format(
        "; ".join(
            f"{row.log_evidence:.1f} for {row.k} {row.model.removesuffix(', shared')} components"
            for row in best.itertuples()
        )
    )


def cytometry(run):
    yield _normal_example(run, "cytometry")


def faithful(run):
    yield _normal_example(run, "faithful")


def iris(run):
    yield _normal_example(run, "iris")


def overfitted(run):
    def cell(pairs):
        return ", ".join(f"{count} ({chance:.2f})" for count, chance in pairs)

    def modal(y, concentration, repulsion):
        family = nm.families.Normal("shared", scale=1 / (y.shape[1] + 4))
        options = {"num_samples": run.size(200, 4000), "progress_bar": False}
        weights = nm.StaticMFM(6, concentration)
        pmf = nm.sample(y, family, weights, repulsion=repulsion, **options).num_clusters_pmf()
        return pmf.idxmax(), pmf.max()

    rows = []
    for name, y in {
        name: _data(run, name) for name in run.size(["iris"], PRINTED_OVERFITTED)
    }.items():
        row = [name.title()]
        for repulsion, printed in zip([None, "mom"], PRINTED_OVERFITTED[name], strict=True):
            row += [cell(modal(y, q, repulsion) for q in (1.0, 0.01, 3e-8)), cell(printed)]
        rows.append(row)
    yield table(["Data", "Local", "Table 2", "MOM", "Table S8"], rows)


def blogs(run):
    data = run.read("poliblog.csv")
    family = nm.families.Binomial(data[["total_all_words"]].to_numpy())
    results = _both_priors(run, data.iloc[:, 3:], family, num_chains=4, num_samples=256)
    yield _compare("blogs", {"nlpmix_jax": results})
    side = data["blog_rating"].map({-100: "liberal", 100: "conservative"})
    counts = pd.crosstab(side, results[0].mode(2, num_restarts=8).labels)
    yield "The two components of the MOM mode hold {} and {} blogs.".format(
        *(" + ".join(f"{n} {name}" for name, n in column.items()) for _, column in counts.items())
    )


def product_binomial(run):
    pairs = np.repeat(np.eye(4), 2, axis=1)
    theta = np.where(pairs, 0.32, np.tile([0.04, 0.08], (4, 4)))
    random = np.random.default_rng(0)
    # The paper does not give the number of trials; this is that of its section 4.7.
    y = random.binomial(30, theta[random.integers(4, size=500)])
    results = _both_priors(run, y, nm.families.Binomial(30), concentration=2)
    yield _compare("product_binomial", {"nlpmix_jax": results})
    found = results[0].mode().parameters["probability"]
    error = np.abs(found - theta[found.argmax(axis=1) // 2]).max()
    yield f"Every probability of the MOM mode is within {error:.3f} of the truth."


def one_normal(run):
    y, rows = run.read("s14.csv"), [["FSR", "0.889 0.100 0.011", "0.771 0.186 0.043"]]
    for method in ("bridge", "chib", "ecp"):
        row = [f"`{method}`"]
        for q, column in (3, "prob"), (1, "prob_local"):
            found = _select(run, y, mombf_family(2), k=[1, 2, 3], concentration=q, method=method)
            row.append(" ".join(found.table.sort_values("k")[column].map("{:.3f}".format)))
        rows.append(row)
    yield table(["P(k) for k = 1, 2, 3", "MOM", "Local"], rows)


def standard_errors(run):
    seeds, rows = run.size(3, 20), []
    for name, concentration in ("faithful", None), ("iris", [5, 15]):
        options = {"k": [3], "concentration": concentration}
        tables = pd.concat(
            _select(run, _data(run, name), seed=seed, **options).table for seed in range(seeds)
        )
        for model, found in tables.groupby("model"):
            values, reported = (
                found["log_evidence"],
                np.sqrt(np.mean(found["log_evidence_se"] ** 2)),
            )
            rows.append(
                [
                    name.title(),
                    model,
                    f"{values.mean():.2f}",
                    f"{values.std():.3f}",
                    f"{reported:.3f}",
                ]
            )
    yield f"The MOM log evidence at k = 3, over {seeds} seeds."
    yield table(["Data", "Model", "Mean", "Standard deviation", "Reported error (r.m.s.)"], rows)


PARTS = (
    misspecified,
    cytometry,
    faithful,
    iris,
    overfitted,
    blogs,
    product_binomial,
    one_normal,
    standard_errors,
)
