"""The Kullback-Leibler projection, against a direct minimisation of its definition."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, special, stats

from nlpmix_jax import families
from nlpmix_jax.posterior.components import Components
from nlpmix_jax.posterior.posterior import Posterior
from nlpmix_jax.posterior.relevance import variable_relevance

LABELS = np.array([0, 1, 1, 0, 1])
TRIALS = np.array([3, 5, 2, 4, 6])
FRAME = pd.DataFrame(
    {
        "normal": [0.1, 2.0, np.nan, -1.0, 3.0],
        "student": [0.1, 2.0, 1.0, -1.0, 3.0],
        "binomial": [1, 2, 0, np.nan, 5],
        "poisson": [0, 9, 4, 1, np.nan],
        "label": ["a", "b", None, "a", "a"],
        "same": ["a", "b", "b", "a", "a"],
        "gene=1": [2, 0, 1, np.nan, 0],
        "gene=2": [0, 2, 0, np.nan, 2],
    }
)
FAMILY = families.Product(
    [
        (families.Normal(), "normal"),
        (families.StudentT(tail_df=4), "student"),
        (families.Binomial(TRIALS), "binomial"),
        (families.Poisson(exposure=TRIALS), "poisson"),
        (families.Categorical(), ["label", "same"]),
        (families.Multinomial(blocks=["gene", "gene"]), ["gene=1", "gene=2"]),
    ]
)
# The third component is empty, so it must not count.
LOC, SCALE, CHANCE = np.array([0.0, 2.5, 9.0]), np.array([1.0, 0.6, 3.0]), np.array([0.2, 0.7, 0.5])
PAIR = np.column_stack([CHANCE, 1 - CHANCE])
PARAMETERS = {
    "normal_loc": LOC[:, None],
    "normal_covariance": SCALE[:, None, None] ** 2,
    "student_t_loc": LOC[:, None],
    "student_t_covariance": SCALE[:, None, None] ** 2,
    "binomial_probability": CHANCE[:, None],
    "poisson_rate": CHANCE[:, None],
    "categorical_probability": np.hstack([PAIR, np.full((3, 2), 0.5)]),
    "multinomial_probability": PAIR,
}


def posterior_of(family):
    """Four draws, with allocations kept for the first and third. The others hold nonsense."""
    counts = np.full((1, 4), 3)
    parameters = {name: np.concatenate([x, x[::-1]] * 2) for name, x in PARAMETERS.items()}
    return Posterior(
        draws={"num_clusters": counts - 1, "num_components": counts},
        components=Components(counts, np.full(12, 1 / 3), np.tile([2, 3, 0], 4), parameters),
        allocations=np.tile(LABELS, (1, 2, 1)).astype(np.uint8),
        allocation_stride=2,
        data=FRAME,
        family=family,
    )


def smallest_divergence(column, log_density, truth, points, width=1.0):
    """min over one parameter vector of the mean over rows of KL(row's own law || common law)."""
    own = log_density(points[:, None], *np.asarray(truth)[:, LABELS])
    seen = FRAME[column].notna().to_numpy() & np.isfinite(own)

    def divergence(common):
        other = log_density(points[:, None], *common)
        return width * np.sum(special.rel_entr(np.exp(own), np.exp(other)), where=seen) / len(FRAME)

    start = np.asarray(truth)[:, 0]
    return optimize.minimize(divergence, start, method="Nelder-Mead", tol=1e-6).fun


def test_every_family_matches_the_definition():
    whole, near, far = np.arange(40), np.arange(-8, 10, 0.05), np.arange(-100, 100, 0.1)
    alleles = np.array([2, 2, 1, 2, 2])

    def discrete(column, law):
        return smallest_divergence(column, law, [CHANCE], whole)

    def student(y, loc, scale):
        return stats.t.logpdf(y, 4, loc, scale)

    wanted = {
        "normal": smallest_divergence("normal", stats.norm.logpdf, [LOC, SCALE], near, 0.05),
        "student": smallest_divergence("student", student, [LOC, SCALE], far, 0.1),
        "binomial": discrete("binomial", lambda y, p: stats.binom.logpmf(y, TRIALS, p)),
        "poisson": discrete("poisson", lambda y, rate: stats.poisson.logpmf(y, TRIALS * rate)),
        "label": discrete("label", stats.bernoulli.logpmf),
        "gene": discrete("gene=1", lambda y, p: stats.binom.logpmf(y, alleles, p)),
        "same": 0.0,
    }
    table = variable_relevance(posterior_of(FAMILY.bind(FRAME)))
    assert table["mean"].to_dict() == pytest.approx(wanted, abs=5e-4)
    assert table["mean"].is_monotonic_decreasing
    np.testing.assert_allclose(table["upper"], table["lower"])


def test_other_models_are_refused():
    class Custom(families.Family):
        pass

    with pytest.raises(TypeError, match="no projection for Custom"):
        variable_relevance(posterior_of(Custom()))
    with pytest.raises(TypeError, match="hand-written model"):
        variable_relevance(posterior_of(None))
