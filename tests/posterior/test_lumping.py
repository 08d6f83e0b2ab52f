"""The estimate keeps apart groups that the least variation of information would join."""

import numpy as np
import pandas as pd
import pytest

import nlpmix_jax as nm
from nlpmix_jax.posterior.partitions.partition_draws import PartitionDraws
from nlpmix_jax.posterior.partitions.search import best_partition
from tests.support.posteriors import from_labels

# Three groups, each 6 from the others.
CORNERS = 6 / np.sqrt(2) * np.eye(3)


def rows_about(means, size, missing=0.0, seed=0):
    rng, means = np.random.default_rng(seed), np.array(means, float)
    groups = np.repeat(np.arange(len(means)), size)
    y = means[groups] + rng.normal(size=(len(groups), means.shape[1]))
    return np.where(rng.random(y.shape) < missing, np.nan, y), groups


def given_means(y, means):
    """The posterior of the labels under unit Normals of known means, and its log odds."""
    logits = -np.nansum((y[:, None] - np.array(means)) ** 2, axis=-1) / 2
    noise = np.random.default_rng(1).gumbel(size=(2, 100, *logits.shape))
    posterior = from_labels((logits + noise).argmax(axis=-1))
    posterior.data = pd.DataFrame(y)
    return posterior, logits


def least_vi(posterior):
    return best_partition(PartitionDraws.of(posterior.allocations), "vi")


def agreement(labels, groups):
    table = pd.crosstab(np.asarray(labels), groups).to_numpy()
    return min(table.max(axis=0).sum(), table.max(axis=1).sum()) / len(groups)


@pytest.mark.parametrize("seed", range(4))
def test_missing_cells_do_not_join_groups(seed):
    y, _ = rows_about(CORNERS, 50, 0.6, seed)
    posterior, logits = given_means(y, CORNERS)
    assert least_vi(posterior).max() < 2
    labels, is_clear = posterior.partition(), np.diff(np.sort(logits))[:, -1] > 1
    assert labels.nunique() == 3
    assert agreement(labels[is_clear], logits.argmax(axis=1)[is_clear]) == 1


def test_empty_rows_make_no_cluster_and_a_group_that_lacks_a_column_keeps_its_own():
    means = 10 * np.arange(3)[:, None] * np.ones(3)
    y, groups = rows_about(means, 50)
    y[groups == 2, 1:] = y[::8] = np.nan
    posterior, is_seen = given_means(y, means)[0], ~np.isnan(y[:, 0])
    assert least_vi(posterior).max() > 2
    assert posterior.partition().nunique() == 3
    assert agreement(posterior.partition()[is_seen], groups[is_seen]) == 1


@pytest.mark.parametrize(("gap", "clusters"), [(0.0, 1), (1.5, 1), (2.25, 2)])
def test_two_groups_that_overlap_are_kept_if_they_are_bimodal(gap, clusters):
    means = [[0.0], [gap]]
    posterior, logits = given_means(rows_about(means, 1000)[0], means)
    assert not least_vi(posterior).any()
    assert posterior.partition().nunique() == clusters
    assert clusters == 1 or agreement(posterior.partition(), logits.argmax(axis=1)) > 0.98


def test_components_that_overlap_within_clear_groups_stay_joined():
    means = [[0.0], [2.25], [30.0], [32.25]]
    y, groups = rows_about(means, 500)
    assert agreement(given_means(y, means)[0].partition(), groups // 2) == 1


@pytest.mark.exhaustive
def test_the_table_of_a_fit_with_half_its_cells_missing():
    y, _ = rows_about(CORNERS, 50, 0.5)
    posterior = nm.sample(y, num_samples=2000, progress_bar=False)
    table = posterior.summary().clusters
    locs = table.filter(like="loc[").to_numpy()
    assert sorted(locs.argmax(axis=1)) == [0, 1, 2]
    # A group has 25 values of a column, and its weight rests on about 100 rows.
    np.testing.assert_allclose(locs, CORNERS[locs.argmax(axis=1)], atol=4 / np.sqrt(25))
    np.testing.assert_allclose(table["weight"], 1 / 3, atol=4 * np.sqrt(2 / 9 / 100))
