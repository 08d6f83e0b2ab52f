"""Weights that depend on a covariate, against enumeration and against NUTS."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
from numpyro.infer import MCMC, NUTS
from scipy import special, stats

import nlpmix_jax as nm
from nlpmix_jax.infer.inputs import read_data
from nlpmix_jax.samplers.allocation import Allocation, count_labels
from nlpmix_jax.samplers.conditional import ConditionalSampler
from nlpmix_jax.samplers.known import Design, KnownLabels
from nlpmix_jax.samplers.model import assemble, round_up
from nlpmix_jax.samplers.rows import row_numbers, summarize
from nlpmix_jax.samplers.telescoping import TelescopingSampler
from nlpmix_jax.samplers.weights_prior import weights_prior
from tests.support.accelerator import on
from tests.support.chains import assert_exact_posterior, assert_means, run_chains
from tests.support.enumeration import exact_posterior
from tests.support.logit_prior import partition_prior
from tests.support.moves import AS_ON_MANY_ROWS, PRIOR

slow, exhaustive = pytest.mark.slow, pytest.mark.exhaustive
ROWS, CAP = [-1.6, -0.9, 0.1, 0.4, 1.9, 2.6], 5
X = np.array([1.9, -1.2, 1.9, -1.2, 0.3, 0.3])
COUNT = dist.DiscreteUniform(1, CAP)
# Each has its weights, and the inverse CDF of a jump given K.
PRIORS = {
    "static": (nm.StaticMFM(COUNT, 0.7, CAP), lambda _, at: stats.gamma.ppf(at, 0.7)),
    "dynamic": (nm.DynamicMFM(COUNT, 1.5, CAP), lambda count, at: stats.gamma.ppf(at, 1.5 / count)),
    "uniform": (nm.NormIFPP(COUNT, dist.Uniform(0.0, 1.0), CAP), lambda _, at: at),
}


def model_of(y, family, weights, x, sizes=round_up):
    frame = read_data(y)
    model = assemble(
        frame, family.bind(frame), weights_prior(weights), chunk_size=max(len(y) // 2, 4)
    )
    return model.replace(design=Design.of(x[:, None], sizes))


def tiny_case(name, x=X, clusters=None, allows=lambda labels: True, sizes=round_up):
    weights, jumps = PRIORS[name]
    prior = partition_prior(x, lambda *at: np.log(jumps(*at)), CAP)
    options = {"clusters": clusters, "factor": lambda labels: allows(labels) * prior(labels)}
    result = exact_posterior(ROWS, np.ones(CAP), lambda sizes: 1.0, **PRIOR, **options)
    return model_of(ROWS, nm.families.Normal(**PRIOR), weights, x, sizes), result


def assert_exact(result, draws):
    assert_exact_posterior(result, draws.num_clusters, draws.num_components, draws.labels)


@pytest.mark.parametrize(
    ("name", "sampler", "device", "sizes"),
    [
        pytest.param("dynamic", TelescopingSampler(), "cpu", round_up, marks=slow),
        # With no rounding, the rows that have one x share a pattern.
        pytest.param("static", ConditionalSampler(), "accelerator long", int, marks=exhaustive),
        pytest.param("uniform", ConditionalSampler(), "cpu", int, marks=exhaustive),
    ],
)
def test_gibbs_sweeps_are_exact(name, sampler, device, sizes):
    with on(device):
        model, result = tiny_case(name, sizes=sizes)
        assert model.design.is_by_row == (sizes is round_up)
        assert_exact(result, run_chains(sampler, model, num_samples=2000))


def _hold(weights, noise, state, model, log_jumps):
    return Allocation(state.labels, state.sizes, jnp.zeros(()))


@dataclasses.dataclass(frozen=True)
class Alone(TelescopingSampler):
    """The rows move by one move alone, from three clusters."""

    move: str = ""

    def bind(self, model):
        move = next(each for each in AS_ON_MANY_ROWS if each.name == self.move)
        move = type("Suited", (type(move),), {"suits": lambda *_: True})(**vars(move))
        return dataclasses.replace(super().bind(model), moves=(move,), draw_labels=_hold)

    def start(self, noise, model, init_clusters, slots):
        state, rows = super().start(noise, model, init_clusters, slots), row_numbers(model)
        labels = jnp.where(rows < model.num_rows, rows % 3, -1)
        return state._replace(
            labels=labels,
            sizes=count_labels(labels, slots),
            stats=summarize(model, model.rows, labels, slots),
            mixing=state.mixing._replace(num_components=jnp.int32(3)),
            num_live=jnp.int32(3),
        )


@pytest.mark.parametrize(
    ("move", "num_samples"),
    [
        pytest.param("split_merge", 2000, marks=slow),
        pytest.param("regrow", 12_000, marks=exhaustive),
        pytest.param("reseat", 8000, marks=exhaustive),
    ],
)
def test_a_move_alone_is_exact(move, num_samples):
    model, result = tiny_case("dynamic", clusters=3 if move == "reseat" else None)
    draws = run_chains(Alone(move=move), model, num_warmup=200, num_samples=num_samples)
    assert 0 < draws.moves[move].accepted.sum() < draws.moves[move].tried.sum()
    assert_exact(result, draws)


@exhaustive
def test_labels_and_covariates_together_are_exact():
    model, result = tiny_case("static", allows=lambda own: own[0] == own[3] != own[4])
    model = model.replace(known=KnownLabels.of(np.array([1, -1, -1, 1, 0, -1]), 8))
    sampler = TelescopingSampler(True, moves=AS_ON_MANY_ROWS)
    assert_exact(result, run_chains(sampler, model, num_samples=1500))


@exhaustive
def test_with_no_effect_of_the_slopes_the_posterior_is_the_plain_one():
    result = exact_posterior(ROWS, np.ones(CAP), 0.7, **PRIOR)
    model = model_of(ROWS, nm.families.Normal(**PRIOR), PRIORS["static"][0], 0 * X)
    assert_exact(result, run_chains(TelescopingSampler(), model, num_samples=2000))


def many_rows():
    rng = np.random.default_rng(0)
    x = rng.normal(size=1000)
    return 2.5 * (rng.random(1000) < special.expit(1.5 * x - 0.5)) + rng.normal(size=1000), x


@exhaustive
def test_on_many_rows_the_coefficients_are_those_of_nuts():
    y, x = many_rows()

    def model():
        weights = numpyro.sample("weights", dist.Dirichlet(jnp.ones(2)))
        with numpyro.plate("component", 2):
            scale = jnp.sqrt(numpyro.sample("variance", dist.InverseGamma(2.0, 0.4)))
            loc = numpyro.sample("loc", dist.Normal(0.2, 6**0.5 * scale))
            slope = numpyro.sample("slope", dist.Normal(0.0, 1.5 / x.std()))
        logits = jnp.log(weights) + (x - x.mean())[:, None] * slope
        numpyro.sample(
            "y",
            dist.MixtureSameFamily(dist.Categorical(logits=logits), dist.Normal(loc, scale)),
            obs=y,
        )

    mcmc = MCMC(
        NUTS(model),
        num_warmup=300,
        num_samples=400,
        num_chains=8,
        chain_method="vectorized",
        progress_bar=False,
    )
    mcmc.run(jax.random.key(0))
    theirs = mcmc.get_samples(group_by_chain=True)
    options = {"num_chains": 16, "num_warmup": 400, "num_samples": 2000, "split_merge": False}
    family, weights = nm.families.Normal(**PRIOR), nm.StaticMFM(2, 1.0, 2)
    fit = nm.sample(
        y, family, weights, covariates=pd.Series(x, name="x"), progress_bar=False, **options
    )
    ours = [fit.components.parameters[name].reshape(16, -1, 2) for name in ("coefficient", "loc")]

    def means(*pairs):
        gaps = np.abs(np.diff(pairs, axis=-1)[..., 0])
        return np.column_stack([*gaps.mean(axis=2), *gaps.std(axis=2)])

    expected = means(theirs["slope"], theirs["loc"])
    error = expected.std(axis=0, ddof=1) / 8**0.5
    assert_means(means(*ours), expected.mean(axis=0), expected_error=error, largest_error=0.02)


@exhaustive
def test_on_many_rows_the_moves_leave_what_gibbs_sweeps_find():
    y, x = many_rows()
    family = nm.families.Normal(loc=1.2, g=4.0, df=8.0, scale=6.0)
    model, means = model_of(y, family, nm.StaticMFM(4, 0.05, 4), x), []

    def keep(draw):
        return draw.num_clusters, draw.sizes.max()

    for sampler, length in ((TelescopingSampler(), 6000), (TelescopingSampler(True), 800)):
        options = {"num_chains": 16, "num_warmup": length // 3, "num_samples": length}
        clusters, size = run_chains(sampler, model, keep=keep, **options)
        means.append(np.stack([clusters == 2, clusters <= 3, size / 1000], axis=-1).mean(axis=1))
    error = means[0].std(axis=0, ddof=1) / 4
    assert_means(means[1], means[0].mean(axis=0), expected_error=error, largest_error=0.04)
