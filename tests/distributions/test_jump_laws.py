"""Every jump law against series and closed forms that share no code with it."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import integrate
from scipy.special import gammaln

from nlpmix_jax.distributions.jumps import Bessel, InverseGaussian, PositiveStable, as_jump_law
from nlpmix_jax.distributions.weights import NormIFPP
from nlpmix_jax.numerics.noise import Noise
from tests.support.jump_laws import LAWS, ShiftedExponential

DRAWS = 3000
slow = pytest.mark.slow


def grid(name, sizes):
    """Rows of (parameter, size, log u), with u on both sides of where it meets the size."""
    limit = ShiftedExponential.max_cluster_size if name == "user" else np.inf
    rows = [
        (value, min(size, limit), np.log(max(min(size, limit), 1)) + shift)
        for value in LAWS[name].values
        for size in sizes
        for shift in (-5.0, -1.0, 0.0, 2.0)
    ]
    value, size, log_u = np.array(rows, np.float32).T.astype(float)
    return value, size.astype(int), log_u


def reference(name, value, size, log_u):
    return np.vectorize(LAWS[name].log_cumulant)(value, size, np.exp(log_u))


@pytest.mark.parametrize("double", [False, pytest.param(True, marks=slow)])
@pytest.mark.parametrize("name", LAWS)
def test_laplace_transform_and_cumulants(name, double):
    value, size, log_u = grid(name, (1, 2, 7, 300, 10_000))

    def both(value, size, log_u):
        law = as_jump_law(LAWS[name].make(value))
        return law.log_laplace(log_u), law.log_scaled_cumulant(size, log_u)

    with jax.enable_x64(double):
        laplace, cumulant = map(np.asarray, jax.jit(jax.vmap(both))(value, size, log_u))
    tolerance = 1e-8 if double else 1e-4
    expected = reference(name, value, size, log_u) + size * log_u - gammaln(size)
    np.testing.assert_allclose(cumulant, expected, rtol=tolerance, atol=tolerance)
    expected = reference(name, value, 0, log_u)
    np.testing.assert_allclose(laplace, expected, rtol=tolerance, atol=tolerance)


@slow
@pytest.mark.parametrize("name", LAWS)
def test_tilted_draws_have_the_right_laplace_transform(name):
    value, size, log_u = grid(name, (0, 1, 7, 10_000))

    @jax.jit
    def draw(key, value, size, log_u):
        sizes = jnp.broadcast_to(size, (DRAWS, len(size)))
        return as_jump_law(LAWS[name].make(value)).sample_log_tilted(
            Noise.from_key(key), sizes, log_u
        )

    log_jumps = np.asarray(draw(jax.random.key(0), value, size, log_u), float)
    assert np.isfinite(log_jumps).all()
    # A further tilt of about one standard deviation tests the spread as well as the centre.
    low, middle, high = np.quantile(log_jumps, [0.16, 0.5, 0.84], axis=0)
    log_extra = -middle - np.log(np.minimum(high - low, 1.0))
    log_expected = reference(name, value, size, np.logaddexp(log_u, log_extra))
    log_expected -= reference(name, value, size, log_u)
    ratio = np.exp(-np.exp(log_jumps + log_extra) - log_expected)
    scores = (ratio.mean(axis=0) - 1.0) / ratio.std(axis=0) * np.sqrt(DRAWS)
    assert abs(scores).max() < 4.5


@functools.cache
def three_weights(name):
    return jax.jit(lambda value, point: NormIFPP(3, LAWS[name].make(value)).log_prob(point))


@slow
@pytest.mark.parametrize("name", [name for name, law in LAWS.items() if law.pdf])
def test_log_prob_matches_scipy_quadrature(name):
    value, pdf = LAWS[name].values[0], LAWS[name].pdf
    points = np.array([[0.2, 0.3, 0.5], [0.98, 0.0199, 0.0001]])

    def density(point):
        def integrand(log_total):
            return np.exp(3 * log_total) * pdf(value, point * np.exp(log_total)).prod()

        breaks = [np.log(value / point.max()), 3.0, 8.0]
        return integrate.quad(integrand, -30, 20, points=breaks, epsabs=0, limit=200)[0]

    expected = np.log([density(point) for point in points])
    np.testing.assert_allclose(three_weights(name)(value, points), expected, rtol=1e-4, atol=1e-4)


def test_a_users_law_is_a_pytree():
    law = ShiftedExponential(0.3)
    assert jax.tree.leaves(law) == [0.3]
    flags = jax.tree.map(lambda leaf: True, law)
    assert jax.tree.structure(flags) == jax.tree.structure(law)
    doubled = jax.jit(lambda weights: jax.tree.map(lambda leaf: 2 * leaf, weights))(
        NormIFPP(3, law)
    )
    assert doubled.jumps.floor == pytest.approx(0.6)
    assert doubled.jumps.terms == 41
    with pytest.raises(NotImplementedError, match="ShiftedExponential to define log_density"):
        jax.jit(doubled.log_prob)(np.array([0.2, 0.3, 0.5]))


@pytest.mark.parametrize(
    ("make", "error", "message"),
    [
        (lambda: PositiveStable(1.0), ValueError, "index must be"),
        (lambda: PositiveStable(np.nan), ValueError, "index must be"),
        (lambda: PositiveStable("half"), TypeError, "index must be a number"),
        (lambda: PositiveStable(dist.Uniform()), TypeError, "numpyro.sample"),
        (lambda: InverseGaussian(0.0, 1.0), ValueError, "mean must be"),
        (lambda: InverseGaussian(1.0, np.inf), ValueError, "shape must be"),
        (lambda: Bessel(1.0, 0.9), ValueError, "at least 1"),
        (lambda: Bessel(-1.0, 2.0), ValueError, "order must be"),
        (lambda: as_jump_law(dist.Uniform(0.1, 1.0)), ValueError, "lower end"),
        (lambda: as_jump_law(dist.LogNormal()), TypeError, "your own JumpLaw"),
    ],
)
def test_bad_parameters_are_refused(make, error, message):
    with pytest.raises(error, match=message):
        make()


def test_traced_parameters_beyond_the_limits_give_nan():
    @jax.jit
    def evaluate(bad):
        laws = PositiveStable(bad), Bessel(1.0, bad), InverseGaussian(1.0, -bad)
        laws += (as_jump_law(dist.Uniform(bad, 2.0)),)
        return [law.log_laplace(jnp.zeros(())) for law in laws]

    assert np.isnan(evaluate(0.9999)).all()
