"""The repulsive priors as NumPyro distributions."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro.infer import MCMC, NUTS, SVI, Predictive, Trace_ELBO, autoguide
from scipy import stats

from nlpmix_jax.distributions.repulsive import EMOMNormal, MOMBeta, MOMNormal, Repulsive
from nlpmix_jax.distributions.repulsive.normalizers import emom_beta, emom_normal, mom_beta
from tests.support.chains import assert_means

slow, exhaustive = pytest.mark.slow, pytest.mark.exhaustive
LOC, COVARIANCE = np.array([1.0, -2.0]), np.array([[2.0, 0.6], [0.6, 0.5]])


def squared_distance(first, second):
    return jnp.sum((first - second) ** 2)


def emom(first, second):
    # 0.05 is the variance of Beta(2, 2).
    return jnp.exp(-0.05 / squared_distance(first, second))


def standard(kind, k, p):
    return kind(k, np.zeros(p), np.eye(p))


def emom_on_probabilities(k, p):
    known = emom_beta(k, [2.0] * p, [2.0] * p).value[-1]
    return Repulsive(dist.Beta(2.0, 2.0).expand([p]), k, emom, log_normalizer=known)


PRIORS = [
    pytest.param(lambda: MOMNormal(5, 1.0, 2.0), id="hermite"),
    pytest.param(lambda: MOMNormal(5, LOC, COVARIANCE), id="ginibre"),
    pytest.param(lambda: MOMBeta(5, [1.5], [4.0]), id="jacobi"),
    pytest.param(lambda: standard(MOMNormal, 5, 3), id="mom"),
    pytest.param(lambda: standard(MOMNormal, 10, 3), id="mom-10", marks=exhaustive),
    pytest.param(lambda: standard(MOMNormal, 4, 30), id="mom-wide", marks=exhaustive),
    pytest.param(lambda: EMOMNormal(4, LOC, COVARIANCE), id="emom", marks=slow),
    pytest.param(lambda: standard(EMOMNormal, 10, 1), id="emom-10", marks=slow),
    pytest.param(lambda: MOMBeta(8, [1.5, 3.0], [4.0, 2.0]), id="beta", marks=exhaustive),
    pytest.param(lambda: emom_on_probabilities(4, 1), id="general", marks=exhaustive),
]


@pytest.mark.parametrize("make", PRIORS)
@pytest.mark.slow
def test_draws_satisfy_steins_identity_for_log_prob(make):
    """E(div f + f . grad log p) = 0, for fields that probe position, size and close pairs."""
    prior = make()
    draws = np.asarray(prior.sample(jax.random.key(0), (3000,)))
    assert draws.shape == (3000, *prior.event_shape)
    bounded = isinstance(prior, MOMBeta | Repulsive)
    reach = np.median(np.sum((draws[:, 0] - draws[:, 1]) ** 2, axis=-1)) / 4

    def fields(x):
        gaps = x[:, None] - x
        close = jnp.sum(gaps * jnp.exp(-jnp.sum(gaps**2, -1, keepdims=True) / reach), axis=1)
        return jnp.stack([jnp.ones_like(x), x, x**3, close]) * (x * (1 - x) if bounded else 1)

    def stein(x):
        divergence = jnp.einsum("fkpkp->f", jax.jacfwd(fields)(x))
        return divergence + jnp.sum(fields(x) * jax.grad(prior.log_prob)(x), axis=(1, 2))

    assert_means(jax.jit(jax.vmap(stein))(draws), 0.0)
    # Eigenvalues come sorted, but the points are exchangeable.
    assert_means(draws[:, 0, 0] < draws[:, -1, 0], 0.5)


def test_log_prob_is_the_papers_density():
    x = np.random.default_rng(0).uniform(size=(3, 2))
    gaps = np.array([a - b for a, b in itertools.combinations(x, 2)])
    distances = np.sum(gaps @ np.linalg.inv(COVARIANCE) * gaps, axis=1)
    normal = stats.multivariate_normal(LOC, COVARIANCE).logpdf(x).sum()
    beta = stats.beta([2, 3], [4, 5]).logpdf(x).sum() + np.log(np.sum(gaps**2, axis=1)).sum()
    base = dist.Beta(np.array([2.0, 3.0]), np.array([4.0, 5.0]))
    cases = [
        (MOMNormal(3, LOC, COVARIANCE), normal + np.log(distances).sum() - np.log(96)),
        (
            EMOMNormal(3, LOC, COVARIANCE),
            normal - np.sum(1 / distances) - emom_normal(3, 2).value[3],
        ),
        (MOMBeta(3, [2, 3], [4, 5]), beta - mom_beta(3, [2, 3], [4, 5]).value[3]),
        (Repulsive(base, 3, squared_distance, log_normalizer=1.5), beta - 1.5),
    ]
    log_prob = jax.jit(lambda prior, x: prior.log_prob(x))
    for prior, expected in cases:
        np.testing.assert_allclose(log_prob(prior, x), expected, rtol=1e-5)
        assert log_prob(prior, x[[0, 0, 1]]) == -np.inf


def test_batches_agree_with_vmap():
    scales, x = np.array([1.0, 2.0, 3.0]), np.array([[0.2], [0.5], [0.6]])
    for make in (
        lambda s: MOMNormal(3, s[..., None], s[..., None, None]),
        lambda s: MOMBeta(3, s[..., None], 2.0),
    ):
        batch = make(scales)
        mapped = jax.jit(jax.vmap(lambda s, make=make: make(s).log_prob(x)))(scales)
        np.testing.assert_allclose(jax.jit(batch.log_prob)(x), mapped, rtol=1e-5, atol=1e-5)
        assert jax.eval_shape(lambda b=batch: b.sample(jax.random.key(0), (5,))).shape == (
            5,
            3,
            3,
            1,
        )


@pytest.mark.parametrize(("k", "p"), [(1, 3), (2, 3), (10, 1)])
def test_traced_beta_constant_is_the_closed_form(k, p):
    first, second = np.linspace(0.4, 2.0, p), np.linspace(3.0, 90.0, p)
    traced = jax.jit(lambda a, b: MOMBeta(k, a, b).log_normalizer)(first, second)
    np.testing.assert_allclose(traced, mom_beta(k, first, second).value[k], rtol=1e-5, atol=1e-5)


def test_a_traced_constant_with_no_closed_form_must_be_given():
    for make in (
        lambda a, **given: MOMBeta(3, a, a, **given),
        lambda a, **given: Repulsive(dist.Normal(a), 3, emom, **given),
        lambda a, **given: Repulsive(dist.Normal(), 3, lambda x, y: a[0] * emom(x, y), **given),
    ):
        with pytest.raises(ValueError, match="log_normalizer="):
            jax.jit(lambda a, make=make: make(a).log_normalizer)(np.ones(2))
        given = jax.jit(lambda a, make=make: make(a, log_normalizer=2.0).log_normalizer)
        assert given(np.ones(2)) == 2.0


@pytest.mark.stack
def test_general_constant_is_found_inside_jit_and_cached():
    def constant():
        prior = Repulsive(dist.Beta(2.0, 2.0), 4, lambda a, b: squared_distance(a, b))
        return prior.log_normalizer, prior.log_normalizer_se

    value, error = jax.jit(constant)()
    assert abs(value - mom_beta(4, [2.0], [2.0]).value[4]) < 4 * error < 0.05
    assert np.float32(constant()[0]) == value


@exhaustive
def test_general_constant_of_hard_rods_and_a_discrete_base():
    rods = Repulsive(dist.Uniform(), 5, lambda a, b: jnp.abs(a - b) > 0.15)
    assert abs(rods.log_normalizer - 5 * np.log(1 - 4 * 0.15)) < 4 * rods.log_normalizer_se < 0.06
    distinct = Repulsive(dist.Categorical(np.full(5, 0.2)), 4, lambda a, b: a != b)
    assert abs(distinct.log_normalizer - np.log(120 / 625)) < 4 * distinct.log_normalizer_se < 0.06
    draws = np.sort(distinct.sample(jax.random.key(0), (50,))[..., 0])
    assert (np.diff(draws) > 0).all()


@exhaustive
def test_general_constant_of_emom_on_probabilities_agrees_with_gap_sampling():
    prior, table = Repulsive(dist.Beta(2.0, 2.0), 8, emom), emom_beta(8, 2.0, 2.0)
    error = np.hypot(prior.log_normalizer_se, table.se[8])
    assert abs(prior.log_normalizer - table.value[8]) < 4 * error < 0.08


@pytest.mark.parametrize(
    ("make", "error", "message"),
    [
        (lambda: MOMNormal(0, LOC, COVARIANCE), ValueError, "at least 1"),
        (lambda: MOMNormal(2.0, LOC, COVARIANCE), TypeError, "fixed int"),
        (lambda: MOMNormal(2, np.zeros(3), COVARIANCE), ValueError, "loc must have shape"),
        (lambda: MOMNormal(3, LOC, COVARIANCE).log_prob(np.eye(2)), ValueError, "shape"),
        (lambda: MOMBeta(2, [0.0], [1.0]), ValueError, "positive"),
        (lambda: Repulsive(dist.Normal(np.zeros((2, 2))), 2, emom), ValueError, "one vector"),
        (lambda: Repulsive(dist.Normal(LOC), 2, jnp.subtract), ValueError, "one number"),
        (lambda: Repulsive("normal", 2, emom), TypeError, "NumPyro distribution"),
    ],
)
def test_bad_arguments_are_named(make, error, message):
    with pytest.raises(error, match=message):
        make()


def latent_model():
    variance = numpyro.sample("variance", dist.LogNormal(0.0, 0.3))
    numpyro.sample("mom", MOMNormal(3, jnp.zeros(2), variance * jnp.eye(2)))
    numpyro.sample("emom", EMOMNormal(2, jnp.zeros(1), variance * jnp.eye(1)))
    numpyro.sample("beta", MOMBeta(2, variance[None], jnp.ones(1)))
    numpyro.sample("general", Repulsive(dist.Normal(), 2, squared_distance, log_normalizer=0.693))


@slow
@pytest.mark.stack
def test_nuts_and_predictive_recover_the_prior_of_a_latent_covariance():
    """Were a constant wrong in its parameters, NUTS would tilt the variance's marginal law."""
    options = {"num_chains": 16, "chain_method": "vectorized", "progress_bar": False}
    mcmc = MCMC(NUTS(latent_model), num_warmup=200, num_samples=300, **options)
    mcmc.run(jax.random.key(0))
    forward = jax.jit(Predictive(latent_model, num_samples=3200))(jax.random.key(1))
    for draws in (mcmc.get_samples(), forward):
        variance = draws["variance"].reshape(16, -1)
        size = np.sum(draws["mom"] ** 2, axis=(1, 2)).reshape(16, -1)
        assert_means(np.log(variance).mean(axis=1), 0.0, largest_error=0.02)
        assert_means((size / variance).mean(axis=1), 3 * 2 + 3 * 2, largest_error=0.3)


@exhaustive
def test_svi_fits_a_reparameterised_guide():
    def model():
        numpyro.sample("x", MOMNormal(3, LOC, COVARIANCE))

    def guide():
        numpyro.sample("x", MOMNormal(3, numpyro.param("loc", jnp.zeros(2)), COVARIANCE))

    def fit(model, guide):
        svi = SVI(model, guide, numpyro.optim.Adam(0.02), Trace_ELBO(16))
        return svi.run(jax.random.key(0), 600, progress_bar=False)

    np.testing.assert_allclose(fit(model, guide).params["loc"], LOC, atol=0.2)
    losses = fit(latent_model, autoguide.AutoNormal(latent_model)).losses
    # The model has no data, so the loss is a Kullback-Leibler divergence.
    assert 0 < losses[-100:].mean() < losses[:10].mean()
