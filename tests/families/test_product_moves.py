"""`Product` has the abilities of its parts, and each move alone keeps its posterior."""

import jax
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from scipy import integrate, special, stats

import nlpmix_jax as nm
from nlpmix_jax.families import (
    Binomial,
    Categorical,
    HierarchicalNormal,
    Normal,
    Poisson,
    Product,
    StudentT,
)
from nlpmix_jax.numerics.noise import Noise
from nlpmix_jax.samplers.telescoping import TelescopingSampler
from tests.support.chains import assert_exact_posterior, run_chains
from tests.support.moves import (
    CAP,
    CONCENTRATION,
    FIXED_CLUSTERS,
    PRIOR,
    ROWS,
    Alone,
    posterior_of_marginals,
)

slow, exhaustive = pytest.mark.slow, pytest.mark.exhaustive
TABLE = pd.DataFrame(
    {
        "size": ROWS,
        "kind": pd.Categorical(["a", "a", "b", None, "c", "b", "c"]),
        "events": [0, 1, np.nan, 2, 5, 3, 6],
        "successes": [4, 3, 4, 1, 2, np.nan, 0],
    }
)
TRIALS = 4


def normal(y):
    shape = PRIOR["scale"] / PRIOR["df"] * (np.eye(len(y)) + PRIOR["g"])
    return stats.multivariate_t(np.full(len(y), PRIOR["loc"]), shape, PRIOR["df"]).logpdf(y)


class FixedRate(HierarchicalNormal):
    """Not conjugate. With C0 held at its prior mean of 0.5, the clusters are independent."""

    can_split = can_reseat = True

    def update_shared(self, noise, shared, params, stats, filled):
        return shared


def semiconjugate(y):
    def density(variance):
        rows = stats.multivariate_normal(np.zeros(len(y)), variance * np.eye(len(y)) + 3.0)
        return rows.pdf(y) * stats.invgamma.pdf(variance, 2.0, scale=0.5)

    return np.log(integrate.quad(density, 0, np.inf, epsabs=0, epsrel=1e-5)[0])


def categorical(y):
    return np.log(special.poch(0.8, y.value_counts()).prod() / special.poch(2.4, len(y)))


def poisson(y):
    shape = 1.5 + y.sum()
    return (
        special.gammaln(shape)
        - shape * np.log(0.5 + len(y))
        - special.gammaln(1.5)
        + 1.5 * np.log(0.5)
    )


def binomial(y):
    return special.betaln(1 + y.sum(), 1 + (TRIALS - y).sum())


HIERARCHICAL = {"loc_covariance": 3.0, "hyper_concentration": 1.0, "hyper_rate": 2.0}
# Each part's family, its column, and its log marginal likelihood up to a factor for each row.
PARTS = {
    "normal": (Normal(**PRIOR), "size", normal),
    "semiconjugate": (FixedRate(loc=0.0, **HIERARCHICAL), "size", semiconjugate),
    "categorical": (Categorical(0.8), "kind", categorical),
    "poisson": (Poisson(1.5, 0.5), "events", poisson),
    "binomial": (Binomial(TRIALS, 0.5, 2.0), "successes", binomial),
}


def enumerated(parts, clusters):
    def log_marginal(rows):
        return sum(each(TABLE[column][rows].dropna()) for _, column, each in parts)

    return posterior_of_marginals(log_marginal, clusters)


def prepared(table, family):
    weights = nm.StaticMFM(dist.DiscreteUniform(1, CAP), CONCENTRATION, CAP)
    return nm.samplers.prepare(table, family, weights)


@pytest.mark.parametrize(
    ("move", "names"),
    [
        pytest.param("regrow", "semiconjugate categorical poisson binomial", marks=exhaustive),
        pytest.param("reseat", "semiconjugate categorical poisson binomial", marks=slow),
        pytest.param("split_merge", "semiconjugate categorical poisson", marks=exhaustive),
        pytest.param("split_merge", "normal categorical binomial", marks=exhaustive),
        pytest.param("regrow", "poisson binomial", marks=exhaustive),
    ],
)
def test_a_move_alone_is_exact(move, names):
    parts = [PARTS[name] for name in names.split()]
    family = Product([(part, column) for part, column, _ in parts])
    model = prepared(TABLE[[column for _, column, _ in parts]], family)
    length = {"regrow": 10_000, "reseat": 8000, "split_merge": 3000}[move]
    draws = run_chains(Alone(move=move), model, num_samples=length)
    assert 0 < draws.moves[move].accepted.sum() < draws.moves[move].tried.sum()
    result = enumerated(parts, FIXED_CLUSTERS.get(move))
    assert_exact_posterior(result, draws.num_clusters, draws.num_components, draws.labels)


def moves(table, *groups):
    model = prepared(table, Product(list(groups) or None))
    # The flags must survive the trip into compiled code.
    model = jax.tree.map(lambda leaf: leaf, model)
    return [move.name for move in TelescopingSampler(split_merge=True).bind(model).suited_moves]


def test_a_product_makes_the_moves_that_all_its_parts_can():
    every, counts = ["split_merge", "regrow", "reseat"], TABLE[["kind", "events"]]
    assert moves(TABLE[["size", "kind"]]) == every
    assert moves(TABLE[["size", "events"]], (Normal(), 0), (Poisson(), 1)) == every
    assert moves(counts, (Categorical(), 0), (Poisson(), 1)) == every[:2]
    for part in StudentT(), Normal("shared"):
        assert moves(TABLE[["size", "kind"]], (part, 0), (Categorical(), 1)) == every[:1]


@pytest.mark.parametrize("x64", [False, True])
def test_counts_too_large_for_the_precision_leave_only_the_splits(x64):
    table = TABLE[["size", "events"]] * [1, 10**6]
    with jax.enable_x64(x64):
        assert len(moves(table, (Normal(), 0), (Poisson(), 1))) == (3 if x64 else 1)


@pytest.mark.parametrize("name", ["poisson", "binomial"])
def test_a_counts_proposal_leaves_the_row_out_of_its_cluster(name):
    family, column, _ = PARTS[name]
    family = family.bind(TABLE[[column]])
    rows, noise = family.encode(TABLE[[column]]), Noise(np.zeros(2, np.uint32))
    members = np.eye(2)[np.arange(len(TABLE)) % 2].T
    found = family.log_guide(noise, (), family.summarize(rows, members), rows, members)
    for row, others in enumerate(1 - np.eye(len(TABLE))):
        expected = family.log_guide(noise, (), family.summarize(rows, members * others), rows)
        np.testing.assert_allclose(found[:, row], expected[:, row], atol=1e-5)
