"""Small fits that several test files share. Each is made once in a process."""

import functools
import warnings

import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd

import nlpmix_jax as nm
from tests.support.kernels import run

GROUPS = np.repeat([0, 1], 20)
POINTS = pd.DataFrame(
    np.random.default_rng(0).normal(10.0 * GROUPS[:, None], size=(40, 2)), columns=["a", "b"]
)
DOSE = np.random.default_rng(1).uniform(1.0, 2.0, 40)
COUNTS = np.random.default_rng(2).poisson(DOSE * np.array([2.0, 30.0])[GROUPS])
SHORT = {"num_chains": 2, "num_warmup": 200, "num_samples": 200, "progress_bar": False}


def quietly(function, *args, **kwargs):
    """These runs are too short for their diagnostics."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", nm.ConvergenceWarning)
        return function(*args, **kwargs)


@functools.cache
def normal_fit():
    return quietly(nm.sample, POINTS, nm.families.Normal("shared"), split_merge=False, **SHORT)


@functools.cache
def count_fit():
    """Its K is fixed, and each row has its own exposure."""
    family = nm.families.Poisson(exposure=DOSE)
    return quietly(nm.sample, COUNTS, family, nm.StaticMFM(2, 1.0), split_merge=False, **SHORT)


def classed_counts(dose, counts=None):
    alpha = numpyro.sample("alpha", nm.FisherSnedecor(6, 3))
    weights = numpyro.sample("weights", nm.DynamicMFM(nm.Shifted(dist.Poisson(1.0)), alpha, 8))
    with numpyro.plate("component", 8):
        rate = numpyro.sample("rate", dist.Gamma(1.5, 0.1))
    with numpyro.plate("obs", len(dose)):
        z = numpyro.sample("z", dist.Categorical(weights))
        numpyro.sample("y", dist.Poisson(dose * rate[z]), obs=counts)


@functools.cache
def classed_run():
    return run(nm.Telescoping(classed_counts), DOSE, COUNTS, num_chains=2, num_samples=500)


@functools.cache
def classed_fit():
    return quietly(nm.Posterior.from_mcmc, classed_run())
