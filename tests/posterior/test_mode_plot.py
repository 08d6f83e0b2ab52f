"""`plots.clusters` draws a `Mode`."""

import dataclasses

import numpy as np
import pytest
from matplotlib.figure import Figure
from scipy import stats

from nlpmix_jax import plots
from tests.support.modes import COVARIANCES, FAITHFUL, LOCS, normal_mode


def test_each_component_that_has_rows_gets_them_and_its_own_ellipse():
    mode = normal_mode()
    ax = plots.clusters(mode, ax=Figure().subplots())
    for k, points, ellipse in zip((0, 2), ax.collections, ax.lines, strict=True):
        np.testing.assert_array_equal(points.get_offsets(), FAITHFUL[mode.labels == k])
        assert (points.get_label(), ellipse.get_color()) == (f"cluster {k}", f"C{k}")
        gaps = ellipse.get_xydata() - LOCS[k]
        distances = np.sum(gaps @ np.linalg.inv(COVARIANCES[k]) * gaps, axis=1)
        np.testing.assert_allclose(distances, stats.chi2.ppf(0.95, 2))


@pytest.mark.parametrize("options", [{"project": True}, {"columns": ["waiting"]}])
def test_the_other_views_show_every_row(options):
    ax = plots.clusters(normal_mode(), ax=Figure().subplots(), **options)
    assert sum(len(points.get_offsets()) for points in ax.collections) == len(FAITHFUL)


def test_a_mode_that_kept_no_rows_says_so():
    with pytest.raises(ValueError, match="without its rows"):
        plots.clusters(dataclasses.replace(normal_mode(), data=None))
