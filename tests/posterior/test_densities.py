import gc
import weakref

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import stats

from nlpmix_jax.posterior import densities, limits
from tests.support.posteriors import normal_posterior


def weighted_densities(posterior, x):
    """weight x density of each component at each row, by SciPy."""
    parts = posterior.components
    laws = map(stats.multivariate_normal, parts.parameters["loc"], parts.parameters["covariance"])
    return parts.weights[:, None] * np.stack([law.pdf(x) for law in laws])


def mixtures(posterior, x):
    return np.add.reduceat(weighted_densities(posterior, x), posterior.components.starts.ravel())


def test_density_and_band_match_scipy():
    posterior, x = normal_posterior(), np.array([[0.0, -5.0], [1.0, 0.0], [-1.0, 6.0]])
    expected, found = mixtures(posterior, x), posterior.density(x, level=0.8)
    np.testing.assert_allclose(found["density"], expected.mean(axis=0))
    np.testing.assert_allclose(found[["lower", "upper"]].T, np.quantile(expected, [0.1, 0.9], 0))


def test_the_density_and_its_marginals_integrate_to_one():
    posterior, grid = normal_posterior(draws=10), np.arange(-20, 20, 0.5)
    joint = posterior.density(np.stack(np.meshgrid(grid, grid), axis=-1).reshape(-1, 2))["density"]
    assert joint.sum() * 0.25 == pytest.approx(1, abs=1e-6)
    marginal = posterior.density({"a": np.nan, "b": grid})["density"]
    np.testing.assert_allclose(marginal, joint.to_numpy().reshape(80, 80).sum(1) * 0.5, atol=1e-7)


@pytest.mark.parametrize("cells", [limits.BLOCK_CELLS, 1])
def test_lpml_is_the_sum_of_log_harmonic_means(cells, monkeypatch):
    monkeypatch.setattr(densities, "BLOCK_CELLS", cells)
    posterior = normal_posterior()
    expected = np.log(stats.hmean(mixtures(posterior, posterior.data))).sum()
    assert posterior.lpml() == pytest.approx(expected)


def test_predict_proba_matches_the_labelled_draws():
    means, x = [[0, 0], [0, 4]], np.array([[0, 0], [0, 2], [1, 2.5], [0, 5]])
    plain = normal_posterior(means, permute=False)
    terms, starts = weighted_densities(plain, x), plain.components.starts[:, ::2].ravel()
    expected = np.column_stack([terms[starts].sum(axis=0), terms[starts + 1].sum(axis=0)])
    found = normal_posterior(means).predict_proba(x)
    np.testing.assert_allclose(found, expected / expected.sum(axis=1, keepdims=True))


def test_predict_proba_keeps_nothing_that_changes_a_later_answer():
    posterior = normal_posterior([[0, 0], [0, 4]], draws=1200)
    x = np.random.default_rng(0).normal(2.0, 1.0, (4100, 2))
    ones = [posterior.predict_proba(x[[at]]).to_numpy()[0] for at in (0, 4099)]
    np.testing.assert_allclose(posterior.predict_proba(x).iloc[[0, 4099]], ones)
    part = posterior.sel(chain=[0])
    np.testing.assert_allclose(
        part.predict_proba(x[:2]), part.predict_proba(x[:2], partition=part.partition())
    )
    reference = weakref.ref(posterior)
    del posterior, part
    gc.collect()
    assert reference() is None


def test_predict_proba_matches_columns_by_name():
    posterior = normal_posterior()
    x = pd.DataFrame({"b": [-5.0, 5.0, 1e4], "other": "text", "a": 0.0}, index=list("uvw"))
    found = posterior.predict_proba(x)
    assert found.idxmax(axis=1).to_dict() == {"u": 0, "v": 1, "w": 1}
    np.testing.assert_allclose(found.sum(axis=1), 1)
    with pytest.raises(ValueError, match=r"lacks the columns \['a'\]"):
        posterior.predict_proba(x[["b"]])
    with pytest.raises(ValueError, match="infinite"):
        posterior.predict_proba([[0, np.inf]])


def test_predictive_rows_follow_the_density():
    posterior = normal_posterior()
    parts, rows = posterior.components, posterior.predictive(5000, seed=1)
    locs, scales = parts.parameters["loc"][:, 1], parts.parameters["covariance"][:, 1, 1] ** 0.5

    def cdf(y):
        return stats.norm.cdf(y[:, None], locs, scales) @ parts.weights / parts.counts.size

    assert stats.kstest(rows["b"], cdf).pvalue > 1e-3
    assert rows.equals(posterior.predictive(5000, seed=1))
    assert not rows.equals(posterior.predictive(5000, seed=jax.random.key(2)))


class Regression:
    """y ~ N(loc[0] + loc[1] * covariate, 1), standing for a hand-written model."""

    def log_density(self, parameters, owners, x=None, *, covariate):
        means = parameters["loc"][:, :1] + parameters["loc"][:, 1:] * np.asarray(covariate)
        return stats.norm.logpdf(x["a"].to_numpy(), means)


def test_row_settings_stay_with_their_rows_across_blocks():
    posterior = normal_posterior(draws=5, family=None, likelihood=Regression())
    x, covariate = np.zeros((5000, 2)), np.linspace(-1, 1, 5000)
    whole = posterior.density(x, covariate=covariate)
    np.testing.assert_allclose(whole[-3:], posterior.density(x[-3:], covariate=covariate[-3:]))
    with pytest.raises(ValueError, match="row 1 is NaN"):
        posterior.predict_proba(x[:2], covariate=[0, np.nan])
