"""Hand-written models against enumeration."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro.infer.reparam import LocScaleReparam
from scipy import special, stats

import nlpmix_jax as nm
from nlpmix_jax.infer.kernels.hand_written import HandWritten
from nlpmix_jax.infer.kernels.updates import newton_moves
from nlpmix_jax.infer.kernels.updates.refinement import Refinement
from nlpmix_jax.samplers.schedule import Schedule
from nlpmix_jax.samplers.sweep import Sweep
from tests.support import moves
from tests.support.accelerator import on
from tests.support.chains import assert_means, assert_pmf
from tests.support.exact import POSTERIORS, weights_of
from tests.support.kernels import assert_matches, draws_of, run
from tests.support.partitions import set_partitions
from tests.support.repulsive import EVIDENCES, reference_evidence

slow, exhaustive = pytest.mark.slow, pytest.mark.exhaustive
CAP, CONCENTRATION = 6, 0.7
WITHOUT_SLICES = Refinement(slice_period=10**6, least_score=-1.0)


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

    is_wide = (kernel, is_double) in {(nm.Conditional, False), (nm.Marginal, True)}
    with jax.enable_x64(is_double), on("accelerator" if is_wide else "cpu"):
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
        counts = nm.Posterior.from_mcmc(mcmc).draws["num_clusters"]
        np.testing.assert_array_equal(counts, draws_of(mcmc)["num_clusters"])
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


@pytest.mark.slow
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


def gaussian_fits(y, owners, shared, own, grid):
    """`log_joint` where y has the covariance shared(same cluster) + own(each point of the grid)."""

    def log_joint(labels):
        together = labels[owners][:, None] == labels[owners]
        covariances = shared(together) + own(np.exp(2 * grid)[:, None, None])
        squares = np.linalg.solve(covariances, y[:, None])[..., 0] @ y
        fits = -0.5 * (squares + np.linalg.slogdet(covariances)[1])
        return fits + stats.norm.logpdf(grid, -0.5, 0.5)

    return log_joint


@slow
def test_class_site_under_masks():
    """Some visits are masked, and one subject is masked whole, class and all."""
    time, is_enrolled = np.array([0.5, 1.0, 2.0]), np.arange(6) != 2
    seen = np.array([[1, 1, 1, 0, 1, 0], [0, 1, 1, 1, 1, 0], [1, 0, 1, 1, 1, 1]], bool)
    y = np.array(
        [[-1.0, 0.9, 50, 0, 0.1, 0], [0, 0.7, 50, -0.8, 0.4, 0], [-2.2, 0, 50, -1, 1.5, 0.3]]
    )

    def model(y, seen):
        weights = numpyro.sample("weights", static_weights())
        noise = numpyro.sample("noise", dist.LogNormal(-0.5, 0.5))
        with numpyro.plate("component", CAP):
            slope = numpyro.sample("slope", dist.Normal(0.0, 1.5))
        with numpyro.plate("subject", 6), numpyro.handlers.mask(mask=is_enrolled):
            z = numpyro.sample("z", dist.Categorical(weights))
            with numpyro.plate("visit", 3), numpyro.handlers.mask(mask=seen):
                numpyro.sample("y", dist.Normal(slope[z] * time[:, None], noise), obs=y)

    visits, owners = np.nonzero(seen[:, is_enrolled])
    cells, grid = y[:, is_enrolled][visits, owners], np.linspace(-4.0, 3.0, 141)
    lines, identity = 2.25 * np.outer(time[visits], time[visits]), np.eye(len(cells))
    log_joint = gaussian_fits(cells, owners, lambda same: lines * same, identity.__mul__, grid)
    result, mean = enumerate_posterior(5, log_joint, grid)
    mcmc = run(nm.Telescoping(model), np.where(seen, y, np.nan), seen, num_samples=3000)
    assert_matches(mcmc, result)
    draws, posterior = draws_of(mcmc), nm.Posterior.from_mcmc(mcmc)
    assert_means(np.log(draws["noise"]).mean(axis=1), mean, largest_error=0.004)
    assert list(posterior.partition().index) == [0, 1, 3, 4, 5]
    np.testing.assert_array_equal(draws["z"][..., is_enrolled], posterior.allocations)
    # The masked subject's class is drawn by the weights.
    assert_means(np.mean((draws["z"][..., 2] == 0) - draws["weights"][..., 0], axis=1), 0.0)


@pytest.mark.parametrize(
    "device", [pytest.param("accelerator", marks=slow), pytest.param("cpu", marks=exhaustive)]
)
def test_normal_latents_against_the_model_without_them(device):
    y, se = np.array([-2.4, -1.5, 0.2, 1.4, 2.9]), np.array([0.4, 1.0, 0.6, 0.3, 1.2])

    def model(y, se):
        weights = numpyro.sample("weights", static_weights())
        spread = numpyro.sample("spread", dist.LogNormal(-0.5, 0.5))
        with numpyro.plate("component", CAP):
            loc = numpyro.sample("loc", dist.Normal(0.0, 2.0))
        with numpyro.plate("study", len(y)):
            law = dist.MixtureSameFamily(dist.Categorical(weights), dist.Normal(loc, spread))
            numpyro.sample("y", dist.Normal(numpyro.sample("effect", law), se), obs=y)

    grid = np.linspace(-4.0, 3.0, 141)
    log_joint = gaussian_fits(
        y, np.arange(5), lambda same: 4.0 * same + np.diag(se**2), np.eye(5).__mul__, grid
    )
    result, mean = enumerate_posterior(5, log_joint, grid)
    with on(device):
        mcmc = run(nm.Telescoping(model), y, se, num_samples=3000)
    assert_matches(mcmc, result)
    draws = draws_of(mcmc)
    assert_means(np.log(draws["spread"]).mean(axis=1), mean, largest_error=0.004)
    # Given the rest, each effect is Normal between its study and its cluster.
    labels = np.asarray(mcmc.get_extra_fields(group_by_chain=True)["record"].labels)
    loc, prior = np.take_along_axis(draws["loc"], labels, -1), draws["spread"][..., None] ** -2
    errors = (draws["effect"] - (prior * loc + y / se**2) / (prior + se**-2)) * (
        prior + se**-2
    ) ** 0.5
    assert_means(np.hstack([errors.mean(axis=1), (errors**2).mean(axis=1) - 1]), 0.0)


@exhaustive
def test_gamma_latents_against_the_negative_binomial():
    counts = np.array([0, 1, 4, 9, 22])

    def model(counts):
        weights = numpyro.sample("weights", static_weights())
        with numpyro.plate("component", CAP):
            mean = numpyro.sample("mean", dist.LogNormal(1.0, 1.5))
        with numpyro.plate("row", len(counts)):
            z = numpyro.sample("z", dist.Categorical(weights))
            rate = numpyro.sample("rate", dist.Gamma(3.0, 3.0 / mean[z]))
            numpyro.sample("counts", dist.Poisson(rate), obs=counts)

    logs = np.linspace(-9.0, 11.0, 801)
    fits = stats.nbinom.logpmf(counts[:, None], 3, 3 / (3 + np.exp(logs)))
    prior = special.log_softmax(stats.norm.logpdf(logs, 1.0, 1.5))

    def log_joint(labels):
        return [sum(special.logsumexp(prior + fits[labels == j].sum(0)) for j in set(labels))]

    result, _ = enumerate_posterior(5, log_joint, np.zeros(1))
    assert_matches(run(nm.Conditional(model), counts, num_samples=4000), result)


@slow
def test_splits_and_merges_alone(monkeypatch):
    monkeypatch.setattr(Sweep, "reallocate", moves.hold_labels)
    monkeypatch.setattr(HandWritten, "_schedule", lambda _: Schedule(effort_divisor=1))
    (rows, _, weights), result = moves.tiny_case("split_merge")
    mcmc = run(
        nm.Telescoping(moves.hand_written(weights)),
        np.array(rows),
        num_chains=192,
        num_samples=4000,
    )
    assert_matches(mcmc, result)


@exhaustive
def test_a_non_centred_prior_without_slices(monkeypatch):
    monkeypatch.setattr(HandWritten, "refinement", WITHOUT_SLICES)
    y = np.array([-1.4, -1.3, 0.2, 1.1, 1.25])

    @numpyro.handlers.reparam(config={"loc": LocScaleReparam(0.0)})
    def model(y):
        weights = numpyro.sample("weights", static_weights())
        spread = numpyro.sample("spread", dist.LogNormal(-0.5, 0.5))
        with numpyro.plate("component", CAP):
            loc = numpyro.sample("loc", dist.Normal(0.0, spread))
        numpyro.sample("y", nm.ComponentMixture(weights, dist.Normal(loc, 0.4)), obs=y)

    grid = np.linspace(-4.0, 3.0, 141)

    def log_joint(labels):
        same = labels[:, None] == labels
        return gaussian_fits(y, np.arange(5), lambda _: 0.16 * np.eye(5), same.__mul__, grid)(
            labels
        )

    result, mean = enumerate_posterior(5, log_joint, grid)
    mcmc = run(nm.Telescoping(model), y, num_samples=4000)
    assert_matches(mcmc, result)
    assert_means(np.log(draws_of(mcmc)["spread"]).mean(axis=1), mean, largest_error=0.004)


@pytest.mark.parametrize(
    ("refinement", "is_double"),
    [
        pytest.param(WITHOUT_SLICES, False, marks=slow, id="alone"),
        pytest.param(Refinement(slice_period=2), True, marks=exhaustive, id="with slices"),
    ],
)
def test_many_global_sites_by_hamiltonian_steps(refinement, is_double, monkeypatch):
    """Only the sum of a column's offset and a cluster's location is seen."""
    monkeypatch.setattr(HandWritten, "refinement", refinement)
    monkeypatch.setattr(newton_moves, "move_together", lambda _, at: (at, jnp.zeros(())))
    rows, columns, rng = 5, 13, np.random.default_rng(0)
    y = rng.normal(np.c_[[-0.4, -0.3, 0.0, 0.3, 0.5]] + rng.normal(size=columns), 0.8)

    def model(y):
        weights = numpyro.sample("weights", static_weights())
        noise = numpyro.sample("noise", dist.LogNormal(-0.5, 0.5))
        offset = numpyro.sample("offset", dist.Normal().expand([columns]).to_event(1))
        with numpyro.plate("component", CAP):
            loc = numpyro.sample("loc", dist.Normal())
        with numpyro.plate("row", rows):
            z = numpyro.sample("z", dist.Categorical(weights))
            numpyro.sample("y", dist.Normal(loc[z, None] + offset, noise).to_event(1), obs=y)

    grid, owners = np.linspace(-1.5, 1.0, 101), np.repeat(np.arange(rows), columns)
    by_column, identity = np.tile(np.eye(columns), (rows, rows)), np.eye(y.size)
    log_joint = gaussian_fits(y.ravel(), owners, by_column.__add__, identity.__mul__, grid)
    result, mean = enumerate_posterior(rows, log_joint, grid)
    with jax.enable_x64(is_double):
        mcmc = run(nm.Telescoping(model), y, num_samples=2000)
        assert mcmc.last_state.extra.metric.root.shape[1:] == (columns + 2,) * 2
        assert_matches(mcmc, result)
        draws = draws_of(mcmc)
    assert_means(np.log(draws["noise"]).mean(axis=1), mean, largest_error=0.001)
    # Given the rest, the offsets are Normal. So is a shift of them against all the clusters.
    loc, variance = np.take_along_axis(draws["loc"], draws["z"], -1), draws["noise"][..., None] ** 2
    precision, residuals = 1 + rows / variance, y.sum(axis=0) - loc.sum(axis=-1, keepdims=True)
    errors = (draws["offset"] - residuals / variance / precision) * precision**0.5
    clusters = draws["num_clusters"]
    filled = np.sum(draws["loc"], axis=-1, where=np.arange(CAP) < clusters[..., None])
    ridge = (draws["offset"].sum(axis=-1) - filled) / np.sqrt(columns + clusters)
    errors = np.dstack([errors, ridge])
    moments = np.hstack([errors.mean(axis=1), (errors**2).mean(axis=1) - 1])
    assert_means(moments, 0.0, largest_error=0.01)


def repelled(case, kind, count):
    """The model of an `evidence` case, with its repulsive prior as an ordinary site."""
    spec, columns = case["family"], len(case["data"][0])

    def model(y):
        weights = numpyro.sample("weights", nm.StaticMFM(count, case["q"], 4))
        k = count if isinstance(count, int) else weights
        if spec["kind"] == "binomial":
            shapes = np.full((columns, 2), [spec["a"], 1 - spec["a"]]).T * spec["g"]
            law = dist.Binomial(spec["trials"], numpyro.sample("chance", nm.MOMBeta(k, *shapes)))
            return numpyro.sample("y", nm.ComponentMixture(weights, law.to_event(1)), obs=y)
        prior = dist.InverseGamma(spec["df"] / 2, spec["scale"][0][0] / 2)
        if columns > 1:
            prior = dist.InverseWishart(spec["df"], jnp.array(spec["scale"]))
        covariance = jnp.atleast_2d(numpyro.sample("covariance", prior))
        points = nm.MOMNormal if kind == "mom" else nm.EMOMNormal
        loc = numpyro.sample("loc", points(k, np.array(spec["loc"]), spec["g"] * covariance))
        with numpyro.plate("row", len(y)):
            z = numpyro.sample("z", dist.Categorical(weights))
            if columns == 1:
                return numpyro.sample(
                    "y", dist.Normal(loc[z], covariance[0] ** 0.5).to_event(1), obs=y
                )
            return numpyro.sample("y", dist.MultivariateNormal(loc[z], covariance), obs=y)

    return model


@pytest.mark.parametrize(
    ("name", "kernel"),
    [
        pytest.param("normal_common", nm.Telescoping, marks=slow),
        pytest.param("normal2_common", nm.Telescoping, marks=exhaustive),
        pytest.param("binomial", nm.Telescoping, marks=exhaustive),
        pytest.param("binomial2", nm.Conditional, marks=exhaustive),
    ],
)
def test_a_repulsive_site_matches_the_exact_evidences(name, kernel):
    case = EVIDENCES[name]
    model = repelled(case, "mom", dist.DiscreteUniform(1, 4))
    mcmc = run(kernel(model), np.array(case["data"]), num_samples=1200)
    assert_pmf(draws_of(mcmc)["num_components"], special.softmax(case["result"]["log_mom"]))


@exhaustive
def test_an_emom_site_of_fixed_k():
    case = EVIDENCES["normal_common"]
    (whole, error), (part, other) = (
        reference_evidence(case, "emom", 2, together=together) for together in (False, True)
    )
    mcmc = run(nm.Telescoping(repelled(case, "emom", 2)), np.array(case["data"]), num_samples=3000)
    shares, expected = np.mean(draws_of(mcmc)["num_clusters"] == 1, axis=1), np.exp(part - whole)
    assert_means(shares, expected, expected_error=expected * np.hypot(error, other))
