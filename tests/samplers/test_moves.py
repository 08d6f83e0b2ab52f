"""Each move keeps the posterior by itself."""

import numpy as np
import pytest

import nlpmix_jax as nm
from nlpmix_jax.infer.inputs import read_data
from nlpmix_jax.samplers.model import assemble
from nlpmix_jax.samplers.moves.sequential_allocation import SequentialAllocation, coprime_strides
from nlpmix_jax.samplers.sampler import MOVES
from nlpmix_jax.samplers.weights_prior import weights_prior
from tests.support.chains import assert_exact_posterior, run_chains
from tests.support.exact import POSTERIORS, family_of, weights_of
from tests.support.family_cases import CASES
from tests.support.joint import assert_joint
from tests.support.manual import ROOT, examples_in
from tests.support.moves import AS_ON_MANY_ROWS, Alone, tiny_case


def assert_alone(move, model, result, num_samples, moves=MOVES):
    draws = run_chains(Alone(move=move, moves=moves), model, num_warmup=40, num_samples=num_samples)
    assert 0 < draws.moves[move].accepted.sum() < draws.moves[move].tried.sum()
    assert_exact_posterior(result, draws.num_clusters, draws.num_components, draws.labels)


@pytest.mark.stack
@pytest.mark.parametrize(
    ("move", "num_samples"), [("split_merge", 600), ("regrow", 10_000), ("reseat", 4000)]
)
@pytest.mark.slow
def test_a_move_alone_is_exact_on_rows_in_padded_chunks(move, num_samples):
    (y, family, weights), result = tiny_case(move)
    frame = read_data(y)
    model = assemble(frame, family.bind(frame), weights_prior(weights), chunk_size=4)
    assert_alone(move, model, result, num_samples, AS_ON_MANY_ROWS)


@pytest.mark.parametrize(
    "name",
    [
        pytest.param("dynamic_geometric_categorical", marks=pytest.mark.slow),
        pytest.param("static_uniform_normal2_common", marks=pytest.mark.slow),
        pytest.param("dynamic_f_bnb_normal2", marks=pytest.mark.exhaustive),
        pytest.param("sparse_static_poisson", marks=pytest.mark.exhaustive),
    ],
)
def test_splits_and_merges_alone_are_exact(name):
    case = POSTERIORS[name]
    model = nm.samplers.prepare(case["data"], family_of(case), weights_of(case))
    # Sparse weights mix more slowly, so they need a longer run for the same error.
    assert_alone("split_merge", model, case["result"], 6000 if "sparse" in name else 3000)


@pytest.mark.parametrize(
    "name",
    [
        pytest.param("dynamic_f_bnb_normal2", marks=pytest.mark.slow),
        pytest.param("dynamic_geometric_categorical", marks=pytest.mark.exhaustive),
    ],
)
def test_birth_and_death_alone_are_exact_in_several_columns(name):
    case = POSTERIORS[name]
    model = nm.samplers.prepare(case["data"], family_of(case), weights_of(case))
    assert_alone("regrow", model, case["result"], 20_000)


@pytest.mark.parametrize(
    "move",
    [
        pytest.param("split_merge", marks=pytest.mark.slow),
        pytest.param("regrow", marks=pytest.mark.exhaustive),
    ],
)
def test_a_move_alone_keeps_the_joint_of_a_family_that_is_not_conjugate(move):
    assert_joint(CASES["hierarchical_2_floor_missing"], Alone(move=move))


@pytest.mark.slow
def test_the_move_that_the_manual_adds_keeps_the_posterior():
    page = {"__name__": __name__}
    exec(*examples_in(ROOT / "docs" / "moves.md"), page)
    arguments, result = tiny_case("swap")
    draws = run_chains(page["sampler"], nm.samplers.prepare(*arguments), num_samples=2000)
    assert 0 < draws.moves["swap"].accepted.mean() < 1
    assert_exact_posterior(result, draws.num_clusters, draws.num_components, draws.labels)


@pytest.mark.parametrize("chunk_size", [4096, 2**20])
@pytest.mark.parametrize("count", [2, 9, 150, 4096, 20_000, 1_000_003])
def test_the_blocks_hold_every_row_once(count, chunk_size):
    lengths, width = SequentialAllocation().block_lengths(count, chunk_size)
    assert lengths.sum() == count
    assert lengths.max() <= width
    for stride in map(int, coprime_strides(count, width)[:4]):
        assert np.unique(stride * np.arange(count) % count).size == count
        assert count + stride * width < 2**32
