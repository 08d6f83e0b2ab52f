"""The table, the model prior, the criteria and the refusals of `select`."""

import itertools

import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import optimize, special, stats

from nlpmix_jax import families
from nlpmix_jax.distributions.shifted import Shifted
from nlpmix_jax.selection import estimators, select
from nlpmix_jax.selection.criteria import singular_bic
from nlpmix_jax.selection.importance import log_permanent
from tests.support.exact import family_of
from tests.support.repulsive import EVIDENCES

# These share their compiled shapes with the exact cases.
Y = np.array(EVIDENCES["normal_common"]["data"])
QUICK = {"k": range(1, 5), "progress_bar": False}


@pytest.fixture(scope="module")
def result():
    return select(Y, **QUICK)


def test_the_default_compares_covariances_and_counts_one_component_once(result):
    table = result.table
    assert sorted(table["k"]) == [1, 2, 2, 3, 3, 4, 4]
    assert set(table["model"]) == {"Normal, shared", "Normal, separate"}
    np.testing.assert_allclose(table["prob"], special.softmax(table["log_evidence"]))
    np.testing.assert_allclose(table["prob_local"], special.softmax(table["log_evidence_local"]))
    assert table["prob"].is_monotonic_decreasing and result.best["prob"] == table["prob"].max()
    assert "Normal, separate" in repr(result) and "<table" in result._repr_html_()


def test_a_seed_fixes_the_result_and_units_only_shift_it(result):
    moved = select(1000 * Y + 5000, **QUICK).table
    np.testing.assert_allclose(moved["prob"], result.table["prob"], atol=1e-4)
    for column in ("log_evidence", "bic"):
        np.testing.assert_allclose(
            moved[column] + 8 * np.log(1000), result.table[column], atol=1e-3
        )
    assert not select(Y, seed=1, **QUICK).table["prob"].equals(result.table["prob"])


@pytest.mark.parametrize(
    ("prior", "weight"),
    [
        ({1: 4, 2: 2, 3: 1, 4: 0}, lambda model, k: [4, 1, 0.5, 0][k - 1]),
        (Shifted(dist.Poisson(1.0)), lambda model, k: stats.poisson(1).pmf(k - 1) / min(k, 2)),
        (dist.DiscreteUniform(2, 3), lambda model, k: k in (2, 3)),
        (
            {1: 1, 2: 2, 3: 2, 4: 2, ("Normal, shared", 3): 9},
            lambda model, k: 9 if (model, k) == ("Normal, shared", 3) else 1,
        ),
    ],
)
def test_model_prior(prior, weight):
    table = select(Y, model_prior=prior, num_samples=64, num_warmup=64, **QUICK).table
    masses = np.exp(table["log_evidence"]) * list(map(weight, table["model"], table["k"]))
    np.testing.assert_allclose(table["prob"], masses / masses.sum(), rtol=1e-5)


def test_criteria_at_an_independent_mle(result):
    def log_joint(x):
        return np.log(special.expit([x[0], -x[0]])) + stats.norm(x[1:3], np.exp(x[3])).logpdf(Y)

    found = optimize.minimize(lambda x: -special.logsumexp(log_joint(x), 1).sum(), [0, -1, 1, -1])
    top, certainty = -found.fun, special.log_softmax(log_joint(found.x), axis=1).max(axis=1).sum()
    row = result.table.set_index(["model", "k"]).loc["Normal, shared", 2]
    expected = [top, 4, top - 4, top - 2 * np.log(8), top - 2 * np.log(8) + certainty]
    columns = ["log_likelihood", "num_parameters", "aic", "bic", "icl"]
    np.testing.assert_allclose(row[columns].astype(float), expected, atol=0.01)
    assert not (result.table["sbic"] < result.table["bic"] - 1e-9).any()


@pytest.mark.parametrize("seed", range(5))
def test_sbic_solves_its_equations(seed):
    k = np.arange(1, 6)
    log_likelihood = np.cumsum(np.random.default_rng(seed).exponential(4.0, 5))
    coefficients = (k[:, None] + k - 1) / 2
    found = np.exp(singular_bic(log_likelihood, coefficients, 50))
    bounds = np.exp(log_likelihood)[:, None] / 50**coefficients
    np.testing.assert_allclose(found, np.tril(bounds) @ found / np.cumsum(found))
    shifted = singular_bic(log_likelihood - 1e5, coefficients, 50)
    np.testing.assert_allclose(shifted + 1e5, np.log(found), atol=1e-8)


@pytest.mark.parametrize("k", [1, 2, 3, 6])
@pytest.mark.parametrize("scale", [1.0, 3000.0])
def test_permanent(k, scale):
    logs = scale * np.random.default_rng(k).normal(size=(k, k, 7))
    terms = [logs[order, range(k)].sum(axis=0) for order in itertools.permutations(range(k))]
    np.testing.assert_allclose(log_permanent(logs), special.logsumexp(terms, axis=0))


def test_a_bridge_between_distant_laws_is_doubted():
    target, base = np.random.default_rng(0).normal(size=(2, 16, 64))
    for gap in (1.0, 12.0):
        ratios = (7.0 + gap * x - gap**2 / 2 for x in (target + gap, base))
        found = estimators.bridge(*ratios)
        assert "overlap" in found.note if gap > 1 else abs(found.value - 7.0) < 5 * found.se < 0.2


def test_heavy_tailed_weights_are_not_averaged():
    rng = np.random.default_rng(0)
    assert estimators.has_light_tail(0.3 * rng.normal(size=(16, 64)))
    assert not estimators.has_light_tail(0.5 * rng.exponential(size=(16, 64)))


@pytest.mark.slow
def test_the_posterior_and_the_mode_of_a_model():
    case = EVIDENCES["binomial"]
    result = select(case["data"], family_of(case), concentration=case["q"], **QUICK)
    assert len(result.mode().weights) == result.best["k"] == 3
    assert result.mode(2, "Binomial").parameters["probability"].shape == (2, 1)
    posterior = result.posterior(2, num_warmup=200, num_samples=500, progress_bar=False)
    assert (posterior.draws["num_components"] == 2).all() and posterior.attrs["repulsion"] == "mom"


def test_an_unknown_model_is_refused(result):
    with pytest.raises(ValueError, match="No model has k=9"):
        result.mode(9)


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"k": 3}, TypeError, "range"),
        ({"k": []}, ValueError, "at least one"),
        ({"k": [2, 2]}, ValueError, "twice"),
        ({"k": [0, 1]}, ValueError, "at least 1"),
        ({"k": [1.5]}, TypeError, "must be an int"),
        ({"k": [40]}, ValueError, "at most 12"),
        ({"method": "laplace"}, ValueError, "method must be"),
        ({"repulsion": "strong"}, ValueError, "repulsion must be"),
        ({"num_chains": 1}, ValueError, "num_chains"),
        ({"num_samples": 10**9}, ValueError, "GB"),
        ({"concentration": 0}, ValueError, "concentration"),
        ({"concentration": [1, 2, 3]}, ValueError, "each of the 2 families"),
        ({"family": []}, ValueError, "empty"),
        ({"family": families.Normal}, TypeError, "instance"),
        ({"family": families.HierarchicalNormal()}, TypeError, "sample"),
        ({"family": [families.Normal(), families.Poisson()]}, ValueError, "cannot be compared"),
        ({"family": families.StudentT(), "method": "chib"}, ValueError, "tail_df"),
        ({"model_prior": {1: 1}}, ValueError, "no weight"),
        ({"model_prior": dict.fromkeys(range(1, 7), 0)}, ValueError, "more than 0"),
        ({"model_prior": dist.Normal()}, ValueError, "whole number"),
        ({"model_prior": [1, 2]}, TypeError, "dict"),
    ],
)
def test_bad_arguments(options, error, message):
    with pytest.raises(error, match=message):
        select(Y, **options)


AWKWARD = {
    "far apart": np.array([0.0, 1.0, -0.5, 0.4, 1e4, 1e4 + 1, 1e4 - 0.7, 1e4 + 0.2]),
    "outlier": np.r_[Y[:7, 0], 1e9],
    "ties": np.repeat([1.0, 2.0], 4),
}


@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.filterwarnings("ignore:The evidence cannot be trusted")
@pytest.mark.parametrize("name", AWKWARD)
def test_awkward_data_give_finite_evidence(name):
    table = select(AWKWARD[name], num_warmup=64, num_samples=64, **QUICK).table
    assert np.isfinite(table.filter(regex="prob|evidence")).all(axis=None)
    assert (table["bic"].isna() == table["note"].str.contains("degenerate")).all()
    assert name != "ties" or table.loc[table["k"] > 1, "bic"].isna().any()
