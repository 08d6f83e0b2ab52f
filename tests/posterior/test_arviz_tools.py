"""ArviZ's usual plots and statistics, on what real runs give."""

from importlib.metadata import version

import numpy as np
import pytest
from matplotlib import pyplot

from tests.support.fitted import COUNTS, classed_fit, count_fit, normal_fit
from tests.support.posteriors import from_labels, normal_posterior

IS_OLD = version("arviz").startswith("0.")
pytestmark = [
    pytest.mark.stack,
    pytest.mark.filterwarnings("ignore::RuntimeWarning", "ignore::UserWarning:arviz"),
]
every_fit = pytest.mark.parametrize("fit", [normal_fit, count_fit, classed_fit])


def assert_draws(plot, *arguments, **options):
    pyplot.close("all")
    plot(*arguments, **options)
    assert any(ax.has_data() for ax in pyplot.gcf().axes), plot.__name__
    pyplot.close("all")


def whole(posterior, **options):
    return posterior.to_arviz(True, posterior_predictive=True, thinning=2, **options)


def assert_statistics(az, posterior, data):
    fits = posterior.draws["data_log_likelihood"][:, ::2]
    table = az.summary(data, round_to="none")
    assert float(table.loc["data_log_likelihood", "mean"]) == pytest.approx(fits.mean(), rel=1e-3)
    for statistic in (az.ess, az.rhat, az.mcse, az.hdi):
        assert np.isfinite(statistic(data)["data_log_likelihood"]).all(), statistic.__name__
    assert len(az.compare({"first": data, "second": data})) == 2


@pytest.mark.slow
@pytest.mark.skipif(IS_OLD, reason="needs ArviZ 1")
@every_fit
def test_arviz_1(fit):
    import arviz as az

    data, clusters = whole(fit(), for_plots=True), fit().relabel().to_arviz(for_plots=True)
    assert_statistics(az, fit(), data)
    both = (az.plot_forest, az.plot_ridge, az.plot_trace_dist, az.plot_rank_dist, az.plot_dist)
    for plot in (*both, az.plot_rank, az.plot_trace, az.plot_ess, az.plot_autocorr):
        assert_draws(plot, data)
    for plot in both:
        assert_draws(plot, clusters)
    assert_draws(az.plot_pair, data, var_names=["num_components", "data_log_likelihood"])
    assert_draws(az.plot_khat, az.loo(data, pointwise=True))
    assert_draws(az.plot_ppc_tstat, data)
    assert_draws(az.plot_ppc_dist if fit is normal_fit else az.plot_ppc_rootogram, data)
    one = data.sel(data_column="a") if fit is normal_fit else data
    pit = az.loo_pit(one)["y"]
    assert pit.shape == (40,) and ((pit >= 0) & (pit <= 1)).all()
    for plot in (az.plot_loo_pit, az.plot_ppc_pit, az.plot_ppc_interval):
        assert_draws(plot, one)


@pytest.mark.slow
@pytest.mark.skipif(not IS_OLD, reason="needs ArviZ 0.23")
@every_fit
def test_arviz_0_23(fit):
    import arviz as az

    data, clusters = whole(fit()), fit().relabel().to_arviz()
    assert_statistics(az, fit(), data)
    for plot in (az.plot_forest, az.plot_trace, az.plot_posterior):
        assert_draws(plot, data)
        assert_draws(plot, clusters)
    for plot in (az.plot_density, az.plot_ess, az.plot_autocorr):
        assert_draws(plot, data)
    assert_draws(az.plot_rank, fit().to_arviz(for_plots=True))
    assert_draws(az.plot_pair, data, var_names=["num_components", "data_log_likelihood"])
    assert_draws(az.plot_khat, az.loo(data, pointwise=True))
    assert_draws(az.plot_ppc, data, num_pp_samples=10)
    assert_draws(az.plot_bpv, data)
    one = data.sel(column="a") if fit is normal_fit else data
    pit = az.loo_pit(one, y="y")
    assert pit.shape == (40,) and ((pit >= 0) & (pit <= 1)).all()
    assert_draws(az.plot_loo_pit, one, y="y")


def test_for_plots_changes_names_and_dtypes_but_no_value():
    posterior = normal_posterior()
    plain, suited = (posterior.to_arviz(for_plots=each).posterior for each in (False, True))
    assert (
        suited["shared_covariance"].rename(data_column="column").equals(plain["shared_covariance"])
    )
    assert suited["num_clusters"].equals(plain["num_clusters"])
    assert [each["num_clusters"].dtype.kind for each in (plain, suited)] == ["i", "f"]
    assert suited["num_components"].dtype.kind == "i"


@pytest.mark.parametrize(
    ("cells", "kind"), [(COUNTS[:3], "i"), ([1.0, np.nan, 2.0], "f"), ([1.0, 0.5, 2.0], "f")]
)
def test_complete_counts_are_integers(cells, kind):
    posterior = from_labels(np.zeros((1, 2, 3), int))
    posterior.data["y"] = cells
    found = posterior.to_arviz().observed_data["y"]
    assert found.dtype.kind == kind
    np.testing.assert_array_equal(found, cells)
