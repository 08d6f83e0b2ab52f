"""Default runs find their clusters and move K, at an effort that follows the need."""

import warnings

import jax
import numpy as np
import numpyro.distributions as dist
import pytest

import nlpmix_jax as nm
from nlpmix_jax.infer import effort
from nlpmix_jax.posterior.convergence import rhat_and_ess
from nlpmix_jax.samplers.schedule import FULL_EFFORT, greatest_effort, is_due


def trace(memory, is_settled=False, sweeps=500, chains=4, finds=(1, 1, 1)):
    """K+ and a log likelihood that keep each value for `memory` sweeps, and each move's finds."""
    values = np.random.default_rng(0).normal(size=(2, chains, sweeps))
    counts, fits = values.repeat(memory, -1)[..., :sweeps]
    accepted = [np.full_like(fits, each) for each in finds]
    return np.stack([np.round(counts * (not is_settled)) + 5, fits, *accepted])


def revised(level, trace, num_rows, num_warmup=1000):
    return effort.revise(np.full(3, level), trace, num_warmup, num_rows)


def test_effort_falls_while_chains_mix_and_rises_when_they_do_not():
    assert (revised(16, trace(1), 200) == 4).all()
    assert (revised(16, trace(100), 200) > 16).all()
    assert (revised(0, trace(100), 200) > 0).all()


def test_many_chains_share_the_work():
    # Each chain has about 200 effective draws in the default 1,000.
    assert revised(16, trace(5), 5000)[0] > 16 > revised(16, trace(5, chains=32), 5000)[0]


def test_the_last_review_makes_no_cut_and_a_short_trace_changes_nothing():
    assert (revised(16, trace(1), 200, num_warmup=500) == 16).all()
    assert (revised(16, trace(100, sweeps=20), 200, num_warmup=40) == 16).all()


def test_a_count_that_stands_still_goes_on_being_tried():
    assert (revised(1, trace(1), 5000) == 0).all()
    assert (revised(1, trace(1, is_settled=True), 200) == 16).all()
    assert (revised(1, trace(1, is_settled=True), 10**6) == 1).all()


def test_a_move_that_finds_nothing_is_cut_alone_and_only_while_the_chains_agree():
    easy = trace(1, is_settled=True, sweeps=96, finds=(0, 1, 0))
    assert revised(64, easy, 5000).tolist() == [16, 64, 16]
    assert revised(64, trace(1, sweeps=96, finds=(0, 1, 0)), 5000).tolist() == [64] * 3
    easy[1, 0] += 10
    assert revised(64, easy, 5000).tolist() == [64] * 3


def test_a_short_run_gets_more_effort_only_if_it_needs_it():
    def shares(trace):
        levels = np.full(3, 16)
        return [effort.kept_share(levels, trace, 1000 + n, 1000, 200) for n in (100, 2000, 10**5)]

    short, usual, long = shares(trace(20, sweeps=1000))
    assert short > usual > long == pytest.approx(16 / FULL_EFFORT, rel=0.05)
    assert shares(trace(20, is_settled=True, sweeps=1000)) == [16 / FULL_EFFORT] * 3
    assert shares(trace(20, sweeps=1000, chains=512)) == [16 / FULL_EFFORT] * 3


@pytest.mark.parametrize(("rows", "bound"), [(8192, 1), (16384, 1 / 2), (10**6, 1 / 16)])
def test_effort_keeps_its_documented_bound(rows, bound):
    assert greatest_effort(rows) == bound * FULL_EFFORT
    assert (revised(FULL_EFFORT, trace(500), rows) == bound * FULL_EFFORT).all()


@pytest.mark.parametrize("thinning", [1, 2, 64])
def test_the_effort_is_the_share_of_sweeps_with_moves_whatever_the_thinning(thinning):
    due = jax.vmap(lambda sweep: is_due(sweep, 16))(100 + thinning * np.arange(4000))
    assert due.mean() == pytest.approx(16 / FULL_EFFORT, abs=0.005)


def test_the_moves_of_a_run_reach_arviz_and_the_summary():
    posterior = nm.sample(nm.datasets.galaxy(), progress_bar=False)
    stats = posterior.to_arviz().sample_stats
    assert set(stats.data_vars) == {"split_merge_tried", "split_merge_accepted"}
    rate = float(stats["split_merge_accepted"].sum() / stats["split_merge_tried"].sum())
    assert 0 < rate < 1
    assert posterior.summary().moves.loc["split_merge", "acceptance_rate"] == pytest.approx(rate)


@pytest.mark.exhaustive
@pytest.mark.parametrize("init_clusters", [pytest.param(1, marks=pytest.mark.exhaustive), 10])
def test_42_clear_groups_are_found_from_any_start_with_no_warning(init_clusters):
    centres = 20.0 * np.indices((6, 7)).reshape(2, -1).T
    y = centres.repeat(30, axis=0) + np.random.default_rng(0).normal(size=(42 * 30, 2))
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        posterior = nm.sample(y, init_clusters=init_clusters, num_samples=500, progress_bar=False)
    assert np.median(posterior.draws["num_clusters"], axis=1).tolist() == [42] * 4
    assert posterior.attrs["effort"] < 1


@pytest.mark.exhaustive
def test_k_moves_when_the_weights_stay_away_from_zero():
    y, family = np.random.default_rng(0).normal(size=1000), nm.families.Normal(g=5.0)
    weights = nm.StaticMFM(dist.DiscreteUniform(1, 4), 3.0, max_components=4)
    posterior = nm.sample(y, family, weights, progress_bar=False)
    counts = posterior.draws["num_components"]
    assert rhat_and_ess(counts)[1] > 400
    selection = nm.select(y, family, k=range(1, 5), repulsion=None, concentration=3.0)
    found = np.bincount(counts.ravel(), minlength=5)[1:] / counts.size
    np.testing.assert_allclose(found, selection.table.sort_values("k")["prob"], atol=0.03)


@pytest.mark.slow
def test_the_default_call_mixes_on_iris():
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        posterior = nm.sample(nm.datasets.iris(), progress_bar=False)
    for name in ("num_clusters", "data_log_likelihood"):
        rhat, size = rhat_and_ess(posterior.draws[name])
        assert rhat < 1.01
        assert size > 400
    assert posterior.num_clusters_pmf().idxmax() == 3
