"""A job runs where the user says, where it began, or where it is fastest."""

import functools
import types

import jax
import numpy as np
import pytest

import nlpmix_jax as nm
from nlpmix_jax.infer import placement
from nlpmix_jax.infer.checkpoints.checkpoint import begun_on
from tests.support.accelerator import on
from tests.support.chains import assert_exact_posterior
from tests.support.exact import POSTERIORS, family_of, weights_of

pytestmark = pytest.mark.filterwarnings("ignore::nlpmix_jax.ConvergenceWarning")

IRIS, LARGE = (150, 4), (10**6, 8)
run = functools.partial(
    nm.sample, nm.datasets.galaxy(), num_warmup=40, num_samples=150, thinning=2, progress_bar=False
)


@pytest.fixture
def machine(monkeypatch):
    """The platforms of a machine whose default is a GPU."""
    platforms = {None: "gpu", "gpu": "gpu", "cpu": "cpu"}

    def local_devices(backend=None):
        if backend not in platforms:
            raise RuntimeError(f"Unknown backend {backend}")
        return [platforms[backend]]

    monkeypatch.setattr(jax, "local_devices", local_devices)
    return platforms


def test_only_a_job_that_gains_goes_to_the_gpu(machine):
    assert placement.choose_device(IRIS, 4) == "cpu"
    assert placement.choose_device(IRIS, 512) == placement.choose_device(LARGE, 4) == "gpu"
    del machine["cpu"]
    assert placement.choose_device(IRIS, 4) == "gpu"


def test_the_user_and_then_the_checkpoint_decide(machine):
    assert placement.choose_device(IRIS, 4, platform="gpu") == "gpu"
    assert placement.choose_device(LARGE, 4, platform="cpu") == "cpu"
    assert placement.choose_device(LARGE, 4, platform="tpu") == "gpu"
    mesh = types.SimpleNamespace(local_devices=["gpu"])
    assert placement.choose_device(IRIS, 4, mesh, "cpu") == "gpu"
    with jax.default_device("cpu"):
        assert placement.choose_device(LARGE, 4, platform="gpu") == "cpu"


def test_the_result_and_the_checkpoint_say_where_it_ran(tmp_path):
    posterior = run(checkpoint=tmp_path / "run.nc")
    assert posterior.attrs["device"] == begun_on(tmp_path / "run.nc") == "cpu"
    assert "draws, on the CPU" in str(posterior)


@pytest.mark.stack
def test_a_run_inside_the_users_mesh():
    mesh = jax.make_mesh((1, 1), ("chains", "rows"))
    with jax.set_mesh(mesh):
        inside = run(devices=mesh, split_merge=False)
        assert inside.summary().clusters["size"].sum() == 82
    np.testing.assert_equal(inside.draws, run(devices=mesh, split_merge=False).draws)


@pytest.mark.parametrize(
    "device",
    [
        pytest.param("accelerator", marks=pytest.mark.slow),
        pytest.param("gpu", marks=pytest.mark.gpu),
    ],
)
def test_an_accelerators_run_is_exact_however_it_is_cut(device, tmp_path):
    case = POSTERIORS["static_poisson_normal"]
    model = case["data"], family_of(case), weights_of(case)
    sample = functools.partial(nm.sample, *model, num_chains=64, num_warmup=100, progress_bar=False)
    with on(device):
        whole = sample(num_samples=1000)
        sample(num_samples=333, checkpoint=tmp_path / "run.nc")
        extended = sample(num_samples=1000, checkpoint=tmp_path / "run.nc")
    counts = whole.draws["num_clusters"], whole.draws["num_components"]
    assert_exact_posterior(case["result"], *counts, whole.allocations)
    np.testing.assert_equal(extended.draws, whole.draws)
    np.testing.assert_array_equal(extended.allocations, whole.allocations)
