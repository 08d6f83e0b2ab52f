"""The constants C_k, and the default scales."""

import numpy as np
import pytest
from scipy import integrate, stats

from nlpmix_jax.distributions.repulsive import (
    elicitation,
    interval,
    moments,
    normalizers,
    penalties,
    point_priors,
)
from nlpmix_jax.distributions.repulsive.sequential import extend
from tests.support.exact import EXACT


def table_of(case, size):
    if case["prior"] == "mom_beta":
        first, second = np.full((case["p"], 2), [case["a"], 1 - case["a"]]).T * case["g"]
        return normalizers.mom_beta(size, first, second)
    return getattr(normalizers, case["prior"])(size, case["p"])


def _marked(case):
    costly = case["prior"] == "mom_beta" and case["k"] > 6 and case["p"] > 1
    return pytest.param(case, id=case["name"], marks=[pytest.mark.slow] if costly else [])


@pytest.mark.parametrize("case", [_marked(case) for case in EXACT["log_normalizer"]])
def test_reference_constants(case):
    k, expected = case["k"], case["result"]
    table = table_of(case, 10 if case["prior"] == "mom_normal" else k)
    error = np.hypot(table.se[k], expected["se"])
    assert abs(table.value[k] - expected["value"]) <= min(4 * error + 1e-8, 0.05)


def test_an_entry_does_not_depend_on_the_length_of_the_table():
    short, long = normalizers.emom_normal(4, 13), normalizers.emom_normal(12, 13)
    np.testing.assert_array_equal(short.value, long.value[:5])


@pytest.mark.slow
def test_the_estimate_holds_to_thirty_points():
    prior = point_priors.NormalPoints(2, penalties.mom)
    table, exact = extend(np.zeros(2), prior, 30, 256), normalizers.mom_normal(30, 2).value
    assert np.all(np.abs(table.value - exact) <= 4 * table.se)
    assert table.se[10] < 0.0125
    assert table.se[30] < 0.4


@pytest.mark.parametrize(("k", "first", "second"), [(2, 2.4, 2.4), (10, 0.5, 4.0)])
def test_gap_sampling_agrees_with_selberg(k, first, second):
    value, error = interval.log_normalizer(k, first, second, np.log)
    assert abs(value - normalizers.mom_beta(k, first, second).value[k]) < 4 * error < 0.1


def test_the_estimate_agrees_with_exact_moments_in_many_unequal_columns():
    first, second = np.random.default_rng(0).uniform(0.2, 3.0, (2, 234))
    exact = normalizers.mom_beta(moments.MAX_POINTS, first, second)
    prior = point_priors.BetaPoints(first, second, penalties.mom)
    table = extend(np.zeros(2), prior, moments.MAX_POINTS, 16)
    assert not exact.se.any()
    assert np.all(np.abs(table.value - exact.value) <= np.minimum(4 * table.se + 1e-9, 0.05))


@pytest.mark.parametrize(("p", "df"), [(1, None), (3, None), (1, 5.0), (3, 6.0)])
def test_hellinger_constants_against_plain_monte_carlo(p, df):
    """The penalty is at most 1, so at k = 3 a plain average is reliable."""
    rng, shape = np.random.default_rng(0), (30000, 3, p, p)
    covariance = np.broadcast_to(np.eye(p), shape)
    if df is not None:
        covariance = stats.invwishart(df, 3 * np.eye(p)).rvs(90000, rng).reshape(shape)
    loc = np.linalg.cholesky(covariance) @ rng.normal(size=(*shape[:-1], 1))
    gap, mean = loc - np.roll(loc, 1, 1), (covariance + np.roll(covariance, 1, 1)) / 2
    size = np.linalg.det(covariance) ** 0.25
    overlap = size * np.roll(size, 1, 1) / np.sqrt(np.linalg.det(mean))
    penalty = 1 - overlap * np.exp(-(gap.mT @ np.linalg.solve(mean, gap))[..., 0, 0] / 8)
    table = normalizers.hellinger_normal(3, p, df)
    for k, terms in ((2, penalty[:, 0]), (3, penalty.prod(axis=1))):
        error = np.hypot(stats.sem(terms) / terms.mean(), table.se[k])
        assert abs(np.log(terms.mean()) - table.value[k]) < 4 * error


def test_emom_pairs_in_many_dimensions():
    expected = stats.chi2(234).expect(lambda x: np.exp(-0.5 / x), lb=100, ub=500)
    np.testing.assert_allclose(
        normalizers.emom_normal(2, 234).value[2], np.log(expected), rtol=1e-5
    )


@pytest.mark.parametrize("p", [1, 2, 10])
@pytest.mark.parametrize(
    ("kind", "penalty"),
    [
        ("mom", lambda u: u),
        ("emom", lambda u: np.exp(-1 / u)),
        ("hellinger", lambda u: 1 - np.exp(-u / 8)),
    ],
)
def test_elicited_g_leaves_five_percent_unimodal(kind, penalty, p):
    threshold = elicitation.bimodal_threshold(p, 4.0)
    assert threshold == pytest.approx(4 * 4 / (4 + p + 1))
    g = elicitation.normal_g(kind, p, threshold)

    def mass(limit):
        return integrate.quad(lambda u: penalty(u) * stats.chi2.pdf(u, p, scale=2), 0, limit)[0]

    assert mass(threshold / g) / mass(np.inf) == pytest.approx(0.05, abs=1e-5)


def test_defaults_that_fsr_print():
    assert elicitation.normal_g("mom", 1) == pytest.approx(5.68, abs=0.005)
    assert elicitation.local_normal_g(1) == pytest.approx(11.56, abs=0.005)
    found = [elicitation.binomial_g("mom", p) for p in (1, 2, 10, 234)]
    np.testing.assert_allclose(found, [7.11, 4.39, 2.43, 2.0], atol=0.005)


@pytest.mark.parametrize("p", [1, 3])
def test_binomial_emom_g_matches_the_uniform_priors_variance(p):
    g = elicitation.binomial_g("emom", p)
    draws = np.random.default_rng(0).beta(g / 2, g / 2, (2, 400000, p))
    squared = np.sum((draws[0] - draws[1]) ** 2, axis=-1)
    terms = np.exp(-0.25 / (g + 1) / squared) * (squared / p - 1 / 6)
    assert abs(terms.mean()) < 4 * stats.sem(terms)
