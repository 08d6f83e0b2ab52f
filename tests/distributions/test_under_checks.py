"""The distributions say truly whether they have gradients, and run under JAX's debugging checks."""

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
from numpyro import handlers

import nlpmix_jax as nm

KEY, COUNT = jax.random.key(0), nm.Shifted(dist.Poisson(2.0))


@pytest.mark.parametrize(
    "law", [COUNT, nm.NormIFPP(3, dist.Gamma(0.5)), nm.StaticMFM(COUNT, 1.0, 5)]
)
def test_draws_with_no_gradient_say_so(law):
    assert not law.has_rsample
    with pytest.raises(NotImplementedError):
        law.rsample(KEY)


@pytest.mark.slow
def test_annealed_and_discrete_draws_have_no_gradient():
    assert not nm.Repulsive(dist.Normal().expand([1]), 1, lambda a, b: 1.0).has_rsample
    frame = pd.DataFrame({"a": [0.5, 1.5, 4.0], "b": pd.Categorical(["x", "y", "x"])})

    def model():
        weights = numpyro.sample("weights", nm.StaticMFM(2, 1.0))
        nm.mixture("y", weights, nm.families.Product(), obs=frame)

    assert not handlers.trace(handlers.seed(model, 0)).get_trace()["y"]["fn"].has_rsample


@pytest.mark.parametrize(("kind", "total"), [(nm.StaticMFM, 3.0), (nm.DynamicMFM, 1.0)])
def test_a_fixed_number_of_dirichlet_weights_has_the_right_gradient(kind, total):
    def purity(concentration):
        return (kind(3, concentration).rsample(KEY, (20000,)) ** 2).sum(axis=-1).mean()

    # The mean is (a / 3 + 1) / (a + 1), for concentrations that add up to a.
    assert jax.jit(jax.grad(purity))(1.0) == pytest.approx(-2 / 3 * total / (total + 1) ** 2, 0.03)


def test_weights_are_drawn_and_scored_under_the_checks():
    law = nm.NormIFPP(COUNT, dist.Gamma(0.5), 5)
    with jax.debug_nans(True), jax.numpy_rank_promotion("raise"):
        weights = law.sample(KEY, (3,))
        assert np.isfinite(law.log_prob(weights)).all()
    np.testing.assert_array_equal(weights, law.sample(KEY, (3,)))


@pytest.mark.parametrize(
    "make",
    [
        lambda: nm.DirichletProcess(1.0, 4),
        lambda: nm.MOMNormal(2, np.zeros(2), np.eye(2)),
        lambda: nm.MOMBeta(2, 2.0, 3.0),
        lambda: nm.ComponentMixture(np.full(2, 0.5), dist.Normal(np.arange(2.0))),
    ],
)
def test_the_other_laws_run_under_the_checks(make):
    with jax.debug_nans(True), jax.numpy_rank_promotion("raise"):
        law = make()
        assert np.isfinite(law.log_prob(law.sample(KEY, (3,)))).all()
