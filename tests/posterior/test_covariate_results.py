"""What a user does with covariates."""

import pickle

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from scipy import special, stats

import nlpmix_jax as nm
from nlpmix_jax.posterior.known.coding import Coding
from nlpmix_jax.posterior.known.row_tables import read_covariates

RNG = np.random.default_rng(0)
X = pd.DataFrame({"age": RNG.normal(50, 10, 400), "site": RNG.choice(["north", "south"], 400)})
NEW = pd.DataFrame({"site": ["north", "south", "south"], "age": [35.0, 50.0, 65.0]}, list("abc"))
SETTINGS = {"num_chains": 2, "num_warmup": 200, "num_samples": 400, "progress_bar": False}

pytestmark = pytest.mark.filterwarnings("ignore::nlpmix_jax.ConvergenceWarning")


def chance(x):
    return special.expit(0.1 * (x["age"] - 50) + 2.0 * (x["site"] == "south") - 1.5)


IS_HIGH = RNG.random(400) < chance(X)
Y = pd.Series(8.0 * IS_HIGH + RNG.normal(size=400), name="y")
LABELS = IS_HIGH.map({True: "high", False: "low"}).head(10).reindex(Y.index)


def fit(covariates=X, weights=None, **options):
    options = SETTINGS | {"split_merge": False, "labels": LABELS} | options
    weights = weights or nm.StaticMFM(2, 1.0, 2)
    return nm.sample(Y, nm.families.Normal(), weights, covariates=covariates, **options)


@pytest.fixture(scope="module")
def posterior():
    return fit()


def test_coefficients_are_those_of_a_logistic_regression_on_the_groups(posterior):
    from sklearn.linear_model import LogisticRegression

    best = LogisticRegression(C=1e9, max_iter=1000).fit(
        np.c_[X["age"], X["site"] == "south"], IS_HIGH
    )
    draws = posterior.relabel().to_arviz().posterior
    gap = (draws.sel(cluster="high") - draws.sel(cluster="low"))["coefficient"]
    south = gap.sel(covariate="site[south]") - gap.sel(covariate="site[north]")
    for found, expected in zip((gap.sel(covariate="age"), south), best.coef_[0], strict=True):
        assert abs(found.mean() - expected) < 0.3 * found.std()
    weights, expected = (
        posterior.cluster_weights(NEW),
        best.predict_proba([[35, 0], [50, 1], [65, 1]]),
    )
    assert list(weights.index) == list("abc")
    np.testing.assert_allclose(weights[["low", "high"]], expected, atol=0.015)
    table = posterior.summary().clusters
    assert {"intercept", "coefficient[age]", "coefficient[site[north]]"} <= set(table.columns)
    np.testing.assert_allclose(table["weight"], table["size"] / 400, atol=0.01)


def test_new_rows_bring_their_covariates(posterior):
    weights = posterior.cluster_weights(NEW)
    alone = posterior.density([8.0], covariates=None)["density"][0] / IS_HIGH.mean()
    found = posterior.density([8.0] * 3, covariates=NEW)["density"]
    np.testing.assert_allclose(found, alone * weights["high"], rtol=0.03)
    between = posterior.predict_proba([4.0] * 3, covariates=NEW)["high"]
    assert between.is_monotonic_increasing and between[2] - between[0] > 0.4
    for (_, row), expected in zip(NEW.iterrows(), weights["high"], strict=True):
        rows = posterior.predictive(2000, covariates=row.to_dict())
        assert abs((rows["y"] > 4).mean() - expected) < 0.04
    assert len(posterior.predictive(covariates=NEW)) == 3
    assert np.corrcoef(posterior.predictive()["y"], chance(X))[0, 1] > 0.3
    copies = posterior.to_arviz(posterior_predictive=True, thinning=10).posterior_predictive["y"]
    assert np.corrcoef(copies.mean(("chain", "draw")), chance(X))[0, 1] > 0.9


def test_the_pointwise_log_likelihood_is_the_samplers(posterior):
    pointwise = posterior.to_arviz(log_likelihood=True).log_likelihood["y"].to_numpy()
    values = {
        name: each.reshape(2, 400, 2, -1) for name, each in posterior.components.parameters.items()
    }
    logits = values["intercept"] + values["coefficient"] @ posterior.coding.fitted.T
    # The sampler's also has the probabilities of the known labels.
    known = special.log_softmax(logits, axis=2)[..., posterior.labels.cat.codes[:10], range(10)]
    total = pointwise.sum(axis=-1) + known.sum(axis=-1)
    np.testing.assert_allclose(total, posterior.draws["data_log_likelihood"], atol=0.01)
    terms = special.softmax(logits, axis=2) * stats.norm.pdf(
        Y, values["loc"], values["covariance"] ** 0.5
    )
    np.testing.assert_allclose(pointwise[..., 10:], np.log(terms.sum(axis=2))[..., 10:])
    assert float(posterior.loo().pareto_k.max()) < 0.7


def test_plots_show_membership(posterior):
    lines = nm.plots.membership(posterior).get_lines()
    assert [line.get_label() for line in lines] == ["cluster high", "cluster low"]
    assert np.all(np.diff(lines[0].get_ydata()) > 0)
    ax = nm.plots.membership(posterior, "site")
    assert [text.get_text() for text in ax.get_xticklabels()] == ["north", "south"]
    assert len(nm.plots.density(posterior).get_lines()) == 1
    assert not nm.plots.num_clusters(posterior).get_lines()
    with pytest.raises(ValueError, match="covariate must be one of"):
        nm.plots.membership(posterior, "height")
    pyplot.close("all")


def test_covariates_survive_saving_and_pickling(posterior, tmp_path):
    copies = [pickle.loads(pickle.dumps(posterior))]
    posterior.save(tmp_path / "run.nc")
    for copy in (*copies, nm.load(tmp_path / "run.nc")):
        pd.testing.assert_frame_equal(copy.covariates, posterior.covariates)
        pd.testing.assert_frame_equal(copy.cluster_weights(NEW), posterior.cluster_weights(NEW))
        assert copy.lpml() == pytest.approx(posterior.lpml())


def test_a_checkpoint_continues_only_with_its_covariates(posterior, tmp_path):
    fit(num_samples=100, checkpoint=tmp_path / "run.nc")
    for other in (None, X[["age"]], X.assign(age=-X["age"])):
        with pytest.raises(ValueError, match="differs in its covariates"):
            fit(other, checkpoint=tmp_path / "run.nc")
    whole = fit(checkpoint=tmp_path / "run.nc")
    np.testing.assert_array_equal(whole.allocations, posterior.allocations)


def test_the_prior_does_not_depend_on_units_or_on_how_levels_are_stored():
    def design(table):
        return Coding(read_covariates(None, X.index, table)).standardized()

    other = {"age": 1000 * X["age"] + 1e9, "site": X["site"] == "south"}
    np.testing.assert_allclose(design(other), design(X), atol=1e-8)
    unused = X.astype({"site": pd.CategoricalDtype(["east", "north", "south"])})
    np.testing.assert_array_equal(design(unused), design(X))


@pytest.mark.parametrize(
    ("covariates", "options", "message"),
    [
        (X[1:], {}, "one entry for each of the 400 rows; got 399"),
        (X.set_axis(X.index + 1), {}, "index of covariates does not match"),
        (X.assign(age=X["age"].mask(X.index == 7)), {}, "Row 7, column 'age'.*must not be missing"),
        (X.assign(age=np.inf), {}, "column 'age'.*infinite"),
        (X.assign(site="north"), {}, "'site' is constant"),
        (X.assign(age=3), {}, "'age' is constant"),
        (X.astype(str), {}, "'age' is not numeric, and differs in every row"),
        (X.assign(site=(X.index % 200).astype(str)), {}, "201 coefficients.*'site' has 200"),
        (X.assign(day=pd.Timestamp(0)), {}, "'day' has dtype datetime"),
        (X, {"weights": nm.DirichletProcess(1.0)}, "DirichletProcess cannot be combined with cov"),
        (
            X,
            {"sampler": "marginal", "labels": None},
            "marginal sampler cannot be combined with cov",
        ),
        (X, {"repulsion": "mom", "labels": None}, "repulsion cannot be combined with covariates"),
    ],
)
def test_bad_covariates_are_refused(covariates, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        fit(covariates, **options)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({}, "pass those of the new rows as covariates="),
        ({"covariates": NEW[:2]}, "one entry for each of the 3 rows; got 2"),
        ({"covariates": NEW[["age"]]}, r"lacks the columns \['site'\]"),
        ({"covariates": NEW.assign(site="east")}, "holds east.*not fit on this category"),
        ({"covariates": NEW.assign(age=np.nan)}, "must not be missing"),
    ],
)
def test_bad_covariates_of_new_rows_are_refused(posterior, settings, message):
    with pytest.raises(ValueError, match=message):
        posterior.predict_proba([0.0] * 3, **settings)


@pytest.mark.exhaustive
def test_a_table_of_several_families_takes_labels_and_covariates(tmp_path):
    rng, high, families = np.random.default_rng(1), IS_HIGH.to_numpy(int), nm.families
    columns = {
        "a": Y,
        "b": rng.normal(size=400),
        "count": rng.poisson(2 + 6 * high),
        "rating": rng.binomial(3, 0.3 + 0.4 * high),
    }
    table = pd.DataFrame(columns)
    groups = {
        "factors": (families.FactorNormal(), ["a", "b"]),
        "counts": (families.Poisson(), ["count"]),
        "ratings": (families.Ordinal(), ["rating"]),
    }
    options = {"labels": LABELS, "covariates": X, "split_merge": False, "init_clusters": 2}
    nm.sample(table, families.Product(groups), **options, **SETTINGS).save(tmp_path / "fit.nc")
    loaded = nm.load(tmp_path / "fit.nc")
    assert ((loaded.partition() == "high") == IS_HIGH).mean() > 0.98
    # About three standard errors of a logistic regression on 400 rows.
    np.testing.assert_allclose(loaded.cluster_weights(NEW)["high"], chance(NEW), atol=0.12)
