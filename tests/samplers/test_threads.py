"""A run traces programs on several threads, and NumPyro has one stack of handlers for them all."""

import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import numpyro
import numpyro.distributions as dist

import nlpmix_jax as nm
from nlpmix_jax.samplers.weights_prior import weights_prior


def test_each_thread_realizes_its_own_hyperparameters():
    def weights():
        # Long enough for the other threads to enter their handlers.
        time.sleep(0.05)
        return nm.DynamicMFM(3, numpyro.sample("alpha", dist.LogNormal()))

    prior, positions = weights_prior(weights), np.arange(4.0)[:, None]
    with ThreadPoolExecutor(4) as pool:
        found = [each.hyperparameters["alpha"] for each in pool.map(prior.realize, positions)]
    np.testing.assert_allclose(found, np.exp(positions[:, 0]), rtol=1e-6)
