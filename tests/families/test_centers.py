"""The prior that learns each column's centre, and how far the clusters stray from it."""

import dataclasses
from typing import Any

import jax
import numpy as np
import numpyro
import pandas as pd
import pytest
from scipy import special, stats

import nlpmix_jax as nm
from nlpmix_jax import families
from nlpmix_jax.families.base import membership
from nlpmix_jax.families.counts.centers import Center
from nlpmix_jax.numerics.noise import Noise
from nlpmix_jax.samplers.conditional import ConditionalSampler
from nlpmix_jax.samplers.marginal import MarginalSampler
from nlpmix_jax.samplers.sampler import MOVES
from nlpmix_jax.samplers.telescoping import TelescopingSampler
from tests.support import family_cases, references
from tests.support.accelerator import on
from tests.support.chains import assert_means, run_chains
from tests.support.family_cases import GAPS, Case, blanks
from tests.support.fitted import SHORT, quietly
from tests.support.joint import assert_joint
from tests.support.moves import Alone

slow, exhaustive = pytest.mark.slow, pytest.mark.exhaustive


@dataclasses.dataclass(frozen=True)
class Centered:
    """The reference of a fixed prior, moved up to the centres. Its `shapes` fall into `blocks`."""

    fixed: Any
    shapes: np.ndarray
    blocks: list[list[int]]
    # A Binomial reports only its successes.
    shown: int

    def dirichlet(self, rng, shapes):
        logs = np.log(rng.gamma(shapes + 1)) - rng.exponential(size=shapes.shape) / shapes
        for cells in self.blocks:
            logs[..., cells] = special.log_softmax(logs[..., cells], axis=-1)
        return np.exp(logs[..., : self.shown])

    def draw_shared(self, rng, size):
        factor = rng.lognormal(size=size)
        center = self.dirichlet(rng, factor[..., None] * self.shapes)
        return {"fst": rng.beta(1, 3, size), "center_concentration": factor, "center": center}

    def draw(self, rng, shared, size):
        center = np.concatenate([shared["center"], 1 - shared["center"]], -1)
        shapes = center[..., : len(self.shapes)] * (1 / shared["fst"][..., None] - 1) + 1e-300
        return {
            "probability": self.dirichlet(rng, np.broadcast_to(shapes, (*size, len(self.shapes))))
        }

    def simulate(self, rng, values):
        return self.fixed.simulate(rng, values)


def binomial():
    trials, mean = np.array([[3, 1], [5, 2], [2, 6], [0, 4], [4, 4]]), np.array([0.4, 0.6])
    fixed = references.Binomial(trials, 12 * mean, 12 * (1 - mean))
    reference = Centered(fixed, np.r_[fixed.successes, fixed.failures], [[0, 2], [1, 3]], 2)
    family = families.Binomial(trials, mean, 12.0, hierarchical=True)
    return Case(family, reference, blanks(2, *GAPS), row_settings={"total_count": trials})


def categorical():
    fixed = references.Categorical(np.repeat([4.0, 6.0], [4, 2]), [[0, 1, 2, 3], [4, 5]], 1)
    family = families.Categorical([4.0, 6.0], [4, 2], hierarchical=True)
    return Case(family, Centered(fixed, fixed.concentration, fixed.blocks, 6), blanks(2, *GAPS))


def multinomial():
    fixed = references.Multinomial(np.array([4.0, 5.0, 6.0, 8.0, 7.0]), [[0, 2, 3], [1, 4]], 2)
    family = families.Multinomial(fixed.concentration, list("abaab"), hierarchical=True)
    reference = Centered(fixed, fixed.concentration, fixed.blocks, 5)
    return Case(family, reference, blanks(5, (0, [1, 4]), (4,)))


CASES = {"binomial": binomial(), "categorical": categorical(), "multinomial": multinomial()}
MIXED = family_cases.product(a=categorical(), b=family_cases.normal("separate", 1))
TELESCOPING = TelescopingSampler(split_merge=True, skip_dormant=True)


@pytest.mark.parametrize(
    ("case", "sampler"),
    [
        pytest.param(CASES["multinomial"], TELESCOPING, marks=slow),
        pytest.param(CASES["binomial"], ConditionalSampler(True, True), marks=exhaustive),
        pytest.param(MIXED, MarginalSampler(split_merge=True), marks=exhaustive),
        pytest.param(CASES["multinomial"], Alone(move="split_merge"), marks=exhaustive),
        pytest.param(CASES["binomial"], Alone(move="regrow"), marks=exhaustive),
    ],
    ids=["telescoping", "conditional", "marginal", "split_merge", "regrow"],
)
def test_the_joint_distribution_is_kept(case, sampler):
    with on("accelerator" if isinstance(sampler, ConditionalSampler) else "cpu"):
        assert_joint(case, sampler)


@exhaustive
def test_collapsed_reallocation_alone_is_exact():
    y = np.array([[0, 2], [0, 1], [2, 0], [2, np.nan], [1, 0], [0, 2]])
    family, rng = families.Binomial(2, g=3.0, hierarchical=True), np.random.default_rng(0)
    model = nm.samplers.prepare(y, family, nm.StaticMFM(3, 1.0))
    assert all(move.suits(model) for move in MOVES)
    draws = run_chains(Alone(move="reseat"), model, num_warmup=100, num_samples=3000)
    assert 0 < draws.moves["reseat"].accepted.mean() < 1

    # Every labelling with three clusters, each weighed over draws from the prior of the rest.
    reference = Centered(None, np.full(4, 1.5), [[0, 2], [1, 3]], 2)
    shared = reference.draw_shared(rng, (20, 20_000))
    center, size = shared["center"].clip(1e-12, 1 - 1e-12), 1 / shared["fst"][..., None] - 1
    first, second, marginals = size * center, size * (1 - center), {}
    labels = np.indices((3,) * 6).reshape(6, -1).T
    labels = np.unique([pd.factorize(each)[0] for each in labels if len(set(each)) == 3], axis=0)
    for rows in {tuple(each == k) for each in labels for k in range(3)}:
        own = y[list(rows)]
        gain = special.betaln(first + np.nansum(own, 0), second + np.nansum(2 - own, 0))
        gain = (gain - special.betaln(first, second)).sum(axis=-1)
        marginals[rows] = np.exp(gain + special.gammaln(len(own) + 1)).astype(np.float32)
    weights = [
        np.prod([marginals[tuple(each == k)] for k in range(3)], axis=0, dtype=float).mean(axis=1)
        for each in labels
    ]

    def pairs(labels):
        one, other = np.triu_indices(6, 1)
        return labels[..., one] == labels[..., other]

    batches = (weights / np.sum(weights, axis=0)).T @ pairs(labels)
    found = pairs(draws.labels).mean(axis=1)
    assert_means(found, batches.mean(axis=0), expected_error=stats.sem(batches))


@pytest.mark.parametrize("name", CASES)
def test_the_marginal_is_likelihood_times_prior_over_posterior(name):
    case = CASES[name]
    family, frame, shared, _ = case.example()
    center = np.r_[shared["center"], 1 - shared["center"]][: len(case.reference.shapes)]
    state = Center(*map(jax.numpy.log, (center, 1 / shared["fst"] - 1, 1.0)))
    shapes, fixed = center * (1 / shared["fst"] - 1), case.reference.fixed
    fields = {"concentration": shapes}
    if name == "binomial":
        fields = {"successes": shapes[:2], "failures": shapes[2:]}
    fixed, y = dataclasses.replace(fixed, **fields), frame.to_numpy()
    value = {"probability": shared["center"]}
    wanted = fixed.log_likelihood(value, y).sum() + fixed.log_prior(value)
    wanted -= fixed.posterior(y, slice(None)).log_prior(value)
    rows = jax.tree.map(jax.numpy.asarray, family.encode(frame))
    totals = family.summarize(rows, jax.numpy.ones((1, len(y))))
    found = family.log_marginal(state, totals)[0] + rows.log_constant.sum()
    assert found == pytest.approx(wanted, abs=1e-4)
    prior = family.component_prior("probability", shared).log_prob(value["probability"])
    assert prior == pytest.approx(fixed.log_prior(value), abs=1e-4)


def test_a_model_declares_the_shared_parameters_with_their_priors():
    case = CASES["binomial"]
    frame = case.example()[1]

    def model():
        weights = numpyro.sample("weights", nm.StaticMFM(2, 1.0))
        nm.mixture("y", weights, case.family, obs=frame)

    sites = numpyro.handlers.trace(numpyro.handlers.seed(model, 0)).get_trace()
    names = ("y_fst", "y_center_concentration", "y_center")
    fst, factor, center = (np.asarray(sites[name]["value"], float) for name in names)
    shapes = factor * case.reference.shapes.reshape(2, 2)
    wanted = stats.beta(1, 3).logpdf(fst), stats.lognorm(1).logpdf(factor)
    found = [sites[name]["fn"].log_prob(sites[name]["value"]) for name in names]
    np.testing.assert_allclose(
        found, [*wanted, stats.beta(*shapes).logpdf(center).sum()], atol=1e-4
    )


def test_unseen_and_rare_categories_stay_finite():
    frame = pd.DataFrame({"a": np.arange(1200) % 600, "b": 0, "c": np.r_[np.nan, np.ones(1199)]})
    family = families.Categorical(1e-3, categories={"c": [1, 2, 3]}, hierarchical=True).bind(frame)
    rows = jax.tree.map(jax.numpy.asarray, family.encode(frame))
    totals = family.summarize(rows, membership(jax.numpy.arange(1200) % 3, 4))
    noise, filled = Noise.from_key(jax.random.key(0)), jax.numpy.arange(4) < 3

    def step(shared, index):
        own = noise.fork(index)
        shared = family.update_shared(own, shared, None, totals, filled)
        return shared, (
            family.update(own, shared, None, totals),
            family.log_marginal(shared, totals),
        )

    last, draws = jax.lax.scan(step, family.initial_shared(), jax.numpy.arange(200))
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves((last, draws)))
    np.testing.assert_allclose(family.layout.sum(np.exp(last.log_center)), 1.0, rtol=1e-5)


def test_what_needs_a_fixed_prior_says_so():
    y, family = [[0, 1], [1, 1], [0, 0]], families.Binomial(hierarchical=True)
    with pytest.raises(ValueError, match="Drop hierarchical=True"):
        nm.sample(y, family, repulsion="mom")
    for call, k in ((nm.select, [1, 2]), (nm.mode, 2)):
        with pytest.raises(TypeError, match="Drop hierarchical=True"):
            call(y, family, k=k)
    with pytest.raises(TypeError, match="True or False"):
        families.Categorical(hierarchical="yes")


@exhaustive
def test_a_fit_to_genotypes_is_saved_and_continued(tmp_path):
    rng = np.random.default_rng(0)
    genotypes = np.where(rng.random((30, 8)) < 0.1, np.nan, rng.integers(3, size=(30, 8)))
    counts, family = families.allele_counts(genotypes, hierarchical=True)

    def fit(family, num_samples, checkpoint):
        options = SHORT | {"num_warmup": 50, "num_samples": num_samples, "checkpoint": checkpoint}
        return quietly(nm.sample, counts, family, **options)

    path = tmp_path / "run.nc"
    fit(family, 20, path)
    whole, continued, loaded = fit(family, 40, None), fit(family, 40, path), nm.load(path)
    for name in ("fst", "center_concentration", "center"):
        np.testing.assert_array_equal(continued.draws[name], whole.draws[name])
        np.testing.assert_allclose(loaded.draws[name], whole.draws[name], rtol=1e-6)
    assert loaded.family.hierarchical
    np.testing.assert_allclose(loaded.log_density(counts), whole.log_density(counts), rtol=1e-4)
    assert len(whole.variable_relevance()) == 4
    assert whole.to_arviz().posterior["center"].dims[2:] == ("column",)
    with pytest.raises(ValueError, match="family"):
        fit(families.allele_counts(genotypes)[1], 40, path)
