"""The runs whose files are in tests/data/released (commit 7179787) and its second/ (b2813b0).

To write them again, run this file with that commit first on the path. Give it the folder, and then
`checkpoints`, `pickles` or `posteriors` with the names of the runs.
"""

import json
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
    if hasattr(nm, "DirichletProcess"):
        own["process"] = own["conditional"] | {"weights": process_weights}
    return {name: arguments | LENGTHS for name, arguments in own.items()}


def process_weights():
    return nm.DirichletProcess(numpyro.sample("mass", dist.Gamma(2.0, 2.0)), 30)


def built_in_model(y):
    weights = numpyro.sample("weights", nm.StaticMFM(nm.Shifted(dist.Poisson(2.0)), 1.0, 6))
    nm.mixture("y", weights, nm.families.Normal(), obs=y)


def hand_written_model(y):
    weights = numpyro.sample("weights", nm.StaticMFM(nm.Shifted(dist.Poisson(2.0)), 1.0, 6))
    with numpyro.plate("component", 6):
        loc = numpyro.sample("loc", dist.Normal(20.0, 10.0))
    with numpyro.plate("row", len(y)):
        numpyro.sample("y", nm.ComponentMixture(weights, dist.Normal(loc, 2.0)), obs=y)


def built_in_process_model(y):
    weights = numpyro.sample("weights", nm.DirichletProcess(0.5, 24))
    nm.mixture("y", weights, nm.families.Normal(), obs=y)


def built_in_repulsive_model(y):
    weights = numpyro.sample("weights", nm.StaticMFM(nm.Shifted(dist.Poisson(2.0)), 3.0, 6))
    nm.mixture("y", weights, nm.families.Normal(), repulsion="mom", obs=y)


def hand_written_process_model(y):
    weights = numpyro.sample("weights", nm.DirichletProcess(0.5, 24))
    scale = numpyro.sample("scale", dist.HalfNormal(3.0))
    with numpyro.plate("component", 24):
        loc = numpyro.sample("loc", dist.Normal(20.0, 10.0))
    with numpyro.plate("row", len(y)):
        numpyro.sample("y", nm.ComponentMixture(weights, dist.Normal(loc, scale)), obs=y)


def hand_written_repulsive_model(y):
    weights = numpyro.sample("weights", nm.StaticMFM(nm.Shifted(dist.Poisson(2.0)), 2.0, 6))
    scale = numpyro.sample("scale", dist.HalfNormal(3.0))
    loc = numpyro.sample("loc", nm.MOMNormal(weights, 20.0, 100.0))
    with numpyro.plate("row", len(y)):
        numpyro.sample("y", nm.ComponentMixture(weights, dist.Normal(loc[:, 0], scale)), obs=y)


KERNELS = {"built_in_process": nm.Marginal, "built_in_repulsive": nm.Conditional}


def answers(posterior):
    """Numbers that a posterior must still give when a later release opens it."""
    components = posterior.components
    found = {
        "num_clusters": posterior.num_clusters_pmf(),
        "prior_num_clusters": posterior.prior_num_clusters_pmf()[:5],
        "filled_weight": components.weights[components.sizes > 0].sum(),
        "predict_proba": posterior.predict_proba(posterior.data[:3]),
        "density": posterior.density(posterior.data[:3])["density"],
    }
    return {name: np.asarray(value, float).tolist() for name, value in found.items()}


def write_checkpoints(folder, *names):
    from nlpmix_jax.infer import driver

    stretches = driver.Driver.run

    def stop_in_warm_up(self, progress):
        for later in stretches(self, progress):
            yield later
            if later.sweeps >= 5:
                raise KeyboardInterrupt

    for name in names:
        arguments = calls()[name]
        driver.Driver.run = stop_in_warm_up
        try:
            nm.sample(**arguments, num_samples=SAVED_DRAWS, checkpoint=folder / f"{name}-warm.nc")
        except KeyboardInterrupt:
            driver.Driver.run = stretches
        nm.sample(**arguments, num_samples=SAVED_DRAWS, checkpoint=folder / f"{name}-kept.nc")


def write_posteriors(folder, *names):
    """Pickle and save the posteriors of finished checkpoints, and note their answers."""
    found = {}
    for name in names:
        path = folder / f"{name}-kept.nc"
        posterior = nm.sample(**calls()[name], num_samples=SAVED_DRAWS, checkpoint=path)
        (folder / f"{name}.pickle").write_bytes(pickle.dumps(posterior))
        posterior.save(folder / f"{name}-saved.nc")
        found[name] = answers(posterior)
    (folder / "answers.json").write_text(json.dumps(found))


def write_pickles(folder, *names):
    y = nm.datasets.galaxy().to_numpy().ravel()
    for name in names:
        if name == "posterior":
            result = nm.sample(**calls()["conditional"], num_samples=SAVED_DRAWS)
        elif name == "selection":
            result = nm.select(y, k=[1, 2], num_chains=4, num_samples=64, progress_bar=False)
        elif name == "mode":
            result = nm.mode(y, k=2)
        else:
            kernel = KERNELS.get(name, nm.Telescoping)(globals()[f"{name}_model"])
            result = numpyro.infer.MCMC(
                kernel, num_warmup=20, num_samples=SAVED_DRAWS, progress_bar=False
            )
            result.run(jax.random.key(0), y)
        (folder / f"{name}.pickle").write_bytes(pickle.dumps(result))


if __name__ == "__main__":
    # A pickle names each model's module, which must not be __main__.
    from tests.support import released_runs

    getattr(released_runs, f"write_{sys.argv[2]}")(Path(sys.argv[1]), *sys.argv[3:])
