import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from nlpmix_jax.numerics.noise import Noise
from nlpmix_jax.numerics.slice import adapt_widths, slice_coordinates

LANES = 20_000
WORDS = np.array([1, 2], np.uint32)


@jax.jit
def advance(position, scale, widths, active, rounds, rate):
    def log_density(at):
        # Gamma(3) by way of a NaN outside its support, and a Normal that follows it.
        first, second = (at / scale).T
        return 2 * jnp.log(first) - first - 0.5 * (second - first) ** 2

    def step(index, carry):
        noise = Noise(WORDS).fork(index)
        moved = slice_coordinates(noise, log_density, *carry, jnp.arange(2), active)[0]
        return moved, adapt_widths(carry[1], carry[0], moved, active, False, rate)

    return jax.lax.fori_loop(0, rounds, step, (position, widths))


def assert_on_target(position):
    assert stats.kstest(position[:, 0], stats.gamma(3).cdf).pvalue > 1e-4
    assert stats.kstest(position[:, 1] - position[:, 0], "norm").pvalue > 1e-4


@pytest.mark.parametrize("width", [0.3, 5.0, 1e8])
def test_any_width_keeps_the_target(width):
    generator, active = np.random.default_rng(0), np.arange(LANES) > 0
    first = generator.gamma(3, size=LANES)
    start = np.stack([first, generator.normal(first)], axis=1).astype(np.float32)
    given = (start, 1.0, np.full(2, width, np.float32), active)
    # Over several rounds, one of so many lanes may come back to the very same float.
    np.testing.assert_array_equal((advance(*given, 1, 0.0)[0] != start).all(axis=1), active)
    moved, widths = advance(*given, 5, 0.0)
    np.testing.assert_array_equal(widths, np.float32(width))
    assert_on_target(np.asarray(moved))


@pytest.mark.parametrize("scale", [1e-8, 1e8])
def test_widths_find_any_scale(scale):
    start, active = np.full((LANES, 2), scale, np.float32), np.ones(LANES, bool)
    moved, widths = advance(start, scale, np.ones(2, np.float32), active, 60, 0.5)
    assert np.all((widths > scale) & (widths < 1e3 * scale))
    assert_on_target(np.asarray(moved) / scale)
