"""A run in a user's surroundings: JAX's settings, a home folder, a locked file, another CPU."""

import contextlib
import functools
import os
import pickle
import platform
import subprocess
import sys
import types
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from pandas.testing import assert_series_equal

import nlpmix_jax as nm
from nlpmix_jax.families.table import as_frame
from nlpmix_jax.infer import driver, plan, sharding
from nlpmix_jax.infer.checkpoints import checkpoint, settings
from nlpmix_jax.posterior.storage import netcdf
from nlpmix_jax.samplers.weights_prior import weights_prior

pytestmark = pytest.mark.filterwarnings("ignore::nlpmix_jax.ConvergenceWarning")

RANDOM = np.random.default_rng(0)
GROUP = np.repeat([0, 1], [120, 80])
X = RANDOM.normal(size=(200, 2)) + 6 * GROUP[:, None]
# The call of test_checkpoint.py, so that the two share their compiled programs.
run = functools.partial(
    nm.sample, nm.datasets.galaxy(), num_warmup=40, num_samples=150, thinning=2, progress_bar=False
)
usual = functools.cache(run)


def python(script, **variables):
    options = {"cwd": Path(__file__).parents[2], "stdout": subprocess.PIPE, "timeout": 600}
    command = [sys.executable, "-c", script]
    return subprocess.run(command, env=os.environ | variables, check=True, **options).stdout


@contextlib.contextmanager
def every_check():
    with (
        jax.numpy_rank_promotion("raise"),
        jax.numpy_dtype_promotion("strict"),
        jax.debug_nans(True),
        jax.debug_infs(True),
    ):
        yield


def test_a_default_result_pickles_before_and_after_its_components_are_made():
    posterior = run()
    for _ in range(2):
        copy = pickle.loads(pickle.dumps(posterior))
        np.testing.assert_equal(copy.components.parameters, posterior.components.parameters)
        assert str(copy) == str(posterior)
    assert_series_equal(copy.prior_num_components_pmf(), posterior.prior_num_components_pmf())


def test_a_run_and_its_answers_under_jaxs_checks():
    with every_check():
        posterior = run()
        answers = str(posterior), posterior.log_density([20.0])[0], posterior.predictive(2).shape
    assert answers == (str(usual()), usual().log_density([20.0])[0], (2, 1))


@pytest.mark.exhaustive
def test_select_and_mode_under_jaxs_checks():
    options = {"k": [1, 2], "num_chains": 4, "num_samples": 64, "progress_bar": False}
    with every_check():
        selection = nm.select(X, nm.families.Normal("shared"), **options)
        mode = selection.mode(num_restarts=4)
    assert sorted(np.bincount(mode.labels)) == [80, 120]
    for result in (selection, mode):
        assert repr(pickle.loads(pickle.dumps(result))) == repr(result)


def test_the_drivers_threads_use_the_default_device(monkeypatch):
    device, seen, fetch = jax.devices()[-1], set(), sharding.fetch

    def watched(tree, mesh):
        arrays = [leaf for leaf in jax.tree.leaves(tree) if isinstance(leaf, jax.Array)]
        seen.update((jax.default_device.value, *leaf.devices()) for leaf in arrays)
        return fetch(tree, mesh)

    monkeypatch.setattr(sharding, "fetch", watched)
    with jax.default_device(device):
        run()
    assert seen == {(device, device)}


def test_a_run_too_large_for_its_device_is_refused(monkeypatch):
    small = types.SimpleNamespace(platform="gpu", memory_stats=lambda: {"bytes_limit": 1000})
    monkeypatch.setattr(plan, "current_device", lambda: small)
    with pytest.raises(ValueError, match=r"on a device that has .* Lower num_chains"):
        run()


def test_a_checkpoint_in_the_home_folder(tmp_path, monkeypatch):
    for name in ("HOME", "USERPROFILE"):
        monkeypatch.setenv(name, str(tmp_path))
    run(checkpoint="~/run.nc")
    np.testing.assert_equal(nm.load(tmp_path / "run.nc").draws, usual().draws)
    with pytest.raises(ValueError, match="its seed"):
        run(checkpoint="~/run.nc", seed=1)


# The quick tests check shapes through wrappers, whose frames would hide the caller's.
@pytest.mark.parametrize("refusals", [2, pytest.param(10**6, marks=pytest.mark.slow)])
def test_a_locked_checkpoint_does_not_end_the_run(refusals, tmp_path, monkeypatch, recwarn):
    replace, left = os.replace, iter(range(refusals))

    def as_on_windows(source, target):
        if Path(target).name == "run.nc" and next(left, None) is not None:
            raise PermissionError(13, "Access is denied")
        replace(source, target)

    monkeypatch.setattr(os, "replace", as_on_windows)
    monkeypatch.setattr(netcdf, "_RETRY_SECONDS", ())
    monkeypatch.setattr(driver, "_STRETCH_SECONDS", 1e3)
    monkeypatch.setattr(checkpoint, "_SHORTEST_INTERVAL_SECONDS", 0.0)
    monkeypatch.setattr(checkpoint, "_INTERVAL_OVER_WRITE", 0.0)
    np.testing.assert_equal(run(checkpoint=tmp_path / "run.nc").draws, usual().draws)
    warned = [each for each in recwarn if "was not updated" in str(each.message)]
    if refusals == 2:
        np.testing.assert_equal(nm.load(tmp_path / "run.nc").draws, usual().draws)
        assert not warned
    else:
        assert [each.filename for each in warned] == [__file__] * 2
        assert not list(tmp_path.iterdir())


PROBES = """
import pickle, sys
from tests.infer.test_surroundings import probes
sys.stdout.buffer.write(pickle.dumps([probes(rate) for rate in (3.0, 20.0, 80.0)]))
"""


def probes(rate, concentration=1.0):
    prior = weights_prior(nm.StaticMFM(nm.Shifted(dist.Poisson(rate)), concentration))
    return {"weights.probes": np.asarray(settings.probe(prior))}


@pytest.mark.skipif(platform.machine() != "x86_64", reason="the flag is for x86")
def test_a_checkpoints_prior_is_recognised_on_a_cpu_without_fma():
    there = pickle.loads(python(PROBES, XLA_FLAGS="--xla_cpu_max_isa=AVX"))
    for rate, saved in zip((3.0, 20.0, 80.0), there, strict=True):
        assert settings.first_difference(saved, probes(rate)) is None
        for other in (probes(rate * 1.001), probes(rate, 1.001)):
            assert settings.first_difference(saved, other) == "weights.probes"


def test_what_the_kernels_ask_of_a_normal_family_reaches_no_lapack():
    family = nm.families.Normal().bind(as_frame(X))
    values = {"loc": jnp.zeros((3, 2)), "covariance": jnp.tile(np.cov(X.T), (3, 1, 1))}

    key = jax.random.key(0)

    def there_and_back(values):
        return family.decode(family.restore(values)), family.distribution(values).sample(key)

    assert "lapack" not in jax.jit(there_and_back).lower(values).as_text()
    back, _ = jax.jit(there_and_back)(values)
    np.testing.assert_allclose(back["covariance"], values["covariance"], rtol=1e-4)


PARALLEL_CHAINS = """
import jax, numpy as np, numpyro
numpyro.set_host_device_count(2)
import nlpmix_jax as nm

def model(y):
    weights = numpyro.sample("w", nm.StaticMFM(nm.Shifted(numpyro.distributions.Poisson(2.0)), 1.0))
    nm.mixture("y", weights, nm.families.Normal(), obs=y)

options = {"num_warmup": 5, "num_samples": 20, "num_chains": 2, "progress_bar": False}
mcmc = numpyro.infer.MCMC(nm.Telescoping(model), **options)
mcmc.run(jax.random.key(0), np.random.default_rng(0).normal(size=(60, 14)))
print(np.isfinite(mcmc.get_samples()["y_covariance"]).all())
"""


@pytest.mark.exhaustive
def test_parallel_chains_with_many_columns_finish():
    assert python(PARALLEL_CHAINS).split() == [b"True"]


@pytest.mark.exhaustive
def test_noisy_ties_and_skewed_columns_are_fitted():
    fit = functools.partial(nm.sample, num_warmup=300, num_samples=200, progress_bar=False)
    tenths, shift = np.round(X[:, 1]) / 10, np.random.default_rng(1).integers(0, 100, 200) / 10
    posterior = fit(np.c_[X[:, 0], (shift + tenths) - shift])
    np.testing.assert_array_equal(posterior.partition(), GROUP)
    posterior = fit(np.exp(2 * X))
    assert np.isfinite(posterior.log_density(np.exp(2 * X))).all()
    assert not set(posterior.partition()[:120].mode()) & set(posterior.partition()[120:])
