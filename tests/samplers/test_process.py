"""The Dirichlet process, against enumeration given at most `max_components` clusters."""

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from scipy import integrate, special, stats

import nlpmix_jax as nm
from tests.support.accelerator import on
from tests.support.chains import assert_means, assert_pmf
from tests.support.enumeration import exact_posterior
from tests.support.kernels import draws_of, run
from tests.support.moves import PRIOR, ROWS, hand_written

slow, exhaustive = pytest.mark.slow, pytest.mark.exhaustive
ALPHA, HYPERPRIOR = 1.5, stats.gamma(2.0, scale=0.5)


def exact(cap, is_random=False):
    def given(alpha, clusters):
        return alpha**clusters / special.poch(alpha, len(ROWS))

    def averaged(clusters):
        return integrate.quad(lambda at: given(at, clusters) * HYPERPRIOR.pdf(at), 0, 60)[0]

    table = [averaged(k) if is_random else given(ALPHA, k) for k in range(1, cap + 1)]

    def prior(sizes):
        return table[len(sizes) - 1] * special.gamma(sizes).prod() if len(sizes) <= cap else 0.0

    return exact_posterior(ROWS, [1.0], prior, **PRIOR)


def assert_exact(result, num_clusters, labels):
    assert_pmf(num_clusters, result["clusters_pmf"])
    first, second = np.triu_indices(len(ROWS), 1)
    together = np.mean(labels[..., first] == labels[..., second], axis=1)
    assert_means(together, result["coclustering"][first, second], largest_error=0.006)


def sample(weights, **options):
    options = {"num_chains": 64, "num_warmup": 100, "num_samples": 2000} | options
    return nm.sample(ROWS, nm.families.Normal(**PRIOR), weights, progress_bar=False, **options)


@pytest.mark.parametrize(
    "options",
    [
        pytest.param({"split_merge": False}, marks=pytest.mark.stack),
        pytest.param({"sampler": "conditional"}, marks=exhaustive),
        pytest.param({"sampler": "marginal", "split_merge": False}, marks=exhaustive),
    ],
)
def test_a_cap_that_binds_is_conditioned_on_and_warns(options):
    with pytest.warns(UserWarning, match="max_components=4 binds"):
        posterior = sample(nm.DirichletProcess(ALPHA, 4), **options)
    assert_exact(exact(4), posterior.draws["num_clusters"], posterior.allocations)
    # Below the cap, the empty components hold the mass that the process leaves to new clusters.
    parts, has_room = posterior.components, posterior.draws["num_clusters"] < 4
    rest = np.bincount(parts.owners, parts.weights * (parts.sizes == 0)).reshape(has_room.shape)
    assert_means(np.mean(rest, axis=1, where=has_room), ALPHA / (ALPHA + len(ROWS)))
    with pytest.raises(ValueError, match="infinitely many"):
        posterior.num_components_pmf()


@pytest.mark.parametrize(
    "sampler", [pytest.param(None, marks=slow), pytest.param("marginal", marks=exhaustive)]
)
def test_a_random_concentration(sampler, tmp_path):
    def weights():
        return nm.DirichletProcess(numpyro.sample("alpha", dist.Gamma(2.0, 2.0)), 40)

    with on("accelerator"):
        posterior = sample(weights, sampler=sampler, num_samples=1000)
    assert_exact(exact(40, True), posterior.draws["num_clusters"], posterior.allocations)
    posterior.save(tmp_path / "run.nc")
    assert str(nm.load(tmp_path / "run.nc")) == str(posterior)
    assert "num_components" not in str(posterior)


@exhaustive
@pytest.mark.parametrize("kernel", [nm.Telescoping, nm.Marginal])
def test_a_hand_written_model(kernel):
    model = hand_written(nm.DirichletProcess(ALPHA, 6))
    with pytest.warns(UserWarning, match="binds"):
        mcmc = run(kernel(model), np.array(ROWS), num_samples=3000)
    labels = np.asarray(mcmc.get_extra_fields(group_by_chain=True)["record"].labels)
    assert_exact(exact(6), draws_of(mcmc)["num_clusters"], labels)


def test_its_draws_and_density_are_those_of_a_broken_stick():
    process = nm.DirichletProcess(ALPHA, 4)
    draws = np.asarray(process.sample(jax.random.key(0), (64, 500)))
    assert_means(draws.mean(axis=1), process.mean, largest_error=0.002)
    pieces = np.array([0.2, 0.5, 0.1, 0.2])
    left = 1 - np.cumsum([0, *pieces[:2]])
    expected = np.sum(stats.beta.logpdf(pieces[:3] / left, 1, ALPHA) - np.log(left))
    np.testing.assert_allclose(process.log_prob(pieces), expected, rtol=1e-5)
    assert nm.priors.DirichletProcess is nm.DirichletProcess


def test_repulsion_is_refused():
    with pytest.raises(ValueError, match="Use a StaticMFM or DynamicMFM"):
        sample(nm.DirichletProcess(ALPHA, 4), repulsion="mom")
