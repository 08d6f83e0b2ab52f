"""The user's weights and families may read values that change between two fits."""

import functools
import pickle
import types

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
from scipy import stats

import nlpmix_jax as nm
from nlpmix_jax.families.table import as_frame
from nlpmix_jax.infer import inputs
from nlpmix_jax.posterior.family_likelihood import FamilyLikelihood
from nlpmix_jax.programs import cached as programs
from nlpmix_jax.samplers.weights_prior import weights_prior

pytestmark = pytest.mark.filterwarnings("ignore::nlpmix_jax.ConvergenceWarning")
Y, CAP = np.repeat([2, 30], 10), 10
BOOST = np.ones(1)


class Mine(dist.Distribution):
    """Geometric on 1, 2, ..., with its parameter in a plain attribute."""

    support = dist.constraints.positive_integer

    def __init__(self, q):
        self.q = q
        super().__init__()

    def log_prob(self, value):
        return jnp.log(self.q) + (value - 1) * jnp.log1p(-self.q)


class Boosted(nm.families.Poisson):
    def log_likelihood(self, params, rows):
        return super().log_likelihood(params, rows) * jnp.asarray(BOOST)

    def update(self, noise, shared, params, stats):
        return super().update(noise, shared, params, stats._replace(events=stats.events * BOOST))


@pytest.fixture
def boost():
    yield BOOST
    BOOST[0] = 1.0


def truncated(pmf):
    return pmf / pmf.sum()


def geometric(q):
    return truncated(stats.geom(q).pmf(np.arange(1, CAP + 1)))


@pytest.mark.parametrize("is_function", [False, True])
def test_a_plain_attribute_of_a_prior_on_k(is_function):
    for q in 0.1, 0.9:
        law = nm.StaticMFM(Mine(q), 1.0, CAP)
        prior = weights_prior((lambda law=law: law) if is_function else law)
        np.testing.assert_allclose(np.exp(prior.log_pmf), geometric(q), rtol=1e-5)


def test_an_induced_prior_reads_a_plain_attribute():
    for q in 0.1, 0.9:
        found = nm.priors.num_components_pmf(nm.StaticMFM(Mine(q), 1.0, CAP))
        np.testing.assert_allclose(found, geometric(q))


def test_a_plain_attribute_may_hold_a_hyperparameter():
    prior = weights_prior(
        lambda: nm.StaticMFM(Mine(numpyro.sample("q", dist.Beta(1, 1))), 1.0, CAP)
    )
    realized = jax.jit(prior.realize)(np.log([9.0]))
    np.testing.assert_allclose(np.exp(realized.log_pmf), geometric(0.9), rtol=1e-4)


def test_a_family_is_traced_for_each_fit_and_compiled_for_each_change(boost, monkeypatch):
    compilations, compile_watched = [], programs.compile_watched
    monkeypatch.setattr(
        programs, "compile_watched", lambda *own: compilations.append(1) or compile_watched(*own)
    )
    frame = as_frame(Y)
    likelihood = FamilyLikelihood(Boosted().bind(frame), frame)
    for boost[0], count in (1.0, 1), (1.0, 1), (2.0, 2), (1.0, 2):
        found = likelihood.log_density({"rate": np.full((1, 1), 3.0)}, np.zeros(1, int))
        np.testing.assert_allclose(found[0], boost * stats.poisson(3.0).logpmf(Y))
        assert len(compilations) == count


def test_each_fit_reads_a_changed_array(boost):
    apply = programs.cached(num_static=1)(lambda function, x: function(x))

    def scale(x):
        return x * BOOST

    for boost[0] in 1.0, 3.0:
        inputs.read_data(Y)
        assert apply(scale, np.float32(2.0)) == 2.0 * boost


def result_with(weights):
    """A result as a fit would make it, with one draw."""
    draws = {"num_clusters": np.ones((1, 1), int)}
    parts = {"components": None, "allocations": None, "allocation_stride": 1}
    return nm.Posterior(draws=draws, data=as_frame(Y), weights=weights, **parts)


def poisson_weights(rate):
    return nm.StaticMFM(nm.Shifted(dist.Poisson(rate)), 1.0, CAP)


@pytest.mark.stack
@pytest.mark.parametrize("way", ["closure", "class", "array", "partial", "distribution"])
def test_a_result_holds_the_prior_of_its_fit(way):
    class Settings:
        rate = 0.2

    rate, array = 0.2, np.array(0.2)
    result = result_with(
        {
            "closure": lambda: poisson_weights(rate),
            "class": lambda: poisson_weights(Settings.rate),
            "array": lambda: poisson_weights(array),
            "partial": functools.partial(poisson_weights, array),
            "distribution": poisson_weights(array),
        }[way]
    )
    rate = Settings.rate = array[()] = 5.0
    expected = truncated(stats.poisson(0.2).pmf(np.arange(CAP)))
    for each in (pickle.loads(pickle.dumps(result)) if way == "class" else result, result):
        np.testing.assert_allclose(each.prior_num_components_pmf(), expected, rtol=1e-9)


@pytest.mark.stack
@pytest.mark.parametrize(
    "make",
    [
        lambda value: nm.DynamicMFM(Mine(0.3), value, CAP),
        nm.DirichletProcess,
        pytest.param(
            lambda value: nm.NormIFPP(nm.Shifted(dist.Poisson(value)), dist.Uniform(0.0, 1.0), CAP),
            marks=pytest.mark.exhaustive,
        ),
    ],
)
def test_a_held_prior_is_averaged_over_its_hyperprior(make):
    held = types.SimpleNamespace(shape=4.0)

    def weights():
        return make(numpyro.sample("value", dist.Gamma(held.shape, 2.0)))

    expected, result = nm.priors.num_clusters_pmf(weights, len(Y)), result_with(weights)
    held.shape = 40.0
    pd.testing.assert_series_equal(result.prior_num_clusters_pmf(), expected, rtol=1e-9)


def test_a_prior_that_a_result_lacks_is_computed_from_the_weights():
    with pytest.raises(ValueError, match=r"priors\.num_components_pmf"):
        result_with(None).prior_num_components_pmf()
    expected = truncated(stats.poisson(0.2).pmf(np.arange(CAP)))
    np.testing.assert_allclose(nm.priors.num_components_pmf(poisson_weights(0.2)), expected)


def test_a_prior_above_the_cap_is_accepted_once_the_cap_is_raised():
    count = dist.DiscreteUniform(7, 7)
    with pytest.raises(ValueError, match="Raise max_components"):
        weights_prior(nm.StaticMFM(nm.Shifted(count), 1.0, 5))
    assert weights_prior(nm.StaticMFM(nm.Shifted(count), 1.0, 8)).log_pmf[-1] == 0.0


fit = functools.partial(
    nm.sample,
    Y,
    num_chains=1,
    num_warmup=50,
    num_samples=400,
    split_merge=False,
    progress_bar=False,
)


@pytest.mark.exhaustive
def test_a_loop_over_priors_fits_reports_and_saves_each(tmp_path):
    def weights():
        return nm.StaticMFM(Mine(q), 1.0, CAP)

    fits = {}
    for q in 0.1, 0.9:
        fits[q] = fit(nm.families.Poisson(), weights)
    assert fits[0.1].draws["num_components"].mean() > fits[0.9].draws["num_components"].mean() + 1
    for value, posterior in fits.items():
        posterior.save(tmp_path / "run.nc")
        np.testing.assert_allclose(
            nm.load(tmp_path / "run.nc").prior_num_components_pmf(), geometric(value)
        )
    plain = fit(nm.families.Poisson(), nm.StaticMFM(Mine(0.1), 1.0, CAP))
    np.testing.assert_equal(plain.draws, fits[0.1].draws)


@pytest.mark.exhaustive
def test_a_family_that_reads_a_global_is_fitted_with_its_value_each_time(boost):
    rates = []
    for boost[0] in 1.0, 3.0, 1.0:
        rates.append(fit(Boosted(1.0, 1e-3), nm.StaticMFM(1, 1.0)).components.parameters["rate"])
        law = stats.gamma(1.0 + boost[0] * Y.sum(), scale=1 / (1e-3 + len(Y)))
        assert abs(rates[-1].mean() - law.mean()) < 4 * law.std() / np.sqrt(rates[-1].size)
    np.testing.assert_array_equal(rates[0], rates[2])
