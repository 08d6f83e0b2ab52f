"""`sample` as a whole: the driver, slot growth, dormant components, warnings and failures."""

import functools

import jax
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import stats

import nlpmix_jax as nm
from nlpmix_jax.infer import driver, record, results
from nlpmix_jax.infer.warnings import warn_about_count
from nlpmix_jax.samplers.weights_prior import weights_prior
from tests.support.chains import assert_exact_posterior, assert_means
from tests.support.enumeration import exact_posterior

pytestmark = pytest.mark.filterwarnings("ignore::nlpmix_jax.ConvergenceWarning")

TINY = [-2.0, -1.6, 0.1, 0.4, 1.9, 2.6]
PRIOR = {"loc": 0.2, "g": 6.0, "df": 4.0, "scale": 0.8}
SIX_GROUPS = 40.0 * (np.arange(120) % 6) + np.random.default_rng(0).normal(size=120)
short = functools.partial(
    nm.sample, SIX_GROUPS, num_warmup=100, num_samples=100, max_components=3, progress_bar=False
)


@functools.cache
def many_components():
    """K is near 300, of which about 45 are live: more than the slots that a run starts with."""
    weights = nm.NormIFPP(nm.Shifted(dist.Poisson(300.0)), dist.Gamma(0.04), max_components=2000)
    family = nm.families.Normal(**PRIOR)
    return nm.sample(TINY, family, weights, num_chains=32, num_samples=1000, progress_bar=False)


@pytest.mark.slow
def test_growing_slots_and_a_large_cap_leave_the_posterior_exact():
    posterior = many_components()
    result = exact_posterior(TINY, stats.poisson(300.0).pmf(np.arange(500)), 0.04, **PRIOR)
    draws = posterior.draws["num_clusters"], posterior.draws["num_components"]
    assert_exact_posterior(result, *draws, posterior.allocations)


@pytest.mark.exhaustive
def test_components_that_would_not_fit_are_refused_and_the_draws_kept(monkeypatch):
    posterior = short()
    total = posterior.draws["num_components"].sum()
    with monkeypatch.context() as patch:
        patch.setattr(results, "physical_memory", lambda: 1000)
        with pytest.raises(ValueError, match=f"{total:,} components .* lower num_samples"):
            posterior.relabel()
        assert len(posterior.partition()) == len(SIX_GROUPS)
    assert len(posterior.components.weights) == total


@pytest.mark.exhaustive
def test_dormant_components_are_filled_in_from_their_conditional_law():
    posterior = many_components()
    parts, shape = posterior.components, posterior.draws["num_clusters"].shape
    empty, count = parts.sizes == 0, posterior.draws["num_components"]

    def by_chain(values):
        return np.bincount(parts.owners, values).reshape(shape)

    np.testing.assert_allclose(by_chain(parts.weights), 1.0)
    np.testing.assert_array_equal(by_chain(~empty), posterior.draws["num_clusters"])
    # Given K and the partition the weights are Dirichlet, and empty components follow the prior.
    share = by_chain(empty) * 0.04 / (6 + count * 0.04)
    assert_means((by_chain(parts.weights * empty) - share).mean(axis=1), 0.0, largest_error=0.002)
    precision = by_chain(empty / parts.parameters["covariance"][:, 0, 0]) / by_chain(empty)
    assert_means(precision.mean(axis=1), PRIOR["df"] / PRIOR["scale"], largest_error=0.01)
    first = parts.starts[3, 7]
    sizes = np.bincount(posterior.allocations[3, 7])
    np.testing.assert_array_equal(parts.sizes[first : first + len(sizes)], sizes)


@pytest.mark.slow
def test_a_cap_that_binds_warns():
    with pytest.warns(UserWarning, match="max_components=3 binds"):
        short()


@pytest.mark.slow
def test_chains_that_agree_because_k_never_moves_warn():
    y = np.random.default_rng(0).normal(size=300) + 40.0 * (np.arange(300) % 2)
    # At this concentration each component needs an even share of the rows.
    weights = nm.StaticMFM(dist.DiscreteUniform(1, 3), 1000.0, 3)
    options = {"weights": weights, "init_clusters": 2, "num_samples": 100, "progress_bar": False}
    with pytest.warns(nm.ConvergenceWarning, match="K is 2 in every draw.*split_merge"):
        nm.sample(y, split_merge=False, **options)


@pytest.mark.filterwarnings("error")
def test_k_that_is_fixed_or_moves_or_is_barely_sampled_does_not_warn():
    fixed, free = (nm.StaticMFM(count, 3.0, 5) for count in (2, dist.DiscreteUniform(1, 3)))
    frozen = np.full((4, 100), 2)
    for counts, weights in (
        (frozen, fixed),
        (frozen[:, :99], free),
        (np.tri(4, 100, dtype=int) + 1, free),
    ):
        warn_about_count(counts, counts, weights_prior(weights), np.zeros(0))


@pytest.mark.filterwarnings("ignore:The cap")
class TestShortRuns:
    def test_the_seed_decides_the_draws_and_chains_differ(self):
        first, again, other = (
            short(seed=seed).draws["alpha"] for seed in (5, jax.random.key(5), 6)
        )
        np.testing.assert_array_equal(first, again)
        assert len({*first[:, -1], *other[:, -1]}) == 8

    def test_thinning_keeps_every_third_sweep(self):
        thinned, whole = short(thinning=3), short(num_samples=300)
        np.testing.assert_array_equal(thinned.draws["alpha"], whole.draws["alpha"][:, 2::3])
        np.testing.assert_array_equal(thinned.allocations, whole.allocations[:, 2::3])

    def test_labels_are_thinned_to_their_budget(self, monkeypatch):
        whole = short()
        monkeypatch.setattr(record, "_LABEL_BUDGET", 4 * 120 * 30)
        thinned = short()
        assert thinned.allocation_stride == 4
        np.testing.assert_array_equal(thinned.allocations, whole.allocations[:, ::4])

    @pytest.mark.slow
    def test_an_odd_chain_out_is_not_lost_or_repeated(self, monkeypatch):
        monkeypatch.setattr(driver, "usable_cores", lambda: 2)
        np.testing.assert_array_equal(
            short(num_chains=3).draws["alpha"], short().draws["alpha"][:3]
        )

    def test_the_progress_bar_reaches_the_end(self, capsys):
        short(progress_bar=True)
        assert "200/200" in capsys.readouterr().err

    @pytest.mark.slow
    def test_a_numerical_failure_raises(self):
        overflowing = nm.families.HierarchicalNormal(concentration=3e38, hyper_rate=1.0)
        with pytest.raises(FloatingPointError, match="float64"):
            short(overflowing)


def test_a_weights_function_is_known_by_what_it_computes():
    from nlpmix_jax.samplers.weights_prior import weights_prior

    def recipe(value):
        settings["concentration"] = value
        return weights_prior(weights).recipe

    def weights():
        return nm.StaticMFM(3, settings["concentration"])

    settings = {}
    assert recipe(1.0) == recipe(1.0)
    assert recipe(1.0) != recipe(1.001)
