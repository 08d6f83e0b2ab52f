"""The sampler under repulsion, against exact evidences and an independent computation."""

import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from scipy import special

import nlpmix_jax as nm
from nlpmix_jax.distributions.weights import DynamicMFM, NormIFPP, StaticMFM
from nlpmix_jax.families.normals.student_t import StudentT
from nlpmix_jax.samplers import conditional, marginal, repulsive, telescoping
from nlpmix_jax.samplers.repulsive import RepulsiveSampler
from nlpmix_jax.samplers.weights_prior import weights_prior
from tests.support.accelerator import on
from tests.support.chains import assert_means, assert_pmf, run_chains
from tests.support.exact import family_of
from tests.support.repulsive import EVIDENCES, reference_evidence

slow, exhaustive = pytest.mark.slow, pytest.mark.exhaustive


def model_of(case, kind, weights, family=None):
    return nm.samplers.prepare(case["data"], family or family_of(case), weights, repulsion=kind)


def uniform(case, cap):
    return StaticMFM(dist.DiscreteUniform(1, cap), case["q"], cap)


def counts(model, split_merge, field="num_components"):
    sampler = RepulsiveSampler(split_merge=split_merge)
    return run_chains(sampler, model, num_samples=800, keep=lambda x: getattr(x, field))


@pytest.mark.parametrize(
    ("name", "module", "split_merge"),
    [
        pytest.param("normal_separate", telescoping, True, marks=pytest.mark.stack),
        pytest.param("normal2_common", conditional, True, marks=slow),
        pytest.param("normal_common", telescoping, False, marks=exhaustive),
        pytest.param("binomial", conditional, False, marks=slow),
        pytest.param("binomial2", telescoping, False, marks=exhaustive),
    ],
)
@pytest.mark.slow
def test_pure_steps_follow_the_exact_mom_evidences(name, module, split_merge):
    case = EVIDENCES[name]
    model = model_of(case, "mom", uniform(case, 4))

    def step(state, key):
        state, draw = module.step(key, state, model, split_merge=split_merge)
        return state, draw.num_components

    def chain(keys):
        return jax.lax.scan(step, module.init(keys[0], model, init_clusters=3), keys[1:])

    # With no splits this case mixes slowly, so it needs a longer run for the same error.
    steps = 1801 if name == "normal_common" else 901
    with on("accelerator" if name == "normal2_common" else "cpu"):
        state, draws = jax.jit(jax.vmap(chain))(jax.random.split(jax.random.key(0), (64, steps)))
    nm.samplers.check(state)
    expected = special.softmax(case["result"]["log_mom"])
    assert_pmf(np.asarray(draws)[:, 100:], expected, largest_error=0.008)


@exhaustive
def test_sharded_rows_follow_the_exact_mom_evidences():
    # Devices are fixed at start-up. Eight rows on three shards leave one padded.
    script = """
import jax
jax.config.update("jax_num_cpu_devices", 3)
from tests.samplers.test_repulsive import *
case, mesh = EVIDENCES["normal2_common"], jax.sharding.Mesh([jax.devices()], ("chains", "rows"))
options = {"num_chains": 64, "num_warmup": 100, "num_samples": 400, "progress_bar": False}
model = case["data"], family_of(case), uniform(case, 4)
draws = nm.sample(*model, repulsion="mom", devices=mesh, **options).draws["num_components"]
assert_pmf(draws, special.softmax(case["result"]["log_mom"]), largest_error=0.008)
"""
    subprocess.run([sys.executable, "-c", script], cwd=Path(__file__).parents[2], check=True)


@exhaustive
def test_k_mixes_on_faithful_and_agrees_with_select():
    y, family, counts = nm.datasets.faithful(), nm.families.Normal("shared"), range(1, 7)
    posterior = nm.sample(y, family, repulsion="mom", progress_bar=False)
    prior = nm.Shifted(dist.BetaNegativeBinomial(3.0, 4.0, 1.0))
    table = nm.select(y, family, k=counts, model_prior=prior, progress_bar=False).table
    found = posterior.num_components_pmf().reindex(table["k"], fill_value=0.0)
    np.testing.assert_allclose(found, table["prob"], atol=0.03)
    # Without the split that sums the labels out, K changes once in about 120 sweeps.
    assert np.mean(np.diff(posterior.draws["num_components"]) != 0) > 1 / 40


def test_the_reference_reproduces_exact_evidences():
    for name in ("normal_separate", "binomial"):
        value, error = reference_evidence(EVIDENCES[name], "mom", 3, size=50_000)
        assert abs(value - EVIDENCES[name]["result"]["log_mom"][2]) < 4 * error < 0.25


def tiny(name, **family):
    """Half the rows of a case, on which the reference is precise."""
    case = EVIDENCES[name]
    return {**case, "data": case["data"][::2], "family": {**case["family"], **family}}


def assert_follows_reference(case, model, split_merge=False, draws=None, **options):
    kind = model.repulsion.kind
    draws = counts(model, split_merge) if draws is None else draws
    logs, errors = np.array([reference_evidence(case, kind, k, **options) for k in (1, 2, 3)]).T
    expected = special.softmax(logs)
    errors = np.hypot(errors, model.repulsion.log_normalizers_se[1:])
    spread = np.linalg.norm((np.diag(expected) - np.outer(expected, expected)) * errors, axis=1)
    shares = (draws[..., None] == [1, 2, 3]).mean(axis=1)
    assert_means(shares, expected, expected_error=spread, largest_error=0.008)


@pytest.mark.parametrize(
    ("name", "covariance", "kind"),
    [
        pytest.param("normal2_common", "separate", "hellinger", marks=slow),
        pytest.param("normal2_common", "separate", "emom", marks=exhaustive),
        pytest.param("normal_common", "common", "hellinger", marks=exhaustive),
        pytest.param("binomial", None, "emom", marks=exhaustive),
    ],
)
def test_other_penalties_follow_an_independent_computation(name, covariance, kind):
    case = tiny(name, covariance=covariance)
    assert_follows_reference(case, model_of(case, kind, uniform(case, 3)))


@pytest.mark.parametrize(
    "kind",
    [
        pytest.param("mom", marks=exhaustive),
        pytest.param("emom", marks=exhaustive),
        pytest.param("hellinger", marks=exhaustive),
    ],
)
def test_a_learned_scale_follows_an_independent_computation(kind):
    learned = {"variance": [0.5, 1.0], "resolution": [0.3, 0.4]}
    case = tiny("normal2_common", covariance="separate", **learned)
    prior = {name: case["family"][name] for name in ("loc", "g", "df")}
    model = model_of(case, kind, uniform(case, 3), nm.families.ScaledNormal(**prior, **learned))
    assert_follows_reference(case, model, split_merge=True, size=500_000)


@exhaustive
@pytest.mark.parametrize("kind", ["mom", "emom", "hellinger"])
def test_the_default_keeps_groups_six_deviations_apart(kind):
    y = np.repeat([-6.0, 0.0, 7.0], 60) + np.random.default_rng(0).normal(size=180)
    posterior = nm.sample(y, repulsion=kind, num_samples=2000, progress_bar=False)
    assert posterior.num_clusters_pmf()[3] > 0.8


@slow
def test_dynamic_weights_with_a_hyperprior_under_emom():
    def weights():
        return DynamicMFM(dist.DiscreteUniform(1, 3), numpyro.sample("alpha", dist.Gamma(2.0)), 3)

    case = tiny("normal_separate") | {"q": lambda rng, size, k: rng.gamma(2.0, size=size) / k}
    assert_follows_reference(case, model_of(case, "emom", weights))


@slow
def test_sample_takes_other_jumps_under_the_conditional_sampler():
    case = tiny("binomial") | {"jumps": lambda rng, shape: rng.uniform(size=shape)}
    weights = NormIFPP(dist.DiscreteUniform(1, 3), dist.Uniform(0.0, 1.0), 3)
    options = {"num_chains": 32, "num_warmup": 100, "num_samples": 2000, "progress_bar": False}
    posterior = nm.sample(
        case["data"], family_of(case), weights, sampler="conditional", repulsion="mom", **options
    )
    draws = posterior.draws["num_components"]
    assert_follows_reference(case, model_of(case, "mom", weights), draws=draws)


@exhaustive
@pytest.mark.parametrize(("covariance", "tail_df"), [("shared", None), ("separate", 3.0)])
def test_student_components(covariance, tail_df):
    case = tiny("normal_common", covariance=covariance)
    prior = [case["family"][name] for name in ("loc", "g", "df", "scale")]
    family = StudentT(covariance, *prior, tail_df=tail_df, tail_df_prior=(2.0, 1.0))
    model = model_of(case, "mom", uniform(case, 3), family)
    law = tail_df or (lambda rng, size: 1.0 + rng.gamma(2.0, size=size))
    assert_follows_reference(case, model, split_merge=True, tail_df=law)


@exhaustive
def test_an_overfitted_mixture_with_fixed_k():
    case = tiny("normal_separate") | {"q": 0.1}
    both = [reference_evidence(case, "mom", 3, together=x, size=10**6) for x in (True, False)]
    share = np.exp(both[0][0] - both[1][0])
    clusters = counts(model_of(case, "mom", StaticMFM(3, 0.1)), True, "num_clusters")
    error = share * np.hypot(both[0][1], both[1][1])
    assert_means((clusters == 1).mean(axis=1), share, expected_error=error, largest_error=0.008)


@pytest.mark.parametrize(
    ("covariance", "weights"), [("common", None), ("separate", StaticMFM(1, 1.0))]
)
def test_a_float64_sweep_keeps_its_types(covariance, weights):
    case = tiny("normal2_common", covariance=covariance)
    with jax.enable_x64(True):
        model = model_of(case, "mom", weights or uniform(case, 3))
        key = jax.random.key(0)
        state = jax.eval_shape(repulsive.init, key, model)
        after = jax.eval_shape(lambda x: repulsive.step(key, x, model, split_merge=True)[0], state)
    assert jax.tree.map(lambda x: x.dtype, after) == jax.tree.map(lambda x: x.dtype, state)
    assert after.params.loc.dtype == np.float64


def test_unsuitable_models_are_refused():
    case, check = EVIDENCES["binomial"], RepulsiveSampler().check
    model = model_of(case, "mom", uniform(case, 3))
    with pytest.raises(ValueError, match="needs a model with a repulsion"):
        check(model.replace(repulsion=None))
    with pytest.raises(ValueError, match="too few constants"):
        check(model.replace(weights=weights_prior(StaticMFM(4, 1.0))))
    with pytest.raises(ValueError, match="Dirichlet weights"):
        check(model.replace(weights=weights_prior(NormIFPP(3, dist.Uniform(0.0, 1.0)))))
    with pytest.raises(ValueError, match="cannot take a repulsion"):
        marginal.init(jax.random.key(0), model)
    with pytest.raises(ValueError, match="cannot take a repulsion"):
        nm.sample(case["data"], family_of(case), sampler="marginal", repulsion="mom")
