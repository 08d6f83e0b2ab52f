"""Advice about a NumPyro model leads to the right posterior."""

from contextlib import nullcontext

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
from matplotlib.figure import Figure
from numpyro import handlers
from numpyro.infer import Predictive
from numpyro.infer.reparam import CircularReparam
from scipy import stats

import nlpmix_jax as nm
from tests.support.chains import assert_means
from tests.support.fitted import COUNTS, DOSE, GROUPS, POINTS, classed_counts, classed_run, quietly
from tests.support.kernels import draws_of, run

slow, exhaustive = pytest.mark.slow, pytest.mark.exhaustive
KEY = jax.random.key(0)


def two_groups(y, law=dist.Normal, prior=dist.Normal(0.0, 10.0), scale=None):  # noqa: B008
    weights = numpyro.sample("weights", nm.StaticMFM(2, 1.0))
    with numpyro.plate("component", 2):
        loc = numpyro.sample("loc", prior)
    with (
        numpyro.plate("obs", len(y)),
        handlers.scale(scale=scale) if np.ndim(scale) else nullcontext(),
    ):
        numpyro.sample("y", law(loc[numpyro.sample("z", dist.Categorical(weights))]), obs=y)


@exhaustive
def test_repeated_rows_have_the_share_that_their_weights_give():
    y, repeats = POINTS["a"].to_numpy(), np.where(GROUPS, 9, 1)
    with pytest.raises(ValueError, match=r"row weights.*not supported.*repeat each row"):
        nm.Telescoping(lambda: two_groups(y, scale=repeats)).init(KEY, 0)
    draws = draws_of(
        run(nm.Telescoping(two_groups), np.repeat(y, repeats), num_chains=16, num_samples=200)
    )
    assert_means(draws["weights"].max(axis=-1).mean(axis=1), 181 / 202, largest_error=0.002)


@exhaustive
def test_angles_need_no_reparameteriser_and_are_relabelled_across_their_seam():
    # No row is in doubt, so each posterior is symmetric about its group's circular mean.
    peaks = np.array([np.pi, -np.pi / 3])
    y = np.random.default_rng(0).vonmises(peaks[GROUPS], 30.0)
    centres = np.array([stats.circmean(y[group == GROUPS]) for group in (0, 1)])
    # The first group's centre is put on the seam.
    y, centres = (np.angle(np.exp(1j * (each - centres[0] + np.pi))) for each in (y, centres))

    def model():
        two_groups(y, lambda loc: dist.VonMises(loc, 30.0), dist.VonMises(0.0, 1e-3))

    with pytest.raises(ValueError, match=r"Leave out.*CircularReparam"):
        nm.Telescoping(handlers.reparam(model, {"loc": CircularReparam()})).init(KEY, 0)
    posterior = quietly(
        nm.Posterior.from_mcmc, run(nm.Telescoping(model), num_chains=32, num_samples=200)
    )
    clusters = posterior.relabel()
    errors = clusters.draws["loc"][..., posterior.partition().iloc[[0, -1]]] - centres
    assert clusters.method == "allocations" and np.cos(errors).min() > 0.8
    assert_means(np.sin(errors).mean(axis=1), 0.0, largest_error=0.02)


@exhaustive
def test_a_column_among_several_is_drawn_from_the_predictive():
    def model():
        two_groups(
            POINTS.to_numpy(), lambda loc: dist.Normal(loc[:, None] * np.ones(2)).to_event(1)
        )

    posterior = quietly(nm.Posterior.from_mcmc, run(nm.Telescoping(model), num_chains=2))
    with pytest.raises(ValueError, match=r"histogram of this column of posterior\.predictive"):
        nm.plots.density(posterior, ax=Figure().subplots())
    assert_means(posterior.predictive(2000).iloc[:, 0] > 5, 0.5)


@slow
@pytest.mark.stack
def test_the_fields_that_a_run_does_have():
    state = classed_run().last_state
    with pytest.raises(ValueError, match=r"mcmc\.get_extra_fields\(\)\['record'\]"):
        state["potential_energy"]
    record, draws = classed_run().get_extra_fields()["record"], classed_run().get_samples()
    np.testing.assert_array_equal(record.labels, draws["z"])
    np.testing.assert_array_equal(np.count_nonzero(record.sizes, axis=1), draws["num_clusters"])
    assert record.log_likelihood.shape == draws["alpha"].shape


@exhaustive
def test_a_state_from_other_data_is_dropped():
    mcmc = run(nm.Telescoping(classed_counts), DOSE, COUNTS, num_chains=2, num_samples=200)
    mcmc.post_warmup_state = mcmc.last_state
    with pytest.raises(ValueError, match="Set post_warmup_state to None"):
        mcmc.run(KEY, DOSE[15:], COUNTS[15:])
    mcmc.post_warmup_state = None
    mcmc.run(KEY, DOSE[15:], COUNTS[15:])
    labels = quietly(nm.Posterior.from_mcmc, mcmc).partition()
    np.testing.assert_array_equal(labels, 1 - GROUPS[15:])


def declared(family, y=None, rows=None):
    weights = numpyro.sample("weights", nm.StaticMFM(2, 1.0))
    nm.mixture("y", weights, family, obs=y, num_observations=rows)


@exhaustive
def test_a_bound_family_draws_from_its_prior():
    frame = pd.DataFrame({"pet": pd.Categorical(["cat", "dog", "eel"])})
    draw = Predictive(declared, num_samples=2000)
    with pytest.raises(ValueError, match=r"Pass family\.bind\(frame\)"):
        draw(KEY, nm.families.Categorical(), rows=1)
    with pytest.raises(ValueError, match="or num_observations to draw"):
        draw(KEY, nm.families.Categorical().bind(frame))
    codes = draw(KEY, nm.families.Categorical().bind(frame), rows=1)["y"]
    assert_means(codes[:, 0] == np.arange(3), 1 / 3)


@exhaustive
def test_a_built_in_family_takes_rows_that_numpy_computed():
    def model(arrays, family):
        declared(family, arrays.exp(POINTS.to_numpy() / 50))

    diagonal = nm.families.Normal("diagonal")
    with pytest.raises(TypeError, match="Compute them outside the model, or with NumPy"):
        nm.Telescoping(lambda: model(jnp, diagonal)).init(KEY, 0)
    with pytest.raises(TypeError, match=r"use Normal\(covariance='diagonal'\)"):
        nm.Telescoping(lambda: model(np, nm.families.FactorNormal())).init(KEY, 0)
    mcmc = run(nm.Telescoping(lambda: model(np, diagonal)), num_chains=2, num_samples=200)
    labels = quietly(nm.Posterior.from_mcmc, mcmc).partition()
    np.testing.assert_array_equal(pd.factorize(labels)[0], GROUPS)
