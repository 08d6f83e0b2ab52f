"""`AdaptiveNormal` and `ScaledNormal`, beyond the tests that every family shares."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import nlpmix_jax as nm

FRAME = pd.DataFrame(np.random.default_rng(0).normal(size=(20, 2)), columns=["a", "b"])


def test_the_priors_of_the_shared_sites():
    family = nm.families.AdaptiveNormal(variance=[2.0, 0.5], excess_df=(2, 50)).bind(FRAME)
    df = family.shared_prior_given("covariance_df", {}).log_prob(10.0)
    np.testing.assert_allclose(df, stats.loguniform(2, 50).logpdf(7.0), rtol=1e-5)
    rate = family.shared_prior_given("precision_rate", {"covariance_df": 10.0})
    expected = stats.gamma(0.2, scale=[50.0, 12.5]).logpdf([3.0, 1.0]).sum()
    np.testing.assert_allclose(rate.log_prob(np.diag([3.0, 1.0])), expected, rtol=1e-5)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"excess_df": (5, 2)}, "two rising numbers"),
        ({"excess_df": 5}, "two rising numbers"),
        ({"excess_df": (0, 2)}, "excess_df"),
        ({"variance": -1.0}, "variance"),
        ({"resolution": -1.0}, "resolution"),
    ],
)
def test_bad_settings_are_named(settings, message):
    with pytest.raises(ValueError, match=message):
        nm.families.AdaptiveNormal(**settings).bind(FRAME)


@pytest.mark.parametrize("family", [nm.families.AdaptiveNormal(), nm.families.ScaledNormal()])
def test_select_refuses_a_learned_covariance(family):
    with pytest.raises((TypeError, ValueError), match=type(family).__name__):
        nm.select(FRAME, family)


def draw_groups(covariances):
    rng = np.random.default_rng(1)
    groups = [rng.multivariate_normal(np.full(3, 30.0 * j), c, 150) for j, c in covariances]
    return np.vstack(groups)


@pytest.mark.exhaustive
@pytest.mark.filterwarnings("ignore::nlpmix_jax.ConvergenceWarning")
def test_it_learns_how_alike_and_how_diagonal_the_covariances_are():
    def learned(covariances):
        y = draw_groups(enumerate(covariances))
        draws = nm.sample(y, num_samples=1000, progress_bar=False).draws
        return np.median(draws["covariance_df"])

    assert learned([np.eye(3)] * 3) > 30
    assert learned([0.3 * np.eye(3), np.eye(3), 3 * np.eye(3)]) < 15
    assert learned([0.1 * np.eye(3) + 0.9] * 3) < 15


@pytest.mark.exhaustive
@pytest.mark.filterwarnings("ignore::nlpmix_jax.ConvergenceWarning")
@pytest.mark.parametrize("columns", [2, 20, 200])
def test_one_normal_gives_one_cluster(columns):
    lags = abs(np.subtract.outer(np.arange(columns), np.arange(columns)))
    for correlation in (0.0, 0.9):
        y = np.random.default_rng(0).normal(size=(200, columns))
        y = y @ np.linalg.cholesky(correlation**lags).T
        posterior = nm.sample(y, num_samples=1000, progress_bar=False)
        assert posterior.num_clusters_pmf()[1] > 0.9
        assert posterior.partition().nunique() == 1
