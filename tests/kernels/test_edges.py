"""Components whose parameters set their support."""

import functools

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from scipy import integrate, special, stats

import nlpmix_jax as nm
from nlpmix_jax.infer.kernels import hand_written
from nlpmix_jax.infer.kernels.updates import hard_edges
from nlpmix_jax.samplers.schedule import Schedule
from nlpmix_jax.samplers.sweep import Sweep
from tests.support import moves
from tests.support.chains import assert_means
from tests.support.kernels import draws_of, run
from tests.support.partitions import set_partitions

CAP = 12
WEIGHTS = nm.StaticMFM(nm.Shifted(dist.Poisson(2.0)), 1.0, CAP)


def blocks(y, weights=WEIGHTS, has_class=False):
    chances = numpyro.sample("weights", weights)
    with numpyro.plate("component", weights.max_components):
        low = numpyro.sample("low", dist.Normal(0.0, 5.0))
        high = low + numpyro.sample("width", dist.Gamma(2.0, 1.0))
    with numpyro.plate("obs", len(y)):
        if has_class:
            z = numpyro.sample("z", dist.Categorical(chances))
            numpyro.sample("y", dist.Uniform(low[z], high[z]), obs=y)
        else:
            numpyro.sample("y", nm.ComponentMixture(chances, dist.Uniform(low, high)), obs=y)


def marginal(rows):
    def density(width):
        covers = stats.norm.cdf(rows.min(), 0, 5) - stats.norm.cdf(rows.max() - width, 0, 5)
        return covers * width ** (1 - len(rows)) * np.exp(-width)

    return integrate.quad(density, np.ptp(rows), np.inf)[0]


def test_the_fit_finds_a_posterior_that_peaks_at_an_edge():
    # Under a flat prior, the gaps beyond the extremes of n uniform rows are about 1 / n.
    y = np.linspace(0.0, 1.0, 200)

    def score(at):
        is_held = (at[0] <= y) & (y <= at[1])
        return (~is_held).sum(dtype=float), -is_held.sum() * jax.numpy.log(at[1] - at[0])

    law = jax.jit(functools.partial(hard_edges.fit, score))(np.array([0.3, 0.7]), np.full(2, 0.5))
    gaps, spreads = np.array([-law.centre[0], law.centre[1] - 1]), np.linalg.norm(law.root, axis=0)
    np.testing.assert_allclose(np.log(200 * np.array([gaps, spreads])), 0.0, atol=1.0)


@pytest.mark.parametrize(
    ("count", "init_clusters", "has_class"),
    [
        pytest.param(2, 10, False, marks=pytest.mark.exhaustive),
        pytest.param(2, 2, False, marks=pytest.mark.exhaustive),
        pytest.param(4, 1, True, marks=pytest.mark.exhaustive),
    ],
)
def test_disjoint_blocks_are_found_from_any_start(count, init_clusters, has_class):
    y = np.random.default_rng(0).random(40 * count) + np.repeat(2.5 * np.arange(count), 40) - 3
    kernel = nm.Telescoping(
        functools.partial(blocks, has_class=has_class), init_clusters=init_clusters
    )
    mcmc = run(kernel, y, num_chains=4, num_warmup=300, num_samples=300)
    modes = stats.mode(draws_of(mcmc)["num_clusters"], axis=1).mode
    np.testing.assert_array_equal(modes, count)


@pytest.mark.exhaustive
def test_splits_and_merges_alone_keep_the_posterior(monkeypatch):
    monkeypatch.setattr(Sweep, "reallocate", moves.hold_labels)
    every_sweep = Schedule(growth_divisor=6, effort_divisor=1)
    monkeypatch.setattr(hand_written.HandWritten, "_schedule", lambda _: every_sweep)
    y, counts = np.array([-1.0, -0.4, 0.3, 1.9, 2.4]), np.arange(1, 5)
    labels = np.array(set_partitions(len(y)))
    clusters = labels.max(axis=1) + 1
    fits = [
        np.prod([special.factorial(sum(row == j)) * marginal(y[row == j]) for j in set(row)])
        for row in labels
    ]
    joint = np.c_[fits] * special.perm(counts, clusters[:, None]) / special.poch(counts, len(y))
    joint /= joint.sum()
    weights = nm.StaticMFM(dist.DiscreteUniform(1, 4), 1.0, 4)
    kernel = nm.Telescoping(functools.partial(blocks, weights=weights))
    mcmc = run(kernel, y, num_chains=32, num_warmup=100, num_samples=2000)
    shares = (draws_of(mcmc)["num_clusters"][..., None] == np.arange(1, 4)).mean(axis=1)
    assert_means(shares, np.bincount(clusters, joint.sum(axis=1))[1:4], largest_error=0.012)
