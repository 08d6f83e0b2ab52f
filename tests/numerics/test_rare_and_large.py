"""Rare events and large counts are drawn at the right rate, in float32 too."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from nlpmix_jax.numerics import count_draws, draws
from nlpmix_jax.numerics.noise import Noise, normal_quantile
from tests.support.chains import FALSE_ALARM

KEY, WORDS = jax.random.key(0), np.array([7, 11], np.uint32)
RARE = np.array([1e-3, 1e-5, 1e-6, 1e-7, 3e-8, 1e-9])
WEIGHTS = {
    "last": [0.6, 0.4, *RARE],
    "first": [*RARE[::-1], 0.6, 0.4],
    "between": [0.3, 2e-4, 2.5e-7, 1e-9, 0.3, 3.1e-7, 0.0, 0.4],
}


def grid_rates(function, weights):
    """The chance of each slot, from every float32 that a uniform can be rounded to."""
    with np.errstate(divide="ignore"):
        logits = np.log(weights).astype(np.float32)[:, None]
    size = 2**20
    pick = jax.jit(lambda u: function(u, jnp.tile(logits, size), jnp.int32(len(logits)))[0])
    rates = np.zeros(len(weights))
    # All the draws below 2**-40 are a thousandth of the smallest rate.
    first, last = np.array([2.0**-40, 1.0], np.float32).view(np.int32)
    for start in range(first, last, size):
        uniforms = np.arange(start, start + size, dtype=np.int32).view(np.float32)
        labels = np.asarray(pick(uniforms))
        same = labels.min() == labels.max()
        counts = (
            size * np.eye(len(rates))[labels[0]] if same else np.bincount(labels, None, len(rates))
        )
        rates += counts * float(np.spacing(uniforms[0]))
    return rates


def bisected_rates(function, weights):
    """The same chances, from the ends of the interval of uniforms that each slot holds."""
    size = len(weights)
    with np.errstate(divide="ignore"):
        logits = np.tile(np.log(weights).astype(np.float32)[:, None], size)
    pick = jax.jit(function)
    low, high = np.array([[2.0**-47] * size, [1 - 2.0**-24] * size], np.float32).view(np.int32)
    ends, rates = np.zeros(size, np.int32), np.zeros(size)
    start = low[0]
    while start <= high[0]:
        label, inside, outside = None, start, high[0] + 1
        while label is None or outside - inside > 1:
            ends[:] = start if label is None else inside + (outside - inside) // 2
            found = int(pick(ends.view(np.float32), logits, size)[0][0])
            label = found if label is None else label
            inside, outside = (ends[0], outside) if found == label else (inside, ends[0])
        rates[label] += np.diff(np.array([start, outside], np.int32).view(np.float32))[0]
        start = outside
    return rates


@pytest.mark.parametrize("function", [draws.categorical_columns, draws.dense_categorical_columns])
@pytest.mark.parametrize("order", WEIGHTS)
def test_a_rare_slot_is_drawn_at_its_rate_wherever_it_is(function, order):
    weights = np.array(WEIGHTS[order]) / np.sum(WEIGHTS[order])
    np.testing.assert_allclose(bisected_rates(function, weights), weights, rtol=0.01)


@pytest.mark.exhaustive
def test_rare_slots_over_the_whole_grid():
    weights = np.array(WEIGHTS["last"]) / np.sum(WEIGHTS["last"])
    np.testing.assert_allclose(grid_rates(draws.categorical_columns, weights), weights, rtol=0.01)


def test_small_uniforms_have_all_their_digits():
    values = np.asarray(jax.jit(lambda words: Noise(words).block((2**22,)))(WORDS), float)
    small = values[values < 2.0**-10]
    assert stats.kstest(small * 2**10, "uniform").pvalue > FALSE_ALARM
    assert stats.kstest(small * 2**23 % 1, "uniform").pvalue > FALSE_ALARM
    assert np.isfinite(normal_quantile(jnp.array([2.0**-47, 1 - 2.0**-24]))).all()


def test_a_single_draw_reaches_a_rare_index():
    class Fixed:
        def uniform(self, shape):
            return jnp.array([[0.5, 0.68e-9], [0.5, 0.70e-9]])

    # The rare index wins when its exponential draw is below 1e-9 log 2.
    index, _ = draws.categorical(Fixed(), jnp.log(jnp.array([[1.0, 1e-9]] * 2)))
    assert index.tolist() == [1, 0]


def assert_follows(law, counts):
    """Spreading each count over its step of the CDF gives uniforms."""
    counts = np.asarray(counts, float)
    spread = np.random.default_rng(0).random(counts.shape)
    uniforms = law.cdf(counts - 1) + spread * law.pmf(counts)
    assert stats.kstest(uniforms, "uniform").pvalue > FALSE_ALARM
    assert counts.std() == pytest.approx(law.std(), rel=0.025)


@pytest.mark.parametrize("rate", [0.7, 9.9, 10.0, 37.5, 1e5, 1e8, 2e9])
def test_poisson_draws(rate):
    assert_follows(stats.poisson(rate), count_draws.poisson(KEY, np.full(40000, rate)))


@pytest.mark.parametrize(
    ("trials", "probability"),
    [
        (5, 0.3),
        (20, 0.5),
        (50, 0.79),
        (10**8, 0.25),
        (2 * 10**9, 0.75),
        (10**9, 5e-9),
        (10**9, 1e-5),
    ],
)
def test_binomial_draws(trials, probability):
    counts = count_draws.binomial(KEY, np.full(40000, trials), np.full(40000, probability))
    assert_follows(stats.binom(trials, probability), counts)


def test_certain_counts():
    assert not count_draws.poisson(KEY, np.zeros(40000)).any()
    trials, probability = np.tile([0, 99, 99, 3], 10000), np.tile([0.5, 0.0, 1.0, 1.0], 10000)
    counts = count_draws.binomial(KEY, trials, probability)
    np.testing.assert_array_equal(counts, trials * (probability == 1))


@pytest.mark.parametrize("trials", [6, 10**8])
def test_multinomial_draws(trials):
    shares = np.array([0.25, 0.0, 0.625, 0.125, 0.0])
    counts = count_draws.multinomial(KEY, np.full(40000, 1.0 * trials), np.tile(shares, (40000, 1)))
    np.testing.assert_allclose(counts.sum(axis=1), trials, rtol=2e-7)
    for cell in np.flatnonzero(shares):
        assert_follows(stats.binom(trials, shares[cell]), counts[:, cell])
    assert not counts[:, shares == 0].any()
