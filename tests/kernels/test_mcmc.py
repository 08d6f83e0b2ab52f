"""The kernels under `numpyro.infer.MCMC`, and what is done with a run."""

import copy
import os
import pickle
import re
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
from numpyro.infer import MCMC, Predictive, init_to_value
from numpyro.infer.reparam import LocScaleReparam
from scipy import stats

import nlpmix_jax as nm
from nlpmix_jax.distributions.padded_simplex import padded_simplex
from nlpmix_jax.infer.kernels import kernel_state
from tests.support.kernels import draws_of, run

CAP = 8
GROUPS = np.repeat([0, 1], 40)
X = np.random.default_rng(0).uniform(1, 3, 80)
Y = np.random.default_rng(1).normal(np.where(GROUPS, 4000.0, -3000.0) * X, 200.0)


def regression(x, y=None, rate=2.0):
    alpha = numpyro.sample("alpha", nm.FisherSnedecor(6, 3))
    weights = numpyro.sample("weights", nm.DynamicMFM(nm.Shifted(dist.Poisson(rate)), alpha, CAP))
    noise = numpyro.sample("noise", dist.HalfNormal(1000.0))
    with numpyro.plate("component", CAP):
        slope = numpyro.sample("slope", dist.Normal(0.0, 1e4))
        numpyro.deterministic("doubled", 2 * slope)
    lines = dist.Normal(x[:, None] * slope, noise)
    with numpyro.plate("obs", len(x)):
        numpyro.sample("y", dist.MixtureSameFamily(dist.Categorical(weights), lines), obs=y)


def locations(y, cap=3, scale=1.0):
    weights = numpyro.sample("weights", nm.StaticMFM(dist.DiscreteUniform(1, cap), 1.0, cap))
    with numpyro.plate("component", cap):
        loc = numpyro.sample("loc", dist.Normal(0.0, 10.0))
    numpyro.sample("y", nm.ComponentMixture(weights, dist.Normal(loc, scale)), obs=y)


@pytest.fixture(scope="module")
def fitted():
    """With a progress bar and traced arguments, later runs of this `MCMC` compile nothing."""
    mcmc = MCMC(
        nm.Telescoping(regression),
        num_warmup=300,
        num_samples=400,
        thinning=2,
        num_chains=4,
        chain_method="vectorized",
        jit_model_args=True,
    )
    # MCMC turns the bar off when it detects CI.
    mcmc.progress_bar = True
    mcmc.run(jax.random.key(0), X, Y, 2.0)
    return mcmc


@pytest.fixture
def rerun(fitted):
    return copy.copy(fitted)


@pytest.mark.stack
def test_samples(fitted):
    draws = draws_of(fitted)
    assert set(draws) == {"alpha", "weights", "noise", "slope", "doubled"} | {
        "num_clusters",
        "num_components",
    }
    assert draws["slope"].shape == (4, 200, CAP)
    assert np.all(padded_simplex(draws["weights"]))
    np.testing.assert_array_equal((draws["weights"] > 0).sum(axis=-1), draws["num_components"])
    np.testing.assert_allclose(draws["doubled"], 2 * draws["slope"], rtol=1e-6)
    assert np.all(np.median(draws["num_clusters"], axis=1) == 2)
    assert np.all(np.abs(draws["noise"].mean(axis=1) - 200) < 50)


@pytest.mark.stack
def test_arviz_and_predictive(fitted):
    import arviz as az

    data, draws = az.from_numpyro(fitted, log_likelihood=True), draws_of(fitted)
    assert data.posterior["slope"].dims == ("chain", "draw", "component")
    np.testing.assert_allclose(data.observed_data["y"], Y)
    totals = nm.Posterior.from_mcmc(fitted).draws["data_log_likelihood"]
    np.testing.assert_allclose(data.log_likelihood["y"].sum("obs"), totals, rtol=1e-4)
    new = Predictive(regression, fitted.get_samples())(jax.random.key(1), np.full(10, 2.0))["y"]
    shares = np.sum(draws["weights"] * (draws["slope"] > 0), axis=-1).ravel()
    gaps = np.mean(new > 0, axis=1) - shares
    assert abs(gaps.mean()) < 4 * stats.sem(gaps)


@pytest.mark.stack
def test_posterior(fitted):
    posterior, draws = nm.Posterior.from_mcmc(fitted), draws_of(fitted)
    np.testing.assert_array_equal(posterior.draws["num_clusters"], draws["num_clusters"])
    np.testing.assert_array_equal(posterior.allocations.max(axis=-1) + 1, draws["num_clusters"])
    partition = posterior.partition().to_numpy()
    np.testing.assert_array_equal(partition == partition[0], GROUPS == 0)
    assert set(posterior.components.parameters) == {"slope", "doubled"}

    y, x = np.array([-3100.0, 8100.0]), np.array([1.0, 2.0])
    each = stats.norm.pdf(
        y[:, None], draws["slope"][:, :, None] * x[:, None], draws["noise"][..., None, None]
    )
    expected = np.sum(each * draws["weights"][:, :, None], axis=-1).mean(axis=(0, 1))
    np.testing.assert_allclose(posterior.density(y, x_=x)["density"], expected, rtol=1e-4)
    new = posterior.predictive(200, x_=np.repeat([1.0, 100.0], 100))["y"].abs()
    assert new[:100].median() < 5000 < 2e5 < new[100:].median()
    pd.testing.assert_frame_equal(posterior.density(y, x_=2.0), posterior.density(y, x_=[2.0, 2.0]))
    with pytest.raises(ValueError, match="pass the covariates"):
        posterior.density(Y)
    with pytest.raises(TypeError, match="no argument 'z'"):
        posterior.density(y, z=x)


def test_allocations_are_redrawn_when_none_were_collected(rerun):
    record = rerun.get_extra_fields(group_by_chain=True)["record"]
    record = record._replace(labels=np.asarray(record.labels)[..., :0])
    rerun.get_extra_fields = lambda group_by_chain=False: {"record": record}
    posterior = nm.Posterior.from_mcmc(rerun)
    components, stride = posterior.components, posterior.allocation_stride
    for chain, kept in np.ndindex(posterior.allocations.shape[:2]):
        sizes, start = np.bincount(posterior.allocations[chain, kept]), components.starts[chain]
        assert len(sizes) == posterior.draws["num_clusters"][chain, kept * stride]
        np.testing.assert_array_equal(sizes, components.sizes[start[kept * stride] :][: len(sizes)])
    together = posterior.coclustering()
    assert together[0, 1] > 0.8 > 0.01 > together[0, -1]


def test_the_same_seed_repeats_and_a_state_resumes(fitted, rerun):
    rerun.warmup(jax.random.key(0), X, Y, 2.0)
    with pytest.raises(ValueError, match="only warmed up"):
        nm.Posterior.from_mcmc(rerun)
    rerun.run(rerun.post_warmup_state.rng_key, X, Y, 2.0)
    np.testing.assert_array_equal(draws_of(rerun)["slope"], draws_of(fitted)["slope"])


@pytest.mark.slow
def test_new_arguments_reach_the_compiled_sweep_and_a_binding_cap_warns(rerun):
    with pytest.warns(UserWarning, match="max_components=8 binds") as caught:
        rerun.run(jax.random.key(0), X, Y / 2, 30.0)
    assert sum("binds" in str(warning.message) for warning in caught) == 1
    draws = draws_of(rerun)
    assert abs(draws["noise"].mean() - 100) < 25
    assert draws["num_components"].mean() > 7


def test_a_run_survives_pickling(fitted):
    loaded = pickle.loads(pickle.dumps(fitted))
    expected = nm.Posterior.from_mcmc(fitted).num_clusters_pmf()
    np.testing.assert_array_equal(nm.Posterior.from_mcmc(loaded).num_clusters_pmf(), expected)


@pytest.mark.slow
def test_a_posterior_has_its_own_runs_data_and_warns_if_its_chains_are_apart(fitted, rerun):
    rerun.run(jax.random.key(0), X, -Y, 2.0)
    rerun._args = None
    np.testing.assert_allclose(nm.Posterior.from_mcmc(rerun).data["y"], -Y)
    np.testing.assert_allclose(nm.Posterior.from_mcmc(fitted).data["y"], Y)
    record = jax.device_get(rerun.get_extra_fields(group_by_chain=True)["record"])
    apart = record._replace(log_likelihood=record.log_likelihood + 20 * np.arange(4)[:, None])
    rerun._args, rerun.get_extra_fields = (X, -Y), lambda group_by_chain=False: {"record": apart}
    with pytest.warns(nm.ConvergenceWarning, match="have not mixed"):
        nm.Posterior.from_mcmc(rerun)


@pytest.mark.slow
def test_a_vectorised_run_reads_its_draws_only_at_the_end(rerun, monkeypatch):
    reads, is_full = [], kernel_state._is_full
    monkeypatch.setattr(kernel_state, "_is_full", lambda table: reads.append(1) or is_full(table))
    rerun.run(jax.random.key(0), X, Y, 2.0)
    assert len(reads) == 1


@pytest.mark.parametrize("field", ["potential_energy", "diverging"])
def test_a_field_of_nuts_is_refused_with_those_there_are(rerun, field):
    with pytest.raises(ValueError, match=f"no extra field '{field}'.*record.log_likelihood"):
        rerun.run(jax.random.key(0), X, Y, 2.0, extra_fields=(field,))


def test_init_strategy_starts_the_global_sites():
    kernel = nm.Telescoping(
        regression, init_strategy=init_to_value(values={"alpha": 7, "noise": 3})
    )
    start = kernel.init(jax.random.key(0), 0, None, (X, Y)).z
    np.testing.assert_allclose([start["alpha"], start["noise"]], [7.0, 3.0], rtol=1e-5)


@pytest.mark.stack
def test_a_model_may_close_over_float64_arrays_that_jax_has_seen():
    x, y = X.copy(), Y.copy()
    before = jax.jit(lambda slope: jnp.sum(y - x * slope))
    expected = before(1.0)
    for _ in range(2):
        kernel = nm.Telescoping(lambda: regression(x, y))
        start = jax.jit(lambda key, kernel=kernel: kernel.init(key, 0)).lower(jax.random.key(0))
        assert "f64" not in start.as_text()
    assert jax.jit(lambda slope: jnp.sum(y - x * slope))(1.0) == expected == before(1.0)


_DIGEST = """
import numpyro.distributions as dist, nlpmix_jax as nm
from nlpmix_jax.infer.kernels.digests import digest
for rate in 2.0, 3.0:
    print(digest((nm.DynamicMFM(nm.Shifted(dist.Poisson(rate)), 1.0), {"a", "b", "c"}, digest)))
"""


def test_a_states_identity_is_free_of_the_hash_seed():
    def digests(seed):
        environment = os.environ | {"PYTHONHASHSEED": seed}
        return subprocess.check_output([sys.executable, "-c", _DIGEST], env=environment).split()

    first = digests("1")
    assert first == digests("2") and first[0] != first[1]


@pytest.mark.exhaustive
def test_a_model_without_derivatives_is_sliced():
    def model(y):
        weights = numpyro.sample("weights", nm.DynamicMFM(nm.Shifted(dist.Poisson(1.0)), 1.0, 12))
        with numpyro.plate("component", 12):
            loc = numpyro.sample("loc", dist.Normal(0.0, 10.0))
        loc = jax.lax.while_loop(lambda at: at[1] < 2, lambda at: (-at[0], at[1] + 1), (loc, 0))[0]
        numpyro.sample("y", nm.ComponentMixture(weights, dist.Normal(loc, 1.0)), obs=y)

    y = np.random.default_rng(0).normal(8.0 * (np.arange(1000) % 2))
    mcmc = run(nm.Telescoping(model), y, num_chains=4, num_warmup=600, num_samples=50)
    assert mcmc.last_state.extra.adaptation is None
    sizes = np.asarray(mcmc.get_extra_fields(group_by_chain=True)["record"].sizes)
    np.testing.assert_array_equal(np.median((sizes > 50).sum(axis=-1), axis=1), 2)


def test_a_failure_raises(rerun):
    state = rerun.last_state
    broken = state.extra._replace(position=np.full((4, 1), np.nan, np.float32))
    rerun.post_warmup_state = state._replace(extra=broken)
    with pytest.raises(FloatingPointError, match="density became NaN"):
        rerun.run(jax.random.key(0), X, Y, 2.0)


def built_in(y):
    weights = numpyro.sample("weights", nm.StaticMFM(dist.DiscreteUniform(1, 3), 1.0, 3))
    nm.mixture("y", weights, nm.families.HierarchicalNormal(), obs=y)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kernel", "model"),
    [
        (nm.Telescoping, locations),
        (nm.Conditional, locations),
        (nm.Marginal, locations),
        (nm.Telescoping, built_in),
    ],
)
def test_a_step_lowers_for_cuda_without_callbacks(kernel, model):
    kernel, keys = kernel(model), jax.random.split(jax.random.key(0), 2)
    state = jax.eval_shape(lambda keys: kernel.init(keys, 10, None, (X,), {}), keys)
    leaves, structure = jax.tree.flatten(state)

    def step(*leaves):
        new = kernel.sample(jax.tree.unflatten(structure, leaves), (X,), {})
        return jax.tree.leaves((kernel.postprocess_fn((X,), {})(new.z), new.sweep))

    exported = jax.export.export(jax.jit(step), platforms=["cuda"])(*leaves)
    assert not re.search(r"custom_call @\w*callback", exported.mlir_module())


@pytest.mark.exhaustive
@pytest.mark.parametrize("method", ["sequential", "vectorized", jax.vmap])
@pytest.mark.parametrize("has_bar", [False, True])
def test_chain_methods_raise_on_a_nan_likelihood(method, has_bar):
    def model(y):
        weights = numpyro.sample("weights", nm.StaticMFM(3, 1.0))
        with numpyro.plate("component", 3):
            scale = numpyro.sample("scale", dist.Normal(1.0, 1.0))
        numpyro.sample("y", nm.ComponentMixture(weights, dist.Normal(0.0, scale)), obs=y)

    settings = {"chain_method": method, "progress_bar": has_bar and isinstance(method, str)}
    with pytest.raises(FloatingPointError, match="a scale positive"):
        run(nm.Telescoping(model), X, num_chains=2, num_samples=100, **settings)


_CHAIN_METHODS = """
import jax, numpy as np
import nlpmix_jax as nm
from tests.kernels.test_mcmc import X, locations
from tests.support.kernels import draws_of, run

kernel, found = nm.Conditional(locations), []
for method, has_bar in {methods}:
    settings = dict(chain_method=method, progress_bar=has_bar)
    mcmc = run(kernel, X, num_chains=2, num_warmup=0, num_samples=5, **settings)
    assert mcmc.chain_method == method
    found.append(draws_of(mcmc))
    assert nm.Posterior.from_mcmc(mcmc).allocations.shape == (2, 5, len(X))
for draws in found[1:]:
    np.testing.assert_array_equal(draws["num_components"], found[0]["num_components"])
assert not np.array_equal(*found[0]["loc"])
"""


@pytest.mark.stack
@pytest.mark.parametrize(
    "methods",
    [
        pytest.param("[('parallel', False)]", marks=pytest.mark.slow),
        pytest.param(
            "[('parallel', True), ('sequential', True), (jax.vmap, False)]",
            marks=pytest.mark.exhaustive,
        ),
    ],
)
def test_chain_methods_agree(methods):
    environment = os.environ | {"JAX_NUM_CPU_DEVICES": "2"}
    script, root = _CHAIN_METHODS.format(methods=methods), __file__.rsplit("tests", 1)[0]
    subprocess.run([sys.executable, "-c", script], env=environment, cwd=root, check=True)


def multivariate(y):
    # Two other plates, and K itself, have the same size.
    weights = numpyro.sample("weights", nm.StaticMFM(2, 1.0))
    with numpyro.plate("column", 2, dim=-1):
        spread = numpyro.sample("spread", dist.HalfNormal(20.0))
    with numpyro.plate("component", 2, dim=-2), numpyro.plate("column", 2, dim=-1):
        loc = numpyro.sample("loc", dist.Normal(0.0, spread))
    with numpyro.plate("component", 2):
        root = numpyro.sample("root", dist.LKJCholesky(2))
    law = dist.MultivariateNormal(loc, scale_tril=root)
    numpyro.sample("y", dist.MixtureSameFamily(dist.Categorical(weights), law), obs=y)


def hard_coded(y):
    weights = numpyro.sample("weights", nm.NormIFPP(dist.DiscreteUniform(1, 5), dist.Gamma(0.1), 5))
    flat = dist.ImproperUniform(dist.constraints.positive, (), ())
    scale = numpyro.sample("scale", flat)
    numpyro.factor("scale_prior", -scale)
    reparam = numpyro.handlers.reparam(config={"loc": LocScaleReparam(0.0)})
    with reparam, numpyro.plate("component", 5):
        loc = numpyro.sample("loc", dist.Normal(jnp.zeros((5, 2)), 10.0).to_event(1))
    law = dist.Normal(loc.reshape(5, 2), scale).to_event(1)
    numpyro.sample("y", nm.ComponentMixture(weights, law), obs=y)


@pytest.mark.exhaustive
@pytest.mark.parametrize("model", [multivariate, hard_coded])
def test_awkward_models_find_two_groups(model):
    y = np.random.default_rng(0).normal(np.where(GROUPS, 5.0, -5.0)[:, None], size=(80, 2))
    mcmc = run(nm.Telescoping(model), y, num_chains=4, num_warmup=500, num_samples=200)
    posterior = nm.Posterior.from_mcmc(mcmc)
    partition = posterior.partition().to_numpy()
    np.testing.assert_array_equal(partition == partition[0], GROUPS == 0)
    assert posterior.predictive(3).shape == (3, 2)
    assert posterior.density(y[:2])["density"].min() > 1e-3


@pytest.mark.exhaustive
@pytest.mark.parametrize("unit", [1e-6, 1.0, 1e6])
def test_chains_start_well_in_any_units(unit):
    def model(y):
        weights = numpyro.sample("weights", nm.DynamicMFM(nm.Shifted(dist.Poisson(3.0)), 1.0, 20))
        centre = numpyro.sample("centre", dist.Normal(0.0, 1e3 * unit))
        spread = numpyro.sample("spread", dist.HalfNormal(1e2 * unit))
        with numpyro.plate("component", 20):
            loc = numpyro.sample("loc", dist.Normal(centre, spread))
            scale = numpyro.sample("scale", dist.LogNormal(np.log(unit), 1.0))
        numpyro.sample("y", nm.ComponentMixture(weights, dist.Normal(loc, scale)), obs=y)

    groups = np.repeat([0, 1, 2], 50)
    y = unit * np.random.default_rng(0).normal(500 + 15.0 * groups)
    mcmc = run(nm.Telescoping(model), y, num_chains=16, num_warmup=0, num_samples=1)
    for labels in nm.Posterior.from_mcmc(mcmc).allocations[:, 0]:
        assert len(set(labels)) >= 3
        assert np.mean((labels[:, None] == labels) & (groups[:, None] != groups)) < 0.01


@pytest.mark.exhaustive
def test_warmup_sheds_the_spare_clusters_of_a_large_sample():
    def model(y):
        weights = numpyro.sample("weights", nm.DynamicMFM(nm.Shifted(dist.Poisson(3.0)), 1.0, 12))
        with numpyro.plate("component", 12):
            loc = numpyro.sample("loc", dist.Normal(0.0, 20.0))
            scale = numpyro.sample("scale", dist.LogNormal(0.0, 1.0))
        numpyro.sample("y", nm.ComponentMixture(weights, dist.Normal(loc, scale)), obs=y)

    y = np.random.default_rng(0).normal(np.repeat([0.0, 5.0, 12.0], [1200, 700, 100]))
    mcmc = run(nm.Telescoping(model), y, num_chains=4, num_warmup=600, num_samples=50)
    sizes = np.asarray(mcmc.get_extra_fields(group_by_chain=True)["record"].sizes)
    np.testing.assert_array_equal(np.median((sizes > 50).sum(axis=-1), axis=1), 3)
