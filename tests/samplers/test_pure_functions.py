"""`init` and `step` under jit, scan and vmap, and on accelerators."""

import functools
import re

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest

import nlpmix_jax as nm
from nlpmix_jax.families.repulsion import bind_repulsion
from nlpmix_jax.infer.inputs import read_data
from nlpmix_jax.samplers import conditional, marginal, repulsive, telescoping
from nlpmix_jax.samplers.model import assemble
from nlpmix_jax.samplers.weights_prior import weights_prior

WEIGHTS = nm.StaticMFM(nm.Shifted(dist.Poisson(1.0)), 1.0, max_components=8)


def groups(count, columns=1):
    noise = np.random.default_rng(count).normal(size=(60, columns))
    return 30.0 * (np.arange(60) % count)[:, None] + noise


def test_one_program_fits_many_data_sets():
    family = nm.families.Normal(g=1e4, df=6.0, scale=6.0)
    models = [nm.samplers.prepare(groups(count), family, WEIGHTS) for count in (1, 2, 3)]

    def fit(key, model):
        keys = jax.random.split(key, 400)
        state = telescoping.init(keys[0], model, init_clusters=8)
        return jax.lax.scan(lambda state, key: telescoping.step(key, state, model), state, keys[1:])

    stacked = jax.tree.map(lambda *leaves: jnp.stack(leaves), *models)
    _, draws = jax.jit(jax.vmap(fit))(jax.random.split(jax.random.key(0), 3), stacked)
    nm.samplers.check(draws)
    assert np.median(draws.num_clusters[:, 200:], axis=1).tolist() == [1, 2, 3]
    assert (draws.num_live == draws.num_components).all()
    last = jax.tree.map(lambda leaf: np.asarray(leaf[2, -1]), draws)
    means = models[2].family.decode(last.params)["loc"][np.argsort(-last.sizes)[:3], 0]
    np.testing.assert_allclose(np.sort(means), [0, 30, 60], atol=1.5)


@pytest.mark.stack
@pytest.mark.parametrize("module", [telescoping, conditional, marginal, repulsive])
def test_sweeps_lower_for_cuda_with_no_host_callback(module):
    frame = read_data(groups(2, columns=2))
    if module is repulsive:
        family, repulsion = bind_repulsion(nm.families.Normal(), frame, "mom", 8)
    else:
        family, repulsion = nm.families.HierarchicalNormal().bind(frame), None
    model = assemble(frame, family, weights_prior(WEIGHTS), repulsion=repulsion)

    def run(seed):
        key = jax.random.key(seed)
        return jax.tree.leaves(step(key, module.init(key, model), model))

    step = functools.partial(module.step, split_merge=True)
    exported = jax.export.export(jax.jit(jax.vmap(run)), platforms=["cuda"])(np.arange(2))
    targets = re.findall(r"custom_call @(\w+)", exported.mlir_module())
    assert [target for target in targets if "callback" in target] == []


def test_a_sampler_that_does_not_suit_the_weights_names_one_that_does():
    key, family = jax.random.key(0), nm.families.Normal()
    dynamic = nm.samplers.prepare(groups(2), family, nm.DynamicMFM(3, 1.0))
    with pytest.raises(ValueError, match="use the telescoping sampler"):
        conditional.init(key, dynamic)
    uniform = nm.samplers.prepare(groups(2), family, nm.NormIFPP(3, dist.Uniform(0.0, 1.0)))
    with pytest.raises(ValueError, match="use the conditional or the marginal sampler"):
        telescoping.init(key, uniform)
