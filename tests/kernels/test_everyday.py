"""Models as people write them find their groups, and their runs reach the usual tools."""

import jax
import numpy as np
import pytest
from numpyro.infer import Predictive

import nlpmix_jax as nm
from tests.support import models
from tests.support.kernels import draws_of, run

slow, exhaustive = pytest.mark.slow, pytest.mark.exhaustive
IN_CI = {"missing": slow}


def assert_finds(mcmc, groups, least=0.95):
    """In every chain, as many large clusters as groups, which hold their groups' rows."""
    record = jax.device_get(mcmc.get_extra_fields(group_by_chain=True)["record"][:-1])
    *_, sizes, labels = record
    large = np.median((sizes > np.bincount(groups).min() / 4).sum(axis=-1), axis=1)
    np.testing.assert_array_equal(large, groups.max() + 1)
    for chain in labels[:, ::10]:
        held = [[np.bincount(draw[groups == g]).max() for g in set(groups)] for draw in chain]
        assert np.median(np.sum(held, axis=1)) >= least * len(groups)


@pytest.mark.filterwarnings("ignore::nlpmix_jax.ConvergenceWarning")
@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=IN_CI.get(name, exhaustive)) for name in models.EVERYDAY]
)
def test_an_everyday_model(name):
    import arviz as az

    model, arguments, groups = models.everyday(name)
    mcmc = run(nm.Telescoping(model), *arguments, num_chains=4, num_warmup=400, num_samples=300)
    draws = draws_of(mcmc)
    assert all(np.isfinite(value).all() for value in draws.values())
    posterior = nm.Posterior.from_mcmc(mcmc)
    if name == "overdispersed":
        # Latents that are not Normal can keep a group split in two, but never join two groups.
        together = posterior.coclustering()
        assert together[groups[:, None] != groups].max() < 0.05
    else:
        assert_finds(mcmc, groups, 0.9)
        assert posterior.num_clusters_pmf().idxmax() == 3
    assert "4 chains of 300 draws" in repr(posterior)
    if "z" in draws:
        np.testing.assert_array_equal(draws["z"], posterior.allocations)
    data = az.from_numpyro(mcmc, log_likelihood=True)
    assert set(draws) == set(data.posterior.data_vars)
    assert all(np.isfinite(each).all() for each in data.log_likelihood.data_vars.values())
    few = {site: value[:, -1] for site, value in draws.items()}
    assert Predictive(model, few)(jax.random.key(0), *arguments)
    prior = Predictive(model, num_samples=2)(jax.random.key(0), *arguments)
    assert set(prior) >= set(draws) - {"num_clusters", "num_components"}
    if name == "overdispersed":
        with pytest.raises(ValueError, match="'log_rate' integrated out"):
            posterior.lpml()
    else:
        terms = posterior.to_arviz(log_likelihood=True, thinning=50).log_likelihood["y"]
        totals = posterior.draws["data_log_likelihood"][:, ::50]
        np.testing.assert_allclose(terms.sum("observation"), totals, rtol=1e-3)


@exhaustive
@pytest.mark.parametrize("name", models.TRAPS)
def test_a_trap_holds_no_chain(name):
    """Twelve chains are three seeds' worth."""
    model, arguments, groups = models.trap(name)
    mcmc = run(nm.Telescoping(model), *arguments, num_chains=12, num_warmup=600, num_samples=200)
    assert_finds(mcmc, groups, 0.85)
