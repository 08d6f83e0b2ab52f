"""The hand-written random numbers and special functions, against SciPy and known answers."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

from nlpmix_jax.numerics import draws, linalg
from nlpmix_jax.numerics.batching import sum_first
from nlpmix_jax.numerics.deviance import gamma_remainder
from nlpmix_jax.numerics.noise import Noise, threefry
from nlpmix_jax.numerics.special import log_beta, log_wishart_integral
from nlpmix_jax.numerics.tracing import depends_on
from tests.support.accelerator import on
from tests.support.chains import FALSE_ALARM, assert_means

WORDS = np.array([7, 11], np.uint32)


@pytest.fixture(params=[32, 64])
def epsilon(request):
    with jax.enable_x64(request.param == 64):
        yield float(jnp.finfo(jnp.result_type(float)).eps)


@pytest.fixture(params=["cpu", "accelerator", pytest.param("gpu", marks=pytest.mark.gpu)])
def device(request):
    with on(request.param):
        yield


def drawn(function):
    return jax.device_get(jax.jit(lambda words: function(Noise(words)))(WORDS))


def assert_uniform(values):
    assert stats.kstest(np.ravel(values), "uniform").pvalue > FALSE_ALARM


def test_threefry_gives_the_published_answer():
    words = np.array([0x13198A2E, 0x03707344, 0x243F6A88, 0x85A308D3], np.uint32)
    assert [int(word) for word in threefry(words[:2], words[2:])] == [0xC4923A9C, 0x483DF7A0]


def test_calls_and_forks_give_independent_uniforms(epsilon):
    def streams(noise):
        index = jnp.arange(100)
        forks = [jax.vmap(lambda at: noise.fork(at).uniform((50,)))(index) for _ in range(2)]
        nested = jax.vmap(lambda at: noise.fork().fork(at).uniform((50,)))(index)
        return jnp.stack([*forks, nested, noise.uniform((100, 50)), noise.uniform((100, 50))])

    values = drawn(streams)
    assert_uniform(values)
    assert 0 < values.min() <= values.max() < 1
    series = np.concatenate([values[:, 1:], values[:, :-1]]).reshape(10, -1)
    assert np.abs(np.corrcoef(series) - np.eye(10)).max() < 4.8 / np.sqrt(series.shape[1])


def test_a_long_line_of_forks_compiles_in_silence(capfd):
    def run(words, index):
        noise = Noise(words)
        for _ in range(12):
            noise = noise.fork(index)
        return noise.uniform((3,))

    found = jax.jit(jax.vmap(run, (0, None)))(np.stack([WORDS, WORDS + 1]), 5)
    assert np.unique(found).size == 6
    assert capfd.readouterr().err == ""


def test_log_gamma_follows_its_law_at_every_shape(epsilon, device):
    shapes = np.array([2e-4, 0.01, 0.5, 1.0, 1.01, 3.0, 80.0, 1e6])

    def batches(noise):
        each = jax.vmap(lambda at: draws.log_gamma(noise.fork(at), np.tile(shapes, (500, 1))))
        return each(jnp.arange(40)).reshape(-1, shapes.size)

    values = drawn(batches)
    assert np.isfinite(values).all()
    for shape, column in zip(shapes, values.T, strict=True):
        assert_uniform(stats.loggamma(shape).cdf(column.astype(float)))


def test_log_gamma_rejects_enough_where_its_proposal_is_worst(device):
    # At shape 1, a tenth off the acceptance bound moves the CDF by only 0.01.
    def batches(noise):
        return jax.vmap(lambda at: draws.log_gamma(noise.fork(at), np.ones(4000)))(jnp.arange(100))

    assert_uniform(stats.loggamma(1.0).cdf(drawn(batches).ravel().astype(float)))


def test_bad_input_is_flagged_and_loops_end(device):
    def run(noise):
        logits = jnp.array([[0.0, jnp.nan], [-jnp.inf, -jnp.inf], [-jnp.inf, 0.0]])
        gammas = draws.log_gamma(noise, jnp.array([jnp.nan, -0.5, 0.0]))
        return gammas, draws.categorical(noise, logits)

    gammas, (index, usable) = drawn(run)
    assert np.isnan(gammas).all()
    assert usable.tolist() == [False, False, True]
    assert index[2] == 1


@pytest.mark.parametrize("function", [draws.categorical_columns, draws.dense_categorical_columns])
@pytest.mark.parametrize("unused", [0, 20, 90])
def test_columns_are_drawn_by_inverse_cdf(function, unused):
    weights = np.pad([0.0, 0.2, 0.0, 0.5, 0.3, 0.0], (unused, 0))
    uniforms = np.array([2.0**-24, 0.19, 0.21, 0.69, 0.71, 1 - 2.0**-24, 0.5], np.float32)
    with np.errstate(divide="ignore"):
        logits = np.tile(np.log(weights)[:, None] - 500.0, 7)
    logits[unused + 1, -1] = np.nan
    labels, totals = jax.jit(function)(uniforms, logits, unused + 5)
    assert (labels[:-1] - unused).tolist() == [1, 1, 3, 3, 4, 4]
    np.testing.assert_allclose(totals, [*[-500.0] * 6, np.nan], atol=1e-3)


@pytest.mark.parametrize("spread", [0.02, 1.0, 20.0])
def test_lattice_steps_reach_their_target_at_any_scale(spread):
    def chain(noise):
        def step(index, position):
            return draws.lattice_step(
                noise.fork(index), lambda at: at / spread - jnp.exp(at / spread), position
            )

        return jax.lax.fori_loop(0, 200, step, jnp.asarray(2.0 * spread))

    ends = drawn(lambda noise: jax.vmap(lambda at: chain(noise.fork(at)))(jnp.arange(3000)))
    assert_uniform(stats.loggamma(1.0).cdf(ends / spread))


def test_log_beta_keeps_its_digits(epsilon):
    first = np.logspace(-8, 7, 31)[:, None]
    counts = np.array([1, 2, 7, 1000, 100000])
    # B(a, n) = (n - 1)! / (a (a + 1) ... (a + n - 1)), summed in a form with no cancellation.
    expected = np.hstack(
        [-np.log(first) - np.log1p(first / np.arange(1, n)).sum(1, keepdims=True) for n in counts]
    )
    np.testing.assert_allclose(log_beta(first, counts), expected, 50 * epsilon, 100 * epsilon)


def test_the_gamma_remainder_keeps_its_digits(epsilon):
    values = np.geomspace(1e-6, 60, 500).astype(jnp.result_type(float)).astype(float)
    expected = special.gammaln(values) - values * (np.log(values) - 1)
    # In float64 the reference itself subtracts terms in the hundreds.
    np.testing.assert_allclose(
        gamma_remainder(values), expected, 8 * epsilon, max(32 * epsilon, 1e-13)
    )


def test_log_wishart_integral(epsilon):
    df = np.array([1.5, 6.0, 25.0, 4000.0])
    scale = df[:, None, None] * np.array([[2.0, 0.5], [0.5, 1.0]])
    expected = (
        df * np.log(2) + special.multigammaln(df / 2, 2) - df / 2 * np.linalg.slogdet(scale)[1]
    )
    np.testing.assert_allclose(jax.jit(log_wishart_integral)(df, scale), expected, 200 * epsilon)


def test_inverse_wishart_draws_have_the_right_moments():
    scale, df = np.array([[2.0, 0.6, 0.0], [0.6, 1.0, -0.3], [0.0, -0.3, 3.0]]), 9.5
    white = drawn(lambda noise: linalg.inverse_wishart_whitener(noise, jnp.full(20000, df), scale))
    assert_means(white.mT @ white, df * np.linalg.inv(scale))
    assert_means(np.linalg.inv(white.mT @ white), scale / (df - 4))


@pytest.mark.parametrize(
    ("function", "reference"),
    [
        (linalg.cholesky, jnp.linalg.cholesky),
        (linalg.whitener, lambda matrix: jnp.linalg.inv(jnp.linalg.cholesky(matrix))),
    ],
)
def test_factors_and_their_gradients_are_right_with_chains_folded_in(function, reference, device):
    # These 18 matrices are padded to fill the lanes.
    roots = np.random.default_rng(0).normal(size=(2, 9, 3, 8))

    def measure(factor):
        def total(roots):
            factors = jax.vmap(factor)(roots @ roots.mT)
            return jnp.sin(factors).sum(), factors

        return jax.jit(jax.grad(total, has_aux=True))(roots)

    with jax.enable_x64(True):
        for found, expected in zip(measure(function), measure(reference), strict=True):
            np.testing.assert_allclose(found, expected, atol=1e-10)


def test_a_batched_loop_stops_at_each_members_own_count():
    totals = jax.vmap(lambda count: sum_first(count, 8, lambda index: index + 1.0))(
        jnp.array([0, 2, 4])
    )
    assert totals.tolist() == [0, 3, 10]


def test_dependence_is_found_leaf_by_leaf():
    assert depends_on(lambda value: (jnp.ones(2), 2 * value), jnp.ones(3)) == (False, True)


@pytest.mark.parametrize("size", [1, 2, 4, 13])
def test_factorisations_agree_with_numpy_and_call_no_lapack(size, device):
    roots = np.random.default_rng(0).normal(size=(2, 3, size, size + 4))
    matrices = roots @ roots.mT
    expected = np.linalg.cholesky(matrices)
    np.testing.assert_allclose(linalg.cholesky(matrices), expected, atol=1e-4)
    np.testing.assert_allclose(linalg.whitener(matrices), np.linalg.inv(expected), atol=1e-4)
    np.testing.assert_allclose(linalg.invert_lower(expected), np.linalg.inv(expected), atol=1e-4)
    assert np.isnan(linalg.cholesky(-matrices)).any(axis=(-2, -1)).all()
    assert "lapack" not in jax.jit(linalg.whitener).lower(matrices).as_text()


@pytest.mark.parametrize("size", [3, 6])
def test_a_matrix_singular_only_by_rounding_still_factorises(size, device):
    direction = np.random.default_rng(0).normal(size=(50, size, 1)).astype(np.float32)
    matrices = 1e10 * direction * direction.mT + np.eye(size, dtype=np.float32)
    roots = np.asarray(linalg.cholesky(matrices), float)
    np.testing.assert_allclose(roots @ roots.mT, matrices, rtol=1e-4)
    assert np.isfinite(linalg.whitener(matrices)).all()
    assert np.isnan(linalg.whitener(jnp.array([[1.0, 1.01], [1.01, 1.0]]))).any()
