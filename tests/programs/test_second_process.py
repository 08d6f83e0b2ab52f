"""What a first call compiles, and that a second process, with another hash seed, does not."""

import dataclasses
import functools

import jax
import numpy as np
import pytest
from scipy import stats

from nlpmix_jax.infer import choices
from nlpmix_jax.samplers.weights_prior import weights_prior
from tests.support.chains import assert_pmf
from tests.support.enumeration import exact_posterior
from tests.support.first_calls import CAP, PRIOR, RATE, TINY, in_a_new_process


def assert_only_the_first_compiles(cold, warm):
    assert sorted(cold.compiled) == ["jit(_outline)", "jit(advance)", "jit(start)"]
    assert "advance" in cold.traced and "compiling" in cold.bar
    assert warm.compiled == [] and not {"start", "advance"} & set(warm.traced)
    assert "compiling" not in warm.bar and "sampling" in warm.bar
    np.testing.assert_equal(warm.result, cold.result)


@pytest.mark.stack
def test_a_second_process_neither_traces_nor_compiles(tmp_path):
    (order, cold), (other_order, warm) = (
        in_a_new_process([("field_order",), ("distribution",)], tmp_path, seed) for seed in (1, 2)
    )
    assert order.result != other_order.result, "These seeds give NumPyro's fields one order."
    assert_only_the_first_compiles(cold, warm)


@pytest.mark.exhaustive
def test_a_changed_constant_in_a_weights_function_gives_the_new_posterior(tmp_path):
    (cold,) = in_a_new_process([("closure", 0.1)], tmp_path, hash_seed=1)
    warm, changed = in_a_new_process([("closure", 0.1), ("closure", 4.0)], tmp_path, hash_seed=2)
    assert_only_the_first_compiles(cold, warm)
    pmf = stats.poisson(RATE).pmf(np.arange(CAP))
    for call, concentration in (warm, 0.1), (changed, 4.0):
        exact = exact_posterior(TINY, pmf / pmf.sum(), concentration, **PRIOR)
        assert_pmf(call.result[0], exact["clusters_pmf"])


@pytest.mark.exhaustive
def test_a_default_call_compiles_two_programs_and_then_traces_nothing(tmp_path):
    (cold,), (warm,) = (in_a_new_process([("iris",)], tmp_path, seed) for seed in (1, 2))
    assert sorted(cold.compiled) == ["jit(advance)", "jit(start)"]
    assert warm.compiled == [] and not {"start", "advance", "sweep"} & set(warm.traced)
    np.testing.assert_equal(warm.result, cold.result)


@pytest.mark.exhaustive
def test_select_and_mode_are_kept(tmp_path):
    (cold,), (warm,) = (in_a_new_process([("select",)], tmp_path, seed) for seed in (1, 2))
    largest = {"jit(_advance)", "jit(climb)", "jit(_map_draws)"}
    assert largest <= set(cold.compiled) and not largest & set(warm.compiled)
    np.testing.assert_equal(warm.result, cold.result)


@pytest.mark.stack
def test_a_program_is_kept_beside_jaxs_own_cache_unless_it_came_from_there(tmp_path):
    theirs = {
        "JAX_ENABLE_COMPILATION_CACHE": "true",
        "JAX_COMPILATION_CACHE_DIR": str(tmp_path / "jax"),
        "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0",
    }
    folders = [tmp_path / name for name in ("first", "first", "second", "second")]
    calls = in_a_new_process([("doubled", folder) for folder in folders], "off", 1, **theirs)
    assert [call.result for call in calls] == [[0, 2, 4]] * 4
    assert [len(call.compiled) for call in calls] == [1, 0, 1, 1]


@pytest.mark.parametrize("cap", [1, 100])
def test_the_default_weights_are_what_tracing_finds(cap):
    weights = functools.partial(choices._dynamic_weights, cap)
    known, traced = choices.prior_of(weights), weights_prior(weights)
    assert known.recipe.sites == traced.recipe.sites
    assert jax.tree.structure(
        dataclasses.replace(known, recipe=traced.recipe)
    ) == jax.tree.structure(traced)
    law = stats.betanbinom(1, 4, 3)
    exact = law.logpmf(np.arange(cap)) - np.log(law.cdf(cap - 1))
    np.testing.assert_allclose(known.log_pmf, exact, rtol=1e-6, atol=1e-12)
    # NumPyro takes differences of log Gamma functions in float32.
    np.testing.assert_allclose(known.log_pmf, traced.log_pmf, atol=1e-3)
