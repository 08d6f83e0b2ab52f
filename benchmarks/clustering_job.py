"""One run on one labelled set: python -m benchmarks.clustering_job FOLDER NAME TIMES"""

import json
import sys
import time
import warnings

import numpy as np
from sklearn.metrics import adjusted_rand_score

import nlpmix_jax as nm
from benchmarks import labelled
from nlpmix_jax.infer.effort import default_num_samples
from nlpmix_jax.posterior.diagnostics import rhat_and_ess


def run(y, classes, times):
    """With `target_ess=400`, and at most this many times the usual draws."""
    began, most = time.process_time(), round(times * default_num_samples(len(y)))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        posterior = nm.sample(y, target_ess=400, num_samples=most, progress_bar=False)
    draws, seconds = posterior.draws, time.process_time() - began
    counts = draws["num_clusters"]
    found = posterior.partition()
    return {
        "shape": y.shape,
        "classes": int(classes.nunique()),
        "family": type(posterior.family).__name__,
        "seconds": seconds,
        "draws": counts.shape[1],
        "warned": any(issubclass(each.category, nm.ConvergenceWarning) for each in caught),
        "warnings": [str(each.message) for each in caught],
        "count": rhat_and_ess(counts),
        "fit": rhat_and_ess(draws["data_log_likelihood"]),
        "modal_share": np.bincount(counts.ravel()).max() / counts.size,
        "chain_modes": [int(np.bincount(chain).argmax()) for chain in counts],
        "tail_df": float(np.median(draws.get("shared_tail_df", np.inf))),
        "partition": (adjusted_rand_score(classes, found), found.nunique()),
    }


if __name__ == "__main__":
    folder, name, times = sys.argv[1:]
    print(json.dumps(run(*labelled.read(folder, name), float(times))))
