"""Large counts and heavy tails in float32, against float64."""

import jax
import numpy as np
import pandas as pd
import pytest
from numpyro.distributions.transforms import biject_to
from scipy import special, stats

from nlpmix_jax.distributions.blockwise import BlockDirichlet
from nlpmix_jax.families import Binomial, Multinomial, Poisson, StudentT
from nlpmix_jax.numerics.blocks import Blocks

TOTAL = 3e6
RNG = np.random.default_rng(0)
SUCCESSES = RNG.binomial(int(TOTAL), 0.3, 200).astype(float)
FAILURES = TOTAL - SUCCESSES


def beta_evidence(rows):
    return special.betaln(1 + SUCCESSES[rows].sum(), 1 + FAILURES[rows].sum())


def gamma_evidence(rows):
    shape, rate = 1 + SUCCESSES[rows].sum(), 1e-6 + rows.sum()
    return special.gammaln(shape) - shape * np.log(rate) + np.log(1e-6)


BINOMIAL = stats.binom.logpmf(SUCCESSES, TOTAL, 0.3), beta_evidence
LARGE = {
    "binomial": (Binomial(TOTAL, g=2), [SUCCESSES], {"probability": [0.3]}, *BINOMIAL),
    "multinomial": (Multinomial(), [SUCCESSES, FAILURES], {"probability": [0.3, 0.7]}, *BINOMIAL),
    "poisson": (
        Poisson(1, 1e-6),
        [SUCCESSES],
        {"rate": [0.3 * TOTAL]},
        stats.poisson.logpmf(SUCCESSES, 0.3 * TOTAL),
        gamma_evidence,
    ),
}


@pytest.mark.parametrize("name", LARGE)
def test_counts_in_the_millions_keep_their_digits(name):
    # The terms that cancel are about 1e6 in a density and 1e9 in a split.
    family, columns, values, log_density, evidence = LARGE[name]
    frame = pd.DataFrame(np.transpose(columns))
    family = family.bind(frame)
    params = family.restore({key: np.array([value]) for key, value in values.items()})
    members = np.array([np.arange(200) < 80, np.arange(200) >= 80, np.ones(200, bool)])

    @jax.jit
    def compute(family, params, rows):
        trio = family.summarize(rows, members.astype(np.float32))
        return family.log_likelihood(params, rows)[0], family.log_split_ratio((), None, trio, None)

    found, ratio = compute(family, params, family.encode(frame))
    np.testing.assert_allclose(found, log_density, atol=0.005)
    first, second, whole = map(evidence, members)
    assert ratio == pytest.approx(first + second - whole, abs=0.02)


@pytest.mark.parametrize("tail_df", [0.5, 7.9, 1e3, 1e8])
def test_student_density_holds_from_heavy_tails_to_the_normal_limit(tail_df):
    frame = pd.DataFrame({"y": [-0.5, 0.0, 3.0, 1e3]})
    family = StudentT(tail_df=tail_df).bind(frame)
    params = family.restore({"loc": np.zeros((1, 1)), "covariance": np.ones((1, 1, 1))})
    found = jax.jit(StudentT.log_likelihood)(family, params, family.encode(frame))[0]
    wanted = stats.t.logpdf(frame["y"], tail_df)
    np.testing.assert_allclose(found + family.log_jacobian(frame), wanted, rtol=1e-5)


def test_block_dirichlet_has_a_density_in_unconstrained_space():
    concentration = np.array([0.7, 1.0, 1.5, 2.0, 1.0])
    law = BlockDirichlet(concentration, Blocks((0, 1, 0, 0, 1)))
    transform, point = biject_to(law.support), np.array([0.3, -1.0, 2.0])

    @jax.jit
    def compute(point):
        value = transform(point)
        slopes = jax.jacfwd(transform)(point)[2:]
        log_determinant = transform.log_abs_det_jacobian(point, value)
        return value, transform.inv(value + 0.0), slopes, log_determinant, law.log_prob(value)

    value, back, slopes, log_determinant, log_prob = jax.device_get(compute(point))
    np.testing.assert_allclose(back, point, atol=1e-5)
    assert log_determinant == pytest.approx(np.linalg.slogdet(slopes)[1], abs=1e-5)
    parts = [(value[cells], concentration[cells]) for cells in ([0, 2, 3], [1, 4])]
    wanted = sum(stats.dirichlet.logpdf(part[:-1], shapes) for part, shapes in parts)
    assert log_prob == pytest.approx(wanted, abs=1e-4)
