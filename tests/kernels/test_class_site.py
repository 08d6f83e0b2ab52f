"""The manual's routes to LOO and to new rows, for a model whose draws hold each row's class."""

import jax
import numpy as np
import pytest
from matplotlib.figure import Figure
from numpyro.infer import Predictive
from pandas.testing import assert_frame_equal
from scipy import special, stats

import nlpmix_jax as nm
from tests.support.chains import assert_means
from tests.support.fitted import COUNTS, DOSE, classed_counts, classed_fit, classed_run, count_fit

pytestmark = [pytest.mark.slow, pytest.mark.stack]


def pmf(counts, dose):
    """(chain, draw, row) probabilities with the class summed out."""
    draws = jax.device_get(classed_run().get_samples(group_by_chain=True))
    each = stats.poisson.pmf(counts[:, None], draws["rate"][:, :, None] * np.c_[dose])
    return np.sum(draws["weights"][:, :, None] * each, axis=-1)


@pytest.mark.filterwarnings("ignore:Estimated shape")
def test_loo_sums_the_class_out():
    import arviz as az

    def elpd(result):
        return result.elpd if hasattr(result, "elpd") else result.elpd_loo

    data, expected = classed_fit().to_arviz(log_likelihood=True), np.log(pmf(COUNTS, DOSE))
    np.testing.assert_allclose(data.log_likelihood["y"], expected, atol=1e-3)
    data.log_likelihood["y"].values[:] = expected
    assert elpd(classed_fit().loo()) == pytest.approx(elpd(az.loo(data)), abs=0.01)
    # Given its class, each row is spared the log of a weight of about a half.
    given = az.from_numpyro(classed_run(), log_likelihood=True).log_likelihood["y"]
    assert given.mean() - expected.mean() > 0.5 * special.entr([0.5, 0.5]).sum()


@pytest.mark.parametrize("count", [5, len(DOSE)])
def test_predictive_without_the_classes_draws_them_anew(count):
    draws = {name: value for name, value in classed_run().get_samples().items() if name != "z"}
    new = Predictive(classed_counts, draws)(jax.random.key(0), np.ones(count))["y"]
    assert new.shape == (1000, count)
    low = pmf(np.arange(11), np.ones(11)).sum(axis=-1).reshape(-1, 1)
    assert_means((np.asarray(new) <= 10) - low, 0.0, largest_error=0.02)


def test_new_rows_are_as_many_as_their_covariates():
    posterior, dose = classed_fit(), np.tile([1.0, 3.0], 1000)
    assert_frame_equal(posterior.predictive(dose=DOSE[:5]), posterior.predictive(5, dose=DOSE[:5]))
    assert len(posterior.predictive(dose=2.0)) == len(DOSE)
    low = [pmf(np.arange(31), np.full(31, each)).sum(axis=-1).mean() for each in dose[:2]]
    new = posterior.predictive(dose=dose).to_numpy().reshape(-1, 2)
    assert_means(new <= 30, low, largest_error=0.02)
    with pytest.raises(ValueError, match="all 7 new rows"):
        posterior.predictive(7, dose=DOSE[:5])


def test_new_rows_are_as_many_as_their_exposures():
    new = count_fit().predictive(exposure=[0.0, 0.0, 1e4]).to_numpy().ravel()
    assert list(new > 1e3) == [False, False, True]
    with pytest.raises(ValueError, match="not negative"):
        count_fit().predictive(exposure=[1.0, -1.0])


def test_a_density_plot_needs_one_value_of_each_covariate():
    for settings in ({}, {"dose": DOSE}):
        with pytest.raises(ValueError, match=r"one row's value of each.*dose=2\.0"):
            nm.plots.density(classed_fit(), **settings)
    x, y = nm.plots.density(classed_fit(), dose=2.0, ax=Figure().subplots()).lines[0].get_data()
    np.testing.assert_allclose(y, pmf(x, np.full(len(x), 2.0)).mean(axis=(0, 1)), rtol=2e-3)
