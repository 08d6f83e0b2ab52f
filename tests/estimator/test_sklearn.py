"""`BayesianMixture` in scikit-learn's own tools."""

import importlib
import pickle
import sys

import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from scipy import stats
from sklearn.base import clone
from sklearn.exceptions import NotFittedError
from sklearn.metrics import adjusted_rand_score
from sklearn.model_selection import GridSearchCV, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import check_estimator

import nlpmix_jax as nm
from nlpmix_jax.sklearn import BayesianMixture

# Two folds of all the rows are as long as `X`, so every fit here runs one compiled program.
RNG = np.random.default_rng(0)
CLASSES = (np.arange(240) % 3 == 0).astype(int)
MEANS, COVARIANCE = np.array([[0.0, 100.0], [12.0, 90.0]]), np.array([[1.0, 1.2], [1.2, 4.0]])
ALL = MEANS[CLASSES] + RNG.multivariate_normal([0, 0], COVARIANCE, 240)
X, NEW = (pd.DataFrame(half, columns=["a", "b"]) for half in np.split(ALL, 2))
TRUTH = np.log(
    sum(
        share * stats.multivariate_normal(mean, COVARIANCE).pdf(ALL)
        for share, mean in zip([2 / 3, 1 / 3], MEANS, strict=True)
    )
)
# A fit to 120 rows loses about half its 11 parameters over 120, or 0.05 a row, to the truth.
MOST_LOSS = 0.2
SETTINGS = {
    "family": nm.families.Normal(g=100.0, scale=2.0),
    "weights": nm.StaticMFM(nm.Shifted(dist.Poisson(1.0)), 1.0, max_components=8),
    "num_chains": 2,
    "num_warmup": 200,
}
OPTIONS = SETTINGS | {"random_state": 0}


@pytest.fixture(scope="module")
def fitted():
    return BayesianMixture(**OPTIONS).fit(X)


@pytest.mark.slow
def test_the_attributes_describe_the_clusters(fitted):
    groups = X.groupby(CLASSES[:120])
    assert fitted.converged_
    assert fitted.feature_names_in_.tolist() == ["a", "b"]
    np.testing.assert_array_equal(fitted.labels_, CLASSES[:120])
    np.testing.assert_array_equal(fitted.predict(X), fitted.labels_)
    np.testing.assert_allclose(fitted.weights_, [2 / 3, 1 / 3], atol=0.02)
    np.testing.assert_allclose(fitted.means_, groups.mean(), atol=0.1)
    np.testing.assert_allclose(fitted.covariances_, groups.cov().values.reshape(2, 2, 2), rtol=0.15)


@pytest.mark.slow
def test_it_is_the_posterior_that_sample_gives(fitted):
    posterior = nm.sample(X, **SETTINGS, target_ess=400, seed=0, progress_bar=False)
    np.testing.assert_array_equal(fitted.predict_proba(NEW), posterior.predict_proba(NEW))
    np.testing.assert_array_equal(fitted.score_samples(NEW), posterior.log_density(NEW))
    assert fitted.score(NEW) == pytest.approx(TRUTH[120:].mean(), abs=MOST_LOSS)


@pytest.mark.slow
def test_sampled_rows_follow_their_clusters(fitted):
    rows, labels = fitted.sample(3000)
    assert rows.columns.tolist() == ["a", "b"]
    assert labels.mean() == pytest.approx(fitted.weights_[1], abs=4 * np.sqrt(2 / 9 / 3000))
    np.testing.assert_allclose(rows.groupby(labels).median(), fitted.means_, atol=0.35)
    pd.testing.assert_frame_equal(fitted.sample(3000)[0], rows)


@pytest.mark.slow
def test_a_pickle_answers_alike_and_a_clone_fits_alike(fitted):
    copy, fresh = pickle.loads(pickle.dumps(fitted)), clone(fitted)
    assert not hasattr(fresh, "posterior_") and not hasattr(fresh, "means_")
    for other in (copy, fresh.fit(X)):
        np.testing.assert_array_equal(other.score_samples(NEW), fitted.score_samples(NEW))
        np.testing.assert_array_equal(other.covariances_, fitted.covariances_)


@pytest.mark.slow
def test_new_rows_must_have_the_fitted_columns(fitted):
    with pytest.raises(ValueError, match="feature names should match"):
        fitted.predict(NEW[["b", "a"]])
    with pytest.warns(UserWarning, match="does not have valid feature names"):
        np.testing.assert_array_equal(fitted.predict(NEW.to_numpy()), CLASSES[120:])
    np.testing.assert_array_equal(fitted.predict(NEW.assign(b=np.nan)), CLASSES[120:])


@pytest.mark.slow
def test_in_a_pipeline():
    options = OPTIONS | {"family": nm.families.Normal(g=100.0, scale=0.1)}
    pipeline = make_pipeline(StandardScaler(), BayesianMixture(**options))
    assert adjusted_rand_score(CLASSES[:120], pipeline.fit_predict(X)) == 1
    assert adjusted_rand_score(CLASSES[120:], pipeline.predict(NEW)) == 1
    assert isinstance(pipeline[-1].sample(5)[0], np.ndarray)


@pytest.mark.slow
def test_a_search_in_two_jobs_agrees_with_cross_validation():
    scores = cross_val_score(BayesianMixture(**OPTIONS), ALL, cv=2, error_score="raise")
    np.testing.assert_allclose(scores, TRUTH.reshape(2, -1).mean(axis=1), atol=MOST_LOSS)
    grid = {"family": [nm.families.Normal(g=100.0, scale=2000.0), OPTIONS["family"]]}
    search = GridSearchCV(
        BayesianMixture(**OPTIONS), grid, cv=2, n_jobs=2, refit=False, error_score="raise"
    ).fit(ALL)
    assert search.best_index_ == 1
    assert search.best_score_ == pytest.approx(scores.mean())


@pytest.mark.slow
def test_a_short_run_has_not_converged():
    estimator = BayesianMixture(**OPTIONS, num_samples=50)
    with pytest.warns(nm.ConvergenceWarning):
        assert not estimator.fit(X).converged_
    with pytest.raises(ValueError, match="infinite"):
        estimator.fit(X.assign(b=np.inf))
    with pytest.raises(NotFittedError):
        estimator.predict(X)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"n_components": 0}, "n_components"),
        ({"n_components": 3, "weights": nm.StaticMFM(3, 1.0)}, "n_components caps"),
        ({"random_state": -1}, "random_state"),
        ({"family": nm.families.Poisson(exposure=np.arange(1.0, 5.0))}, "differ by row"),
    ],
)
def test_bad_settings_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        BayesianMixture(**options).fit([[1], [5], [2], [9]])


def test_without_scikit_learn_the_import_says_what_to_install(monkeypatch):
    monkeypatch.setitem(sys.modules, "sklearn.base", None)
    monkeypatch.delitem(sys.modules, "nlpmix_jax.sklearn")
    with pytest.raises(ImportError, match="pip install 'scikit-learn"):
        importlib.import_module("nlpmix_jax.sklearn")


@pytest.mark.exhaustive
def test_the_default_family_sets_a_constant_column_aside():
    table = np.insert(X.to_numpy(), 1, 7.0, axis=1)
    with pytest.warns(UserWarning, match="constant"):
        estimator = BayesianMixture(random_state=0).fit(table)
    np.testing.assert_array_equal(estimator.predict(table), CLASSES[:120])
    np.testing.assert_allclose(estimator.means_, np.insert(MEANS, 1, 7.0, axis=1), atol=1)
    assert (estimator.covariances_[:, 1] == 0).all() and estimator.covariances_.shape == (2, 3, 3)
    assert (estimator.sample(4)[0][:, 1] == 7).all()


@pytest.mark.exhaustive
def test_factors_give_the_covariances_that_their_matrices_do():
    table = np.column_stack([X, X.sum(axis=1) + NEW["a"] % 1])
    families = (nm.families.FactorNormal(dense=dense) for dense in (True, False))
    estimators = (BayesianMixture(family=each, random_state=0) for each in families)
    dense, sparse = (each.fit(table).covariances_ for each in estimators)
    np.testing.assert_allclose(sparse, dense, rtol=1e-6)


@pytest.mark.exhaustive
def test_a_table_may_have_categories():
    table = X.assign(kind=pd.Categorical(np.array(["p", "q"])[CLASSES[:120]]))
    estimator = BayesianMixture(random_state=0).fit(table)
    np.testing.assert_array_equal(estimator.predict(table), CLASSES[:120])
    assert set(estimator.sample(50)[0]["kind"]) == {"p", "q"}
    with pytest.raises(AttributeError, match="Product mixture has no means_"):
        _ = estimator.means_


@pytest.mark.exhaustive
@pytest.mark.filterwarnings("ignore::nlpmix_jax.ConvergenceWarning", "ignore:The cap")
def test_the_checks_of_scikit_learn():
    """None is expected to fail."""
    estimator = BayesianMixture(2, num_chains=1, num_warmup=10, num_samples=10)
    results = check_estimator(estimator, on_fail=None)
    assert [each for each in results if each["status"] == "failed"] == []
