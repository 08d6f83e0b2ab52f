"""Valid but awkward data get the right answer. Cases share a few shapes, to share compilations."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

import nlpmix_jax as nm
from tests.support.chains import assert_means, assert_pmf

pytestmark = [
    pytest.mark.slow,
    pytest.mark.filterwarnings("ignore::nlpmix_jax.ConvergenceWarning", "ignore:The cap"),
]

ROWS = 150
RANDOM = np.random.default_rng(1)
GROUP = np.arange(ROWS) % 2
WHOLE = np.round(100 + 40 * GROUP + 8 * RANDOM.normal(size=ROWS))
PLANE = 7.0 * GROUP[:, None] + RANDOM.normal(size=(ROWS, 2))
fit = functools.partial(
    nm.sample, num_chains=16, num_warmup=300, num_samples=300, progress_bar=False
)
# Few rows leave K uncertain and make sweeps cheap, so a small change in its law shows.
FEW = np.column_stack([WHOLE, PLANE[:, 0]])[:6]
UP_TO_SIX = nm.StaticMFM(dist.DiscreteUniform(1, 6), 1.0, 6)
fit_few = functools.partial(
    fit, num_chains=64, num_samples=10_000, weights=UP_TO_SIX, split_merge=False
)


@functools.cache
def baseline(num_samples=300):
    return fit(WHOLE, num_samples=num_samples)


@functools.cache
def few_baseline():
    return fit_few(FEW)


def assert_same_counts(first, second):
    """Independent runs agree on the laws of K+ and K. No gap over 0.04 can pass."""

    def shares(run):
        counts = np.stack([run.draws["num_clusters"], run.draws["num_components"]], axis=-1)
        return (counts[..., None] <= np.arange(2, 5)).mean(axis=1)

    assert_means(shares(first) - shares(second), 0.0, largest_error=0.008)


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
@given(st.floats(-6, 6), st.floats(-1e6, 1e6), st.permutations(range(len(FEW))))
@pytest.mark.exhaustive
def test_units_and_row_order_do_not_change_the_posterior(log_scale, shift, order):
    assert_same_counts(fit_few(10**log_scale * (FEW[order] + shift), seed=1), few_baseline())


@pytest.mark.exhaustive
def test_one_column_rescaled():
    assert_same_counts(fit_few(FEW * [1e5, 1.0], seed=2), few_baseline())


def test_a_prior_in_the_wrong_units_would_be_caught():
    spread = few_baseline().family.loc_covariance
    wrong = nm.families.HierarchicalNormal(loc_covariance=2 * spread)
    with pytest.raises(AssertionError, match="off by"):
        assert_same_counts(fit_few(FEW, wrong, seed=3), few_baseline())


@pytest.mark.parametrize(("scale", "shift"), [(1000, 5000), (1e-3, 0), (1, 1e9)])
def test_results_are_in_the_datas_units(scale, shift):
    def answers(posterior, scale, shift):
        """Each chain's mean log likelihood and centres of the two groups, in the first units."""
        parts, draws = posterior.components, posterior.draws["data_log_likelihood"]
        locs = (parts.parameters["loc"][:, 0] - shift) / scale
        chains = parts.owners // draws.shape[1]
        sizes = [parts.sizes * (locs < 120), parts.sizes * (locs >= 120)]
        centres = [np.bincount(chains, size * locs) / np.bincount(chains, size) for size in sizes]
        return np.column_stack([draws.mean(axis=1) + ROWS * np.log(scale), *centres])

    found = answers(fit(scale * WHOLE + shift, seed=1, num_samples=3000), scale, shift)
    assert_means(found - answers(baseline(3000), 1, 0), 0.0, largest_error=0.1)
    np.testing.assert_allclose(
        found[:, 1:].mean(0), [WHOLE[::2].mean(), WHOLE[1::2].mean()], atol=1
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


def test_missing_cells_keep_their_rows():
    data = PLANE + 5 * GROUP[:, None]
    data[:20, 0] = data[20:40, 1] = np.nan
    assert_groups(fit(data, split_merge=False, num_warmup=1000), GROUP)


def test_one_row_leaves_k_at_its_prior_and_updates_its_own_component():
    family = nm.families.Normal(loc=0.0, g=4.0, df=8.0, scale=1.0)
    posterior = fit([3.0], family, split_merge=False, num_samples=4000)
    assert_pmf(posterior.draws["num_components"], posterior.prior_num_components_pmf().to_numpy())
    parts = posterior.components
    locs = parts.parameters["loc"][parts.starts, 0]
    assert_means(locs.mean(axis=1), 3.0 * 4 / 5, largest_error=0.004)
    assert np.isfinite(posterior.draws["data_log_likelihood"]).all()


@pytest.mark.exhaustive
def test_fewer_rows_than_columns():
    data = np.random.default_rng(2).normal(size=(3, 5))
    # The posterior is proper only if g0 > (rows + columns - 2) / 2.
    family = nm.families.HierarchicalNormal(hyper_concentration=6.0)
    posterior = fit(data, family, split_merge=False, num_samples=2000)
    assert np.isfinite(posterior.draws["data_log_likelihood"]).all()
    assert np.linalg.eigvalsh(posterior.components.parameters["covariance"]).min() > 0
    # Three rows have one shape of partition for each K+. Given it, the data say nothing of K.
    counts, clusters = posterior.draws["num_components"], posterior.draws["num_clusters"]

    def three_components():
        return nm.DynamicMFM(3, numpyro.sample("alpha", nm.FisherSnedecor(6.0, 3.0)))

    # P(K = 3 | K+), by Bayes' rule.
    given_three = nm.priors.num_clusters_pmf(three_components, 3)
    joint = posterior.prior_num_components_pmf()[3] * given_three
    expected = (joint / posterior.prior_num_clusters_pmf().iloc[:3]).to_numpy()
    assert_means(((counts == 3) - expected[clusters - 1]).mean(axis=1), 0.0, largest_error=0.01)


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
        jax.jit(lambda: 0)()
    # The last line above shows that a compilation would be seen.
    assert len([line for line in caplog.messages if "Compiling" in line]) == 1
    assert len(answers) == 50
    assert len(jax.live_arrays()) < arrays + 50
