"""`Normal(covariance="diagonal")` against enumeration and, under repulsion, plain Monte Carlo."""

import functools
import itertools

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro.infer import MCMC
from scipy import optimize, special, stats

import nlpmix_jax as nm
from nlpmix_jax.families import Normal, StudentT
from nlpmix_jax.samplers.conditional import ConditionalSampler
from nlpmix_jax.samplers.marginal import MarginalSampler
from nlpmix_jax.samplers.repulsive import RepulsiveSampler
from nlpmix_jax.samplers.telescoping import TelescopingSampler
from tests.support.chains import assert_exact_posterior, assert_means, assert_pmf, run_chains
from tests.support.enumeration import evidence_by_enumeration, partitions
from tests.support.moves import FIXED_CLUSTERS, Alone

slow, exhaustive = pytest.mark.slow, pytest.mark.exhaustive
Y = np.array([[-2.0, 31], [-1.5, np.nan], [-0.4, 24], [np.nan, 36], [1.9, 18], [2.4, 21]])
LOC, G, DF, SCALE = np.array([0.2, 27.0]), 3.0, 4.0, np.array([2.0, 40.0])
FAMILY, CAP, Q = Normal("diagonal", LOC, G, DF, SCALE), 4, 1.5


def log_marginal(y):
    total = 0.0
    for column, loc, scale in zip(y.T, LOC, SCALE, strict=True):
        seen = column[~np.isnan(column)]
        if seen.size:
            shape = scale / DF * (np.eye(seen.size) + G)
            total += stats.multivariate_t(np.full(seen.size, loc), shape, DF).logpdf(seen)
    return total


def enumerated(clusters=None):
    labels, counts = partitions(len(Y)), np.arange(1, CAP + 1)
    labels = labels if clusters is None else labels[labels.max(axis=1) + 1 == clusters]
    joint = np.zeros((len(labels), CAP))
    for row, own in zip(joint, labels, strict=True):
        sizes = np.bincount(own)
        row[:] = special.perm(counts, len(sizes)) / special.poch(counts * Q, len(Y))
        row *= special.poch(Q, sizes).prod()
        row *= np.exp(sum(log_marginal(Y[own == j]) for j in set(own)))
    each = joint.sum(axis=1) / joint.sum()
    return {
        "clusters_pmf": np.bincount(labels.max(axis=1), each),
        "components_pmf": joint.sum(axis=0) / joint.sum(),
        "coclustering": np.tensordot(each, labels[:, :, None] == labels[:, None, :], 1),
    }


def model(cap=CAP, repulsion=None):
    weights = nm.StaticMFM(dist.DiscreteUniform(1, cap), Q, cap)
    return nm.samplers.prepare(Y, FAMILY, weights, repulsion=repulsion)


@pytest.mark.parametrize(
    "sampler",
    [
        pytest.param(TelescopingSampler(split_merge=True), marks=slow),
        pytest.param(ConditionalSampler(split_merge=True), marks=exhaustive),
        pytest.param(MarginalSampler(split_merge=True), marks=exhaustive),
        pytest.param(Alone(move="split_merge"), marks=exhaustive),
        pytest.param(Alone(move="regrow"), marks=exhaustive),
        pytest.param(Alone(move="reseat"), marks=exhaustive),
    ],
    ids=["telescoping", "conditional", "marginal", "split_merge", "regrow", "reseat"],
)
def test_the_posterior_is_the_enumerated_one(sampler):
    move = getattr(sampler, "move", None)
    draws = run_chains(sampler, model(), num_samples=12_000 if move == "regrow" else 3000)
    result = enumerated(FIXED_CLUSTERS.get(move))
    assert_exact_posterior(result, draws.num_clusters, draws.num_components, draws.labels)


def penalty(kind, loc, precision):
    total = 1.0
    for i, j in itertools.combinations(range(loc.shape[-2]), 2):
        squared = np.sum((loc[..., i, :] - loc[..., j, :]) ** 2 * precision, axis=-1) / G
        total = total * (squared if kind == "mom" else np.exp(-1 / squared))
    return total


def densities(loc, variance):
    logs = stats.norm.logpdf(Y, loc[..., None, :], np.sqrt(variance)[..., None, :])
    return np.exp(np.nansum(logs, axis=-1))


@functools.cache
def repelled_evidence(kind, k, size=1_000_000):
    """log E(likelihood * penalty) / E(penalty) under the base law, and its standard error."""
    rng = np.random.default_rng(k)
    variance = SCALE / rng.chisquare(DF, (size, k, 2))
    precision = np.mean(1 / variance, axis=1)
    loc = rng.normal(LOC, np.sqrt(G / precision)[:, None], (size, k, 2))
    weights, force = rng.dirichlet([Q] * k, size), penalty(kind, loc, precision) * np.ones(size)
    terms = np.einsum("sk,skn->sn", weights, densities(loc, variance)).prod(axis=1) * force
    error = stats.sem(terms / terms.mean() - force / force.mean())
    return np.log(terms.mean() / force.mean()), error


@exhaustive
@pytest.mark.parametrize("kind", ["mom", "emom"])
def test_the_sampler_under_repulsion_follows_the_evidences(kind):
    logs, errors = np.transpose([repelled_evidence(kind, k) for k in (1, 2, 3)])
    pmf = special.softmax(logs)
    draws = run_chains(RepulsiveSampler(split_merge=True), model(3, kind), num_samples=1500)
    shares = (draws.num_components[..., None] == [1, 2, 3]).mean(axis=1)
    error = np.sqrt((pmf[:, None] * (np.eye(3) - pmf)) ** 2 @ errors**2)
    assert_means(shares, pmf, expected_error=error, largest_error=0.006)


@pytest.mark.parametrize(
    "repulsion", [pytest.param(None, marks=exhaustive), pytest.param("mom", marks=slow)]
)
def test_select_and_mode(repulsion):
    options = {"repulsion": repulsion, "concentration": Q}
    result = nm.select(Y, FAMILY, k=[1, 2], progress_bar=False, **options)
    table = result.table.sort_values("k")
    exact, errors = [evidence_by_enumeration(Y, log_marginal, k, Q) for k in (1, 2)], 0.0
    if repulsion:
        exact[1], errors = repelled_evidence(repulsion, 2)
    assert table["reliable"].all() and (table["log_evidence_se"] < 0.05).all()
    # Errors come from 16 chains, and a t with 15 degrees of freedom passes 5 once in 6000.
    bound = 5 * np.hypot(table["log_evidence_se"], errors) + 1e-6
    assert (abs(table["log_evidence"] - exact) < bound).all()
    assert table["num_parameters"].tolist() == [4, 9]
    assert set(table["model"]) == {"Normal, diagonal"}

    def log_posterior(x):
        weights, loc, variance = special.softmax([0, x[0]]), x[1:5], np.exp(x[5:])
        loc, variance = loc.reshape(2, 2), variance.reshape(2, 2)
        base = 1 / np.mean(1 / variance, axis=0) if repulsion else variance
        total = np.log(weights @ densities(loc, variance)).sum()
        total += stats.invgamma.logpdf(variance, DF / 2, scale=SCALE / 2).sum()
        total += stats.norm.logpdf(loc, LOC, np.sqrt(G * base)).sum()
        total += np.log(penalty(repulsion, loc, 1 / base)) if repulsion else 0.0
        return total + stats.beta.logpdf(weights[0], Q, Q)

    fit = nm.mode(Y, FAMILY, k=2, **options)
    loc, variance = (fit.parameters[name].ravel() for name in ("loc", "variance"))
    found = np.array([np.log(fit.weights[1] / fit.weights[0]), *loc, *np.log(variance)])
    best = -optimize.minimize(lambda x: -log_posterior(x), found).fun
    assert fit.converged and log_posterior(found) == pytest.approx(best, abs=1e-3)


@exhaustive
def test_the_mle_does_not_rest_on_tied_values():
    y = np.random.default_rng(0).normal(size=(40, 2)) + np.repeat([[0], [6]], 20, axis=0)
    y[:4, 0] = -3.0
    fit = nm.mode(y, Normal("diagonal"), k=2, mle=True)
    order = np.argsort(fit.parameters["loc"][:, 0])
    np.testing.assert_allclose(fit.parameters["variance"][order], y.reshape(2, 20, 2).var(1), 1e-3)
    assert nm.mode(y, Normal("diagonal"), k=3, mle=True).parameters["variance"].min() > 1e-6


@exhaustive
def test_it_runs_inside_a_numpyro_model():
    def own_model():
        weights = numpyro.sample("weights", nm.StaticMFM(dist.DiscreteUniform(1, CAP), Q, CAP))
        nm.mixture("y", weights, FAMILY, obs=Y)

    options = {"num_chains": 32, "chain_method": "vectorized", "progress_bar": False}
    mcmc = MCMC(nm.Telescoping(own_model), num_warmup=100, num_samples=2000, **options)
    mcmc.run(jax.random.key(0))
    counts = (mcmc.get_samples(group_by_chain=True)["weights"] > 0).sum(axis=-1)
    assert_pmf(np.asarray(counts), enumerated()["components_pmf"])


def test_the_defaults_are_those_of_one_column():
    frame = nm.datasets.iris()
    whole, one = Normal("diagonal").bind(frame), Normal().bind(frame.iloc[:, 2:3])
    assert (whole.g, whole.df, whole.scale[2]) == pytest.approx((one.g, one.df, one.scale.item()))
    assert repr(whole).startswith("Normal(covariance='diagonal'")


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: StudentT("diagonal"), "Only Normal itself"),
        (lambda: nm.sample(Y, Normal("diagonal", scale=np.eye(2))), "each of the 2 columns"),
        (lambda: nm.sample(Y, Normal("diagonal", scale=[1, 0])), "scale must be positive"),
        (lambda: nm.sample(Y, FAMILY, repulsion="hellinger"), "needs full covariances"),
    ],
)
def test_refusals(make, message):
    with pytest.raises(ValueError, match=message):
        make()
