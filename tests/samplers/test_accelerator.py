"""What a sweep asks of an accelerator. The exact tests of each sampler run these branches too."""

import types

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest

import nlpmix_jax as nm
from nlpmix_jax.infer.sharding import lay_out
from nlpmix_jax.numerics.noise import Noise
from nlpmix_jax.samplers.model import largest_chunk
from nlpmix_jax.samplers.telescoping import VARIANTS
from tests.support.accelerator import assert_full_precision, equations, on
from tests.support.family_cases import CASES

WEIGHTS = nm.StaticMFM(dist.DiscreteUniform(1, 4), 1.0, 4)
# Between them these hold every family.
ROUTINE = ("product_conjugate", "product_wide", "product_latent")


def traced_sweep(model):
    """Outside `usual_settings`, so that each product has to ask for its own precision."""
    sampler = VARIANTS.suited(model)(split_merge=True)

    def run(words, model):
        noise = Noise(words)
        return sampler.sweep(noise, sampler.start(noise, model, 2, 4), model)

    with on("accelerator"):
        return jax.make_jaxpr(run)(np.zeros(2, np.uint32), model).jaxpr


def assert_suits_an_accelerator(jaxpr):
    assert_full_precision(jaxpr)
    # A GPU adds these in no fixed order, so a seed would not fix the draws.
    assert [each for each in equations(jaxpr) if each.primitive.name == "scatter-add"] == []


@pytest.mark.parametrize(
    "name",
    [pytest.param(name, marks=() if name in ROUTINE else pytest.mark.exhaustive) for name in CASES],
)
def test_every_family_asks_for_full_precision_and_ordered_sums(name):
    model = nm.samplers.prepare(CASES[name].example()[1], CASES[name].family, WEIGHTS)
    assert_suits_an_accelerator(traced_sweep(model))


@pytest.mark.parametrize(
    ("family", "repulsion"),
    [
        (nm.families.HierarchicalNormal(), None),
        pytest.param(nm.families.Normal(), "mom", marks=pytest.mark.slow),
        pytest.param(nm.families.Normal("shared"), "emom", marks=pytest.mark.exhaustive),
        pytest.param(nm.families.Normal(), "hellinger", marks=pytest.mark.exhaustive),
        pytest.param(nm.families.StudentT(), None, marks=pytest.mark.exhaustive),
    ],
)
def test_many_columns_ask_for_them_too(family, repulsion):
    y = np.random.default_rng(0).normal(size=(30, 17))
    model = nm.samplers.prepare(y, family, WEIGHTS, repulsion=repulsion)
    assert_suits_an_accelerator(traced_sweep(model))


@pytest.mark.slow
def test_the_products_of_a_hand_written_model_get_full_precision():
    def model(x, y):
        weights = numpyro.sample("weights", WEIGHTS)
        with numpyro.plate("component", 4):
            slopes = numpyro.sample("slopes", dist.Normal(np.zeros(2), 1.0).to_event(1))
        numpyro.sample("y", nm.ComponentMixture(weights, dist.Normal(x @ slopes.T, 1.0)), obs=y)

    rows = np.random.default_rng(0).normal(size=(10, 3))
    kernel, data = nm.Telescoping(model), (rows[:, :2], rows[:, 2])

    def run(key):
        return kernel.sample(kernel.init(key, 10, None, data, {}), data, {}).z

    with on("accelerator"), jax.default_matmul_precision("bfloat16"):
        assert_full_precision(jax.make_jaxpr(run)(jax.random.key(0)).jaxpr)


def test_chunks_follow_the_device_and_its_memory():
    y = np.random.default_rng(0).normal(size=(100_000, 2))
    model = nm.samplers.prepare(y, nm.families.Normal(), WEIGHTS)
    assert lay_out(model, None, 4).chunk_size <= 4096
    with on("accelerator"):
        wide = lay_out(model, None, 4)
        pure = nm.samplers.prepare(y, nm.families.Normal(), WEIGHTS)
    assert wide.chunk_size == wide.row_limit
    assert (pure.chunk_size, pure.rows.values.shape) == (100_000, model.rows.values.shape)

    def chunk(gigabytes, chains):
        memory = {"bytes_limit": gigabytes * 2**30}
        return largest_chunk(
            model, types.SimpleNamespace(platform="gpu", memory_stats=lambda: memory), chains
        )

    assert chunk(16, 4) == 4 * chunk(4, 4) == 8 * chunk(16, 32)
