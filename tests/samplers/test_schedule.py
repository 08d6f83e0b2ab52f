"""Warm-up's stages, and that they leave the later sweeps exact."""

import jax
import numpy as np
import pytest

import nlpmix_jax as nm
from nlpmix_jax.numerics.noise import Noise
from nlpmix_jax.samplers.schedule import FULL_EFFORT, Schedule
from nlpmix_jax.samplers.telescoping import TelescopingSampler
from tests.support.exact import POSTERIORS, family_of, weights_of

SCHEDULES = [Schedule(), Schedule(num_growths=3), Schedule(growth_divisor=6)]


@pytest.mark.parametrize("schedule", SCHEDULES)
@pytest.mark.parametrize("num_warmup", [0, 1, 7, 16, 101, 500])
def test_the_first_half_of_warmup_grows_or_prunes_and_no_later_sweep_does(schedule, num_warmup):
    sweeps = np.arange(num_warmup + 50)
    grows, prunes = jax.vmap(lambda sweep: schedule.stage(sweep, num_warmup)[:2])(sweeps)
    np.testing.assert_array_equal(grows + 0 + prunes, sweeps < num_warmup // 2)
    assert grows.sum() == schedule.num_growths * (num_warmup // schedule.growth_divisor)


@pytest.mark.slow
def test_a_later_sweep_is_the_exact_one_and_an_early_one_is_not():
    case, sampler = POSTERIORS["dynamic_f_bnb_normal2"], TelescopingSampler(True, True)
    model = nm.samplers.prepare(case["data"], family_of(case), weights_of(case))

    def both(words, sweep):
        state = sampler.start(Noise(words[::-1]), model, 3, model.weights.max_components)
        timing = sweep, 100, np.int32(FULL_EFFORT)
        scheduled, draw = Schedule().sweep(sampler, Noise(words), state, model, *timing)
        exact = sampler.sweep(Noise(words), state, model)[0]
        return (scheduled.labels == exact.labels).all(), draw.moves

    words = np.random.default_rng(0).integers(2**32, size=(2000, 2), dtype=np.uint32)
    compare = jax.jit(jax.vmap(both, (0, None)))
    is_same, moves = compare(words, np.int32(50))
    assert is_same.all()
    assert [name for name, info in moves.items() if info.accepted.sum() > 20] == sorted(moves)
    assert len(moves) == 3
    for early in (0, 49):
        assert compare(words, np.int32(early))[0].mean() < 0.9
