"""The counts of the sampler's moves reach ArviZ, the summary and saved files."""

import pickle

import numpy as np
import pytest

import nlpmix_jax as nm
from tests.support.posteriors import normal_posterior

pytestmark = pytest.mark.stack
TRIED = np.arange(12, dtype=np.int32).reshape(2, 6)
COUNTS = {
    "split_tried": TRIED,
    "split_accepted": (TRIED > 8).astype(np.int32),
    "birth_death_tried": np.full((2, 6), 200, np.uint8),
    "birth_death_accepted": np.zeros((2, 6), np.uint8),
    "merge_tried": 0 * TRIED,
    "merge_accepted": 0 * TRIED,
}


def example(**arguments):
    return normal_posterior(sizes=(8, 4), draws=6, **arguments)


def test_arviz_gets_the_counts_thinned_like_the_draws():
    result = example(sample_stats=COUNTS).to_arviz(thinning=4)
    assert list(result.sample_stats.data_vars) == list(COUNTS)
    assert result.sample_stats["split_tried"].dims == ("chain", "draw")
    np.testing.assert_array_equal(result.sample_stats["split_tried"], [[0, 4], [6, 10]])
    np.testing.assert_array_equal(result.sample_stats["draw"], result.posterior["draw"])


def test_the_summary_has_the_rates_of_the_moves_that_were_tried():
    summary = example(sample_stats=COUNTS).summary()
    assert summary.moves.to_dict("index") == {
        "split": {"acceptance_rate": pytest.approx(3 / 66), "tries_per_draw": 5.5},
        "birth_death": {"acceptance_rate": 0.0, "tries_per_draw": 200.0},
    }
    for shown in (repr(summary), summary._repr_html_()):
        assert "birth_death" in shown
        assert "0.04545" in shown


def test_the_counts_are_saved(tmp_path):
    import arviz as az

    example(sample_stats=COUNTS).save(tmp_path / "run.nc")
    loaded = nm.load(tmp_path / "run.nc").sample_stats
    assert list(loaded) == list(COUNTS)
    for name, counts in COUNTS.items():
        np.testing.assert_array_equal(loaded[name], counts, strict=True)
    opened = az.from_netcdf(str(tmp_path / "run.nc"))
    np.testing.assert_array_equal(opened.sample_stats["split_tried"].sel(chain=1), TRIED[1])


def test_without_counts_there_is_no_group_and_no_table(tmp_path):
    example().save(tmp_path / "run.nc")
    posterior = nm.load(tmp_path / "run.nc")
    assert posterior.sample_stats == {}
    assert not hasattr(posterior.to_arviz(), "sample_stats")
    assert "Moves" not in repr(posterior)


def test_pickles_from_before_the_counts_work():
    posterior = example()
    summary = posterior.summary()
    shown = repr(summary)
    del vars(posterior)["sample_stats"], vars(summary)["moves"]
    for old in (posterior, summary):
        assert repr(pickle.loads(pickle.dumps(old))) == shown
