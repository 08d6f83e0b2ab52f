"""The runs whose files, written by the first release (commit 7179787), are in tests/data/released.

To write them again, run this file with that commit first on the path, and give it the folder.
Those in format2/ were written in the same way by commit b2813b0.
"""

import pickle
import sys
from pathlib import Path

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd

import nlpmix_jax as nm

LENGTHS = {"num_chains": 3, "num_warmup": 40, "progress_bar": False}
SAVED_DRAWS = 10


def mixed_table():
    iris = nm.datasets.iris().iloc[::3, :2]
    return iris.assign(kind=pd.Categorical(np.repeat(["a", "b"], 25)))


def calls():
    """The arguments of `nm.sample`, but for `num_samples` and `checkpoint`."""
    jumps = nm.NormIFPP(nm.Shifted(dist.Poisson(3.0)), dist.Gamma(0.5), 20)
    own = {
        "default": {"y": nm.datasets.iris()},
        "product": {"y": mixed_table(), "family": nm.families.Product()},
        "conditional": {
            "y": nm.datasets.galaxy(),
            "family": nm.families.Normal(),
            "weights": jumps,
        },
        "repulsive": {"y": nm.datasets.faithful()[:60], "repulsion": "mom", "max_components": 8},
    }
    return {name: arguments | LENGTHS for name, arguments in own.items()}


def built_in_model(y):
    weights = numpyro.sample("weights", nm.StaticMFM(nm.Shifted(dist.Poisson(2.0)), 1.0, 6))
    nm.mixture("y", weights, nm.families.Normal(), obs=y)


def hand_written_model(y):
    weights = numpyro.sample("weights", nm.StaticMFM(nm.Shifted(dist.Poisson(2.0)), 1.0, 6))
    with numpyro.plate("component", 6):
        loc = numpyro.sample("loc", dist.Normal(20.0, 10.0))
    with numpyro.plate("row", len(y)):
        numpyro.sample("y", nm.ComponentMixture(weights, dist.Normal(loc, 2.0)), obs=y)


def write_checkpoints(folder):
    from nlpmix_jax.infer import driver

    stretches = driver.Driver.run

    def stop_in_warm_up(self, progress):
        for later in stretches(self, progress):
            yield later
            if later.sweeps >= 5:
                raise KeyboardInterrupt

    for name, arguments in calls().items():
        driver.Driver.run = stop_in_warm_up
        try:
            nm.sample(**arguments, num_samples=SAVED_DRAWS, checkpoint=folder / f"{name}-warm.nc")
        except KeyboardInterrupt:
            driver.Driver.run = stretches
        nm.sample(**arguments, num_samples=SAVED_DRAWS, checkpoint=folder / f"{name}-kept.nc")


def write_pickles(folder):
    from tests.support import released_runs

    y = nm.datasets.galaxy().to_numpy().ravel()
    results = {
        "posterior": nm.sample(**calls()["conditional"], num_samples=SAVED_DRAWS),
        "selection": nm.select(y, k=[1, 2], num_chains=4, num_samples=64, progress_bar=False),
        "mode": nm.mode(y, k=2),
    }
    for name in ("built_in", "hand_written"):
        kernel = nm.Telescoping(getattr(released_runs, f"{name}_model"))
        results[name] = numpyro.infer.MCMC(
            kernel, num_warmup=20, num_samples=SAVED_DRAWS, progress_bar=False
        )
        results[name].run(jax.random.key(0), y)
    for name, result in results.items():
        (folder / f"{name}.pickle").write_bytes(pickle.dumps(result))


if __name__ == "__main__":
    {"checkpoints": write_checkpoints, "pickles": write_pickles}[sys.argv[1]](Path(sys.argv[2]))
