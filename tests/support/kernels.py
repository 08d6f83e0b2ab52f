"""Running the NumPyro kernels in tests."""

import jax
import numpy as np
from numpyro.infer import MCMC

from tests.support.chains import assert_exact_posterior


def run(kernel, *args, num_chains=64, num_warmup=200, num_samples=1500, **settings):
    """A finished `MCMC`, by default of many vectorised chains with no progress bar."""
    settings = {"chain_method": "vectorized", "progress_bar": False} | settings
    mcmc = MCMC(
        kernel, num_warmup=num_warmup, num_samples=num_samples, num_chains=num_chains, **settings
    )
    mcmc.run(jax.random.key(0), *args)
    return mcmc


def draws_of(mcmc):
    """The samples on the host, by chain."""
    return jax.device_get(mcmc.get_samples(group_by_chain=True))


def assert_matches(mcmc, result):
    """The counts and the co-clustering of a run match an enumerated result."""
    draws = draws_of(mcmc)
    labels = np.asarray(mcmc.get_extra_fields(group_by_chain=True)["record"].labels)
    assert_exact_posterior(result, draws["num_clusters"], draws["num_components"], labels)
