"""Binding a repulsion to a family, and FSR's omega."""

import itertools

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import stats

from nlpmix_jax import EMOMNormal, MOMNormal
from nlpmix_jax.families import Binomial, HierarchicalNormal, Normal, Poisson, StudentT
from nlpmix_jax.families.normals.gaussian import GaussianParams
from nlpmix_jax.families.repulsion import bind_repulsion, default_concentration

FRAME = pd.DataFrame(np.random.default_rng(0).normal(size=(9, 2)))
BITS = (FRAME > 0).astype(int)


def test_omega_is_the_ratio_of_the_priors_and_ignores_absent_slots():
    family, repulsion = bind_repulsion(Normal(), FRAME, "mom", 4)
    rng, present = np.random.default_rng(1), np.array([True, False, True, True])
    loc, covariance = rng.normal(size=(4, 2)), stats.invwishart(6, np.eye(2)).rvs(4, rng)
    whitener = np.linalg.inv(np.linalg.cholesky(covariance))
    loc[1] = whitener[1] = np.nan

    centre, g = family.prior.loc, family.prior.g
    pooled = np.linalg.inv(covariance[present]).mean(axis=0)
    gaps = np.array([a - b for a, b in itertools.combinations(loc[present], 2)])
    expected = np.log(np.sum(gaps @ pooled * gaps, axis=1) / g).sum() - np.log(96)
    for mean, own in zip(loc[present], covariance[present], strict=True):
        expected += stats.multivariate_normal(centre, g * np.linalg.inv(pooled)).logpdf(mean)
        expected -= stats.multivariate_normal(centre, g * own).logpdf(mean)

    omega = jax.value_and_grad(lambda params: repulsion.log_weight(family, params, present))
    value, gradient = jax.jit(omega)(GaussianParams(loc, whitener))
    np.testing.assert_allclose(value, expected, rtol=1e-4)
    for leaf in gradient:
        assert np.isfinite(leaf).all()
        assert not np.asarray(leaf)[1].any()


@pytest.mark.parametrize("kind", ["mom", "emom"])
def test_the_samplers_prior_is_that_of_the_distributions(kind):
    family, repulsion = bind_repulsion(Normal("shared"), FRAME, kind, 3)
    loc, whitener = np.random.default_rng(1).normal(size=(3, 2)), np.array([[1.0, 0], [0.5, 2]])
    base = family.prior.loc, family.prior.g * np.linalg.inv(whitener.T @ whitener)
    params = GaussianParams(loc, np.stack([whitener] * 3))
    found = jax.jit(repulsion.log_weight)(family, params, np.ones(3, bool))
    expected = jax.jit({"mom": MOMNormal, "emom": EMOMNormal}[kind](3, *base).log_prob)(loc)
    local = stats.multivariate_normal(*base).logpdf(loc).sum()
    np.testing.assert_allclose(found + local, expected, rtol=1e-5)


def test_defaults():
    def g(family, kind="mom", frame=FRAME):
        return bind_repulsion(family, frame, kind, 2)[0].g

    assert g(Normal()) == pytest.approx(2.814, abs=1e-3)
    assert g(StudentT(tail_df=4)) == pytest.approx(2.814 * 4 / 7, abs=1e-3)
    assert len({g(Normal(), kind) for kind in ("mom", "emom", "hellinger")}) == 3
    assert g(Normal(g=7.0), "emom") == Normal(g=7.0).bind_local(FRAME).g == 7.0
    assert g(Binomial(), frame=BITS) == pytest.approx(4.39, abs=0.005)
    assert Normal().bind_local(FRAME).g == pytest.approx(4.456, abs=1e-3)
    assert Binomial().bind_local(BITS).g == 2.0
    families = (Normal(), Normal("shared"), Binomial())
    assert [default_concentration(family, FRAME) for family in families] == [6, 3, 3]
    assert default_concentration(Normal(), FRAME.assign(third=1.0)) == 4


@pytest.mark.parametrize(
    ("family", "frame", "kind", "message"),
    [
        (Normal(), FRAME, "MOM", "repulsion must be"),
        (Normal(), FRAME.mask(FRAME > 1), "mom", "Row 3, column 0 .* missing"),
        (Binomial(), BITS, "hellinger", "Hellinger repulsion is for"),
        (Poisson(), BITS, "mom", "got Poisson"),
        (HierarchicalNormal(), FRAME, "mom", "got HierarchicalNormal"),
    ],
)
def test_bad_combinations_are_named(family, frame, kind, message):
    with pytest.raises(ValueError, match=message):
        bind_repulsion(family, frame, kind, 3)
