"""The projection of `plots.clusters`."""

import numpy as np
import pytest
from matplotlib.figure import Figure
from scipy import linalg

from nlpmix_jax.posterior import plots
from nlpmix_jax.posterior.separation import discriminants
from tests.support.posteriors import normal_posterior


def test_with_many_rows_the_coordinates_are_fishers_in_any_units():
    rng, labels = np.random.default_rng(0), np.repeat([0, 1, 2, 3], [4000, 3000, 2000, 1000])
    mixing = (np.eye(5) + 0.3) * [1, 1e3, 1, 1e-3, 1]
    y = (rng.normal(size=(4, 5))[labels] + rng.normal(size=(len(labels), 5))) @ mixing
    means = np.stack([y[labels == label].mean(axis=0) for label in range(4)])[labels]
    wanted = y @ linalg.eigh(np.cov(means.T), np.cov((y - means).T))[1][:, :-3:-1]
    found = discriminants(y, labels)[0]
    np.testing.assert_allclose(abs(np.diag(np.corrcoef(found.T, wanted.T), 2)), 1, atol=1e-4)


@pytest.mark.parametrize("clusters", [1, 2, 3])
def test_wide_rows_with_gaps_and_constants_fill_a_plane(clusters):
    labels = np.arange(12) % clusters
    y = np.random.default_rng(1).normal(size=(12, 40))
    y[0, 0], y[:, 1], y[:, 2] = np.nan, 5.0, np.nan
    found, names = discriminants(y, labels)
    assert np.linalg.matrix_rank(found) == 2
    assert sum("discriminant" in name for name in names) == clusters - 1


def test_the_plot_shows_groups_that_the_first_two_columns_hide():
    posterior = normal_posterior([[0, 0, 0, -5], [0, 0, 0, 5]])
    ax = plots.clusters(posterior, project=True, ax=Figure().subplots())
    first, second = sorted((each.get_offsets()[:, 0] for each in ax.collections), key=np.mean)
    assert first.max() < second.min() and not ax.lines
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("discriminant 1", "principal component 1")
    ax = plots.clusters(posterior, ["d"], project=True, ax=Figure().subplots())
    assert ax.get_xlabel() == "d"
