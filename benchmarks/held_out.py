"""Log density of held-out rows: the default, `AdaptiveNormal` and scikit-learn's mixture.

python -m benchmarks.held_out FOLDER [--keep FOLDER] [--only NAME ...] [--write]
"""

import json
import time
import warnings

import numpy as np
from sklearn.mixture import BayesianGaussianMixture

import nlpmix_jax as nm
from benchmarks import labelled, pages
from nlpmix_jax.sklearn import BayesianMixture

HEADER = ["Data", "Default", "`AdaptiveNormal`", "`BayesianGaussianMixture`", "CPU seconds"]


def estimators():
    short = {"num_warmup": 500, "num_samples": 500, "random_state": 0}
    return [
        BayesianMixture(**short),
        BayesianMixture(family=nm.families.AdaptiveNormal(), **short),
        BayesianGaussianMixture(n_components=10, max_iter=1000, random_state=0),
    ]


def measure(data, name, kept):
    """Each estimator's mean score on a fifth of the rows, and the seconds of its fit."""
    if not kept.exists():
        y = labelled.read(data, name)[0].astype(float)
        # scikit-learn's prior depends on the units, so it is given its best chance.
        y = (y - y.mean()) / y.std()
        is_held = np.random.default_rng(0).permutation(len(y)) < len(y) // 5
        results = []
        for estimator in estimators():
            began = time.process_time()
            with warnings.catch_warnings(action="ignore"):
                estimator.fit(y[~is_held])
            seconds = time.process_time() - began
            results.append((estimator.score(y[is_held]), seconds))
        kept.write_text(json.dumps(results))
    return json.loads(kept.read_text())


def report(results):
    scores = np.array([[score for score, _ in each] for each in results.values()])
    wins = (scores[:, :1] >= scores[:, 1:]).sum(axis=0)
    rows = [
        [name, *(f"{score:.3f}" for score, _ in each), f"{each[0][1]:.0f} and {each[2][1]:.2f}"]
        for name, each in results.items()
    ]
    return (
        f"The default is at least as good as `AdaptiveNormal` on {wins[0]} of these {len(scores)} "
        f"sets, and as `BayesianGaussianMixture` on {wins[1]}.\n\n" + pages.table(HEADER, rows)
    )


if __name__ == "__main__":
    with labelled.options(__doc__) as options:
        names = options.only or labelled.names(options.data / "real", most_columns=13)
        kept = {name: options.keep / f"{name}.held_out.json" for name in names}
        text = report({name: measure(options.data, name, kept[name]) for name in names})
    print(text)
    if options.write:
        pages.write(pages.DOCS / "performance.md", "held_out", text)
