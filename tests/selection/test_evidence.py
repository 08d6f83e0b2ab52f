"""Evidences against enumeration, independent Monte Carlo and reference values."""

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

from nlpmix_jax import ConvergenceWarning, datasets, families
from nlpmix_jax.infer.inputs import read_data
from nlpmix_jax.selection import evidence, select
from nlpmix_jax.selection.finite_mixtures import Mixtures
from tests.support.enumeration import evidence_by_enumeration
from tests.support.exact import family_of
from tests.support.repulsive import EVIDENCES, reference_evidence

# Errors are estimated from 16 chains, and a t with 15 degrees of freedom passes 5 once in 6000.
SIGMAS = 5
PLAN = evidence.EvidencePlan("bridge", num_chains=16, num_warmup=256, num_samples=1024)


def assert_close(value, se, expected, expected_se=0.0, largest_se=0.1):
    assert np.all(se < largest_se), se
    assert np.all(np.abs(value - expected) < SIGMAS * np.hypot(se, expected_se) + 1e-6), (
        value - expected,
        se,
    )


def estimates(y, family, repulsion, concentration, counts):
    """Without the rest of `select`, whose EM would double the compilation."""
    mixtures = Mixtures.of(read_data(y), family, repulsion, concentration, max(counts))
    return {k: evidence.estimate(np.random.default_rng(k), mixtures, k, PLAN) for k in counts}


@pytest.mark.parametrize("method", ["bridge", "chib", "ecp"])
@pytest.mark.parametrize(
    "name",
    [pytest.param(name, marks=[pytest.mark.slow] if "2" in name else []) for name in EVIDENCES],
)
def test_exact_evidence(name, method):
    case = EVIDENCES[name]
    table = select(
        case["data"],
        family_of(case),
        k=range(1, 5),
        concentration=case["q"],
        method=method,
        # Components seldom empty here, so ECP needs many more draws to be as precise.
        num_samples=(16384 if name == "binomial" else 8192) if method == "ecp" else 1024,
        progress_bar=False,
    ).table.sort_values("k")
    exact = {key: np.array(values) for key, values in case["result"].items()}
    assert table["reliable"].all() and table["reliable_local"].all()
    assert_close(table["log_evidence_local"], table["log_evidence_local_se"], exact["log_local"])
    assert_close(
        table["log_evidence"], table["log_evidence_se"], exact["log_mom"], exact["log_mom_se"]
    )


@pytest.mark.slow
def test_standard_errors_match_the_spread_over_seeds():
    case = EVIDENCES["normal_separate"]
    mixtures = Mixtures.of(read_data(case["data"]), family_of(case), "mom", case["q"], 4)
    plan = PLAN._replace(num_warmup=128, num_samples=64)
    runs = [evidence.estimate(np.random.default_rng(seed), mixtures, 3, plan) for seed in range(40)]
    for side, key in enumerate(["log_local", "log_mom"]):
        errors = np.array([run[side].value for run in runs]) - case["result"][key][2]
        reported = np.sqrt(np.mean([run[side].se ** 2 for run in runs]))
        low, high = np.sqrt(stats.f.ppf([1e-4, 1 - 1e-4], 40, 600))
        assert low < np.sqrt(np.mean(errors**2)) / reported < high


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "kind"),
    [
        ("normal2_common", "emom"),
        pytest.param("normal_separate", "emom", marks=pytest.mark.exhaustive),
        ("binomial2", "emom"),
        pytest.param("normal_common", "hellinger", marks=pytest.mark.exhaustive),
        ("normal_separate", "hellinger"),
    ],
)
def test_other_penalties(name, kind):
    case = EVIDENCES[name]
    for k, found in estimates(case["data"], family_of(case), kind, case["q"], [2, 3]).items():
        assert_close(found.total.value, found.total.se, *reference_evidence(case, kind, k))


@pytest.mark.slow
@pytest.mark.parametrize(("covariance", "tail_df"), [("separate", 3.0), ("shared", None)])
def test_student_t(covariance, tail_df):
    case = EVIDENCES["normal2_common"]
    spec = case["family"] | {"covariance": covariance}
    settings = (covariance, spec["loc"], spec["g"], spec["df"], spec["scale"])
    family = families.StudentT(*settings, tail_df=tail_df, tail_df_prior=(2.0, 1.0))
    tail = tail_df or (lambda rng, size: 1.0 + rng.gamma(2.0, 1.0, size))
    for k, found in estimates(case["data"], family, "mom", case["q"], [1, 2, 3]).items():
        expected = reference_evidence(case | {"family": spec}, "mom", k, tail_df=tail)
        assert_close(found.total.value, found.total.se, *expected)


def poisson_marginal(y, shape=1.2, rate=0.2):
    total = shape + y.sum()
    gain = special.gammaln(total) - total * np.log(rate + len(y)) - special.gammaln(y + 1).sum()
    return gain - special.gammaln(shape) + shape * np.log(rate)


def categorical_marginal(y, shape=0.6):
    return sum(
        special.gammaln(shape + np.bincount(column, minlength=size)).sum()
        - size * special.gammaln(shape)
        + special.gammaln(size * shape)
        - special.gammaln(size * shape + len(column))
        for column, size in zip(y.T, [3, 2], strict=True)
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    ("y", "family", "log_marginal"),
    [
        ([[0], [1], [4], [6], [14], [17]], families.Poisson(1.2, 0.2), poisson_marginal),
        (
            [[0, 0], [0, 0], [1, 1], [2, 1], [2, 1], [0, 1]],
            families.Categorical(0.6),
            categorical_marginal,
        ),
    ],
)
def test_other_families_under_the_local_prior(y, family, log_marginal):
    for k, found in estimates(y, family, None, 1.5, [1, 2, 3]).items():
        exact = evidence_by_enumeration(np.array(y), log_marginal, k, 1.5)
        assert_close(found.local.value, found.local.se, exact)


@pytest.mark.slow
def test_missing_cells_are_integrated_out():
    y = np.array(EVIDENCES["normal2_common"]["data"][:6])
    y[1, 0] = y[4, 1] = np.nan
    rng, size = np.random.default_rng(0), 200_000
    covariance = stats.invwishart(6, 2 * np.eye(2)).rvs(2 * size, rng).reshape(size, 2, 2, 2)
    loc = (np.linalg.cholesky(3 * covariance) @ rng.normal(size=(size, 2, 2, 1)))[..., 0]
    weights, likelihood = rng.dirichlet([2, 2], size), 1.0
    for row in y:
        seen = ~np.isnan(row)
        gap, part = (row - loc)[..., seen], covariance[..., seen, :][..., seen]
        distance = np.sum(gap * np.linalg.solve(part, gap[..., None])[..., 0], axis=-1)
        density = np.exp(-distance / 2) / np.sqrt(np.linalg.det(2 * np.pi * part))
        likelihood = likelihood * np.sum(weights * density, axis=1)
    found = estimates(y, families.Normal("separate", 0, 3, 6, 2), None, 2, [2])[2].local
    mean = likelihood.mean()
    assert_close(found.value, found.se, np.log(mean), stats.sem(likelihood) / mean)


# Local and MOM evidences of the standardised data, computed apart from this package.
REAL = {
    "faithful": {
        ("Normal, shared", 1): (-575.10, -575.10),
        ("Normal, shared", 2): (-446.26, -445.07),
        ("Normal, shared", 3): (-447.37, -446.96),
        ("Normal, separate", 2): (-471.05, -469.63),
        ("Normal, separate", 3): (-484.92, -483.79),
    },
    "iris": {
        ("Normal, shared", 1): (-610.42, -610.42),
        ("Normal, shared", 2): (-552.85, -551.68),
        ("Normal, shared", 3): (-548.73, -546.41),
        ("Normal, separate", 2): (-586.87, -583.81),
        ("Normal, separate", 3): (-609.34, -604.80),
    },
}


@pytest.mark.slow
@pytest.mark.parametrize(("name", "concentration"), [("faithful", None), ("iris", [5, 15])])
def test_real_data_in_their_own_units(name, concentration):
    y = getattr(datasets, name)()
    table = select(y, k=[1, 2, 3], concentration=concentration, progress_bar=False).table
    found = table.set_index(["model", "k"])[["log_evidence_local", "log_evidence"]]
    expected = pd.DataFrame(REAL[name]).T - len(y) * np.log(y.std()).sum()
    assert len(found) == len(expected) and table["reliable"].all()
    np.testing.assert_allclose(found.loc[expected.index], expected, atol=0.15, rtol=0)


@pytest.mark.slow
def test_ecp_says_so_when_no_component_ever_empties():
    with pytest.warns(ConvergenceWarning, match="cannot be trusted"):
        result = select(datasets.faithful(), k=[2, 3], method="ecp", progress_bar=False)
    assert not result.table["reliable"].any()
    assert "too rarely empty" in result.best["note"]


@pytest.mark.slow
def test_chains_that_start_in_minor_modes():
    # Three groups far apart and two components: each way to pair the groups traps a Gibbs chain.
    rng = np.random.default_rng(0)
    centres = np.repeat([[12.0, 0.0], [-6.0, 10.0], [-6.0, -11.0]], [30, 35, 40], axis=0)
    y, groups = centres + rng.normal(size=(105, 2)), np.repeat(np.arange(3), [30, 35, 40])

    def log_joint(alone):
        parts = [y[groups == alone], y[groups != alone]]
        scale = np.eye(2) + sum(
            x.T @ x - np.outer(x.sum(0), x.sum(0)) / (len(x) + 1 / 50) for x in parts
        )
        weights = special.betaln(*(3 + len(x) for x in parts)) - special.betaln(3, 3) + np.log(2)
        means = -sum(np.log1p(50 * len(x)) for x in parts) - 105 * np.log(np.pi)
        gammas = special.multigammaln(111 / 2, 2) - special.multigammaln(3, 2)
        return weights + means + gammas - 111 / 2 * np.linalg.slogdet(scale)[1]

    masses = np.array([log_joint(alone) for alone in range(3)])
    assert np.ptp(masses) > 5
    found = estimates(y, families.Normal("shared", 0, 50, 6, 1), None, 3, [2])[2].local
    assert not found.note
    assert_close(found.value, found.se, special.logsumexp(masses), largest_se=0.2)
