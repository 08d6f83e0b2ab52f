"""`by_cluster`: the means of other variables."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from tests.support.posteriors import normal_posterior

GROUPS = np.repeat([0, 1], [40, 20])


@pytest.fixture(scope="module")
def posterior():
    return normal_posterior(draws=1000, stride=1, index=np.arange(60) + 100)


def test_sure_clusters_get_their_rows_means_and_the_bayesian_bootstraps_interval(posterior):
    rng = np.random.default_rng(0)
    values = pd.DataFrame(
        {"age": rng.normal(30 + 10 * GROUPS, 2), "vote": rng.choice(["a", "b"], 60)}
    )
    values.loc[[3, 50], "age"], values.loc[7, "vote"] = np.nan, None
    table = posterior.by_cluster(values.set_index(posterior.data.index)[::-1], level=0.9)
    assert table.index.unique("variable").tolist() == ["age", "vote[a]", "vote[b]"]
    ages = values["age"].groupby(GROUPS)
    assert table.loc["age", "rows"].tolist() == [39, 19]
    # Four Monte Carlo errors of 2,000 draws.
    assert (abs(table.loc["age", "mean"] - ages.mean()) < 4 * ages.sem() / 2000**0.5).all()
    for cluster, votes in values["vote"].groupby(GROUPS):
        share = stats.beta(*votes.value_counts()[["a", "b"]])
        levels = share.cdf(table.loc[("vote[a]", cluster), ["lower", "upper"]])
        np.testing.assert_allclose(levels, [0.05, 0.95], atol=4 * (0.05 * 0.95 / 2000) ** 0.5)


def test_rows_in_doubt_count_by_their_probability_and_widen_the_interval():
    doubtful = normal_posterior(((0.0, 0.0), (3.0, 0.0)), draws=1000, stride=1, permute=False)
    estimate = doubtful.partition().to_numpy()
    assert estimate.max() == 1
    # Taking the estimate as certain would give exactly 0 and 1, with no interval.
    table = doubtful.by_cluster(pd.Series(estimate, name="second")).loc["second"]
    drawn = doubtful.allocations.reshape(-1, 60)
    shares = np.array([[estimate[each == k].mean() for k in (0, 1)] for each in drawn])
    np.testing.assert_allclose(table["mean"], shares.mean(axis=0), atol=0.005)
    assert 0.01 < table.loc[0, "mean"] < table.loc[0, "upper"]
    assert table.loc[1, "lower"] < table.loc[1, "mean"] < 0.99


def test_a_cluster_with_no_value_says_that_it_has_no_rows(posterior):
    table = posterior.by_cluster(np.where(GROUPS == 0, 1.0, np.nan)).droplevel("variable")
    assert table["rows"].tolist() == [40, 0]
    assert table["mean"].isna().tolist() == [False, True]


@pytest.mark.parametrize(
    ("values", "message"),
    [
        (np.zeros(59), "60 fitted rows"),
        (pd.Series(np.zeros(60), np.arange(60) + 1), "index"),
        (np.full(60, np.nan), "only missing"),
        (np.r_[np.inf, np.zeros(59)], "infinite"),
        (pd.date_range("2020", periods=60).to_numpy(), "date|numeric"),
    ],
)
def test_bad_values_are_refused(posterior, values, message):
    with pytest.raises((ValueError, TypeError), match=message):
        posterior.by_cluster(values)
