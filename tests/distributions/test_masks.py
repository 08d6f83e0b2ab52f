"""What a mask hides reaches neither a mixture's density nor its gradient."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro import handlers

import nlpmix_jax as nm

WEIGHTS, START = np.array([0.3, 0.7]), np.array([0.2, 0.6])
VALUES = np.array([1.0, np.nan, 3.0])
SEEN = ~np.isnan(VALUES)
LAWS = {
    "Normal": dist.Normal,
    "Poisson": dist.Poisson,
    "Binomial": lambda at: dist.Binomial(np.array([2, 9]), at),
    "Uniform": lambda at: dist.Uniform(at, 6.0 * at + 1.0),
    "Pareto": lambda at: dist.Pareto(3.0 * at, 2.0),
    "TruncatedNormal": lambda at: dist.TruncatedNormal(at, low=3.0 * at),
}


def assert_same(found, expected, at):
    both = jax.jit(lambda at: [jax.value_and_grad(each)(at) for each in (found, expected)])(at)
    for first, second in zip(*map(jax.tree.leaves, both), strict=True):
        assert np.isfinite(second).all()
        np.testing.assert_allclose(first, second, rtol=1e-4, atol=1e-5)


@pytest.mark.parametrize("name", LAWS)
def test_a_masked_row(name):
    def law(at):
        return nm.ComponentMixture(WEIGHTS, LAWS[name](at))

    assert_same(
        lambda at: law(at).mask(SEEN).log_prob(VALUES).sum(),
        lambda at: law(at).log_prob(VALUES[SEEN]).sum(),
        START,
    )


@pytest.mark.parametrize("name", ["Normal", "Binomial", "Uniform"])
def test_a_cell_that_the_components_mask(name):
    def law(at, seen):
        cells = jax.tree.map(lambda leaf: jnp.expand_dims(leaf, -1), LAWS[name](at))
        cells = type(cells)(**{key: getattr(cells, key) for key in cells.arg_constraints})
        return nm.ComponentMixture(WEIGHTS, cells.expand((2, len(seen))).mask(seen).to_event(1))

    assert_same(
        lambda at: law(at, SEEN).log_prob(VALUES),
        lambda at: law(at, SEEN[SEEN]).log_prob(VALUES[SEEN]),
        START,
    )


@pytest.mark.parametrize("family", [nm.families.Normal("diagonal"), nm.families.Categorical()])
def test_a_masked_row_of_a_built_in_family(family):
    table = np.array([[1, 2], [np.nan, np.nan], [3, np.nan], [2, 1], [1, 1]])
    seen = np.array([True, False, True, False, True])

    def model():
        nm.mixture("y", numpyro.sample("weights", nm.StaticMFM(2, 1.0)), family, obs=table)

    def site(at):
        return handlers.trace(handlers.substitute(model, at)).get_trace()["y"]

    def draw(key):
        return numpyro.infer.Predictive(model, num_samples=1)(key)

    start = {
        name: value[0] for name, value in jax.jit(draw)(jax.random.key(0)).items() if name != "y"
    }
    assert_same(
        lambda at: (y := site(at))["fn"].mask(seen).log_prob(y["value"]).sum(),
        lambda at: (y := site(at))["fn"].log_prob(y["value"])[seen].sum(),
        start,
    )
