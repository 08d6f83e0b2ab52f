"""EM against log posteriors written with SciPy."""

import itertools

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

from nlpmix_jax import datasets, families
from nlpmix_jax.selection import em, mode
from nlpmix_jax.selection.finite_mixtures import Mixtures, on_device
from nlpmix_jax.selection.restarts import starting_points

FAITHFUL = datasets.faithful()


def normal_log_posterior(y, family, kind, q, weights, loc, covariance, tail_df=None):
    """FSR (2.4), without the constant C_k; the log likelihood alone if `kind` is "mle"."""
    if tail_df is None:
        laws = [stats.multivariate_normal(*each) for each in zip(loc, covariance, strict=True)]
    else:
        laws = [stats.multivariate_t(*each, tail_df) for each in zip(loc, covariance, strict=True)]
    total = np.log(weights @ np.array([law.pdf(y) for law in laws])).sum()
    if kind == "mle":
        return total
    pooled = np.linalg.inv(np.linalg.inv(covariance).mean(axis=0))
    for index, (mean, own) in enumerate(zip(loc, covariance, strict=True)):
        base = pooled if kind in ("mom", "emom") else own
        total += stats.multivariate_normal(family.loc, family.g * base).logpdf(mean)
        if index == 0 or family.covariance == "separate":
            total += stats.invwishart(family.df, family.scale).logpdf(own)
    for i, j in itertools.combinations(range(len(loc)), 2):
        gap, between = loc[i] - loc[j], (covariance[i] + covariance[j]) / 2
        if kind == "hellinger":
            ratio = np.linalg.det(covariance[i] @ covariance[j]) / np.linalg.det(between) ** 2
            squared = gap @ np.linalg.solve(between, gap) / family.g
            total += np.log(1 - ratio**0.25 * np.exp(-squared / 8))
        elif kind is not None:
            squared = gap @ np.linalg.solve(pooled, gap) / family.g
            total += np.log(squared) if kind == "mom" else -1 / squared
    return total + stats.dirichlet(np.full(len(loc), q)).logpdf(weights)


def slopes_and_curvatures(function, size, step=1e-5):
    ups, downs = (np.array([function(sign * x) for x in step * np.eye(size)]) for sign in (1, -1))
    return (ups - downs) / (2 * step), ups + downs - 2 * function(np.zeros(size))


slow, exhaustive = pytest.mark.slow, pytest.mark.exhaustive


@pytest.mark.parametrize(
    ("family", "kind"),
    [
        (families.Normal("separate"), "mom"),
        pytest.param(families.Normal("shared"), "mom", marks=slow),
        pytest.param(families.Normal("separate"), None, marks=exhaustive),
        pytest.param(families.Normal("separate"), "mle", marks=slow),
        pytest.param(families.Normal("separate"), "hellinger", marks=exhaustive),
        pytest.param(families.StudentT("shared"), "emom", marks=slow),
    ],
)
def test_the_gradient_vanishes_at_a_normal_mode(family, kind):
    options = {"mle": True} if kind == "mle" else {"repulsion": kind}
    fit = mode(FAITHFUL, family, k=3, concentration=3, **options)
    loc, covariance = fit.parameters["loc"], fit.parameters["covariance"]
    roots = np.linalg.cholesky(covariance)

    def log_posterior(x):
        change = x[9:18].reshape(3, 3)[[0, 0, 0] if family.is_shared else [0, 1, 2]]
        moved = roots @ (np.eye(2) + change[:, [[0, 1], [1, 2]]]) @ roots.mT
        shifted = loc + (roots @ x[3:9].reshape(3, 2, 1))[..., 0]
        weights = special.softmax(np.log(fit.weights) + x[:3])
        tail_df, extra = None, 0.0
        if "tail_df" in fit.parameters:
            tail_df = fit.parameters["tail_df"][0] * np.exp(x[18])
            extra = stats.gamma(2, loc=1, scale=10).logpdf(tail_df)
        values = (weights, shifted, moved, tail_df)
        return extra + normal_log_posterior(FAITHFUL, fit.family, kind, 3, *values)

    slopes, curvatures = slopes_and_curvatures(log_posterior, 19)
    assert fit.converged
    assert np.abs(slopes).max() < 1e-3 and curvatures.max() <= 1e-12
    height = log_posterior(np.zeros(19))
    if kind == "mle":
        assert fit.log_posterior is None and fit.log_likelihood == pytest.approx(height)
    elif kind in (None, "mom"):
        # For two columns, C_3 = 2^3 1! 2! 3!.
        assert fit.log_posterior == pytest.approx(height - (np.log(96) if kind else 0))


def test_the_gradient_vanishes_at_a_binomial_mode():
    rng = np.random.default_rng(0)
    truth = np.array([[0.2, 0.7], [0.5, 0.4], [0.8, 0.8]])
    trials = rng.integers(10, 30, (120, 1))
    y = rng.binomial(trials, truth[rng.integers(3, size=120)])
    fit = mode(y, families.Binomial(trials, g=4.0), k=3, concentration=2)

    def log_posterior(x):
        weights = special.softmax(np.log(fit.weights) + x[:3])
        theta = special.expit(special.logit(fit.parameters["probability"]) + x[3:].reshape(3, 2))
        densities = stats.binom(trials, theta[:, None]).pmf(y).prod(axis=-1)
        gaps = [np.sum((a - b) ** 2) for a, b in itertools.combinations(theta, 2)]
        prior = stats.beta(2, 2).logpdf(theta).sum() + np.log(weights).sum() + np.log(gaps).sum()
        return np.log(weights @ densities).sum() + prior

    assert np.abs(slopes_and_curvatures(log_posterior, 9)[0]).max() < 1e-3
    found = fit.parameters["probability"]
    np.testing.assert_allclose(found[np.argsort(found[:, 0])], truth, atol=0.06)


def test_no_step_lowers_the_objective():
    mixtures = Mixtures.of(FAITHFUL, families.Normal(), "mom", 3, 3)
    points = starting_points(np.random.default_rng(0), mixtures, 3, 4)
    with jax.enable_x64(True):
        objective = on_device(em.Objective.of(mixtures, 3, prior=True))
        values = np.array([em.climb(objective, points, np.int32(i), 0.0).value for i in range(40)])
    assert (np.diff(values, axis=0) >= 0).all() and (values[-1] > values[0]).all()


@slow
def test_the_safeguard_alone_reaches_the_mode_that_em_does():
    mixtures = Mixtures.of(FAITHFUL, families.Normal(), "mom", 3, 3)
    points = starting_points(np.random.default_rng(0), mixtures, 3, 4)
    with jax.enable_x64(True):
        objective = on_device(em.Objective.of(mixtures, 3, prior=True))
        near, top = (em.climb(objective, points, np.int32(i), 1e-10) for i in (5, 2000))
        polished = jax.vmap(em.polish, (None, 0))(objective, near.point)
        found = em.climb(objective, polished, np.int32(0), 0.0)
        near, top, found = jax.device_get((near, top, found))
    assert (near.slope > 1e-4).all() and (found.slope < 1e-9).all()
    assert found.value.max() == pytest.approx(top.value.max(), abs=1e-6)


def test_results_follow_the_rows_and_the_units():
    y = FAITHFUL.set_axis(FAITHFUL.index + 1000)
    fit, scaled = mode(y, k=3), mode(1000 * y + 5000, k=3)
    loc, covariance = fit.parameters["loc"], fit.parameters["covariance"]
    np.testing.assert_allclose(scaled.parameters["loc"], 1000 * loc + 5000, rtol=1e-5)
    laws = map(stats.multivariate_normal, loc, covariance)
    joint = np.column_stack([law.pdf(y) for law in laws]) * fit.weights
    np.testing.assert_allclose(fit.responsibilities, joint / joint.sum(1, keepdims=True), atol=1e-9)
    pd.testing.assert_series_equal(
        fit.labels, pd.Series(joint.argmax(1), y.index, name="component")
    )
    assert (np.diff(fit.weights) <= 0).all() and "loc[waiting]" in repr(fit)


@slow
def test_the_mle_discards_collapsed_fits():
    tied = FAITHFUL.copy()
    tied.iloc[:12] = [3.0, 95.0]
    kept = mode(tied, k=3, mle=True)
    assert np.linalg.eigvalsh(kept.parameters["covariance"]).min() > 1e-4
    with pytest.raises(ValueError, match="degenerate"):
        mode(np.tile([[0.0, 1.0], [1.0, 0.0], [2.0, 2.0], [0.0, 1.0]], (68, 1)), k=3, mle=True)


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"k": 0}, ValueError, "k must be at least 1"),
        ({"k": [1, 2]}, TypeError, "k must be an int"),
        ({"k": 2, "concentration": 0.5}, ValueError, "unbounded"),
        ({"k": 2, "repulsion": "strong"}, ValueError, "repulsion must be"),
        ({"k": 2, "mle": "yes"}, TypeError, "mle must be"),
        ({"k": 2, "family": families.HierarchicalNormal()}, TypeError, "HierarchicalNormal"),
    ],
)
def test_bad_arguments(options, error, message):
    with pytest.raises(error, match=message):
        mode(FAITHFUL, **options)
