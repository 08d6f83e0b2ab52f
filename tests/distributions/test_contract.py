"""NumPyro's contract, for the weights distributions, `Shifted` and `FisherSnedecor`."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro.distributions import biject_to, constraints
from numpyro.infer import MCMC, NUTS
from scipy import stats

from nlpmix_jax.distributions.fisher_snedecor import FisherSnedecor
from nlpmix_jax.distributions.jumps import Bessel, InverseGaussian, PositiveStable
from nlpmix_jax.distributions.shifted import Shifted
from nlpmix_jax.distributions.weights import DynamicMFM, NormIFPP, StaticMFM
from tests.support.chains import FALSE_ALARM, assert_means
from tests.support.jump_laws import LAWS

CAP = 4
DRAWS = 4000
KEY = jax.random.key(0)


def count():
    return Shifted(dist.Poisson(1.0))


# From one positive parameter, which may be batched or traced, to the distribution.
MAKERS = {
    "static": lambda value: StaticMFM(count(), value, CAP),
    "dynamic": lambda value: DynamicMFM(count(), value, CAP),
    "fixed": lambda value: DynamicMFM(CAP, value),
    "random rate": lambda value: StaticMFM(Shifted(dist.Poisson(value)), 0.7, CAP),
    "shifted": lambda value: Shifted(dist.Poisson(value)),
    "f": lambda value: FisherSnedecor(value, 3.0),
} | {
    name: lambda value, law=law: NormIFPP(count(), law.make(value), CAP)
    for name, law in LAWS.items()
    if name not in ("user", "bessel_heavy")
}
MARKS = dict.fromkeys(["dynamic", "shifted", "f"], ()) | dict.fromkeys(
    ["static", "fixed", "uniform", "gamma_mixture", "stable"], pytest.mark.slow
)
CASES = [pytest.param(name, marks=MARKS.get(name, pytest.mark.exhaustive)) for name in MAKERS]


@pytest.mark.parametrize("name", CASES)
def test_shapes_support_and_density_of_a_batch(name):
    """The batch passes through jit as a pytree, and its draws follow its density."""
    made = MAKERS[name](np.array([0.5, 0.75], np.float32))
    assert made.batch_shape == (2,)
    is_weights = made.event_shape == (CAP,)
    cuts = np.linspace(-2.0, 2.0, 33)
    pairs = np.zeros((33, 1, CAP), np.float32)
    pairs[:, 0, 0], pairs[:, 0, 1] = 1 / (1 + np.exp(-cuts)), 1 / (1 + np.exp(cuts))
    grid = {"shifted": np.arange(1, 4)[:, None], "f": np.exp(cuts)[:, None]}.get(name, pairs)

    @jax.jit
    def run(made):
        draws = made.sample(KEY, (DRAWS,))
        points = grid if name == "fixed" else jnp.broadcast_to(grid, (len(grid), *made.shape()))
        points = draws[:5] if name == "fixed" else jnp.concatenate([points, draws[:5]])
        return draws, made.support(draws), made.log_prob(points), made.mean

    draws, inside, log_prob, mean = jax.device_get(run(made))
    assert draws.shape == (DRAWS, 2, *made.event_shape)
    assert inside.shape == (DRAWS, 2) and inside.all()
    assert log_prob.shape[1:] == (2,) and np.isfinite(log_prob).all()
    if name != "f":
        assert_means(draws, mean)
    if name == "fixed":
        expected = stats.dirichlet.logpdf(draws[0, 0] / draws[0, 0].sum(dtype=float), [0.125] * CAP)
        assert log_prob[0, 0] == pytest.approx(expected, rel=1e-4, abs=1e-4)
    elif name == "shifted":
        assert_means(draws[:, None] == grid, np.exp(log_prob[:3]))
    else:
        # The probabilities of four bins on the log-odds scale, by Simpson's rule.
        jacobian = pairs[..., 0] * pairs[..., 1] if is_weights else grid
        density = np.exp(log_prob[:33]) * jacobian
        panels = (density[:-1:2] + 4 * density[1::2] + density[2::2]) / 24
        with np.errstate(divide="ignore"):
            odds = np.log(draws[..., 0]) - np.log(draws[..., 1]) if is_weights else np.log(draws)
        odds = np.where(draws[..., 2] == 0, odds, np.inf) if is_weights else odds
        bins = np.floor(odds[:, None]) == np.arange(-2, 2)[:, None]
        assert_means(bins, panels.reshape(4, 4, 2).sum(axis=1))


@pytest.mark.parametrize("name", MAKERS)
def test_traced_parameters_under_vmap_and_expand(name):
    def run(value):
        made = MAKERS[name](value)
        draw = made.expand((3,)).sample(KEY, (5,))
        return draw, made.log_prob(draw)

    draw, log_prob = jax.eval_shape(jax.vmap(run), jnp.ones(2))
    assert draw.shape[:3] == log_prob.shape == (2, 5, 3)


@pytest.mark.parametrize(
    "name",
    [
        "static",
        *(pytest.param(name, marks=pytest.mark.slow) for name in ("dynamic", "fixed", "gamma")),
    ],
)
def test_extreme_concentrations(name):
    @jax.jit
    def run(concentration):
        made = MAKERS[name](concentration)
        draws = made.sample(KEY, (500,))
        return draws, made.support(draws), made.log_prob(draws)

    draws, inside, log_prob = jax.device_get(run(np.array([1e-6, 1e4])))
    assert inside.all() and np.isfinite(log_prob).all()
    counts = (draws > 0).sum(axis=-1)
    pmf = np.eye(CAP)[-1] if name == "fixed" else stats.poisson.pmf(np.arange(CAP), 1.0)
    assert_means(counts, pmf @ np.arange(1, CAP + 1) / pmf.sum())
    assert np.median(draws[:, 0].max(axis=-1)) == 1.0
    np.testing.assert_allclose(draws[:, 1].max(axis=-1), 1 / counts[:, 1], rtol=0.1)
    even = draws[counts[:, 1].argmax(), 1].astype(float)
    shape = 1e4 / CAP if name in ("dynamic", "fixed") else 1e4
    expected = stats.dirichlet.logpdf(even / even.sum(), [shape] * CAP) + np.log(
        pmf[-1] / pmf.sum()
    )
    assert log_prob[counts[:, 1].argmax(), 1] == pytest.approx(expected, abs=2e-3)


PROBS = np.array([0.0, 0.5, 0.0, 0.3, 0.2])
COUNT_PRIORS = {
    "bnb": (lambda: Shifted(dist.BetaNegativeBinomial(3, 4, 1)), stats.betanbinom(1, 4, 3, loc=1)),
    "poisson": (lambda: Shifted(dist.Poisson(4.0)), stats.poisson(4.0, loc=1)),
    "geometric": (lambda: Shifted(dist.Geometric(0.1)), stats.geom(0.1)),
    "nbinom": (lambda: Shifted(dist.NegativeBinomial2(3.0, 2.0)), stats.nbinom(2, 0.4, loc=1)),
    "nbinom probs": (
        lambda: Shifted(dist.NegativeBinomialProbs(2.0, 0.6)),
        stats.nbinom(2, 0.4, loc=1),
    ),
    "binomial": (lambda: Shifted(dist.Binomial(4, 0.3)), stats.binom(4, 0.3, loc=1)),
    "bernoulli": (lambda: Shifted(dist.Bernoulli(0.3)), stats.bernoulli(0.3, loc=1)),
    "uniform": (lambda: dist.DiscreteUniform(2, 5), stats.randint(2, 6)),
    "twice shifted": (lambda: Shifted(Shifted(dist.Poisson(1.0))), stats.poisson(1.0, loc=2)),
    "categorical": (lambda: dist.Categorical(PROBS), stats.rv_discrete(values=(range(5), PROBS))),
    "shifted categorical": (
        lambda: Shifted(dist.Categorical(PROBS)),
        stats.rv_discrete(values=(range(1, 6), PROBS)),
    ),
}


@pytest.mark.parametrize("name", COUNT_PRIORS)
def test_any_prior_on_the_count_is_masked_truncated_and_renormalised(name):
    make, twin = COUNT_PRIORS[name]
    expected = twin.pmf(np.arange(1, 9)) / twin.cdf(8)
    # Built under jit, as in a model.
    log_pmf = jax.jit(lambda: StaticMFM(make(), 1.0, 8).num_components_log_pmf())()
    np.testing.assert_allclose(np.exp(log_pmf), expected, rtol=1e-4)


def test_fisher_snedecor_matches_scipy():
    made, twin = FisherSnedecor(6, 9), stats.f(6, 9)
    points = np.array([1e-30, 1e-3, 1.0, 50.0, 3e38])
    draws, log_prob, moments = jax.jit(
        lambda: (made.sample(KEY, (DRAWS,)), made.log_prob(points), (made.mean, made.variance))
    )()
    assert stats.kstest(draws, twin.cdf).pvalue > FALSE_ALARM
    np.testing.assert_allclose(log_prob, twin.logpdf(points), rtol=1e-5)
    np.testing.assert_allclose(moments, twin.stats(), rtol=1e-5)
    assert FisherSnedecor(6, 2).mean == FisherSnedecor(6, 3).variance == np.inf


@pytest.mark.slow
@pytest.mark.stack
@pytest.mark.parametrize(
    "jumps", [dist.Gamma(2.0), InverseGaussian(1.0, 0.5)], ids=["gamma", "other"]
)
def test_nuts_samples_weights_with_a_fixed_count(jumps):
    weights = NormIFPP(3, jumps)

    def model():
        numpyro.sample("weights", weights)

    mcmc = MCMC(NUTS(model), num_warmup=200, num_samples=2000, progress_bar=False)
    mcmc.run(KEY)
    together = np.sum(np.asarray(mcmc.get_samples()["weights"]) ** 2, axis=-1)
    batches = together.reshape(20, -1).mean(axis=1)
    assert_means(batches, np.exp(weights.log_eppf([2])), largest_error=0.008)


@pytest.mark.exhaustive
@pytest.mark.parametrize("make", [PositiveStable, lambda order: Bessel(order, 1.5)])
def test_gradients_through_the_quadrature(make):
    def log_prob(point):
        return NormIFPP(2, make(point[0])).log_prob(jnp.array([point[1], 1 - point[1]]))

    points = np.array([0.6, 0.1]) + 1e-5 * np.array([[0, 0], [1, 0], [0, 1], [-1, 0], [0, -1]])
    with jax.enable_x64(True):
        values, slopes = jax.device_get(jax.jit(jax.vmap(jax.value_and_grad(log_prob)))(points))
    np.testing.assert_allclose(slopes[0], (values[1:3] - values[3:]) / 2e-5, rtol=1e-4)


def test_gradient_methods_refuse_a_random_count():
    assert StaticMFM(3, 1.0).support is constraints.simplex
    with pytest.raises(NotImplementedError, match="Telescoping, Conditional or Marginal"):
        biject_to(StaticMFM(count(), 1.0).support).inverse_shape((100,))


def test_points_outside_the_support():
    points = np.array([[0.5, 0.0, 0.5], [0.5, 0.4, 0.0], [1.5, -0.5, 0.0], [0.5, 0.5, 0.0]])
    made = StaticMFM(count(), 1.0, 3, validate_args=True)
    inside, log_prob = jax.jit(lambda points: (made.support(points), made.log_prob(points)))(points)
    assert inside.tolist() == np.isfinite(log_prob).tolist() == [False, False, False, True]


@pytest.mark.parametrize(
    ("make", "error", "message"),
    [
        (lambda: StaticMFM(dist.Poisson(3.0), 1.0), ValueError, "Shifted"),
        (lambda: StaticMFM(dist.Categorical(np.ones(2) / 2), 1.0), ValueError, "Shifted"),
        (lambda: StaticMFM(dist.Normal(), 1.0), TypeError, "distribution on 1, 2"),
        (lambda: StaticMFM(2.5, 1.0), TypeError, "must be an int"),
        (lambda: StaticMFM(True, 1.0), TypeError, "must be an int"),
        (lambda: StaticMFM(0, 1.0), ValueError, "at least 1"),
        (lambda: StaticMFM(count(), 1.0, 0), ValueError, "max_components"),
        (lambda: StaticMFM(dist.DiscreteUniform(5, 9), 1.0, 4), ValueError, "max_components"),
        (lambda: StaticMFM(3, 0.0), ValueError, "concentration"),
        (lambda: DynamicMFM(3, np.nan), ValueError, "concentration"),
        (lambda: DynamicMFM(3, np.inf), ValueError, "concentration"),
        (lambda: DynamicMFM(3, "one"), TypeError, "concentration"),
        (lambda: DynamicMFM(3, FisherSnedecor(6, 3)), TypeError, "numpyro.sample"),
        (lambda: StaticMFM(3, 1.0).log_prob(np.ones(1)), ValueError, "length 3"),
        (lambda: NormIFPP(3, 0.5), TypeError, "jumps must be"),
        (lambda: Shifted(dist.Normal()), TypeError, "on the integers"),
        (lambda: FisherSnedecor(-1.0, 3.0), ValueError, "df1"),
    ],
)
def test_bad_input_is_refused(make, error, message):
    with pytest.raises(error, match=message):
        make()
