"""The adjusted Rand index of the default clusters on labelled real data, beside mclust's.

python -m benchmarks.clustering_quality FOLDER [--keep FOLDER] [--write]

It needs scikit-learn, and R with mclust. With one --keep folder it shares the runs of `mixing`.
"""

import argparse
import json
import resource
import signal
import subprocess
import tempfile
from pathlib import Path

import numpy as np
from sklearn.metrics import adjusted_rand_score

from benchmarks import labelled, mixing, pages
from benchmarks.measure import ROOT

MCLUST = "library(mclust); cat(Mclust(read.csv(file('stdin')), verbose = FALSE)$classification)"
MCLUST_SECONDS = 600
HEADER = [
    *("Data", "Rows x columns", "Classes", "Family", "Mixes"),
    *("ARI (clusters)", "mclust", "Difference"),
]


def mclust(data, name, kept):
    """Its index and number of clusters, or None if it needs more than its CPU time."""
    if not kept.exists():
        y, classes = labelled.read(data, name)
        done = subprocess.run(
            ["Rscript", "-e", MCLUST],
            input=y.loc[:, y.nunique() > 1].to_csv(index=False),
            capture_output=True,
            text=True,
            preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_CPU, (MCLUST_SECONDS,) * 2),
        )
        result = None
        if done.returncode not in (-signal.SIGKILL, -signal.SIGXCPU):
            done.check_returncode()
            labels = done.stdout.split()
            result = adjusted_rand_score(classes, labels), len(set(labels))
        kept.write_text(json.dumps(result))
    return json.loads(kept.read_text())


def row(name, run, theirs):
    ours = run["partitions"]["vi"]
    return [
        *(name, " x ".join(map(str, run["shape"])), run["classes"], run["family"]),
        "yes" if mixing.mixes(run) else "no",
        *(f"{pair[0]:.3f} ({pair[1]})" if pair else "out of time" for pair in (ours, theirs)),
        f"{ours[0] - theirs[0]:+.3f}" if theirs else "",
    ]


def report(results):
    both = [(run["partitions"], theirs) for run, theirs in results.values() if theirs]
    means = {loss: np.mean([ours[loss][0] for ours, _ in both]) for loss in both[0][0]}
    theirs = np.mean([theirs[0] for _, theirs in both])
    return (
        f"On the {len(both)} sets that mclust finishes, the mean index is {means['vi']:.3f} "
        f"against its {theirs:.3f}. It is {means['binder']:.3f} under `binder` and "
        f"{means['map']:.3f} under `map`.\n\n"
    ) + pages.table(HEADER, [row(name, *pair) for name, pair in results.items()])


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="a folder whose `real` holds the CSV files")
    parser.add_argument("--keep", type=Path, help="keep each run here, and reuse those found")
    parser.add_argument("--write", action="store_true", help="update performance.md")
    options = parser.parse_args()
    data, results = options.data.resolve(), {}
    with tempfile.TemporaryDirectory() as scratch:
        keep = options.keep or Path(scratch)
        keep.mkdir(parents=True, exist_ok=True)
        for name in [*labelled.BUNDLED, *sorted(path.stem for path in data.glob("real/*.csv"))]:
            run = mixing.measure(ROOT, data, name, keep / f"{name}.now.json")[0]
            results[name] = run, mclust(data, name, keep / f"{name}.mclust.json")
    print(report(results))
    if options.write:
        pages.write(pages.DOCS / "performance.md", "clustering_quality", report(results))


if __name__ == "__main__":
    main()
