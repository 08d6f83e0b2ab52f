"""A run with a target stops when it has enough, and is the start of any longer run."""

import functools

import numpy as np
import pytest

import nlpmix_jax as nm
from nlpmix_jax.infer import choices, effort, record
from nlpmix_jax.posterior.convergence import rhat_and_ess
from nlpmix_jax.posterior.diagnostics import problem

run = functools.partial(nm.sample, nm.datasets.galaxy(), progress_bar=False)


def assert_same(first, second):
    np.testing.assert_equal(first.draws, second.draws)
    np.testing.assert_array_equal(first.allocations, second.allocations)
    assert (first.attrs, first.allocation_stride) == (second.attrs, second.allocation_stride)


@pytest.mark.filterwarnings("error")
def test_a_run_stops_at_the_first_length_that_is_enough(monkeypatch):
    # So few labels are kept that their stride doubles on the way.
    monkeypatch.setattr(record, "_LABEL_BUDGET", 4 * 82 * 200)
    posterior = run(target_ess=300)
    length = posterior.draws["num_clusters"].shape[1]
    for name in ("num_clusters", "data_log_likelihood"):
        assert rhat_and_ess(posterior.draws[name])[1] >= 300
    assert posterior.allocation_stride > 1
    assert_same(posterior, run(num_samples=length))
    *_, before, _ = choices.lengths(length, 4, 300)
    with pytest.warns(nm.ConvergenceWarning):
        assert problem(run(target_ess=300, num_samples=before), 300) is not None


def test_a_target_out_of_reach_stops_at_ten_times_the_usual_length(monkeypatch):
    monkeypatch.setattr(effort, "default_num_samples", lambda _: 400)
    with pytest.warns(nm.ConvergenceWarning, match="short of target_ess=10000.*num_samples"):
        assert run(target_ess=1e4).draws["num_clusters"].shape == (4, 4000)


@pytest.mark.exhaustive
@pytest.mark.filterwarnings("ignore::nlpmix_jax.ConvergenceWarning")
def test_a_checkpoint_goes_on_to_a_higher_limit_or_target(tmp_path):
    path = tmp_path / "run.nc"
    run(target_ess=150, num_samples=130, checkpoint=path)
    for target in (150, 150, 300):
        assert_same(run(target_ess=target, checkpoint=path), run(target_ess=target))
    assert_same(nm.load(path), run(target_ess=300))


@pytest.mark.parametrize("target", [0, -5, np.nan, np.inf, "400", True])
def test_a_bad_target_is_refused(target):
    with pytest.raises((TypeError, ValueError), match="target_ess must be"):
        run(target_ess=target)
