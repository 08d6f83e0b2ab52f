"""Ties, piles and placeholders do not decide the default's clusters."""

import warnings

import numpy as np
import pandas as pd
import pytest
from scipy.spatial.distance import pdist, squareform

import nlpmix_jax as nm
from nlpmix_jax.families import AdaptiveT

pytestmark = pytest.mark.filterwarnings("ignore::nlpmix_jax.ConvergenceWarning")
RANDOM = np.random.default_rng(0)
GROUP = np.arange(300) % 2
PLANE = pd.DataFrame(RANDOM.normal(size=(300, 2)) + 4.0 * GROUP[:, None], columns=["a", "b"])
OTHER, IS_CHOSEN = RANDOM.normal(5.0, 1.0, 300), RANDOM.random(300) < 0.4
# A third column that has nothing to do with the groups, and the value that its rows pile up at.
PILES = {
    "zeros": (np.where(IS_CHOSEN, 0.0, OTHER), 0.0),
    "ceiling": (np.minimum(OTHER, 5.67), 5.67),
    "detection limit": (np.where(OTHER < 4.5, 2.25, OTHER), 2.25),
    "imputed means": (np.where(IS_CHOSEN, OTHER.mean(), OTHER), OTHER.mean()),
}
WEIGHTS = RANDOM.normal(55.0 + 34 * GROUP, 6.0)
COARSE = {
    "logs of counts": np.log1p(RANDOM.poisson(np.where(GROUP, 60, 2))),
    "two roundings": np.where(IS_CHOSEN, WEIGHTS.round(1), 5 * np.round(WEIGHTS / 5)),
}
THIRD = np.arange(150) % 3
THREE = RANDOM.normal(size=(150, 2)) + np.array([[10, 10], [16, 10], [13, 15.2]])[THIRD]


def fit(y, *arguments):
    return nm.sample(y, *arguments, num_samples=1000, progress_bar=False)


def assert_groups(posterior, expected, spare=0):
    """K+ and the estimate are the groups', but for the 2% of rows that may lie among others."""
    table = pd.crosstab(posterior.partition().to_numpy(), expected).to_numpy()
    assert posterior.num_clusters_pmf().idxmax() - len(set(expected)) in range(spare + 1)
    assert len(table) == len(set(expected))
    assert min(table.max(axis=0).sum(), table.max(axis=1).sum()) >= 0.98 * len(expected), table


@pytest.mark.parametrize("name", PILES)
def test_a_scattered_pile_is_named_and_taken_as_missing(name):
    column, value = PILES[name]
    frame = PLANE.assign(c=column)
    with pytest.warns(UserWarning, match=rf"at {value:g} in column 'c'.*taken as missing"):
        family = AdaptiveT().bind(frame)
    assert family.placeholders == {"c": [value]}
    np.testing.assert_array_equal(family.encode(frame).missing[2], column == value)
    np.testing.assert_allclose(
        family.log_jacobian(frame), family.log_jacobian(frame.mask(frame == value))
    )


def test_a_pile_that_is_a_groups_own_value_is_kept():
    with pytest.warns(UserWarning, match="150 at 0 in column 'c'. They are kept"):
        family = AdaptiveT().bind(PLANE.assign(c=GROUP * OTHER))
    assert family.placeholders == {}
    assert 0.05 < family.resolution[2] < 1


@pytest.mark.parametrize("placeholders", [{}, {"c": 0}])
def test_a_choice_of_placeholders_is_followed_in_silence(placeholders):
    frame = PLANE.assign(c=PILES["zeros"][0])
    with warnings.catch_warnings(action="error"):
        rows = AdaptiveT(placeholders=placeholders).bind(frame).encode(frame)
    assert (rows.missing is not None) == bool(placeholders)


@pytest.mark.parametrize("load", [nm.datasets.iris, nm.datasets.thyroid, nm.datasets.faithful])
def test_fine_rounding_is_left_alone(load):
    with warnings.catch_warnings(action="error"):
        family = AdaptiveT().bind(load())
    assert (family.spread_ties, family.placeholders) == ([], {})


@pytest.mark.parametrize("name", COARSE)
def test_coarse_values_are_spread_for_the_sampler_alone(name):
    frame = pd.DataFrame({"y": np.append(COARSE[name], np.nan)})
    family = AdaptiveT().bind(frame)
    recorded, spread = family.encode(frame).values[0], family.encode_fitted(frame).values[0]
    assert len(set(recorded)) == frame.y.nunique() + (0 not in recorded[:-1])
    assert len(set(spread)) > 290
    np.testing.assert_allclose(pd.Series(spread - recorded).groupby(recorded).mean(), 0, atol=1e-12)
    np.testing.assert_array_equal(
        nm.families.Product().bind(frame).encode_fitted(frame)[0].values[0], spread
    )


def test_a_wild_cell_does_not_set_the_priors_scale():
    wild = PLANE.copy()
    wild.iloc[7] = 99999999.0
    clean, found = AdaptiveT().bind(PLANE.drop(7)), AdaptiveT().bind(wild)
    np.testing.assert_allclose(found.variance, clean.variance)
    np.testing.assert_allclose(found.loc_covariance, clean.loc_covariance)
    assert clean.outer_covariance is None
    assert found.outer_covariance.min() > 1e15


def test_the_floor_is_the_gap_between_neighbours_and_follows_the_units():
    rows = np.random.default_rng(1).normal(size=(200, 8))
    distances = squareform(pdist(rows / rows.std(axis=0))) + np.diag(np.full(200, np.inf))
    gaps = np.median(np.abs(rows - rows[distances.argmin(axis=1)]), axis=0)
    widths = np.median(np.sort(rows, 0)[14:] - np.sort(rows, 0)[:-14], axis=0)
    found = AdaptiveT().bind(pd.DataFrame(rows)).resolution
    np.testing.assert_allclose(found, np.minimum(gaps, widths))
    moved = pd.DataFrame(rows[::-1] * np.arange(1, 9) + 1e6)
    np.testing.assert_allclose(AdaptiveT().bind(moved).resolution, found * np.arange(1, 9), 1e-6)


def test_the_floor_stays_below_the_spread_of_one_columns_tight_groups():
    rows = np.random.default_rng(1).normal(size=(1000, 11))
    rows[:, 0] += 100 * (np.arange(1000) % 10)
    assert AdaptiveT().bind(pd.DataFrame(rows)).resolution[0] < 1.5


def test_ratings_get_a_note():
    frame = PLANE.assign(rating=RANDOM.integers(1, 5, 300))
    with pytest.warns(UserWarning, match=r"\['rating'\] hold a few whole.*'category'.*Ordinal"):
        AdaptiveT().bind(frame)


@pytest.mark.exhaustive
@pytest.mark.parametrize("name", PILES)
def test_the_groups_are_found_beside_a_pile(name):
    with pytest.warns(UserWarning, match="pile up"):
        assert_groups(fit(PLANE.assign(c=PILES[name][0])), GROUP)


@pytest.mark.slow
@pytest.mark.parametrize("name", COARSE)
def test_coarse_values_get_no_clusters_of_their_own(name):
    posterior = fit(COARSE[name])
    # The logs of small counts are skewed, so their group may take two components.
    assert_groups(posterior, GROUP, spare=int(name == "logs of counts"))
    assert "were spread over the intervals" in posterior.summary().note


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Rows pile up")
@pytest.mark.parametrize(("count", "value"), [(30, 0.0), (30, -999.0), (1, 99999999.0)])
def test_placeholder_rows_do_not_merge_the_groups(count, value):
    is_filler = np.arange(150) < count
    y = np.where(is_filler[:, None], value, THREE)
    assert_groups(fit(y), np.where(is_filler, 3, THIRD))
