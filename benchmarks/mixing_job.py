"""Default runs on one labelled set, with whichever nlpmix_jax is first on the path."""

import json
import sys
import time
import warnings

import numpy as np

from benchmarks import labelled


def scores(posterior, classes):
    """Under each loss, the adjusted Rand index and the number of clusters."""
    from sklearn.metrics import adjusted_rand_score

    found = {loss: posterior.partition(loss) for loss in ("vi", "binder", "map")}
    return {loss: (adjusted_rand_score(classes, z), len(set(z))) for loss, z in found.items()}


def run(y, classes, seed, compiling):
    import nlpmix_jax as nm
    from nlpmix_jax.posterior.diagnostics import rhat_and_ess

    compiling.clear()
    began = time.time()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        posterior = nm.sample(y, seed=seed, progress_bar=False)
    seconds = time.time() - began
    # Threads compile side by side, so the wait is the union of their spans.
    wait, reached = 0.0, began
    for start, end in sorted(compiling):
        wait, reached = wait + max(end - max(start, reached), 0.0), max(reached, end)
    counts = posterior.draws["num_clusters"]
    return {
        "seconds": seconds,
        "warm": seconds - wait,
        "warned": any(issubclass(each.category, nm.ConvergenceWarning) for each in caught),
        "count": rhat_and_ess(counts),
        "fit": rhat_and_ess(posterior.draws["data_log_likelihood"]),
        "modal_share": np.bincount(counts.ravel()).max() / counts.size,
        "chain_modes": [int(np.bincount(chain).argmax()) for chain in counts],
        "chain_fits": posterior.draws["data_log_likelihood"].mean(axis=1).round(1).tolist(),
        "family": type(posterior.family).__name__,
        "partitions": scores(posterior, classes) if classes is not None and seed == 0 else None,
        "attrs": posterior.attrs,
    }


if __name__ == "__main__":
    import jax

    folder, name, *seeds = sys.argv[1:]
    spans = []
    jax.monitoring.register_event_time_span_listener(
        lambda event, start, end, **_: spans.append((start, end)) if "compile" in event else None
    )
    y, classes = labelled.read(folder, name)
    about = {"shape": y.shape, "classes": None if classes is None else int(classes.nunique())}
    print(json.dumps([run(y, classes, int(seed), spans) | about for seed in seeds]))
