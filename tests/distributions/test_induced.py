"""The induced priors against reference values, enumeration and the urn."""

import functools
import math

import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from scipy import integrate, stats
from scipy.special import digamma, gammaln

from nlpmix_jax.distributions import priors
from nlpmix_jax.distributions.jumps import InverseGaussian, PositiveStable
from nlpmix_jax.distributions.shifted import Shifted
from nlpmix_jax.distributions.weights import DynamicMFM, NormIFPP, StaticMFM
from tests.support.exact import EXACT, weights_of
from tests.support.jump_laws import LAWS, ShiftedExponential, gamma_mixture
from tests.support.partitions import size_patterns

N = 6
PATTERNS = size_patterns(N)
COUNT = Shifted(dist.Poisson(2.5))
COUNT_PMF = stats.poisson.pmf(np.arange(12), 2.5) / stats.poisson.cdf(11, 2.5)

WEIGHTS = {
    "static": lambda: StaticMFM(COUNT, 0.7, 12),
    "dynamic": lambda: DynamicMFM(COUNT, 1.3, 12),
    "fixed": lambda: StaticMFM(4, 1e-6),
    "process": lambda: priors.DirichletProcess(1.7),
} | {
    name: lambda law=law: NormIFPP(COUNT, law.make(law.values[0]), 12) for name, law in LAWS.items()
}


def urn(count, concentration, n):
    """P(K+ = 0, 1, ..., count) by following n draws one at a time."""
    pmf, filled = np.eye(count + 1)[0], np.arange(count + 1)
    for seen in range(n):
        moved = pmf * (count - filled) * concentration / (seen + count * concentration)
        pmf = pmf * (seen + filled * concentration) / (seen + count * concentration)
        pmf[1:] += moved[:-1]
    return pmf


@pytest.mark.parametrize("case", EXACT["prior_clusters"], ids=lambda case: case["name"])
def test_reference_priors_of_the_number_of_clusters(case):
    weights = weights_of(case)
    weights = weights if "_f_" in case["name"] else weights()
    pmf = priors.num_clusters_pmf(weights, case["num_observations"])
    assert list(pmf.index) == list(range(1, case["max_components"] + 1))
    np.testing.assert_allclose(pmf, case["result"]["clusters_pmf"], rtol=0, atol=1e-6)


@pytest.mark.parametrize("name", WEIGHTS)
def test_every_summary_agrees_with_the_eppf_summed_over_partitions(name):
    weights = WEIGHTS[name]()
    prob = np.array([many * np.exp(priors.log_eppf(weights, s)) for s, many in PATTERNS.items()])
    assert prob.sum() == pytest.approx(1.0, abs=1e-7)

    clusters = np.array([len(sizes) for sizes in PATTERNS])
    pmf = priors.num_clusters_pmf(weights, N).reindex(range(1, N + 1), fill_value=0.0)
    np.testing.assert_allclose(pmf, np.bincount(clusters, prob)[1:], rtol=1e-6, atol=1e-9)

    measures = np.array(
        [[stats.entropy(s) / math.log(max(len(s), 2)), s.count(1)] for s in PATTERNS]
    )
    for given, mass in [(None, prob), (2, prob * (clusters == 2))]:
        mean = np.average(measures, axis=0, weights=mass)
        spread = np.sqrt(np.average((measures - mean) ** 2, axis=0, weights=mass))
        balance = priors.partition_balance(weights, N, given)
        np.testing.assert_allclose(balance, np.column_stack([mean, spread]), atol=1e-6)


@pytest.mark.parametrize("concentration", [1e-6, 0.02, 1.0, 1e4])
@pytest.mark.parametrize("n", [1, 2, 150, 3000])
def test_number_of_clusters_matches_the_urn_even_in_the_tails(concentration, n):
    pmf = StaticMFM(40, concentration).num_clusters_pmf(n)
    np.testing.assert_allclose(pmf, urn(40, concentration, n)[1:], rtol=1e-6, atol=1e-14)


def test_mean_number_of_clusters_at_a_million_rows():
    n, alpha, count = 10**6, 30.0, np.arange(1, 13)
    rest = alpha - alpha / count
    log_empty = gammaln(rest + n) - gammaln(rest) + gammaln(alpha) - gammaln(alpha + n)
    pmf = DynamicMFM(COUNT, alpha, 12).num_clusters_pmf(n)
    assert pmf @ pmf.index == pytest.approx(COUNT_PMF @ (count * -np.expm1(log_empty)), abs=1e-7)
    pmf = priors.num_clusters_pmf(priors.DirichletProcess(alpha), n)
    assert pmf @ pmf.index == pytest.approx(alpha * (digamma(alpha + n) - digamma(alpha)))


def test_the_integral_over_u_reproduces_dirichlet_weights_at_large_sizes():
    twice = dist.Gamma(np.full(2, 0.3), np.full(2, 5.0))
    by_integral = NormIFPP(
        COUNT, dist.MixtureSameFamily(dist.Categorical(np.full(2, 0.5)), twice), 12
    )
    exact = StaticMFM(COUNT, 0.3, 12)
    np.testing.assert_allclose(
        by_integral.num_clusters_pmf(500), exact.num_clusters_pmf(500), atol=1e-8
    )
    for sizes in ([10_000, 3000, 1], [1] * 12):
        assert by_integral.log_eppf(sizes) == pytest.approx(exact.log_eppf(sizes), abs=1e-6)
    assert by_integral.log_eppf([1] * 13) == exact.log_eppf([1] * 13) == -np.inf


@pytest.mark.parametrize(
    "jumps",
    [
        lambda: PositiveStable(0.01),
        lambda: PositiveStable(0.99),
        lambda: InverseGaussian(1.0, 1e-6),
        lambda: InverseGaussian(1.0, 1e4),
        lambda: gamma_mixture(1e-3),
    ],
)
def test_extreme_jumps_keep_the_eppf_consistent(jumps):
    weights = NormIFPP(COUNT, jumps(), 12)
    children = [weights.log_eppf(sizes) for sizes in ([401, 7], [400, 8], [400, 7, 1])]
    assert np.logaddexp.reduce(children) == pytest.approx(weights.log_eppf([400, 7]), abs=1e-6)
    assert weights.num_clusters_pmf(2)[1] == pytest.approx(np.exp(weights.log_eppf([2])), abs=1e-7)


def test_conditional_eppf():
    # With concentration 1 every composition of n into k parts is equally likely (FMG 4.2).
    weights = StaticMFM(COUNT, 1.0, 12)
    for sizes in ([1, 1, 18], [7, 6, 7]):
        assert priors.log_conditional_eppf(weights, sizes) == pytest.approx(
            -np.log(math.comb(19, 2))
        )


def test_new_cluster_probability_is_fmg_4_1():
    sizes, alpha, count = np.array([5, 2, 1]), 1.3, np.arange(3, 13)[:, None]
    factors = np.exp(gammaln(sizes + alpha / count) - gammaln(1 + alpha / count) - gammaln(sizes))
    terms = COUNT_PMF[2:] * np.prod(factors * (count - np.arange(3)) / count, axis=1)
    expected = alpha / (alpha + 8) * (1 - 3 * np.sum(terms / count[:, 0]) / terms.sum())
    assert priors.new_cluster_probability(WEIGHTS["dynamic"](), sizes) == pytest.approx(expected)
    assert priors.new_cluster_probability(WEIGHTS["process"](), sizes) == pytest.approx(1.7 / 9.7)
    assert priors.new_cluster_probability(StaticMFM(3, 1.0), sizes) == 0.0


def test_two_dependent_hyperparameters():
    def weights():
        rate = numpyro.sample("rate", dist.Gamma(3.0, 1.5))
        concentration = numpyro.sample("concentration", dist.Gamma(2.0, rate))
        return StaticMFM(Shifted(dist.Poisson(rate)), concentration, 60)

    expected = stats.nbinom.pmf(np.arange(60), 3, 0.6)
    np.testing.assert_allclose(priors.num_components_pmf(weights), expected, atol=1e-7)

    def together(concentration, rate):
        count = np.arange(60)
        density = rate**4 * concentration * np.exp(-rate * (1.5 + concentration)) * 1.5**3 / 2
        poisson = np.exp(count * np.log(rate) - rate - gammaln(count + 1))
        return density * poisson @ ((concentration + 1) / ((count + 1) * concentration + 1))

    expected = integrate.dblquad(together, 0, 25, 0, np.inf, epsabs=1e-7)[0]
    assert np.exp(priors.log_eppf(weights, [2])) == pytest.approx(expected, abs=1e-6)
    assert priors.num_clusters_pmf(weights, 2)[1] == pytest.approx(expected, abs=1e-6)


def test_a_narrow_hyperprior_far_from_one_is_found():
    def weights():
        return priors.DirichletProcess(numpyro.sample("alpha", dist.LogNormal(6.0, 1e-4)))

    assert np.exp(priors.log_eppf(weights, [2])) == pytest.approx(1 / (1 + math.exp(6.0)))


@pytest.mark.exhaustive
def test_a_hyperprior_on_the_stable_index():
    def weights():
        return NormIFPP(2, PositiveStable(numpyro.sample("index", dist.Uniform(0.2, 0.8))))

    # Two rows share one of K stable jumps with probability 1 - index + index / K.
    assert np.exp(priors.log_eppf(weights, [2])) == pytest.approx(0.75, abs=1e-6)


def test_elicitation_hits_the_wanted_mean():
    for make in (
        functools.partial(DynamicMFM, COUNT, max_components=12),
        lambda rate: StaticMFM(Shifted(dist.Poisson(rate)), 0.7, 12),
    ):
        pmf = make(priors.elicit(make, 82, 2.5)).num_clusters_pmf(82)
        assert pmf @ pmf.index == pytest.approx(2.5, abs=1e-7)


def vague():
    return StaticMFM(3, numpyro.sample("gamma", dist.Gamma(1e-3, 1e-3)))


def discrete():
    return StaticMFM(3, 1.0 + numpyro.sample("gamma", dist.Poisson(1.0)))


def many():
    return StaticMFM(3, numpyro.sample("gamma", dist.Exponential(np.ones(4))).sum())


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: priors.num_clusters_pmf(StaticMFM(3, 1.0), 0), ValueError, "at least 1"),
        (lambda: priors.num_clusters_pmf(StaticMFM(3, 1.0), 2.5), TypeError, "must be an int"),
        (lambda: priors.num_clusters_pmf(dist.Poisson(1.0), 5), TypeError, "weights must be"),
        (lambda: priors.num_clusters_pmf(lambda: 3, 5), TypeError, "weights must be"),
        (lambda: priors.num_clusters_pmf(StaticMFM, 5), TypeError, "weights must be"),
        (lambda: priors.num_clusters_pmf(StaticMFM(3, np.ones(2)), 5), ValueError, "batch"),
        (lambda: priors.log_eppf(priors.DirichletProcess(-1.0), [2]), ValueError, "positive"),
        (lambda: priors.log_eppf(StaticMFM(3, 1.0), [2, 0]), ValueError, "positive integers"),
        (lambda: priors.log_eppf(StaticMFM(3, 1.0), [1.5]), ValueError, "positive integers"),
        (lambda: priors.log_eppf(vague, [2]), ValueError, "did not converge"),
        (lambda: priors.log_eppf(discrete, [2]), ValueError, "continuous"),
        (lambda: priors.log_eppf(many, [2]), ValueError, "at most 3"),
        (
            lambda: priors.log_eppf(NormIFPP(COUNT, ShiftedExponential(0.3), 12), [41]),
            ValueError,
            "40",
        ),
        (lambda: priors.num_components_pmf(priors.DirichletProcess(1.0)), ValueError, "infinitely"),
        (lambda: priors.partition_balance(StaticMFM(3, 1.0), 9, 4), ValueError, "too little"),
        (lambda: priors.new_cluster_probability(StaticMFM(3, 1.0), [1] * 4), ValueError, "cannot"),
        (lambda: priors.elicit(lambda gamma: StaticMFM(3, gamma), 50, 4.0), ValueError, "misses"),
    ],
)
def test_bad_input_is_refused(call, error, message):
    with pytest.raises(error, match=message):
        call()
