"""Each move under repulsion, alone, keeps the joint distribution of the parameters and the data.

Every replicate is an exact draw of (K, weights, components, labels, rows), so it is also an exact
draw from its own posterior. A right move then changes the mean of no function of them.
"""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import stats

import nlpmix_jax as nm
from nlpmix_jax.families.normals.gaussian import GaussianParams, GaussianRows
from nlpmix_jax.numerics.noise import Noise
from nlpmix_jax.samplers.allocation import count_labels, filled_first
from nlpmix_jax.samplers.moves.empty_births import EmptyBirthDeath
from nlpmix_jax.samplers.moves.move import Context
from nlpmix_jax.samplers.moves.repelled_parameters import ComponentUpdates, SharedUpdates
from nlpmix_jax.samplers.moves.repelled_split import RepelledSplitMerge
from nlpmix_jax.samplers.moves.weighted_births import WeightedBirthDeath
from nlpmix_jax.samplers.moves.weighted_split import WeightedSplitMerge
from nlpmix_jax.samplers.rows import summarize
from nlpmix_jax.samplers.state import Mixing, State
from nlpmix_jax.samplers.weights.dirichlet import DirichletWeights
from tests.support.chains import assert_means

pytestmark = pytest.mark.slow

REPLICATES, REPEATS, ROWS, CAP, ALPHA = 4000, 8, 5, 3, 3.0


def model_of(covariance):
    y = np.random.default_rng(0).normal(size=(ROWS, 2))
    family = nm.families.Normal(covariance, loc=0.3, g=0.4, df=6.0, scale=[[4, 1], [1, 3]])
    weights = nm.DynamicMFM(dist.DiscreteUniform(1, CAP), ALPHA, CAP)
    return nm.samplers.prepare(y, family, weights, repulsion="mom")


def joint_draws(family):
    """In the sampler's units. MOM points in the plane are a Ginibre matrix's eigenvalues."""
    rng, prior, shape = np.random.default_rng(1), family.prior, (REPLICATES, CAP)
    count = rng.integers(1, CAP + 1, REPLICATES, dtype=np.int32)
    present = np.arange(CAP) < count[:, None]
    covariance = stats.invwishart(prior.df, prior.scale).rvs(shape, rng)
    covariance = covariance[:, [0] * CAP] if family.is_shared else covariance
    pooled = np.mean(np.linalg.inv(covariance), axis=1, where=present[..., None, None])
    points = np.zeros(shape, complex)
    for k in range(1, CAP + 1):
        matrices = rng.normal(size=(np.sum(count == k), k, k, 2)) @ [1, 1j]
        points[count == k, :k] = rng.permuted(np.linalg.eigvals(matrices), axis=1)
    base = np.linalg.cholesky(prior.g * np.linalg.inv(pooled))
    loc = prior.loc + np.stack([points.real, points.imag], axis=-1) @ base.mT
    jumps = np.where(present, rng.gamma(ALPHA / count[:, None], size=shape), 0.0)
    weights = jumps / jumps.sum(axis=1, keepdims=True)
    labels = rng.multinomial(1, weights[:, None], (REPLICATES, ROWS)).argmax(-1).astype(np.int32)
    root, own = np.linalg.cholesky(covariance), (np.arange(REPLICATES)[:, None], labels)
    y = loc[own] + (root[own] @ rng.normal(size=(REPLICATES, ROWS, 2, 1)))[..., 0]
    log_weights = np.log(weights, out=np.full(shape, -np.inf), where=present)
    return count, log_weights, GaussianParams(loc, np.tril(np.linalg.inv(root))), labels, y.mT


def functions(model, state, log_weights):
    """Functions that ignore the order of the slots, of the labels or else of the weights."""
    params, present = state.params, jnp.arange(CAP) < state.num_live
    densities = model.family.log_likelihood(params, model.rows)
    offsets = jnp.einsum("kab,kb->ka", params.whitener, params.loc - model.family.prior.loc)
    gaps = jnp.linalg.norm(params.loc[:, None] - params.loc, axis=-1)
    found = [
        state.num_live == 1,
        state.num_live == CAP,
        jnp.mean(jnp.linalg.norm(offsets, axis=1), where=present),
        jnp.mean(jnp.log(jnp.linalg.det(params.whitener)), where=present),
        jnp.mean(params.whitener[:, 1, 0], where=present),
        jnp.mean(gaps, where=present & present[:, None]),
    ]
    if log_weights is None:
        fit = densities[state.labels, jnp.arange(ROWS)]
        found += [fit.mean(), jnp.sum(state.sizes > 0), jnp.sum(state.sizes**2)]
    else:
        fit = jax.nn.logsumexp(log_weights[:, None] + densities, axis=0, where=present[:, None])
        found += [fit.mean(), jnp.exp(2 * log_weights).sum()]
    return jnp.array(found, float)


def assert_keeps_the_joint(move, covariance, takes_weights):
    template = model_of(covariance)

    def replicate(words, count, log_weights, params, labels, y):
        model, zero = template.replace(rows=GaussianRows(y)), jnp.int32(0)
        labels, sizes, (params, log_weights) = filled_first(
            labels, count_labels(labels, CAP), (params, log_weights)
        )
        stats, shared = summarize(model, model.rows, labels, CAP), model.family.shared_in(params)
        mixing = Mixing(jnp.zeros(0), count, jnp.zeros(()))
        state = State(labels, sizes, stats, params, shared, mixing, count, zero, zero)
        context = Context(model, DirichletWeights())

        def once(carry, index):
            noise, (state, log_weights) = Noise(words).fork(index), carry
            if takes_weights:
                state, log_weights, info = move.step(noise, state, model, log_weights)
            else:
                state, info = move.step(noise, state, context)
            return (state, log_weights), info

        start = (state, log_weights if takes_weights else None)
        end, infos = jax.lax.scan(once, start, jnp.arange(REPEATS))
        return functions(model, *end) - functions(model, *start), infos

    words = np.random.default_rng(2).integers(2**32, size=(REPLICATES, 2), dtype=np.uint32)
    changes, infos = jax.jit(jax.vmap(replicate))(words, *joint_draws(template.family))
    assert 0.05 < np.sum(infos.accepted) / np.sum(infos.tried) < 0.99
    assert_means(changes, 0.0, largest_error=0.15)


@pytest.mark.parametrize(
    ("move", "covariance"),
    [
        (ComponentUpdates(), "separate"),
        (SharedUpdates(), "shared"),
        (EmptyBirthDeath(), "separate"),
        (RepelledSplitMerge(), "shared"),
        pytest.param(RepelledSplitMerge(), "separate", marks=pytest.mark.exhaustive),
    ],
)
def test_a_move_given_the_labels_is_exact(move, covariance):
    assert_keeps_the_joint(move, covariance, takes_weights=False)


@pytest.mark.parametrize(
    ("move", "covariance"),
    [
        (WeightedBirthDeath(), "separate"),
        (WeightedSplitMerge(), "shared"),
        (WeightedSplitMerge(), "separate"),
    ],
)
def test_a_move_with_the_labels_summed_out_is_exact(move, covariance):
    assert_keeps_the_joint(move, covariance, takes_weights=True)
