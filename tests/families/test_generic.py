"""A family that gives only a likelihood and a prior, led by the manual's example."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from scipy import special, stats

import nlpmix_jax as nm
from nlpmix_jax.families.table import as_frame
from nlpmix_jax.numerics.noise import Noise
from nlpmix_jax.samplers.model import assemble
from nlpmix_jax.samplers.telescoping import TelescopingSampler
from nlpmix_jax.samplers.weights_prior import weights_prior
from tests.support.chains import assert_exact_posterior, assert_means, run_chains
from tests.support.enumeration import partitions
from tests.support.manual import ROOT, examples_in

EXAMPLE = examples_in(ROOT / "docs" / "adding-a-family.md")[0]
manual = {"__name__": __name__}
exec(EXAMPLE.partition("\nrng =")[0], manual)
Weibull = manual["Weibull"]

# With a tie, a missing cell and an empty row.
LIFETIMES = np.array([[0.3, 0.5], [0.3, np.nan], [0.9, 1.4], [np.nan] * 2, [4.0, 2.5], [6.0, 7.0]])
CAP, CONCENTRATION = 4, 0.7


def integrate(cells, log_scales=(-12, 12), log_shapes=(-2.5, 3.5)):
    """One column's log marginal likelihood, and its posterior means of log scale and log shape."""
    u, v = np.meshgrid(np.linspace(*log_scales, 961), np.linspace(*log_shapes, 61))
    terms = stats.norm.logpdf(u, 0, 2) + stats.norm.logpdf(v, 0.5, 0.5)
    for cell, count in zip(*np.unique(cells[~np.isnan(cells)], return_counts=True), strict=True):
        power = np.exp(v) * (np.log(cell) - u)
        terms += count * (v - np.log(cell) + power - np.exp(power))
    weights, area = special.softmax(terms), (u[0, 1] - u[0, 0]) * (v[1, 0] - v[0, 0])
    return special.logsumexp(terms) + np.log(area), np.sum(weights * u), np.sum(weights * v)


@functools.cache
def integrated_posterior():
    """Over all partitions: the `result` of an enumerated case, and row 0's log parameters."""

    @functools.cache
    def of_cluster(*rows):
        return np.array([integrate(column) for column in LIFETIMES[list(rows)].T])

    labels, counts = partitions(len(LIFETIMES)), np.arange(1, CAP + 1)
    joint, means = [], []
    for own in labels:
        sizes = np.bincount(own)
        clusters = np.array([of_cluster(*np.flatnonzero(own == at)) for at in range(len(sizes))])
        prior = special.perm(counts, len(sizes)) * special.poch(CONCENTRATION, sizes).prod()
        prior /= special.poch(counts * CONCENTRATION, len(own))
        joint.append(prior * np.exp(clusters[..., 0].sum()))
        means.append(clusters[0, :, 1:].T)
    joint = np.array(joint) / np.sum(joint)
    each = joint.sum(axis=1)
    result = {
        "clusters_pmf": np.bincount(labels.max(axis=1), each),
        "components_pmf": joint.sum(axis=0),
        "coclustering": np.tensordot(each, labels[:, :, None] == labels[:, None, :], 1),
    }
    return result, np.tensordot(each, means, 1)


def test_the_example_is_short():
    assert len(EXAMPLE.splitlines()) < 40


@pytest.mark.slow
def test_the_examples_posterior_is_the_integrated_one():
    frame, weights = (
        as_frame(LIFETIMES),
        nm.StaticMFM(dist.DiscreteUniform(1, CAP), CONCENTRATION, CAP),
    )
    model = assemble(frame, Weibull().bind(frame), weights_prior(weights), chunk_size=4)

    def keep(draw):
        own = [jnp.log(draw.params[name][draw.labels[0]]) for name in ("scale", "shape")]
        return draw.num_clusters, draw.num_components, draw.labels, jnp.stack(own)

    *counts, logs = run_chains(TelescopingSampler(True, True), model, num_samples=800, keep=keep)
    result, means = integrated_posterior()
    assert_exact_posterior(result, *counts)
    assert_means(logs.mean(axis=1), means, largest_error=0.01)


def test_laplace_proposals_integrate_a_thousand_rows():
    y = np.round(0.1 + 30 * np.random.default_rng(0).weibull(1.7, (1000, 2)), 0) + 1
    family = Weibull().bind(frame := as_frame(y))

    @jax.jit
    def log_weights(family, rows):
        counts = jnp.repeat(family.summarize(rows, jnp.ones((1, len(y)))), 512, axis=0)
        params = family.propose(Noise(np.ones(2, np.uint32)), {}, counts)
        return family.log_importance({}, params, counts)

    exact = sum(integrate(column, (3.2, 3.9), (0.3, 0.9))[0] for column in y.T)
    ratios = np.exp(np.asarray(log_weights(family, family.encode(frame)), float) - exact)
    assert_means(ratios, 1.0, largest_error=0.01)


class Coupled(Weibull):
    """Each column's scale also reads the column before it."""

    def distribution(self, values):
        return dist.Weibull(jnp.cumsum(values["scale"], axis=-1), values["shape"]).to_event(1)


class Pooled(Weibull):
    """The prior of each column's scale reads every column's shared parameter."""

    shared_dims = {"typical": ("column",)}  # noqa: RUF012

    def shared_prior(self, name):
        return dist.Normal().expand([len(self.columns)]).to_event(1)

    def component_prior(self, name, values):
        return dist.LogNormal(values["typical"] - values["typical"].mean(), 0.5).to_event(1)


class Correlated(nm.families.Family):
    parameter_dims = {"loc": ("column",)}  # noqa: RUF012
    covariance = np.array([[1.0, 0.8], [0.8, 1.0]])

    def component_prior(self, name, values):
        return dist.Normal(jnp.zeros(2), 3.0).to_event(1)

    def distribution(self, values):
        return dist.MultivariateNormal(values["loc"], self.covariance)


@pytest.mark.parametrize(
    ("kind", "blocks"), [(Weibull, (2, 2)), (Coupled, (1, 1)), (Pooled, (2, 1))]
)
def test_columns_are_updated_apart_only_if_they_are_independent(kind, blocks):
    generic = kind().bind(as_frame(LIFETIMES)).prior
    assert (generic.blocks, generic.shared_blocks) == blocks


def test_dependent_columns_have_the_normal_marginal_and_refuse_missing_cells():
    y = LIFETIMES[[0, 2, 2, 4]]
    family = Correlated().bind(frame := as_frame(y))

    @jax.jit
    def log_marginal(family, rows):
        counts = family.summarize(rows, jnp.ones((1, len(y))))
        return family.log_importance({}, {"loc": jnp.ones((1, 2))}, counts)

    covariance = np.kron(np.eye(4), family.covariance) + np.kron(np.ones((4, 4)), 9 * np.eye(2))
    exact = stats.multivariate_normal(cov=covariance).logpdf(y.ravel())
    assert log_marginal(family, family.encode(frame))[0] == pytest.approx(exact, abs=1e-3)
    for method in (family.bind, family.encode):
        with pytest.raises(ValueError, match=r"Row 1, column 'y1'.*independent columns"):
            method(as_frame(LIFETIMES))


def changed(**members):
    return type("Changed", (Weibull,), members)()


def with_prior(prior):
    return changed(component_prior=lambda self, name, values: prior)


@pytest.mark.parametrize(
    ("family", "error", "message"),
    [
        (with_prior(dist.Exponential(1.0)), ValueError, "whole parameter one event"),
        (with_prior(dist.Poisson(np.ones(2)).to_event(1)), ValueError, "continuous and proper"),
        (changed(distribution=lambda _, v: dist.Exponential(v["scale"])), ValueError, "to_event"),
        (changed(update=lambda *_: None), TypeError, "has its own update"),
        (type("Bare", (nm.families.Family,), {})(), ValueError, "needs a parameter"),
    ],
)
def test_a_family_that_cannot_be_derived_is_refused(family, error, message):
    with pytest.raises(error, match=message):
        family.bind(as_frame(LIFETIMES))


def test_cells_that_cannot_be_modelled_are_named():
    frame = as_frame(LIFETIMES)
    with pytest.raises(ValueError, match=r"Row 2, column 'y1' holds -1.4: Weibull gives it no"):
        Weibull().bind(frame.replace(1.4, -1.4))
    with pytest.raises(ValueError, match="'y0' has only missing"):
        Weibull().bind(frame.assign(y0=np.nan))
    with pytest.raises(TypeError, match="'y0' is not numeric"):
        Weibull().bind(frame.assign(y0="long"))
    with pytest.raises(ValueError, match="'y1' holds inf"):
        Weibull().bind(frame.replace(1.4, np.inf))
    with pytest.raises(ValueError, match="Round the values"):
        Weibull().bind(pd.DataFrame({"y": np.arange(1.0, 200_000)}))


def test_new_rows_have_densities_but_no_statistics():
    family = Weibull().bind(frame := as_frame(LIFETIMES))
    rows, params = family.encode(2 * frame), dict.fromkeys(("scale", "shape"), jnp.ones((1, 2)))
    found = jax.jit(Weibull.log_likelihood)(family, params, rows)
    np.testing.assert_allclose(found[0], -np.nansum(2 * LIFETIMES, axis=1), atol=1e-5)
    with pytest.raises(ValueError, match="bound to other rows"):
        family.summarize(rows, jnp.ones((1, len(frame))))
