"""The advice of the distributions' errors leads to answers that are known in closed form."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from scipy import stats

import nlpmix_jax as nm
from tests.support.advice import Advice, follow
from tests.support.chains import assert_means

HALVES, ONES = np.array([0.5, 0.5]), np.ones(2)


def together(weights):
    """The chance that two rows share a cluster: (gamma + 1) / (k gamma + 1) for a fixed k."""
    return nm.priors.num_clusters_pmf(weights, 2).iloc[0]


def drawn(law):
    return lambda: nm.StaticMFM(2, numpyro.sample("gamma", law).sum())


def elicited(k=2, **options):
    return nm.priors.elicit(lambda gamma: nm.StaticMFM(k, gamma), 2, 4 / 3, **options)


def squared(first, second):
    return jnp.sum((first - second) ** 2)


def repulsive(loc, **options):
    return nm.Repulsive(dist.Normal(loc), 2, squared, **options).log_prob(np.array([[0.0], [1.0]]))


def mom_beta(shapes):
    return nm.MOMBeta(3, shapes, shapes).log_normalizer


UNIFORM, OVER_UNIFORM = dist.Uniform(1.0, 2.0), 0.5 + np.log(5 / 3) / 4
APART = stats.norm.logpdf([0.0, 1.0]).sum() - np.log(2.0)
ADVICE = {
    "a hyperprior": Advice(
        lambda: nm.StaticMFM(2, UNIFORM),
        "draw it with numpyro.sample in a function",
        [lambda: together(drawn(UNIFORM))],
        OVER_UNIFORM,
    ),
    "many hyperparameters": Advice(
        lambda: together(drawn(UNIFORM.expand([4]))),
        "Fix some of them",
        [lambda: together(drawn(UNIFORM))],
        OVER_UNIFORM,
    ),
    "a vague hyperprior": Advice(
        lambda: together(drawn(dist.Gamma(1e-3, 1e-3))),
        "less mass at extreme values",
        [lambda: together(drawn(UNIFORM))],
        OVER_UNIFORM,
    ),
    "a batch": Advice(
        lambda: together(nm.StaticMFM(2, ONES)),
        "one prior at a time",
        [lambda: together(nm.StaticMFM(2, ONES[0]))],
        2 / 3,
    ),
    "mass at 0": Advice(
        lambda: nm.StaticMFM(dist.Poisson(1.0), 1.0),
        r"Shifted\(prior\)",
        [lambda: together(nm.StaticMFM(nm.Shifted(dist.Poisson(1.0)), 1.0))],
        2 / np.e,
    ),
    "no mass below the cap": Advice(
        lambda: nm.StaticMFM(dist.DiscreteUniform(8, 9), 1.0, 5),
        "Raise max_components",
        [lambda: together(nm.StaticMFM(dist.DiscreteUniform(8, 9), 1.0, 9))],
        1 / 9 + 1 / 10,
    ),
    "other jumps": Advice(
        lambda: nm.NormIFPP(2, dist.LogNormal()),
        "must be dist.Gamma",
        [lambda: together(nm.NormIFPP(2, dist.Gamma(1.0)))],
        2 / 3,
    ),
    "narrow bounds": Advice(
        lambda: elicited(bounds=(2.0, 3.0)), "Widen the bounds", [elicited], 1.0
    ),
    "too few components": Advice(
        lambda: elicited(k=1), "change the prior on num_components", [elicited], 1.0
    ),
    "an observation's axes": Advice(
        lambda: nm.ComponentMixture(HALVES, dist.Normal(np.zeros((2, 3)))),
        "Use to_event",
        [
            lambda: nm.ComponentMixture(HALVES, dist.Normal(np.zeros((2, 3))).to_event(1)).log_prob(
                np.ones(3)
            )
        ],
        3 * stats.norm.logpdf(1.0),
    ),
    "a batch of repulsive priors": Advice(
        lambda: repulsive(np.zeros((3, 1)), log_normalizer=np.log(2.0)),
        r"use jax\.vmap",
        [
            lambda: jax.vmap(lambda loc: repulsive(loc, log_normalizer=np.log(2.0)))(
                np.zeros((3, 1))
            )
        ],
        APART,
    ),
    "a traced base": Advice(
        lambda: jax.jit(repulsive)(0.0),
        "pass log_normalizer=",
        [lambda: jax.jit(lambda loc: repulsive(loc, log_normalizer=np.log(2.0)))(0.0)],
        APART,
    ),
    "weights as k": Advice(
        lambda: nm.Repulsive(dist.Normal(), HALVES, squared),
        "MOMNormal, EMOMNormal and MOMBeta take weights",
        [lambda: nm.MOMNormal(HALVES, 0.0, 1.0).log_prob(np.array([[0.0], [1.0]]))],
        APART,
    ),
}


@pytest.mark.parametrize("name", ADVICE)
def test_advice(name):
    follow(ADVICE[name])


def test_concentrations_given_in_numpy_have_their_constant_under_jit():
    with pytest.raises(ValueError, match="give them as NumPy arrays or lists"):
        jax.jit(mom_beta)(ONES)
    points = np.random.default_rng(0).random((20000, 3, 2))
    penalties = np.sum((points - np.roll(points, 1, axis=1)) ** 2, axis=2).prod(axis=1)
    for shapes in (ONES, [1.0, 1.0]):
        assert_means(penalties, np.exp(jax.jit(lambda shapes=shapes: mom_beta(shapes))()))


@pytest.mark.exhaustive
def test_many_hyperparameters_can_be_simulated():
    many = drawn(dist.Exponential(np.ones(4)))
    with pytest.raises(ValueError, match=r"simulate with numpyro\.infer\.Predictive"):
        together(many)
    simulate = numpyro.infer.Predictive(lambda: numpyro.sample("w", many()), num_samples=4000)
    shares = np.sum(simulate(jax.random.key(0))["w"] ** 2, axis=1)
    assert_means(shares, stats.gamma(4).expect(lambda gamma: (gamma + 1) / (2 * gamma + 1)))


@pytest.mark.exhaustive
def test_a_repulsive_prior_built_outside_jit_finds_its_constant():
    law = nm.Repulsive(dist.Normal(), 2, squared)
    found = jax.jit(law.log_prob)(np.array([[0.0], [1.0]]))
    assert found == pytest.approx(APART, abs=4 * law.log_normalizer_se)
