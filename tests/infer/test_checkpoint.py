"""Interrupted, killed and extended runs end with the draws of an unbroken one."""

import functools
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import numpyro.distributions as dist
import pytest

import nlpmix_jax as nm
from nlpmix_jax.infer import driver, record
from nlpmix_jax.posterior.storage import files
from nlpmix_jax.samplers.schedule import FULL_EFFORT
from tests.support import released_runs

pytestmark = pytest.mark.filterwarnings("ignore::nlpmix_jax.ConvergenceWarning")

DATA = Path(__file__).parents[1] / "data"
SETTINGS = {"num_warmup": 40, "num_samples": 150, "thinning": 2, "progress_bar": False}
run = functools.partial(nm.sample, y=nm.datasets.galaxy(), **SETTINGS)
unbroken = functools.cache(run)

KILLED_IN_MID_WRITE = """
import os, signal, sys
import h5py
import nlpmix_jax as nm
from nlpmix_jax.infer import driver
from nlpmix_jax.infer.checkpoints import checkpoint

checkpoint._SHORTEST_INTERVAL_SECONDS = checkpoint._INTERVAL_OVER_WRITE = 0.0
driver._STRETCH_SECONDS = 1e-3
replace = os.replace

def has_draws(path):
    with h5py.File(path) as file:
        return "posterior" in file

def die_once_there_are_draws(source, target):
    if os.path.exists(target) and has_draws(target):
        os.truncate(source, os.path.getsize(source) // 2)
        os.kill(os.getpid(), signal.SIGKILL)
    replace(source, target)

os.replace = die_once_there_are_draws
nm.sample(nm.datasets.galaxy(), checkpoint=sys.argv[1], **{settings})
"""


def assert_identical(first, second):
    def contents(posterior):
        parts = posterior.components
        return posterior.draws, posterior.allocations, parts.weights, parts.sizes, parts.parameters

    jax.tree.map(np.testing.assert_array_equal, contents(first), contents(second))


@pytest.fixture
def interruptible():
    """A suite started in the background inherits a SIGINT that is ignored."""
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, previous)


def interrupt_after(sweeps, monkeypatch):
    stretches = driver.Driver.run

    def interrupted(self, progress):
        for later in stretches(self, progress):
            yield later
            if later.sweeps >= sweeps:
                signal.raise_signal(signal.SIGINT)

    monkeypatch.setattr(driver, "_STRETCH_SECONDS", 1e-3)
    monkeypatch.setattr(driver.Driver, "run", interrupted)


@pytest.mark.stack
def test_a_finished_run_extends_and_opens(tmp_path, monkeypatch):
    monkeypatch.setattr(record, "_LABEL_BUDGET", 4 * 82 * 40)
    path = tmp_path / "run.nc"
    assert run(num_samples=70, checkpoint=path).allocation_stride == 2
    extended = run(checkpoint=path)
    assert extended.allocation_stride == 4
    assert_identical(extended, run())
    assert_identical(nm.load(path), extended)
    assert_identical(run(checkpoint=path), extended)


@pytest.mark.usefixtures("interruptible")
def test_ctrl_c_keeps_the_finished_draws(tmp_path, monkeypatch):
    path = tmp_path / "run.nc"
    with monkeypatch.context() as patch:
        interrupt_after(10, patch)
        with pytest.raises(KeyboardInterrupt):
            run(checkpoint=path, num_warmup=40)
    with monkeypatch.context() as patch, pytest.warns(UserWarning, match="Interrupted"):
        interrupt_after(100, patch)
        alpha = run(checkpoint=path).draws["alpha"]
    assert 30 <= alpha.shape[1] < 150
    np.testing.assert_array_equal(alpha, unbroken().draws["alpha"][:, : alpha.shape[1]])
    assert_identical(run(checkpoint=path), unbroken())


@pytest.mark.usefixtures("interruptible")
@pytest.mark.slow
def test_a_run_resumed_between_reviews_of_its_effort_equals_an_unbroken_one(tmp_path, monkeypatch):
    # Two clear groups, so that the effort falls.
    y = np.random.default_rng(0).normal(20.0 * (np.arange(82) % 2))
    path, longer = tmp_path / "run.nc", functools.partial(run, y=y, num_warmup=400)
    efforts = []
    for sweeps in (130, 330):
        with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
            interrupt_after(sweeps, patch)
            longer(checkpoint=path)
        efforts.append(files.read_extra(path)["effort"].max())
    assert min(efforts) < FULL_EFFORT
    resumed, whole = longer(checkpoint=path), longer()
    assert resumed.attrs["effort"] == whole.attrs["effort"]
    assert_identical(resumed, whole)


@pytest.mark.exhaustive
def test_a_run_killed_in_mid_write_resumes(tmp_path):
    path, script = tmp_path / "run.nc", KILLED_IN_MID_WRITE.format(settings=SETTINGS)
    killed = subprocess.run([sys.executable, "-c", script, path], timeout=600)
    assert killed.returncode == -signal.SIGKILL
    assert 0 < nm.load(path).draws["alpha"].shape[1] < 150
    assert_identical(run(checkpoint=path), unbroken())


@pytest.mark.slow
def test_a_checkpoint_of_another_run_is_refused_and_left_alone(tmp_path):
    path = tmp_path / "run.nc"
    run(checkpoint=path)
    before = path.read_bytes()
    for message, change in {
        "its data": {"y": nm.datasets.galaxy() + 1e-9},
        "its family": {"family": nm.families.HierarchicalNormal(concentration=2.5)},
        "its weights": {"weights": nm.DynamicMFM(nm.Shifted(dist.Poisson(1.0)), 1.0)},
        "its sampler": {"split_merge": False},
        "its seed": {"seed": 1},
        "its num_chains": {"num_chains": 2},
        r"its num_warmup \(40 there, 41 here\)": {"num_warmup": 41},
        "its thinning": {"thinning": 1},
        "longer than num_samples=20": {"num_samples": 20},
    }.items():
        with pytest.raises(ValueError, match=message):
            run(checkpoint=path, **change)
    assert path.read_bytes() == before
    unbroken().save(path)
    with pytest.raises(ValueError, match="not a checkpoint"):
        run(checkpoint=path)


@pytest.mark.stack
def test_a_checkpoint_of_the_first_release_continues(tmp_path):
    path = shutil.copy(DATA / "format1-checkpoint.nc", tmp_path)
    saved, extended = nm.load(path), run(checkpoint=path)
    assert saved.draws["alpha"].shape == (4, 20)
    assert extended.draws["alpha"].shape == (4, 150)
    np.testing.assert_array_equal(extended.draws["alpha"][:, :20], saved.draws["alpha"])
    np.testing.assert_array_equal(extended.allocations[:, :20], saved.allocations)


@pytest.mark.parametrize("moment", ["warm", "kept"])
@pytest.mark.parametrize(
    "name",
    [
        "conditional",
        *(
            pytest.param(name, marks=pytest.mark.slow)
            for name in ("default", "product", "repulsive")
        ),
    ],
)
@pytest.mark.slow
def test_each_kind_of_released_checkpoint_continues(name, moment, tmp_path, monkeypatch):
    path = shutil.copy(DATA / "released" / f"{name}-{moment}.nc", tmp_path)
    old, call = files.read_extra(path), released_runs.calls()[name]
    resumed, stretches = [], driver.Driver.run
    monkeypatch.setattr(
        driver.Driver, "run", lambda self, start: resumed.append(start) or stretches(self, start)
    )
    with pytest.raises(ValueError, match="its seed"):
        nm.sample(**call, num_samples=30, checkpoint=path, seed=1)
    posterior = nm.sample(**call, num_samples=30, checkpoint=path)

    assert resumed[0].sweeps == old["counts"][0] > 0
    for state in resumed[0].states:
        assert (state.num_sweeps == resumed[0].sweeps).all()
        for labels, sizes in zip(state.labels, state.sizes, strict=True):
            np.testing.assert_array_equal(
                np.bincount(labels + 1, minlength=1 + len(sizes))[1:], sizes
            )
    assert posterior.draws["num_clusters"].shape == (3, 30)
    if moment == "kept":
        saved, count = nm.load(DATA / "released" / f"{name}-kept.nc"), released_runs.SAVED_DRAWS
        for key, draws in saved.draws.items():
            np.testing.assert_allclose(posterior.draws[key][:, :count], draws, rtol=1e-12)
        np.testing.assert_array_equal(posterior.allocations[:, :count], saved.allocations)
        for key, values in saved.components.parameters.items():
            first_chain = saved.components.counts[0].sum()
            is_filled = saved.components.sizes[:first_chain] > 0
            kept = posterior.components.parameters[key][:first_chain]
            np.testing.assert_allclose(kept[is_filled], values[:first_chain][is_filled], rtol=1e-9)
    # The file is now of today's format, and continues as such.
    assert {"settings.num_warmup", "state.0.mixing.position"} <= files.read_extra(path).keys()
    assert_identical(nm.sample(**call, num_samples=30, checkpoint=path), posterior)


@pytest.mark.parametrize("moment", ["warm", "kept"])
@pytest.mark.parametrize(
    "name",
    [
        "conditional",
        *(
            pytest.param(name, marks=pytest.mark.slow)
            for name in ("default", "product", "repulsive", "process")
        ),
    ],
)
@pytest.mark.slow
def test_a_checkpoint_of_format_2_continues(name, moment, tmp_path):
    source = DATA / "released" / "second" / f"{name}-{moment}.nc"
    path, call = shutil.copy(source, tmp_path), released_runs.calls()[name]
    assert files.read_extra(path)["format"] == 2
    posterior = nm.sample(**call, num_samples=30, checkpoint=path)
    assert posterior.draws["num_clusters"].shape == (3, 30)
    if moment == "kept":
        saved, count = nm.load(source), released_runs.SAVED_DRAWS
        for key, draws in saved.draws.items():
            np.testing.assert_allclose(posterior.draws[key][:, :count], draws, rtol=1e-12)
        np.testing.assert_array_equal(posterior.allocations[:, :count], saved.allocations)
    assert_identical(nm.sample(**call, num_samples=30, checkpoint=path), posterior)


@pytest.mark.slow
def test_slots_are_given_back_at_the_same_sweeps_however_a_run_is_cut(monkeypatch):
    widths, resize = [], driver.Driver._resize

    def watched(self, state, sweep):
        state = resize(self, state, sweep)
        widths.append(state.sizes.shape[-1])
        return state

    monkeypatch.setattr(driver.Driver, "_resize", watched)
    monkeypatch.setattr(driver, "_NARROWING_PERIOD", 8)
    # About 28 components are live, so the first 32 slots are often too few.
    weights = nm.StaticMFM(nm.Shifted(dist.Poisson(46.0)), 0.2, max_components=64)
    first = run(weights=weights, num_chains=1)
    assert {-32, 32} <= set(np.diff(widths))
    monkeypatch.setattr(driver, "_STRETCH_SECONDS", 1e-6)
    assert_identical(run(weights=weights, num_chains=1), first)
