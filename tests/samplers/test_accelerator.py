"""What a sweep asks of an accelerator. The exact tests of each sampler run these branches too."""

import types

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from scipy import stats

import nlpmix_jax as nm
from nlpmix_jax.families.table import as_frame
from nlpmix_jax.infer import choices
from nlpmix_jax.infer.sharding import lay_out
from nlpmix_jax.numerics.noise import Noise
from nlpmix_jax.posterior.known import row_tables
from nlpmix_jax.samplers.allocation import allocate
from nlpmix_jax.samplers.model import largest_chunk
from nlpmix_jax.samplers.rows import summarize
from nlpmix_jax.samplers.telescoping import TelescopingSampler
from tests.support.accelerator import assert_full_precision, equations, on
from tests.support.chains import FALSE_ALARM
from tests.support.family_cases import CASES

WEIGHTS = nm.StaticMFM(dist.DiscreteUniform(1, 4), 1.0, 4)
# Between them these hold every family.
ROUTINE = ("product_conjugate", "product_wide", "product_latent")


def traced_sweep(model):
    """Outside `usual_settings`, so that each product has to ask for its own precision."""
    sampler = TelescopingSampler(split_merge=True)

    def run(words, model):
        noise = Noise(words)
        return sampler.sweep(noise, sampler.start(noise, model, 2, 4), model)

    with on("accelerator"):
        return jax.make_jaxpr(run)(np.zeros(2, np.uint32), model).jaxpr


def assert_suits_an_accelerator(jaxpr):
    assert_full_precision(jaxpr)
    # A GPU adds these in no fixed order, so with real terms a seed would not fix the draws.
    sums = [each for each in equations(jaxpr) if each.primitive.name == "scatter-add"]
    real = [each for each in sums if each.outvars[0].aval.dtype.kind == "f"]
    assert [each for each in real if not each.params["unique_indices"]] == []


@pytest.mark.parametrize(
    "name",
    [pytest.param(name, marks=() if name in ROUTINE else pytest.mark.exhaustive) for name in CASES],
)
def test_every_family_asks_for_full_precision_and_ordered_sums(name):
    model = nm.samplers.prepare(CASES[name].example()[1], CASES[name].family, WEIGHTS)
    assert_suits_an_accelerator(traced_sweep(model))


@pytest.mark.exhaustive
@pytest.mark.parametrize("name", [*ROUTINE, "adaptive_t_3", "negative_binomial", "ordinal"])
def test_so_does_every_family_with_labels_and_covariates(name):
    frame = CASES[name].example()[1]
    rows = np.arange(len(frame))
    model = choices.with_known_rows(
        nm.samplers.prepare(frame, CASES[name].family, WEIGHTS),
        row_tables.read_labels(frame, frame.index, np.where(rows < 2, rows, np.nan)),
        row_tables.read_covariates(frame, frame.index, rows**0.5),
    )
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


def sizes_of(rows, columns, split_merge, family=nm.families.AdaptiveT):
    """A default sweep's operations, its loops of unknown length, and the steps of its others."""
    y = np.random.default_rng(0).normal(size=(rows, columns))
    with on("accelerator"):
        weights = nm.DynamicMFM(nm.Shifted(dist.Poisson(3.0)), 1.0, 32)
        model = lay_out(nm.samplers.prepare(y, family(), weights), None, 4)
        sampler, words = TelescopingSampler(split_merge), np.zeros(2, np.uint32)
        state = jax.eval_shape(lambda: sampler.start(Noise(words), model, 2, 32))
        sweep = jax.make_jaxpr(lambda *given: sampler.sweep(Noise(words), *given))(state, model)
    found = list(equations(sweep.jaxpr))
    loops = sum(each.primitive.name == "while" for each in found)
    steps = sum(each.params["length"] for each in found if each.primitive.name == "scan")
    shapes = [value.aval.shape for each in found for value in each.outvars]
    return types.SimpleNamespace(operations=len(found), loops=loops, steps=steps, shapes=shapes)


def test_a_small_sweep_is_few_operations_and_waits_only_for_its_splits():
    plain, whole = sizes_of(150, 4, False), sizes_of(150, 4, True)
    assert (plain.loops, plain.steps) == (0, 0)
    assert plain.operations < 5000
    assert whole.loops == 1
    assert whole.steps <= 10
    assert whole.operations < 20_000


def test_the_program_does_not_grow_with_the_columns():
    assert sizes_of(2048, 48, True).operations < 1.05 * sizes_of(2048, 12, True).operations


def test_a_long_table_has_no_array_of_all_the_slots_by_its_cells():
    rows = 2**17
    long = sizes_of(rows, 12, False, nm.families.AdaptiveNormal)
    # One loop over the live slots draws the labels, and one sums the filled.
    assert long.loops == 2
    assert max(map(np.prod, long.shapes)) == 8 * 12 * rows
    # A t also draws each row's precision by rejection, from that row's own matrix.
    long = sizes_of(rows, 12, False)
    assert (long.loops, max(map(np.prod, long.shapes))) == (3, 12 * 12 * rows)


@pytest.mark.parametrize(
    "device", ["accelerator", "accelerator long", pytest.param("gpu long", marks=pytest.mark.gpu)]
)
def test_a_far_tight_cluster_keeps_its_density_and_moments(device):
    rng = np.random.default_rng(0)
    groups = np.arange(200) % 2
    frame = as_frame(
        rng.normal(size=(200, 9)) + 1e4 * groups[:, None] * (np.arange(200) < 80)[:, None]
    )
    groups = groups * (np.arange(200) < 80)
    family = nm.families.Normal().bind(frame)
    members = [frame.to_numpy()[groups == each] for each in (0, 1)]
    locs, covariances = (
        np.stack([m.mean(0) for m in members]),
        np.stack([np.cov(m.T) for m in members]),
    )
    params = family.restore({"loc": locs, "covariance": covariances})
    with on(device):
        model = nm.samplers.prepare(frame, family, WEIGHTS)
        fits = jax.jit(lambda *given: family.log_likelihood(*given))(params, model.rows)
        moments = jax.jit(lambda at: summarize(at, at.rows, groups.astype(np.int32), 4))(model)
    expected = stats.multivariate_normal(locs[1], covariances[1]).logpdf(members[1])
    # Storing such a row in float32 moves each cell by up to 6e-4 standard deviations.
    np.testing.assert_allclose(
        (fits[1] + family.log_jacobian(frame))[groups == 1], expected, atol=0.02
    )
    found = moments.scatter[1] * family.units.square / (len(members[1]) - 1)
    np.testing.assert_allclose(found, covariances[1], atol=2e-3)


def test_blocks_of_slots_draw_each_label_at_its_rate():
    y, weights = np.zeros(20_000), nm.StaticMFM(8, 1.0)
    # The first block can hold no row, and the last one overhangs.
    shares = np.array([0.0, 0.0, 0.0, 0.3, 0.005, 0.1, 0.0, 0.595])
    family = nm.families.Normal(loc=0.0, scale=1.0)
    with on("accelerator long"), np.errstate(divide="ignore"):
        model = nm.samplers.prepare(y, family, weights)
        params = model.family.restore({"loc": np.zeros((8, 1)), "covariance": np.ones((8, 1, 1))})
        params, log_weights = jax.tree.map(jnp.asarray, (params, np.log(shares)[:, None]))
        given = params, lambda _: log_weights, np.int32(8), np.zeros(y.size, np.int32)
        _, sizes, fit = jax.jit(lambda at: allocate(Noise(np.uint32([0, 1])), at, *given))(model)
    assert not sizes[shares == 0].any()
    assert stats.chisquare(sizes[shares > 0], y.size * shares[shares > 0]).pvalue > FALSE_ALARM
    assert fit == pytest.approx(y.size * stats.norm.logpdf(0.0), rel=1e-4)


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
