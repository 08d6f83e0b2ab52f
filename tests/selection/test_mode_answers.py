"""A `Mode` scores new rows."""

import dataclasses

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import nlpmix_jax as nm
from tests.support.modes import COVARIANCES, FAITHFUL, LOCS, WEIGHTS, normal_mode, normal_terms


def test_new_rows_get_the_mixture_and_its_components():
    mode, new = normal_mode(), FAITHFUL.iloc[[5, 1]] * np.c_[[1.1, 40.0]]
    terms = normal_terms(new)
    shuffled = new.iloc[:, ::-1].assign(other=1)
    np.testing.assert_allclose(mode.log_density(shuffled), special.logsumexp(terms, axis=1))
    expected = pd.DataFrame(special.softmax(terms, 1), new.index, mode.responsibilities.columns)
    pd.testing.assert_frame_equal(mode.predict_proba(shuffled), expected)
    with pytest.raises(ValueError, match="lacks the columns"):
        mode.predict_proba(new.iloc[:, :1])


def test_a_missing_cell_is_integrated_out():
    density = WEIGHTS @ stats.norm.pdf(3.0, LOCS[:, 0], COVARIANCES[:, 0, 0] ** 0.5)
    assert normal_mode().log_density([[3.0, np.nan]]).item() == pytest.approx(np.log(density))


def test_a_mode_that_kept_no_rows_scores_alike():
    mode = normal_mode()
    old = dataclasses.replace(mode, data=None)
    pd.testing.assert_frame_equal(old.predict_proba(FAITHFUL), mode.responsibilities)
    pd.testing.assert_series_equal(old.log_density(FAITHFUL), mode.log_density(FAITHFUL))


def test_new_rows_bring_their_exposure():
    data, rates = pd.DataFrame({"y": [1, 9]}), np.array([[1.0], [8.0], [20.0]])
    family = nm.families.Poisson().bind(data)
    mode = nm.Mode(WEIGHTS, {"rate": rates}, pd.DataFrame(np.eye(2, 3)), 0.0, None, True, family)
    terms = WEIGHTS * stats.poisson.pmf([[4], [30]], np.outer([0.5, 3.0], rates))
    given = {"x": [4, 30], "exposure": [0.5, 3.0]}
    np.testing.assert_allclose(mode.log_density(**given), np.log(terms.sum(axis=1)))
    np.testing.assert_allclose(mode.predict_proba(**given), terms / terms.sum(1, keepdims=True))


@pytest.mark.slow
def test_a_fit_scores_its_own_rows_as_em_did():
    mode = nm.mode(FAITHFUL, k=2, mle=True)
    pd.testing.assert_frame_equal(mode.data, FAITHFUL)
    np.testing.assert_allclose(mode.predict_proba(FAITHFUL), mode.responsibilities, atol=1e-6)
    assert mode.log_density(FAITHFUL).sum() == pytest.approx(mode.log_likelihood)
