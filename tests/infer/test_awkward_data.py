"""Valid but awkward data get the right answer. Cases share a few shapes, to share compilations."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

import nlpmix_jax as nm
from tests.support.chains import assert_means, assert_pmf

pytestmark = pytest.mark.filterwarnings("ignore::nlpmix_jax.ConvergenceWarning")

ROWS = 150
RANDOM = np.random.default_rng(1)
GROUP = np.arange(ROWS) % 2
WHOLE = np.round(100 + 40 * GROUP + 8 * RANDOM.normal(size=ROWS))
PLANE = 7.0 * GROUP[:, None] + RANDOM.normal(size=(ROWS, 2))
fit = functools.partial(
    nm.sample, num_chains=16, num_warmup=300, num_samples=300, progress_bar=False
)


@functools.cache
def baseline(num_samples=300):
    return fit(WHOLE, num_samples=num_samples)


def assert_same_clusters_pmf(first, second):
    counts = np.arange(2, 5)
    shares = [
        (run.draws["num_clusters"][..., None] <= counts).mean(axis=1) for run in (first, second)
    ]
    assert_means(shares[0] - shares[1], 0.0, largest_error=0.08)


def assert_groups(posterior, expected):
    table = pd.crosstab(np.asarray(posterior.partition()), expected).to_numpy()
    assert (table > 0).sum() == len(table) == len(set(expected)), table
    assert all(np.isfinite(values).all() for values in posterior.draws.values())
    assert all(np.isfinite(values).all() for values in posterior.components.parameters.values())


@pytest.mark.parametrize(
    "convert",
    [
        list,
        tuple,
        lambda y: y[:, None],
        pd.Series,
        lambda y: pd.DataFrame({"minutes": y}, index=RANDOM.permutation(ROWS)),
        jnp.asarray,
        lambda y: y.astype(int),
        lambda y: y.astype(np.float32),
        lambda y: y.astype(object),
        lambda y: pd.Series(y).astype("Int64"),
        lambda y: pd.array(y, dtype="Float64"),
    ],
)
def test_every_container_gives_the_same_draws(convert):
    draws = fit(convert(WHOLE)).draws
    for name, expected in baseline().draws.items():
        np.testing.assert_array_equal(draws[name], expected)


def test_booleans_are_numbers():
    np.testing.assert_array_equal(fit(GROUP == 1).allocations, fit(GROUP * 1.0).allocations)


@settings(max_examples=3, phases=[Phase.generate])
@given(st.floats(-6, 6), st.floats(-1e6, 1e6), st.randoms(use_true_random=True))
def test_units_and_row_order_do_not_change_the_posterior(log_scale, shift, random):
    moved = 10**log_scale * (WHOLE[random.sample(range(ROWS), ROWS)] + shift)
    assert_same_clusters_pmf(fit(moved, seed=1, num_samples=4000), baseline(4000))


@pytest.mark.parametrize(("scale", "shift"), [(1000, 5000), (1e-3, 0), (1, 1e9)])
def test_results_are_in_the_datas_units(scale, shift):
    posterior = fit(scale * WHOLE + shift)
    assert_same_clusters_pmf(posterior, baseline())
    components = posterior.components
    means = (components.parameters["loc"][components.sizes > 60, 0] - shift) / scale
    halves = [means[means < 120].mean(), means[means > 120].mean()]
    np.testing.assert_allclose(halves, [WHOLE[::2].mean(), WHOLE[1::2].mean()], atol=1.0)


def test_one_column_rescaled():
    assert_same_clusters_pmf(
        fit(PLANE * [1e5, 1.0], num_samples=1000), fit(PLANE, num_samples=1000)
    )


@pytest.mark.parametrize("data", [PLANE[:, 0], PLANE], ids=["line", "plane"])
def test_clusters_ten_thousand_deviations_apart(data):
    assert_groups(fit((data.T + 1e4 * GROUP).T), GROUP)


@pytest.mark.parametrize("data", [PLANE[:, 0], PLANE], ids=["line", "plane"])
def test_one_gross_outlier(data):
    data, expected = (data.T + 15 * GROUP).T, GROUP.copy()
    data[0], expected[0] = 1e6, 2
    assert_groups(fit(data), expected)


@pytest.mark.parametrize(
    ("data", "step"),
    [
        (nm.datasets.iris()["Petal.Width"], 0.1),
        (nm.datasets.faithful()["waiting"][:ROWS], 1.0),
        (RANDOM.integers(1, 6, ROWS), 1.0),
    ],
    ids=["petal width", "minutes", "ratings"],
)
def test_ties_do_not_collapse_a_cluster(data, step):
    posterior = fit(data, num_samples=1500)
    assert posterior.draws["precision_rate"].min() >= 0.999 * 2 * step**2
    # At the floor, a cluster of n equal values has a variance near 2 step^2 / (n / 2).
    assert posterior.components.parameters["covariance"].min() > step**2 / ROWS
    assert posterior.num_clusters_pmf().idxmax() <= 5


@pytest.mark.slow
def test_missing_cells_keep_their_rows():
    data = PLANE + 5 * GROUP[:, None]
    data[:20, 0] = data[20:40, 1] = np.nan
    assert_groups(fit(data, split_merge=False, num_warmup=1000), GROUP)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("data", "family"),
    [([3.0], nm.families.Normal(scale=1.0)), (RANDOM.normal(size=(3, 5)), None)],
    ids=["one row", "fewer rows than columns"],
)
def test_very_few_rows(data, family):
    posterior = fit(data, family, split_merge=False)
    assert posterior.draws["num_clusters"].max() <= len(data)
    assert np.isfinite(posterior.draws["data_log_likelihood"]).all()


@pytest.mark.parametrize("concentration", [1e-6, 1.0, 1e4])
def test_extreme_concentrations_give_the_right_prior(concentration):
    # The prior makes all components alike, so the data say nothing of the partition.
    weights = nm.StaticMFM(nm.Shifted(dist.Poisson(3.0)), concentration, max_components=20)
    flat = nm.families.Normal(loc=0.0, g=1e-8, df=1e7, scale=1e7)
    posterior = fit(np.zeros(6), flat, weights, num_chains=64, num_samples=1000)
    assert (posterior.components.weights > 0).all()
    assert_pmf(posterior.draws["num_clusters"], weights.num_clusters_pmf(6).to_numpy())


def test_fifty_data_sets_need_no_compilation_and_no_more_memory(caplog):
    small = functools.partial(fit, num_warmup=5, num_samples=5)
    small(WHOLE)
    arrays = len(jax.live_arrays())
    with jax.log_compiles():
        data = RANDOM.normal(size=(50, ROWS))
        answers = {small(y).draws["data_log_likelihood"].mean() for y in data}
    assert not [line for line in caplog.messages if "Compiling" in line]
    assert len(answers) == 50
    assert len(jax.live_arrays()) < arrays + 50
