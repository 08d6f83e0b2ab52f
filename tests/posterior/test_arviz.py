import numpy as np
import pytest

from tests.support.posteriors import from_labels, normal_posterior

pytestmark = [pytest.mark.stack, pytest.mark.filterwarnings("ignore:invalid value")]


def test_the_summary_has_a_few_label_free_rows():
    import arviz as az

    result = normal_posterior(columns=["a/b", "é"]).to_arviz()
    assert list(az.summary(result).index) == [
        "num_clusters",
        "num_components",
        "data_log_likelihood",
        "shared_covariance[a/b]",
        "shared_covariance[é]",
    ]
    assert result.observed_data["y"].dims == ("observation", "column")


def test_every_group_has_the_same_length():
    posterior = normal_posterior(draws=100)
    result = posterior.to_arviz(log_likelihood=True, posterior_predictive=True, thinning=3)
    for group in (result.posterior, result.log_likelihood, result.posterior_predictive):
        assert (group.sizes["chain"], group.sizes["draw"]) == (2, 34)
    totals = result.log_likelihood["y"].sum("observation")
    np.testing.assert_allclose(totals, posterior.draws["data_log_likelihood"][:, ::3])
    share = float((result.posterior_predictive["y"].sel(column="b") > 0).mean())
    assert share == pytest.approx(1 / 3, abs=4 * np.sqrt(2 * 2 / 9 / 60 / 68))


@pytest.mark.filterwarnings("ignore:Estimated shape")
def test_loo_agrees_with_lpml():
    posterior = normal_posterior(draws=200)
    loo = posterior.loo()
    # Both estimate the same sum from the same draws; they differ only in the smoothed tails.
    elpd = loo.elpd if hasattr(loo, "elpd") else loo.elpd_loo
    assert elpd == pytest.approx(posterior.lpml(), abs=0.2)


def test_a_log_likelihood_that_cannot_fit_is_refused():
    posterior = from_labels(np.zeros((1, 1, 1_000_000), int))
    posterior.draws = {"num_clusters": np.ones((4, 100_000), int)}
    with pytest.raises(ValueError, match=r"3,200.0 GB.*thinning"):
        posterior.to_arviz(log_likelihood=True)


def test_relabelled_draws_have_a_cluster_dimension():
    import arviz as az

    relabeled = normal_posterior().relabel()
    result = relabeled.to_arviz()
    assert result.posterior["loc"].dims == ("chain", "draw", "cluster", "column")
    assert "loc[1, b]" in az.summary(result, var_names=["loc"]).index
    found = result.posterior["loc"].sel(cluster=1, column="b")
    np.testing.assert_array_equal(found, relabeled.draws["loc"][..., 1, 1])


def test_text_cells_and_scoped_site_names():
    posterior = from_labels(np.zeros((1, 2, 3), int))
    posterior.data["pet"] = ["dog", None, "cat"]
    posterior.draws["noise/scale"] = np.ones((1, 2, 3))
    result = posterior.to_arviz()
    np.testing.assert_array_equal(result.observed_data["y"].sel(column="pet"), [1, np.nan, 0])
    assert result.observed_data.attrs["labels"] == '{"pet": ["cat", "dog"]}'
    assert result.posterior["noise_scale"].shape == (1, 2, 3)
