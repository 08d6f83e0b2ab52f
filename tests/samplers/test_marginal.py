"""The marginal sampler, and the conditional one on other jumps than Gamma, against exact laws."""

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from scipy.special import betaln, softmax

from nlpmix_jax import families
from nlpmix_jax.distributions import priors
from nlpmix_jax.distributions.jumps import PositiveStable
from nlpmix_jax.distributions.shifted import Shifted
from nlpmix_jax.distributions.weights import DynamicMFM, NormIFPP, StaticMFM
from nlpmix_jax.families.table import as_frame
from nlpmix_jax.samplers import check, marginal, prepare
from nlpmix_jax.samplers.conditional import ConditionalSampler
from nlpmix_jax.samplers.marginal import MarginalSampler
from nlpmix_jax.samplers.model import assemble
from nlpmix_jax.samplers.weights_prior import weights_prior
from tests.support.accelerator import on
from tests.support.chains import assert_exact_posterior, assert_means, assert_pmf, run_chains
from tests.support.exact import POSTERIORS, family_of, weights_of
from tests.support.jump_laws import ShiftedExponential
from tests.support.partitions import block_sizes, set_partitions, size_patterns

GAMMA = {"kind": "gamma"}
IFPP = {name: case for name, case in POSTERIORS.items() if case["weights"]["kind"] != "dynamic"}
NOT_GAMMA = [name for name in IFPP if IFPP[name]["weights"].get("jumps", GAMMA)["kind"] != "gamma"]
# Each case compiles a sweep of its own. These cover the marginal sampler's distinct paths.
ROUTINE = (
    "sparse_static_poisson",
    "ifpp_gamma_hyperpriors_normal",
    "static_uniform_normal2_common",
    "ifpp_inverse_gaussian_binomial",
)
ON_ACCELERATOR = ("ifpp_gamma_hyperpriors_normal", "ifpp_uniform_binomial")
# Each takes over a minute under the conditional sampler.
COSTLY = ("ifpp_stable_normal", "ifpp_bessel_normal", "ifpp_inverse_gaussian_binomial")
SUCCESSES, TRIALS = np.array([0, 1, 4, 5]), 6


class UncollapsedBinomial(families.Binomial):
    """Takes the sampler's path for families that are not conjugate."""

    is_conjugate = False


def assert_exact(case, draws):
    assert_exact_posterior(case["result"], draws.num_clusters, draws.num_components)
    pairs = np.triu_indices(len(case["data"]), 1)
    together = draws.labels[..., pairs[0]] == draws.labels[..., pairs[1]]
    expected = np.array(case["result"]["coclustering"])[pairs]
    # Chains that never see a rare event report no error for it.
    common = (expected > 0.005) & (expected < 0.995)
    assert_means(together[..., common].mean(axis=1), expected[common], largest_error=0.006)


def run_case(sampler, name, num_samples):
    case = IFPP[name]
    model = prepare(np.array(case["data"]), family_of(case), weights_of(case))
    with on("accelerator" if name in ON_ACCELERATOR else "cpu"):
        draws = run_chains(sampler, model, num_chains=32, num_warmup=60, num_samples=num_samples)
    assert_exact(case, draws)


@pytest.mark.parametrize(
    "name",
    [
        pytest.param(name, marks=pytest.mark.slow if name in ROUTINE else pytest.mark.exhaustive)
        for name in IFPP
    ],
)
def test_marginal_sampler_is_exact(name):
    # Stable jumps mix more slowly, so they need a longer run for the same error.
    draws = 1300 if name == "ifpp_stable_normal" else 900
    run_case(MarginalSampler(), name, draws if name in NOT_GAMMA else 4000)


@pytest.mark.parametrize(
    "name",
    [
        pytest.param(name, marks=pytest.mark.exhaustive if name in COSTLY else pytest.mark.slow)
        for name in NOT_GAMMA
    ],
)
def test_conditional_sampler_is_exact(name):
    run_case(ConditionalSampler(), name, 4000)


@pytest.mark.exhaustive
def test_marginal_sampler_is_exact_with_split_merge():
    run_case(MarginalSampler(split_merge=True), "ifpp_gamma_mixture_binomial", 1000)


@pytest.mark.slow
def test_auxiliary_components_are_exact_and_leave_empty_ones_to_the_prior():
    case = IFPP["ifpp_gamma_mixture_binomial"]
    spec, frame = case["family"], as_frame(np.array(case["data"]))
    family = UncollapsedBinomial(spec["trials"], spec["a"], spec["g"]).bind(frame)
    # Two chunks, the second of them padded.
    model = assemble(frame, family, weights_prior(weights_of(case)), chunk_size=5)
    draws = run_chains(MarginalSampler(), model, num_chains=48, keep=lambda draw: draw)
    assert_exact(case, draws)

    (probs,) = family.decode(draws.params).values()
    first_empty = np.take_along_axis(np.asarray(probs)[..., 0], draws.num_clusters[..., None], -1)
    powers = first_empty ** np.array([1, 2])
    shapes = spec["g"] * np.array([spec["a"], 1 - spec["a"]])
    expected = np.exp(betaln(shapes[0] + np.array([1, 2]), shapes[1]) - betaln(*shapes))
    assert_means(powers.mean(axis=1), expected, largest_error=0.002)


def enumerate_posterior(weights):
    """P(K+ | SUCCESSES) under uniform success probabilities, from the EPPF."""
    log_eppf = {sizes: priors.log_eppf(weights, sizes) for sizes in size_patterns(len(SUCCESSES))}
    partitions = set_partitions(len(SUCCESSES))
    scores = [
        log_eppf[block_sizes(labels)]
        + betaln(
            1 + np.bincount(labels, SUCCESSES), 1 + np.bincount(labels, TRIALS - SUCCESSES)
        ).sum()
        for labels in partitions
    ]
    return np.bincount([max(labels) for labels in partitions], softmax(scores))


def random_index():
    index = numpyro.sample("index", dist.Uniform(0.2, 0.9))
    return NormIFPP(Shifted(dist.Poisson(2.0)), PositiveStable(index), 5)


def users_law():
    return NormIFPP(Shifted(dist.Poisson(2.0)), ShiftedExponential(0.3), 5)


@pytest.mark.parametrize(
    ("sampler", "weights"),
    [
        pytest.param(ConditionalSampler(), random_index, marks=pytest.mark.exhaustive),
        pytest.param(MarginalSampler(), users_law(), marks=pytest.mark.slow),
    ],
    ids=["stable index", "user's law"],
)
def test_samplers_agree_with_the_eppf(sampler, weights):
    model = prepare(SUCCESSES, families.Binomial(TRIALS, 0.5, 2.0), weights)
    draws = run_chains(sampler, model, num_chains=32, num_samples=700)
    assert_pmf(draws.num_clusters, enumerate_posterior(weights))


@pytest.mark.exhaustive
def test_missing_cells_and_reported_parameters_agree_with_the_conditional_sampler():
    data = np.array([[-1.6, -1.1], [-1.2, np.nan], [np.nan, 1.2], [0.5, 1.7], [1.7, -0.4]])
    model = prepare(data, families.Normal(), StaticMFM(Shifted(dist.Poisson(2.0)), 0.7, 8))

    def summaries(draw):
        slot = draw.labels[1]
        share = jax.nn.softmax(draw.log_jumps)[slot]
        parts = draw.num_clusters, draw.num_components, share, draw.params.loc[slot, 1]
        return jax.numpy.array([*parts, draw.log_likelihood])

    first, second = (
        run_chains(sampler, model, num_chains=48, keep=summaries).mean(axis=1)
        for sampler in (MarginalSampler(), ConditionalSampler())
    )
    error = second.std(axis=0, ddof=1) / np.sqrt(len(second))
    assert_means(first, second.mean(axis=0), expected_error=error, largest_error=0.02)


def test_pure_functions_take_one_row_and_a_fixed_count():
    model = prepare([3], families.Binomial(TRIALS, 0.5, 2.0), StaticMFM(3, 1.0))

    @jax.jit
    def once(key):
        return marginal.step(key, marginal.init(key, model), model)[1]

    draw = once(jax.random.key(0))
    check(draw)
    assert (draw.num_clusters, draw.num_components, draw.num_live) == (1, 3, 3)
    assert np.isfinite(draw.log_jumps).all()


def test_unsuitable_models_are_refused():
    family = families.Binomial(TRIALS, 0.5, 2.0)
    with pytest.raises(ValueError, match="use the telescoping sampler"):
        MarginalSampler().check(prepare(SUCCESSES, family, DynamicMFM(3, 1.0)))
    model = prepare(SUCCESSES, family, StaticMFM(3, 1.0))
    with pytest.raises(ValueError, match="Use the conditional sampler"):
        MarginalSampler().check(model.replace(num_shards=2))
    with pytest.raises(ValueError, match="repulsion"):
        MarginalSampler().check(model.replace(repulsion="mom"))
