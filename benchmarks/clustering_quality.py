"""The adjusted Rand index of the default clusters on labelled public data, beside mclust's.

Run as `python -m benchmarks.clustering_quality`. It needs scikit-learn. R with mclust and MASS
supplies the comparison and three of the data sets; without it the script says so and runs the rest.

With `--wide FOLDER` it runs the default for wide data instead: on the labelled sets of `WIDE` in
that folder, and on rows from one Normal.
"""

import argparse
import io
import shutil
import subprocess
import warnings

import numpy as np
import pandas as pd
from sklearn.datasets import load_wine
from sklearn.metrics import adjusted_rand_score

import nlpmix_jax as nm
from benchmarks import labelled, pages
from nlpmix_jax.posterior.diagnostics import disagreement, rhat_and_ess

# Each R expression gives the label, then the measurements.
FROM_R = {
    "diabetes": "mclust::diabetes",  # Reaven and Miller 1979
    "banknote": "mclust::banknote",  # Flury and Riedwyl 1988
    "crabs": "with(MASS::crabs, data.frame(paste(sp, sex), FL, RW, CL, CW, BD))",  # Campbell 1974
}
MCLUST = "Mclust(read.csv(file('stdin')), verbose = FALSE)$classification"
WIDE = ("wine27", "wdbc", "lymphoma500")


def from_r(expression, table=None):
    script = f"suppressMessages(library(mclust)); write.csv({expression}, row.names = FALSE)"
    given = "" if table is None else table.to_csv(index=False)
    done = subprocess.run(
        ["Rscript", "-e", script], input=given, capture_output=True, text=True, check=True
    )
    return pd.read_csv(io.StringIO(done.stdout))


def has_mclust():
    check = ["Rscript", "-e", "library(mclust); library(MASS)"]
    return shutil.which("Rscript") and not subprocess.run(check, capture_output=True).returncode


def wide_sets(folder):
    """Each set's name, rows and classes, and the options of its run."""
    for name in WIDE:
        yield name, *labelled.read(folder, name), {}
    for columns in (20, 200):
        lags = abs(np.subtract.outer(np.arange(columns), np.arange(columns)))
        for correlation in (0.0, 0.9):
            y = np.random.default_rng(0).normal(size=(200, columns))
            y = y @ np.linalg.cholesky(correlation**lags).T
            yield f"one Normal, {correlation}", y, None, {"num_samples": 1000}


def wide(folder):
    warnings.simplefilter("ignore", nm.ConvergenceWarning)
    print("data | shape | factors | each chain's mean K+ | agree | R-hat, ESS | clusters | ARI")
    for name, y, truth, options in wide_sets(folder):
        posterior = nm.sample(y, progress_bar=False, **options)
        counts, labels = posterior.draws["num_clusters"], posterior.partition()
        mixing = [rhat_and_ess(each) for each in (counts, posterior.draws["data_log_likelihood"])]
        cells = (
            *(name, y.shape, posterior.family.num_factors, counts.mean(axis=1).round(2)),
            *(disagreement(posterior) is None, np.round(mixing, 2).tolist(), np.bincount(labels)),
            "" if truth is None else f"{adjusted_rand_score(truth, labels):.3f}",
        )
        print(*cells, sep=" | ", flush=True)


def main():
    data_sets = {
        "iris": nm.datasets.iris(labels=True),
        "thyroid": nm.datasets.thyroid(labels=True),
        "wine": load_wine(return_X_y=True, as_frame=True),  # Forina et al., through UCI
    }
    compares = has_mclust()
    if compares:
        for name, expression in FROM_R.items():
            table = from_r(expression)
            data_sets[name] = table.iloc[:, 1:], table.iloc[:, 0]

    rows, scores = [], []
    for name, (y, truth) in data_sets.items():
        posterior = nm.sample(y, progress_bar=False)
        found = {f"`{loss}`": posterior.partition(loss) for loss in ("vi", "binder", "map")}
        if compares:
            found["mclust"] = from_r(MCLUST, y).iloc[:, 0]
        scores.append([adjusted_rand_score(truth, labels) for labels in found.values()])
        pairs = zip(scores[-1], found.values(), strict=True)
        cells = [f"{score:.3f} ({labels.nunique()})" for score, labels in pairs]
        rows.append([f"{name.title()} ({truth.nunique()})", *cells])
    rows.append(["Mean", *(f"{mean:.3f}" for mean in np.mean(scores, axis=0))])
    print(pages.table(["Data (classes)", *found], rows))
    if not compares:
        print(f"\nR with mclust and MASS is not installed: no comparison, and no {list(FROM_R)}.")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--wide", metavar="FOLDER")
    folder = parser.parse_args().wide
    wide(folder) if folder else main()
