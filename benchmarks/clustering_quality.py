"""The adjusted Rand index of the default clusters on labelled public data, beside mclust's.

Run as `python benchmarks/clustering_quality.py`. It needs scikit-learn. R with mclust and MASS
supplies the comparison and three of the data sets; without it the script says so and runs the rest.
"""

import io
import shutil
import subprocess

import pandas as pd
from sklearn.datasets import load_wine
from sklearn.metrics import adjusted_rand_score

import nlpmix_jax as nm

# Each R expression gives the label, then the measurements.
FROM_R = {
    "diabetes": "mclust::diabetes",  # Reaven and Miller 1979
    "banknote": "mclust::banknote",  # Flury and Riedwyl 1988
    "crabs": "with(MASS::crabs, data.frame(paste(sp, sex), FL, RW, CL, CW, BD))",  # Campbell 1974
}
MCLUST = "Mclust(read.csv(file('stdin')), verbose = FALSE)$classification"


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
    else:
        print(f"R with mclust and MASS is not installed: no comparison, and no {list(FROM_R)}.")

    rows = {}
    for name, (y, truth) in data_sets.items():
        posterior = nm.sample(y, progress_bar=False)
        found = {loss: posterior.partition(loss) for loss in ("vi", "binder", "map")}
        if compares:
            found["mclust"] = from_r(MCLUST, y).iloc[:, 0]
        rows[name] = {method: adjusted_rand_score(truth, found[method]) for method in found}
        counts = {method: labels.nunique() for method, labels in found.items()}
        print(f"{name}: {truth.nunique()} classes; clusters found {counts}", flush=True)
    scores = pd.DataFrame(rows).T
    scores.loc["mean"] = scores.mean()
    print(scores.round(3))


if __name__ == "__main__":
    main()
