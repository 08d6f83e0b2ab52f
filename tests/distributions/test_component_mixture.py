import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import stats

from nlpmix_jax.distributions.component_mixture import ComponentMixture

WEIGHTS = np.array([0.3, 0.7, 0.0])


def binomials(chances):
    return ComponentMixture(WEIGHTS, dist.Binomial(np.array([4, 9, 20]), chances))


def test_binomial_density_moments_and_draws():
    chances, values = np.array([0.2, 0.6, 0.5]), np.arange(10)
    pmf = 0.3 * stats.binom.pmf(values, 4, 0.2) + 0.7 * stats.binom.pmf(values, 9, 0.6)

    @jax.jit
    def use(law):
        return law.log_prob(values), law.mean, law.variance, law.sample(jax.random.key(0), (9999,))

    log_prob, mean, variance, draws = use(binomials(chances))
    np.testing.assert_allclose(np.exp(log_prob), pmf, rtol=1e-4)
    np.testing.assert_allclose([mean, variance + mean**2], [pmf @ values, pmf @ values**2], 1e-5)
    assert stats.chisquare(np.bincount(draws), 9999 * pmf).pvalue > 1e-4
    assert binomials(chances).support.is_discrete


def test_components_of_weight_zero_are_ignored():
    def log_prob(loc):
        return ComponentMixture(WEIGHTS, dist.Normal(loc)).log_prob(0.5)

    value, gradient = jax.jit(jax.value_and_grad(log_prob))(jnp.array([0.0, 1.0, jnp.nan]))
    np.testing.assert_allclose(value, stats.norm.logpdf(0.5), rtol=1e-5)
    np.testing.assert_allclose(gradient[:2], [0.15, -0.35], rtol=1e-5)


def test_support_is_the_union_of_the_components():
    law = ComponentMixture(WEIGHTS, dist.Uniform(0.0, np.array([1.0, 2.0, 3.0])))
    values = np.array([0.5, 1.5, 2.5, -1.0])
    densities, inside = jax.jit(lambda at: (law.log_prob(at), law.support(at)))(values)
    np.testing.assert_allclose(np.exp(densities), [0.65, 0.35, 0.0, 0.0], rtol=1e-5)
    np.testing.assert_array_equal(inside, [True, True, True, False])


def test_batch_and_event_shapes():
    tables = np.random.default_rng(0).dirichlet(np.ones(4), (3, 2))
    law = ComponentMixture(np.tile(WEIGHTS, (5, 1)), dist.Categorical(tables).to_event(1))
    assert (law.batch_shape, law.event_shape) == ((5,), (2,))
    draws = np.asarray(jax.jit(lambda key: law.sample(key, (7,)))(jax.random.key(0)))
    assert draws.shape == (7, 5, 2)
    expected = np.tensordot(WEIGHTS, tables[:, 0, draws[..., 0]] * tables[:, 1, draws[..., 1]], 1)
    np.testing.assert_allclose(np.exp(jax.jit(law.log_prob)(draws)), expected, rtol=1e-5)


def test_bad_arguments():
    with pytest.raises(ValueError, match="end in the number of components"):
        ComponentMixture(WEIGHTS, dist.Normal(np.zeros((3, 2))))
    with pytest.raises(TypeError, match="array of probabilities"):
        ComponentMixture(dist.Categorical(WEIGHTS), dist.Normal(np.zeros(3)))
    with pytest.raises(TypeError, match="one NumPyro distribution"):
        ComponentMixture(WEIGHTS, [dist.Normal()] * 3)
    with pytest.raises(ValueError, match="invalid weights"):
        ComponentMixture(2 * WEIGHTS, dist.Normal(np.zeros(3)))
