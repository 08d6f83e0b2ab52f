"""Many short chains are judged by whether they have forgotten warm-up, and can be taken apart."""

import pickle

import numpy as np
import pytest
from scipy.signal import lfilter

import nlpmix_jax as nm
from nlpmix_jax.posterior.diagnostics import problem
from tests.support.chains import assert_means
from tests.support.posteriors import from_labels, normal_posterior

GROUPS = np.repeat(np.arange(4), 6)
PARTITIONS = np.stack([GROUPS.clip(0, 2), GROUPS, (GROUPS - 1).clip(0)])
LAG = 250


def slow_chains(chains, draws, seed=0):
    """Stationary standard Normal paths that take about 50 sweeps to forget."""
    noise = np.random.default_rng(seed).normal(size=(chains, 500 + LAG + draws))
    return lfilter([np.sqrt(1 - 0.96**2)], [1, -0.96], noise)[:, 500:]


def posterior_of(kinds, fits):
    """Paths of partitions and fits, of which the first sweep is the one watched in warm-up."""
    labels = PARTITIONS[kinds[:, LAG:]]
    posterior = from_labels(labels)
    posterior.draws["data_log_likelihood"] = fits[:, LAG:]
    first = PARTITIONS[kinds[:, 0]]
    posterior.warmup = {
        "num_clusters": first.max(axis=1) + 1,
        "data_log_likelihood": fits[:, 0],
        "allocations": first,
    }
    return posterior


@pytest.mark.parametrize(("chains", "draws"), [(128, 50), (512, 20), (2048, 10), (256, 1)])
def test_converged_chains_pass_however_many_and_short(chains, draws):
    for seed in range(3):
        paths = slow_chains(chains, draws, seed)
        assert problem(posterior_of((paths > 0.5).astype(int), paths)) is None


@pytest.mark.parametrize("chains", [32, 512])
def test_chains_in_different_modes_are_caught(chains):
    noise = np.random.default_rng(0).normal(size=(chains, LAG + 50))
    half, one = (np.arange(chains)[:, None] < count + 0 * noise for count in (chains // 2, 1))
    for stuck in (half, one):
        assert "disagree on the number" in problem(posterior_of(1 * stuck, noise))
        assert "disagree on the partition" in problem(posterior_of(2 * stuck, noise))
    assert "nested R-hat" in problem(posterior_of(0 * half, noise + 2 * half))


def test_chains_that_all_drift_alike_are_caught():
    fits = slow_chains(256, 20) + np.linspace(0, 1, LAG + 20)
    assert "still drifting" in problem(posterior_of(np.zeros(fits.shape, int), fits))


def test_with_nothing_from_warm_up_the_first_draws_serve():
    paths = slow_chains(256, 400)
    posterior = posterior_of((paths > 0.5).astype(int), paths)
    posterior.warmup = None
    assert problem(posterior) is None
    posterior.draws["data_log_likelihood"][::2] += 3
    assert "nested R-hat" in problem(posterior)


@pytest.mark.parametrize("chain", [2, [2, 0], slice(1, None), -1, np.array([True, False, True])])
def test_sel_gives_the_draws_and_components_of_those_chains(chain):
    whole = normal_posterior(chains=3)
    whole.partition()
    part, chains = whole.sel(chain=chain), np.atleast_1d(np.arange(3)[chain])
    np.testing.assert_equal(part.draws, {name: each[chains] for name, each in whole.draws.items()})
    np.testing.assert_array_equal(part.allocations, whole.allocations[chains])
    owners = whole.components.owners // 60
    locs = np.concatenate([whole.components.parameters["loc"][owners == each] for each in chains])
    np.testing.assert_array_equal(part.components.parameters["loc"], locs)
    assert f"{len(chains)} chain" in str(pickle.loads(pickle.dumps(part)))
    assert whole.draws["num_clusters"].shape == (3, 60)


def test_each_chain_has_its_own_partition():
    whole = from_labels(np.repeat(PARTITIONS[:2, None], 10, axis=1))
    whole.partition()
    assert [whole.sel(chain=each).partition().nunique() for each in (0, 1)] == [3, 4]


@pytest.mark.parametrize(
    ("chain", "message"),
    [
        (2, "chains 0 to 1"),
        ([], "at least one"),
        ([0, 0], "twice"),
        (0.5, "a slice"),
        ("0", "a slice"),
    ],
)
def test_sel_refuses_what_names_no_chains(chain, message):
    with pytest.raises((TypeError, ValueError), match=message):
        normal_posterior().sel(chain=chain)


@pytest.mark.slow
@pytest.mark.filterwarnings("error")
def test_many_short_chains_on_galaxy_pass_and_match_a_long_run(tmp_path):
    y = nm.datasets.galaxy()
    many = nm.sample(y, num_chains=256, num_samples=50, progress_bar=False)
    long = nm.sample(y, num_samples=40_000, progress_bar=False)
    assert many.summary().problems == ()
    counts = many.draws["num_clusters"], long.draws["num_clusters"].reshape(40, -1)
    short, wanted = ((each[..., None] <= np.arange(3, 7)).mean(axis=1) for each in counts)
    error = wanted.std(axis=0) / np.sqrt(len(wanted))
    assert_means(short, wanted.mean(axis=0), expected_error=error, largest_error=0.03)
    many.save(tmp_path / "run.nc")
    np.testing.assert_equal(nm.load(tmp_path / "run.nc").warmup, many.warmup)
    assert many.sel(chain=slice(128)).summary().problems == ()
