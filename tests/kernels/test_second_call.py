"""After any change, a second call gives what one with nothing cached gives."""

import pickle
import threading
import types

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
from numpyro.infer import MCMC
from scipy import stats

import nlpmix_jax as nm
from nlpmix_jax.infer.kernels import kernel as kernels
from nlpmix_jax.infer.kernels.model_likelihood import ModelLikelihood
from nlpmix_jax.infer.kernels.program import Call
from nlpmix_jax.posterior.storage.user_code import portable
from tests.support.changes import COLUMNS, LABELS, LENGTH, TABLES, before_and_after

pytestmark = pytest.mark.filterwarnings("ignore::nlpmix_jax.ConvergenceWarning")
COUNTS = nm.families.Poisson(1.0, 0.1)
CONTAINERS = COLUMNS | TABLES | LABELS


@pytest.fixture
def checks(monkeypatch):
    """Grows by one whenever a kernel checks a model."""
    calls, survey = [], kernels.Survey
    monkeypatch.setattr(kernels, "Survey", lambda call: calls.append(1) or survey(call))
    return calls


def model(y, family=COUNTS, concentration=1.0, unused=None):
    weights = numpyro.sample("weights", nm.StaticMFM(2, concentration))
    nm.mixture("y", weights, family, obs=y)


def swept(kernel, *args):
    """All that the kernel's sweeps would read. Compiling them would take far longer."""
    target = kernel._prepare(Call(kernel._model, args, {})).target
    bound = target.model((), target.call)
    concentration = bound.weights.realize(np.zeros(0)).weights.concentration
    return jax.tree.leaves((bound.rows, bound.family, target.family.coords(), concentration))


def assert_follows(kernel, first, second, change=lambda: None):
    before = swept(kernel, *first)
    change()
    after = swept(kernel, *second)
    np.testing.assert_equal(after, swept(nm.Telescoping(kernel._model), *second))
    with pytest.raises(AssertionError):
        np.testing.assert_equal(after, before)


@pytest.mark.parametrize(("seed", "name"), list(enumerate(CONTAINERS)))
@pytest.mark.slow
def test_one_cell_of_the_data(seed, name):
    family = nm.families.Categorical() if name in LABELS else COUNTS
    first, second = ((CONTAINERS[name](each), family) for each in before_and_after(seed))
    assert_follows(nm.Telescoping(model), first, second)


def test_a_mask_a_category_or_a_hyperparameter():
    y, other = before_and_after(0)
    kernel, labels = nm.Telescoping(model), nm.families.Categorical()
    assert_follows(kernel, [np.ma.array(y)], [np.ma.array(y, mask=y != other)])
    assert_follows(kernel, *((pd.Categorical(y, range(size)), labels) for size in (4, 5)))
    assert_follows(kernel, [y], [y, nm.families.Poisson(1.0, 0.2)])
    assert_follows(kernel, [y], [y, COUNTS, 2.0])


def test_values_changed_in_place_or_closed_over():
    y, other = before_and_after(1)
    family, held = nm.families.Poisson(1.0, 0.1), types.SimpleNamespace(concentration=np.ones(1))
    kernel = nm.Telescoping(lambda y: model(y, family, jnp.sum(held.concentration)))
    assert_follows(kernel, [y], [y], lambda: np.copyto(y, other))
    assert_follows(kernel, [y], [y], lambda: setattr(family, "rate", 0.2))
    assert_follows(kernel, [y], [y], lambda: held.concentration.fill(2.0))


def test_the_same_inputs_are_checked_once_and_unreadable_ones_each_time(checks):
    y, kernel, lock = before_and_after(0)[0], nm.Telescoping(model), threading.Lock()
    for _ in range(2):
        swept(kernel, pd.Series(y.copy()), nm.families.Poisson(), 1.0, lambda: None)
    assert len(checks) == 1
    for _ in range(2):
        swept(kernel, y, COUNTS, 1.0, lock)
        kernel.postprocess_fn((y, COUNTS, 1.0, lock), {})
    assert len(checks) == 3


def test_a_family_of_the_users_is_checked_again_only_if_it_reads_another_value(checks):
    class Boosted(nm.families.Poisson):
        def update(self, noise, shared, params, stats):
            return super().update(
                noise, shared, params, stats._replace(events=boost * stats.events)
            )

    kernel = nm.Telescoping(model)
    for boost, expected in (1.0, 1), (1.0, 1), (2.0, 2):  # noqa: B007
        swept(kernel, np.arange(8), Boosted())
        assert len(checks) == expected


@pytest.fixture(scope="module")
def regression():
    """A hand-written model's likelihood, and the array of scales that the model closes over."""
    scale = np.ones(1)

    def model(dose, y):
        weights = numpyro.sample("weights", nm.StaticMFM(2, 1.0))
        with numpyro.plate("component", 2):
            slope = numpyro.sample("slope", dist.Normal(0.0, 10.0))
        lines = dist.Normal(np.asarray(dose, float)[:, None] * slope, scale)
        numpyro.sample("y", nm.ComponentMixture(weights, lines), obs=y)

    kernel = nm.Telescoping(model)
    target = kernel._prepare(Call(model, ([1.0, 2.0, 3.0], np.arange(3.0)), {})).target
    return ModelLikelihood(target, kernel._prepared.checked, {}), scale


def assert_scored_with(likelihood, dose, given):
    found = likelihood.log_density({"slope": np.ones(1)}, [0], np.zeros(LENGTH), dose=given)
    np.testing.assert_allclose(found[0], stats.norm.logpdf(dose), rtol=1e-6)


@pytest.mark.parametrize(("seed", "name"), list(enumerate(COLUMNS)))
def test_one_cell_of_a_covariate(regression, seed, name):
    for dose in before_and_after(seed):
        assert_scored_with(regression[0], dose, COLUMNS[name](dose))


def test_a_likelihood_keeps_what_its_model_read_at_the_fit(regression):
    (likelihood, scale), (dose, other) = regression, before_and_after(99)
    assert_scored_with(likelihood, dose, dose)
    scale[0], dose[:] = 5.0, other
    assert_scored_with(likelihood, other, dose)
    assert_scored_with(pickle.loads(pickle.dumps(portable(likelihood))), other, dose)
    scale[0] = 1.0


def test_a_value_that_cannot_be_copied_is_warned_of_and_an_argument_is_not():
    class Settings:
        concentration = 1.0

    y = np.arange(8)
    closed, passed = (
        nm.Telescoping(lambda y: model(y, COUNTS, Settings.concentration)),
        nm.Telescoping(model),
    )
    swept(closed, y), swept(passed, y, COUNTS, Settings.concentration)
    Settings.concentration = 2.0
    with pytest.warns(UserWarning, match="Pass such values to the model as arguments"):
        closed._prepared.checked.as_fitted()
    assert passed._prepared.checked.as_fitted().args[2] == 1.0


def test_rows_are_drawn_once_their_factor_is_a_sample_site():
    def located(y, is_factor):
        weights = numpyro.sample("weights", nm.StaticMFM(2, 1.0))
        with numpyro.plate("component", 2):
            loc = numpyro.sample("loc", dist.Normal(0.0, 10.0))
        with numpyro.plate("row", len(y)):
            law = dist.Normal(loc[numpyro.sample("z", dist.Categorical(weights))])
            numpyro.factor("y", law.log_prob(y)) if is_factor else numpyro.sample("y", law, obs=y)

    def draw(is_factor):
        kernel = nm.Telescoping(located)
        target = kernel._prepare(Call(located, (np.arange(3.0), is_factor), {})).target
        likelihood = ModelLikelihood(target, kernel._prepared.checked, {})
        return likelihood.simulate(0, {"loc": np.full(3, 50.0)}, np.zeros(3, int))

    with pytest.raises(ValueError, match="Write the outcome as a sample site"):
        draw(True)
    assert np.abs(draw(False) - 50.0).max() < 5.0


def finished(kernel, *args, mcmc=None):
    mcmc = mcmc or MCMC(kernel, num_warmup=50, num_samples=50, progress_bar=False)
    mcmc.run(jax.random.key(0), *args)
    return mcmc


@pytest.mark.exhaustive
def test_one_mcmc_on_the_same_counts_under_two_masks(checks):
    counts, mcmc = np.repeat([2, 60], 20), None
    for hidden, rate in (60, 2), (2, 60), (2, 60):
        mcmc = finished(nm.Telescoping(model), np.ma.masked_equal(counts, hidden), mcmc=mcmc)
        assert nm.Posterior.from_mcmc(mcmc).predictive(999)["y"].median() == pytest.approx(
            rate, 0.2
        )
    assert len(checks) == 2


@pytest.mark.exhaustive
def test_traced_arguments_may_change_the_prior_and_other_data_need_a_new_state():
    def rated(y, concentration):
        model(y, COUNTS, concentration)

    y, settings = np.full(8, 3), {"num_warmup": 20, "num_samples": 50, "jit_model_args": True}
    mcmc = finished(None, y, 1.0, mcmc=MCMC(nm.Telescoping(rated), **settings))
    weights = finished(None, y, 1e6, mcmc=mcmc).get_samples()["weights"]
    np.testing.assert_allclose(weights, 0.5, atol=0.01)
    mcmc.post_warmup_state = mcmc.last_state
    with pytest.raises(ValueError, match="Set post_warmup_state to None"):
        finished(None, y + 100, 1e6, mcmc=mcmc)
    mcmc.post_warmup_state = None
    assert finished(None, y + 100, 1e6, mcmc=mcmc).get_samples()["y_rate"][:, 0].min() > 50


@pytest.mark.exhaustive
def test_one_mcmc_of_a_hand_written_model_whose_values_change(checks):
    y, held = np.linspace(-1.0, 1.0, 20), {"rate": 0.2, "scale": 1.0}

    def located(y):
        weights = numpyro.sample(
            "weights", nm.StaticMFM(nm.Shifted(dist.Poisson(held["rate"])), 1.0, 4)
        )
        with numpyro.plate("component", 4):
            loc = numpyro.sample("loc", dist.Normal(0.0, 10.0))
        numpyro.sample("y", nm.ComponentMixture(weights, dist.Normal(loc, held["scale"])), obs=y)

    mcmc = finished(nm.Telescoping(located), y)
    expected = nm.Posterior.from_mcmc(finished(None, y, mcmc=mcmc)).density([0.0])
    assert len(checks) == 1
    held.update(rate=5.0, scale=3.0)
    late = nm.Posterior.from_mcmc(mcmc)
    pd.testing.assert_frame_equal(late.density([0.0]), expected)
    pmf = stats.poisson(0.2).pmf(range(4))
    np.testing.assert_allclose(late.prior_num_components_pmf(), pmf / pmf.sum())
    for shift in 0.0, 8.0:
        y += shift
        again, fresh = finished(None, y, mcmc=mcmc), finished(nm.Telescoping(located), y.copy())
        np.testing.assert_array_equal(again.get_samples()["loc"], fresh.get_samples()["loc"])
