"""Hand-written models against enumeration."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from scipy import special, stats

import nlpmix_jax as nm
from tests.support.chains import assert_means
from tests.support.exact import POSTERIORS, weights_of
from tests.support.kernels import assert_matches, draws_of, run
from tests.support.partitions import set_partitions

slow, exhaustive = pytest.mark.slow, pytest.mark.exhaustive
CAP, CONCENTRATION = 6, 0.7


@pytest.mark.parametrize(
    ("kernel", "is_double"),
    [
        pytest.param(nm.Telescoping, False, marks=slow),
        pytest.param(nm.Conditional, True, marks=slow),
        pytest.param(nm.Marginal, False, marks=exhaustive),
        pytest.param(nm.Telescoping, True, marks=exhaustive),
        pytest.param(nm.Conditional, False, marks=exhaustive),
        pytest.param(nm.Marginal, True, marks=exhaustive),
    ],
)
def test_poisson_case(kernel, is_double):
    case = POSTERIORS["sparse_static_poisson"]

    def model(counts):
        weights = numpyro.sample("weights", weights_of(case)())
        with numpyro.plate("component", 40):
            rate = numpyro.sample("rate", dist.Gamma(1.2, 0.15))
        with numpyro.plate("obs", len(counts)):
            mixture = dist.MixtureSameFamily(dist.Categorical(weights), dist.Poisson(rate))
            numpyro.sample("y", mixture, obs=counts)

    with jax.enable_x64(is_double):
        # With gamma = 0.01, the samplers that draw weights open a cluster only now and then.
        sweeps = 1000 if kernel is nm.Marginal else 5000
        mcmc = run(
            kernel(model, init_clusters=3),
            np.ravel(case["data"]),
            num_warmup=500,
            num_samples=sweeps,
            thinning=5,
        )
        assert draws_of(mcmc)["rate"].dtype == (np.float64 if is_double else np.float32)
        assert_matches(mcmc, case["result"])


@exhaustive
def test_prior_that_reads_an_earlier_site_of_its_slot():
    case = POSTERIORS["static_bnb_normal"]
    spec = case["family"]

    def model(y):
        weights = numpyro.sample("weights", weights_of(case)())
        with numpyro.plate("component", case["max_components"]):
            prior = dist.InverseGamma(spec["df"] / 2, spec["scale"][0][0] / 2)
            scale = jnp.sqrt(numpyro.sample("variance", prior))
            loc = numpyro.sample("loc", dist.Normal(spec["loc"][0], np.sqrt(spec["g"]) * scale))
        numpyro.sample("y", nm.ComponentMixture(weights, dist.Normal(loc, scale)), obs=y)

    mcmc = run(nm.Telescoping(model), np.ravel(case["data"]), num_samples=8000, thinning=8)
    assert_matches(mcmc, case["result"])


@exhaustive
def test_simplices_in_nested_plates():
    case = POSTERIORS["dynamic_geometric_categorical"]
    y, sizes = np.array(case["data"]), np.array(case["family"]["num_categories"])
    concentration, cap = case["family"]["concentration"], case["max_components"]

    class Columns(dist.Distribution):
        """A user's own distribution: categorical columns of different sizes."""

        support = dist.constraints.independent(dist.constraints.nonnegative_integer, 1)

        def __init__(self, tables):
            self.tables = tables
            super().__init__((len(tables[0]),), (len(tables),))

        def log_prob(self, value):
            laws = map(dist.Categorical, self.tables)
            return sum(law.log_prob(value[..., at]) for at, law in enumerate(laws))

    def model(y):
        weights, tables = numpyro.sample("weights", weights_of(case)()), {}
        for size in np.unique(sizes):
            columns = np.flatnonzero(sizes == size)
            with numpyro.plate("component", cap), numpyro.plate(f"column{size}", len(columns)):
                drawn = numpyro.sample(f"p{size}", dist.Dirichlet(np.full(size, concentration)))
            tables |= dict(zip(columns, drawn, strict=True))
        components = Columns([tables[column] for column in range(len(sizes))])
        numpyro.sample("y", nm.ComponentMixture(weights, components), obs=y)

    assert_matches(run(nm.Telescoping(model), y, num_samples=4000, thinning=4), case["result"])


def static_weights():
    return nm.StaticMFM(dist.DiscreteUniform(1, CAP), CONCENTRATION, CAP)


def enumerate_posterior(n, log_joint, grid):
    """The exact result under `static_weights`, and the mean of a global site.

    `log_joint(labels)` is log p(data, the global site = each point of the even `grid` | labels).
    """
    labels, counts = np.array(set_partitions(n)), np.arange(1, CAP + 1)
    clusters = labels.max(axis=1) + 1
    rising = [special.poch(CONCENTRATION, np.bincount(row)).prod() for row in labels]
    prior = special.perm(counts, clusters[:, None]) / special.poch(CONCENTRATION * counts, n)
    fits = np.exp([log_joint(row) for row in labels])
    joint = (prior * np.array(rising)[:, None])[:, :, None] * fits[:, None]
    joint /= joint.sum()
    shares = joint.sum(axis=(1, 2))
    result = {
        "clusters_pmf": np.bincount(clusters, shares)[1:],
        "components_pmf": joint.sum(axis=(0, 2)),
        "coclustering": np.tensordot(shares, labels[:, None] == labels[:, :, None], 1),
    }
    return result, joint.sum(axis=(0, 1)) @ grid


def test_regression_with_global_sites_in_the_prior_and_the_likelihood():
    x = np.array([-1.5, 0.8, 1.2, -0.7, 2.0, 1.0])
    y = np.array([-2.7, 1.9, 2.1, 0.9, -1.7, 0.2])

    def model(x, y):
        centre = numpyro.sample("centre", dist.Normal(0.0, 2.0))
        with numpyro.plate("component", CAP):
            slope = numpyro.sample("slope", dist.Normal(centre, 1.0))
        weights = numpyro.sample("weights", static_weights())
        noise = numpyro.sample("noise", dist.LogNormal(-0.5, 0.5))
        lines = dist.Normal(x[:, None] * slope, noise)
        with numpyro.plate("obs", len(y)):
            numpyro.sample("y", dist.MixtureSameFamily(dist.Categorical(weights), lines), obs=y)

    grid = np.linspace(-4.0, 3.0, 141)

    def log_joint(labels):
        values, vectors = np.linalg.eigh(np.outer(x, x) * (4.0 + (labels[:, None] == labels)))
        scales = np.sqrt(values + np.exp(2 * grid)[:, None])
        return stats.norm.logpdf(y @ vectors, 0, scales).sum(1) + stats.norm.logpdf(grid, -0.5, 0.5)

    result, mean = enumerate_posterior(len(y), log_joint, grid)
    mcmc = run(nm.Telescoping(model), x, y, num_samples=4500)
    assert_matches(mcmc, result)
    assert_means(np.log(draws_of(mcmc)["noise"]).mean(axis=1), mean, largest_error=0.004)


@exhaustive
def test_support_that_depends_on_a_global_site():
    y = np.array([0, 1, 1, 4, 6, 7])

    def model(y):
        weights = numpyro.sample("weights", static_weights())
        upper = numpyro.sample("upper", dist.Beta(2.0, 2.0))
        with numpyro.plate("component", CAP):
            chance = numpyro.sample("chance", dist.Uniform(0.0, upper))
        numpyro.sample("y", nm.ComponentMixture(weights, dist.Binomial(12, chance)), obs=y)

    grid = (np.arange(400) + 0.5) / 400

    def log_joint(labels):
        successes = np.bincount(labels, y)[:, None]
        shapes = (1 + successes, 1 + 12 * np.bincount(labels)[:, None] - successes)
        integrals = special.betainc(*shapes, grid) * special.beta(*shapes) / grid
        return np.log(integrals).sum(axis=0) + stats.beta.logpdf(grid, 2, 2)

    result, mean = enumerate_posterior(len(y), log_joint, grid)
    mcmc = run(nm.Conditional(model), y, num_samples=2500)
    assert_matches(mcmc, result)
    assert_means(draws_of(mcmc)["upper"].mean(axis=1), mean, largest_error=0.002)
