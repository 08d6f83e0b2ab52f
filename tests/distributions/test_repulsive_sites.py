"""Repulsive priors whose k is a draw of the weights."""

import jax
import numpy as np
import numpyro.distributions as dist
import pytest

import nlpmix_jax as nm
from tests.support.chains import assert_means

COVARIANCE = np.array([[2.0, 0.4], [0.4, 1.0]])
CASES = {
    "mom": (lambda k: nm.MOMNormal(k, 1.0, COVARIANCE), dist.MultivariateNormal(1.0, COVARIANCE)),
    "emom": (lambda k: nm.EMOMNormal(k, 1.0, 2.0), dist.Normal(np.ones(1), 2.0**0.5)),
    "beta": (lambda k: nm.MOMBeta(k, 2.0, 3.0), dist.Beta(np.full(1, 2.0), 3.0)),
}


def weights(count):
    return (np.arange(4) < count) / count


@pytest.mark.parametrize("name", CASES)
def test_the_first_k_points_repel_and_the_rest_follow_the_base(name):
    make, base = CASES[name]
    value = np.random.default_rng(0).uniform(size=make(4).event_shape)
    log_prob = jax.jit(lambda weights: make(weights).log_prob(value))
    for count in (1, 3, 4):
        expected = make(count).log_prob(value[:count]) + base.log_prob(value)[count:].sum()
        # Terms of size 10 cancel, in float32.
        np.testing.assert_allclose(log_prob(weights(count)), expected, atol=1e-5)


def test_traced_concentrations_have_the_same_constants():
    value = np.array([[0.1], [0.4], [0.8], [0.4]])
    traced = jax.jit(lambda first: nm.MOMBeta(weights(3), first, 3.0).log_prob(value))(2.0)
    np.testing.assert_allclose(traced, nm.MOMBeta(weights(3), 2.0, 3.0).log_prob(value), rtol=1e-5)
    with pytest.raises(ValueError, match="log C_1"):
        nm.MOMNormal(weights(3), 0.0, 1.0, log_normalizer=0.0)


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
def test_draws_match_those_of_a_fixed_k(name):
    make, base = CASES[name]
    draws = np.asarray(make(weights(3)).sample(jax.random.key(0), (64, 60)))
    fixed = np.asarray(make(3).sample(jax.random.key(1), (64, 60)))
    gaps = [np.abs(np.diff(each[:, :, :3], axis=2)).mean(axis=1) for each in (draws, fixed)]
    assert_means(gaps[0] - gaps[1], 0.0)
    assert_means(np.mean((draws[:, :, 3] - base.mean) ** 2, axis=1), base.variance)
