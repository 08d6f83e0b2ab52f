"""A cluster that holds several components is described by all of them."""

import numpy as np
import pytest

import nlpmix_jax as nm
from tests.support.posteriors import normal_posterior

MEANS, SIZES = ((0.0, 0.0), (8.0, 6.0), (40.0, -30.0)), (60, 30, 10)
GROUPS = np.repeat([0, 1, 2], SIZES)
JOINED = np.array(["near", "near", "far"])[GROUPS]


@pytest.fixture(scope="module")
def posterior():
    return normal_posterior(MEANS, SIZES, draws=400)


def test_the_table_has_the_moments_of_all_the_rows_of_a_cluster(posterior):
    table, rows = posterior.summary(partition=JOINED).clusters, posterior.data.groupby(JOINED)
    assert table.index.tolist() == ["far", "near"]
    assert table["size"].tolist() == [10, 90]
    np.testing.assert_allclose(table["weight"], [0.1, 0.9], atol=0.01)
    np.testing.assert_allclose(table[["loc[a]", "loc[b]"]], rows.mean(), atol=0.1)
    variances = table.loc["near", ["variance[a]", "variance[b]"]]
    # The draws have unit variances within the groups, whatever the rows have.
    centres = posterior.data.groupby(GROUPS).transform("mean")[JOINED == "near"]
    np.testing.assert_allclose(variances, 1 + centres.var(ddof=0), rtol=0.03)
    np.testing.assert_allclose(table.loc["far", ["variance[a]", "variance[b]"]], 1.0, atol=0.03)


def test_the_spread_survives_a_far_origin(posterior):
    far = normal_posterior(np.add(MEANS, 1e9), SIZES, draws=400)
    found, wanted = (each.summary(partition=JOINED).clusters for each in (far, posterior))
    np.testing.assert_allclose(found["variance[a]"], wanted["variance[a]"], rtol=1e-5)


def test_the_ellipse_is_that_of_the_whole_cluster(posterior):
    ax = nm.plots.clusters(posterior, partition=JOINED)
    assert ax.get_legend_handles_labels()[1] == ["cluster far", "cluster near"]
    outline = ax.lines[1].get_xydata()[:-1]
    centres = posterior.data.groupby(GROUPS).transform("mean")[JOINED == "near"]
    np.testing.assert_allclose(outline.mean(axis=0), centres.mean(), atol=0.1)
    # Points spread evenly round an ellipse of radius r have r^2 / 2 times its covariance.
    covariance = np.cov(outline.T, ddof=0) / -np.log(0.05)
    np.testing.assert_allclose(covariance, np.eye(2) + centres.cov(ddof=0), rtol=0.03)


def test_the_other_plots_take_a_partition(posterior):
    profiles = nm.plots.profiles(posterior, partition=JOINED)
    assert profiles.get_legend_handles_labels()[1] == ["cluster far", "cluster near"]
    ticks = nm.plots.coclustering(posterior, partition=JOINED).get_xticklabels()
    assert [tick.get_text() for tick in ticks] == ["far", "near"]


def test_the_probability_of_joined_clusters_is_their_sum(posterior):
    x = [[4.0, 3.0], [24.0, -12.0], [40.0, -30.0]]
    apart, joined = posterior.predict_proba(x), posterior.predict_proba(x, partition=JOINED)
    assert joined.columns.tolist() == ["far", "near"]
    np.testing.assert_allclose(joined, np.c_[apart[2], apart[0] + apart[1]], atol=1e-12)


def test_an_estimate_that_joins_components_says_so_and_shows_them():
    # The first two groups overlap so much that the variation of information joins them.
    posterior = normal_posterior(((0.0, 0.0), (1.0, 0.0), (40.0, -30.0)), (45, 45, 10), draws=200)
    summary = posterior.summary()
    assert summary.clusters["size"].tolist() == [90, 10]
    assert summary.clusters.loc[0, "weight"] == pytest.approx(0.9, abs=0.01)
    assert sorted(summary.map_clusters["size"]) == sorted(np.bincount(posterior.partition("map")))
    assert len(summary.map_clusters) == 3
    for text in (repr(summary), summary._repr_html_()):
        assert "has 2 clusters, and the most probable number is 3" in " ".join(text.split())
        assert "Clusters of partition(" in text
        assert "map" in text


def test_an_estimate_that_joins_none_shows_one_table(posterior):
    summary = posterior.summary()
    assert (summary.map_clusters, summary.remark) == (None, "")
    assert repr(summary).count("Clusters of") == 1


@pytest.mark.parametrize("partition", [JOINED[1:], np.where(GROUPS == 0, np.nan, 1)])
def test_a_partition_of_other_rows_is_refused(posterior, partition):
    with pytest.raises(ValueError, match="partition"):
        posterior.summary(partition=partition)
