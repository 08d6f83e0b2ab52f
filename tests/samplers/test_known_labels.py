"""Known labels, against the enumerated posterior of the partitions that agree with them."""

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import nlpmix_jax as nm
from nlpmix_jax.infer.choices import with_known_rows
from nlpmix_jax.infer.inputs import read_data
from nlpmix_jax.samplers.model import assemble
from nlpmix_jax.samplers.telescoping import TelescopingSampler
from nlpmix_jax.samplers.weights_prior import weights_prior
from tests.support.accelerator import on
from tests.support.chains import assert_exact_posterior, assert_means, assert_pmf, run_chains
from tests.support.enumeration import exact_posterior
from tests.support.moves import AS_ON_MANY_ROWS, PRIOR, ROWS, Alone, tiny_case

slow, exhaustive = pytest.mark.slow, pytest.mark.exhaustive
CODES = np.array([1, -1, -1, 1, 0, -1, -1])
LABELS = pd.Series(pd.Categorical.from_codes(CODES, ["a", "b"]))


def agrees(labels):
    return labels[0] == labels[3] != labels[4]


def model_of(y, family, weights, labels, chunk_size=None):
    frame = read_data(y)
    model = assemble(frame, family.bind(frame), weights_prior(weights), chunk_size=chunk_size)
    return with_known_rows(model, labels)


def assert_exact(result, draws):
    assert (draws.labels[..., CODES >= 0] == CODES[CODES >= 0]).all()
    assert_exact_posterior(result, draws.num_clusters, draws.num_components, draws.labels)


@pytest.mark.parametrize(
    ("device", "skips"),
    [("cpu", True), pytest.param("accelerator long", False, marks=exhaustive)],
)
def test_gibbs_sweeps_are_exact(device, skips):
    arguments, result = tiny_case("", agrees)
    with on(device):
        model = model_of(*arguments, LABELS, chunk_size=4)
        draws = run_chains(TelescopingSampler(skip_dormant=skips), model, num_samples=3000)
    assert_exact(result, draws)


@pytest.mark.parametrize(
    ("move", "num_samples"),
    [
        pytest.param("split_merge", 2000, marks=slow),
        pytest.param("regrow", 12_000, marks=exhaustive),
        pytest.param("reseat", 36_000, marks=exhaustive),
    ],
)
def test_a_move_alone_is_exact(move, num_samples):
    arguments, result = tiny_case(move, agrees)
    sampler, model = Alone(move=move, moves=AS_ON_MANY_ROWS), model_of(*arguments, LABELS, 4)
    draws = run_chains(sampler, model, num_warmup=200, num_samples=num_samples)
    assert 0 < draws.moves[move].accepted.sum() < draws.moves[move].tried.sum()
    assert_exact(result, draws)


@exhaustive
@pytest.mark.parametrize("sampler", ["telescoping", "conditional"])
@pytest.mark.parametrize("is_process", [False, True])
def test_sample_is_exact(sampler, is_process):
    def restaurant(sizes):
        return 1.5 ** len(sizes) * special.gamma(sizes).prod()

    (y, family, weights), result = tiny_case("", agrees)
    if is_process:
        weights = nm.DirichletProcess(1.5, 12)
        result = exact_posterior(ROWS, [1.0], restaurant, **PRIOR, factor=agrees)
    options = {"num_chains": 64, "num_warmup": 100, "num_samples": 1500, "progress_bar": False}
    posterior = nm.sample(y, family, weights, labels=LABELS, sampler=sampler, **options)
    assert_pmf(posterior.draws["num_clusters"], result["clusters_pmf"])
    first, second = np.triu_indices(len(ROWS), 1)
    together = np.mean(posterior.allocations[..., first] == posterior.allocations[..., second], 1)
    assert_means(together, result["coclustering"][first, second], expected_error=1e-9)


@exhaustive
@pytest.mark.parametrize("move", ["split_merge", "regrow"])
def test_on_many_rows_a_move_leaves_what_gibbs_sweeps_find(move):
    rng = np.random.default_rng(0)
    groups = rng.integers(2, size=1000)
    y = stats.norm.rvs(2.5 * groups[:, None], size=(1000, 2), random_state=rng)
    labels = pd.Series(
        pd.Categorical.from_codes(np.where(np.arange(1000) < 20, groups, -1), [0, 1])
    )
    family = nm.families.Normal(loc=1.2, g=4.0, df=8.0, scale=6.0 * np.eye(2))
    model = model_of(y, family, nm.StaticMFM(6, 0.05, 6), labels)

    def keep(draw):
        return draw.num_clusters, draw.sizes[0]

    moves = tuple(each for each in AS_ON_MANY_ROWS if each.name == move)
    means = []
    for sampler, length in (
        (TelescopingSampler(), 12_000),
        (TelescopingSampler(True, moves=moves), 1200),
    ):
        options = {"num_chains": 16, "num_warmup": length // 4, "num_samples": length}
        clusters, size = run_chains(sampler, model, keep=keep, **options)
        means.append(np.stack([clusters == 2, clusters <= 3, size / 1000], axis=-1).mean(axis=1))
    error = means[0].std(axis=0, ddof=1) / 4
    assert_means(means[1], means[0].mean(axis=0), expected_error=error, largest_error=0.03)
