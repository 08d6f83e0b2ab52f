"""Whether runs mix on labelled public data, and how well they find the classes, beside mclust.

python -m benchmarks.clustering FOLDER [--keep FOLDER] [--only NAME ...] [--times N] [--write]

It needs scikit-learn, and R with mclust.
"""

import json
import resource
import signal
import subprocess
import sys

import numpy as np
from sklearn.metrics import adjusted_rand_score

from benchmarks import labelled, pages
from benchmarks.measure import ROOT

MCLUST = "library(mclust); try(cat(Mclust(read.csv(file('stdin')), verbose=FALSE)$classification))"
MCLUST_SECONDS = 600
HEADER = [
    *("Data", "Rows x columns", "Classes", "Family", "Draws", "Chains' modal K+", "Mixes"),
    *("Warns", "ARI (clusters)", "mclust"),
]


def measure(data, name, times, kept):
    """A run in a new process, unless `kept` has it already."""
    if not kept.exists():
        command = [sys.executable, "-m", "benchmarks.clustering_job", data, name, str(times)]
        kept.write_bytes(subprocess.check_output(command, cwd=ROOT))
    return json.loads(kept.read_text())


def mclust(data, name, kept):
    """Its index and number of clusters, or None for categories, a failure or too long a run."""
    y, classes = labelled.read(data, name)
    if not y.select_dtypes("category").empty:
        return None
    if not kept.exists():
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
            result = (adjusted_rand_score(classes, labels), len(set(labels))) if labels else None
        kept.write_text(json.dumps(result))
    return json.loads(kept.read_text())


def mixes(run):
    """By the log likelihood, and by K+ unless that has one value."""
    judged = [run["fit"]] if run["modal_share"] >= 0.98 else [run["count"], run["fit"]]
    return all(rhat <= 1.05 and size >= 100 for rhat, size in judged)


def row(name, run, theirs):
    return [
        *(name, " x ".join(map(str, run["shape"])), run["classes"], run["family"]),
        *(f"{run['draws']:,}", ", ".join(map(str, run["chain_modes"]))),
        *("yes" if answer else "no" for answer in (mixes(run), run["warned"])),
        *(f"{pair[0]:.2f} ({pair[1]})" if pair else "" for pair in (run["partition"], theirs)),
    ]


def report(results, real):
    text = f"{sum(mixes(run) for run, _ in results.values())} of these {len(results)} sets mix."
    both = [pair for name, pair in results.items() if name in real and pair[1]]
    if both:
        ours = np.mean([run["partition"][0] for run, _ in both])
        text += (
            f" On the {len(both)} real sets that mclust finishes, the mean index is {ours:.3f} "
            f"against its {np.mean([theirs[0] for _, theirs in both]):.3f}."
        )
    return text + "\n\n" + pages.table(HEADER, [row(name, *pair) for name, pair in results.items()])


if __name__ == "__main__":
    with labelled.options(__doc__, times=1.0) as options:
        data, keep = options.data, options.keep
        results = {
            name: (
                measure(data, name, options.times, keep / f"{name}.json"),
                mclust(data, name, keep / f"{name}.mclust.json"),
            )
            for name in options.only or labelled.names(data)
        }
    text = report(results, labelled.names(data / "real"))
    print(text)
    if options.write:
        pages.write(pages.DOCS / "performance.md", "clustering", text)
