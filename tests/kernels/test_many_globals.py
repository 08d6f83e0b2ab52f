"""What makes many global parameters cheap. test_exact.py has their posterior."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from scipy import stats

import nlpmix_jax as nm
from nlpmix_jax.infer.kernels.hand_written import HandWritten
from nlpmix_jax.infer.kernels.program import Call
from nlpmix_jax.infer.kernels.slot_family import Globals, SlotFamily
from nlpmix_jax.infer.kernels.survey import Survey
from tests.support.chains import assert_means
from tests.support.kernels import draws_of, run

Y = np.linspace(-1.0, 2.0, 7)


@pytest.mark.parametrize(
    ("mean", "broadcasts"),
    [
        (lambda loc, z: loc[z] + np.arange(7), True),
        (lambda loc, z: loc[z].reshape(7) + np.arange(7), False),
        # With one class for all the rows this would run, and give another density.
        (lambda loc, z: loc[z] + np.arange(len(z)), False),
    ],
)
def test_one_class_stands_for_all_the_rows_only_if_the_density_is_the_same(mean, broadcasts):
    shapes = []

    def model():
        weights = numpyro.sample("weights", nm.StaticMFM(3, 1.0))
        with numpyro.plate("component", 3):
            loc = numpyro.sample("loc", dist.Normal())
        with numpyro.plate("row", 7):
            z = numpyro.sample("z", dist.Categorical(weights))
            shapes.append(z.shape)
            numpyro.sample("y", dist.Normal(mean(loc, z)), obs=Y)

    call = Call(model, (), {})
    layout = HandWritten(call, Survey(call), nm.Telescoping.sampler_type).layout
    family = SlotFamily(call, layout, Globals(*[jnp.zeros(0)] * 3))
    found = family.log_likelihood(jnp.array([[0.5]]), jnp.arange(7))
    np.testing.assert_allclose(found[0], stats.norm.logpdf(Y, 0.5 + np.arange(7)), rtol=1e-5)
    assert (layout.width, shapes[-1]) == (1, (1,) if broadcasts else (7,))


@pytest.mark.exhaustive
def test_a_hundred_slopes_on_a_thousand_rows_mix_and_are_exact():
    """The two groups are far apart, so the labels are known and the posterior is Normal."""
    rng, groups = np.random.default_rng(0), np.arange(1000) % 2
    x = rng.normal(size=(1000, 100)) + rng.normal(size=(1000, 1))
    y = rng.normal(x @ rng.normal(0.0, 0.1, 100) + 200.0 * groups - 100.0)

    def model(x, y):
        weights = numpyro.sample("weights", nm.StaticMFM(2, 1.0))
        slopes = numpyro.sample("slopes", dist.Normal().expand([100]).to_event(1))
        with numpyro.plate("component", 2):
            loc = numpyro.sample("loc", dist.Normal(0.0, 100.0))
        lines = dist.Normal(loc + (x @ slopes)[:, None])
        numpyro.sample("y", nm.ComponentMixture(weights, lines), obs=y)

    design = np.hstack([x, np.eye(2)[groups]])
    covariance = np.linalg.inv(design.T @ design + np.diag([1.0] * 100 + [1e-4] * 2))
    mean, deviations = covariance @ design.T @ y, np.sqrt(np.diag(covariance))
    mcmc = run(nm.Telescoping(model), x, y, num_chains=32, num_samples=500)
    errors = (draws_of(mcmc)["slopes"] - mean[:100]) / deviations[:100]
    assert_means(errors.mean(axis=1), 0.0, largest_error=0.03)
    assert_means((errors**2).mean(axis=(1, 2)), 1.0, largest_error=0.01)
    assert (jax.device_get(mcmc.last_state.extra.adaptation.scores)[:, 1] > 0.5).all()
