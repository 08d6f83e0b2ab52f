"""Any result survives pickling, and saving and loading."""

import pickle
import subprocess
import sys
import threading
from pathlib import Path

import h5py
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pandas.testing import assert_frame_equal, assert_series_equal

import nlpmix_jax as nm
from tests.support.posteriors import normal_posterior
from tests.support.released_pickles import opened

INDEXES = [
    None,
    [f"row/{row}" for row in range(12)],
    [3] * 12,
    pd.date_range("2020", periods=12, tz="Asia/Tokyo"),
    pd.MultiIndex.from_product([["a", "ж"], range(6)], names=["site", None]),
]
NAMES = st.text(st.characters(exclude_categories=["Cs"]), max_size=90)


def pickled(result):
    return pickle.loads(pickle.dumps(result))


def assert_same(copy, original):
    assert_frame_equal(copy.data, original.data, check_freq=False)
    np.testing.assert_equal(copy.draws, original.draws)
    np.testing.assert_equal(copy.components.parameters, original.components.parameters)
    np.testing.assert_array_equal(copy.allocations, original.allocations, strict=True)
    assert copy.attrs == original.attrs
    assert_series_equal(copy.log_density(original.data), original.log_density(original.data))


@pytest.mark.stack
@settings(max_examples=15)
@given(
    columns=st.lists(NAMES, min_size=2, max_size=2, unique=True),
    index=st.sampled_from(INDEXES),
    chains=st.integers(1, 3),
    draws=st.integers(1, 7),
    stride=st.integers(1, 4),
    attrs=st.dictionaries(NAMES, st.none() | st.integers() | NAMES, max_size=2),
)
@pytest.mark.slow
def test_any_posterior_round_trips(tmp_path_factory, **arguments):
    original, path = normal_posterior(sizes=(8, 4), **arguments), tmp_path_factory.mktemp("saved")
    original.save(path / "run.nc")
    for copy in (pickled(original), nm.load(path / "run.nc"), pickled(nm.load(path / "run.nc"))):
        assert_same(copy, original)


@pytest.mark.stack
def test_long_names_fit_netcdf(tmp_path):
    original = normal_posterior(sizes=(8, 4), draws=3, columns=["ж" * 71, "ж" * 70 + "я"])
    original.save(tmp_path / "run.nc")
    assert_same(nm.load(tmp_path / "run.nc"), original)
    paths = []
    with h5py.File(tmp_path / "run.nc") as file:
        file.visit(paths.append)
    assert max(len(Path(path).name.encode()) for path in paths) <= 256


def test_answers_pickle_and_so_does_a_posterior_that_has_given_them():
    posterior = normal_posterior()
    posterior.predictive(3)
    for answer in (posterior.summary(), posterior.credible_ball(), posterior):
        assert repr(pickled(answer)) == repr(answer)
    np.testing.assert_equal(pickled(posterior.relabel()).draws, posterior.relabel().draws)


@pytest.mark.parametrize("name", ["posterior", "mode", "selection"])
def test_a_released_pickle_pickles_again(name):
    result = opened(name)
    assert repr(pickled(result)) == repr(result)


@pytest.mark.parametrize("name", ["built_in", "hand_written"])
def test_the_posterior_of_an_mcmc_pickles(name):
    posterior = nm.Posterior.from_mcmc(opened(name))
    copy = pickled(posterior)
    assert_same(copy, posterior)
    assert_series_equal(copy.prior_num_components_pmf(), posterior.prior_num_components_pmf())


def test_a_lambda_reaches_another_process():
    rate = 3.0
    posterior = normal_posterior(weights=lambda: nm.StaticMFM(nm.Shifted(dist.Poisson(rate)), 1.0))
    script = (
        "import pickle, sys; print(pickle.load(sys.stdin.buffer).prior_num_components_pmf()[1])"
    )
    options = {"cwd": Path(__file__).parents[2], "capture_output": True, "check": True}
    done = subprocess.run([sys.executable, "-c", script], input=pickle.dumps(posterior), **options)
    assert float(done.stdout) == pytest.approx(np.exp(-rate), rel=1e-5)


def test_weights_that_nothing_can_pickle_cost_neither_the_draws_nor_the_prior():
    lock = threading.Lock()
    posterior = normal_posterior(weights=lambda: lock and nm.StaticMFM(3, 1.0))
    copy = pickled(posterior)
    assert_same(copy, posterior)
    assert copy.prior_num_components_pmf().tolist() == [0.0, 0.0, 1.0]
