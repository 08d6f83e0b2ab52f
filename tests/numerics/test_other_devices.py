"""What a TPU lacks: eigenvalues of a general matrix, and float64."""

import types
from pathlib import Path

import jax
import numpy as np
import numpyro.distributions as dist
import pytest

import nlpmix_jax as nm
from nlpmix_jax.distributions.repulsive import means
from nlpmix_jax.numerics import host
from tests.support.chains import assert_means
from tests.support.posteriors import normal_posterior

KEY, COUNT = jax.random.key(0), nm.Shifted(dist.Poisson(1.0))
LAWS = {
    "MOM on a line": lambda: nm.MOMNormal(3, 0.0, 1.0),
    "MOM in a plane": lambda: nm.MOMNormal(3, np.zeros(2), np.eye(2)),
    "MOM in space": lambda: nm.MOMNormal(3, np.zeros(3), np.eye(3)),
    "eMOM": lambda: nm.EMOMNormal(2, np.zeros(2), np.eye(2)),
    "MOMBeta": lambda: nm.MOMBeta(3, 2.0, 2.0),
    "weights": lambda: nm.DynamicMFM(COUNT, 1.0, 4),
}


@pytest.mark.parametrize("name", LAWS)
def test_draws_and_densities_lower_for_a_tpu(name):
    law = LAWS[name]()
    both = jax.jit(lambda key: law.log_prob(law.sample(key)))
    assert jax.export.export(both, platforms=["tpu"])(KEY).out_avals[0].shape == ()


@pytest.mark.slow
def test_a_tpus_draws_in_a_plane_have_ginibres_moments(monkeypatch):
    monkeypatch.setattr(means.lax, "platform_dependent", platform_of_a_tpu)
    draws = nm.MOMNormal(3, np.zeros(2), np.eye(2)).sample(KEY, (2001,))
    # Kostlan: the squared radii are distributed as independent chi-squares on 2, 4 and 6 degrees.
    radii = np.sum(np.square(draws), axis=-1)
    assert_means(np.c_[radii.sum(axis=1), radii.prod(axis=1)], [12.0, 48.0])


def platform_of_a_tpu(*arguments, default, **branches):
    return branches.get("tpu", default)(*arguments)


def test_float64_goes_to_the_cpu_only_from_a_device_that_lacks_it(monkeypatch):
    for platform, expected in [("gpu", None), ("tpu", jax.devices("cpu")[0])]:
        device = types.SimpleNamespace(platform=platform)
        monkeypatch.setattr(host, "current_device", lambda device=device: device)
        with host.double_precision():
            assert (jax.enable_x64.value, jax.default_device.value) == (True, expected)
    x = np.array([[0.0, 5.0]])
    moved = normal_posterior().log_density(x)
    monkeypatch.undo()
    np.testing.assert_array_equal(moved, normal_posterior().log_density(x))


def test_nothing_else_forces_float64():
    sources = Path(nm.__file__).parent.rglob("*.py")
    forcing = [
        path.name for path in sources if "with jax.enable_x64(True)" in path.read_text("utf-8")
    ]
    assert forcing == ["host.py"]
