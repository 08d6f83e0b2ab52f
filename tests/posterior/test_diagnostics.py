import math
import types

import numpy as np
import pytest
from scipy.signal import lfilter

import nlpmix_jax as nm
from nlpmix_jax.posterior.convergence import rhat_and_ess
from nlpmix_jax.posterior.diagnostics import disagreement, slow_mixing, warn_unless_mixed
from tests.support.posteriors import from_labels, normal_posterior

GROUPS = np.repeat(np.arange(4), 15)


def stuck(*partitions, noise=0.0):
    rng = np.random.default_rng(0)
    labels = np.repeat(np.array(partitions)[:, None], 100, axis=1)
    return from_labels(np.where(rng.random(labels.shape) < noise, 0, labels))


@pytest.mark.parametrize("noise", [0.0, 0.1])
def test_stuck_chains_warn_and_say_what_to_try(noise):
    three, other = GROUPS.clip(0, 2), (GROUPS - 1).clip(0)
    with pytest.warns(nm.ConvergenceWarning, match="modes are 3, 3, 4, 4.*num_warmup"):
        warn_unless_mixed(stuck(three, three, GROUPS, GROUPS, noise=noise))
    with pytest.warns(nm.ConvergenceWarning, match="disagree on the partition"):
        warn_unless_mixed(stuck(three, three, three, other, noise=noise))


def test_chains_that_agree_do_not_warn():
    rng = np.random.default_rng(0)
    modes = np.stack([GROUPS, GROUPS // 2, GROUPS % 2])
    assert disagreement(stuck(GROUPS, 3 - GROUPS, (GROUPS + 1) % 4)) is None
    assert disagreement(stuck(GROUPS)) is None
    for chains, draws in [(4, 1), (4, 30), (15, 200)]:
        assert disagreement(from_labels(modes[rng.integers(3, size=(chains, draws))])) is None
        assert disagreement(from_labels(rng.integers(20, size=(chains, draws, 15)))) is None


def test_a_run_warns_exactly_when_it_has_not_mixed():
    rng = np.random.default_rng(0)
    noise, three = rng.normal(size=(4, 1000)), np.full((4, 1000), 3)

    def verdict(counts, fit):
        draws = {"num_clusters": counts, "data_log_likelihood": fit}
        return slow_mixing(types.SimpleNamespace(draws=draws))

    def one_visit(length):
        return three + (np.arange(4000).reshape(4, 1000) < length)

    assert verdict(three, noise) is None
    assert verdict(three + (noise > 0), noise) is None
    assert verdict(one_visit(80), noise) is None
    assert "num_clusters has an R-hat" in verdict(one_visit(300), noise)
    assert "data_log_likelihood" in verdict(three, noise + np.array([[0], [0], [0], [1]]))
    assert "thinning" in verdict(three, lfilter([1], [1, -0.99], noise))
    assert "too few" in verdict(three[:, :10], noise[:, :10])


@pytest.mark.stack
@pytest.mark.parametrize("correlation", [0.0, 0.9])
def test_rhat_and_ess_match_arviz(correlation):
    import arviz as az

    values = lfilter([1], [1, -correlation], np.random.default_rng(0).normal(size=(4, 2001)))
    for draws in (values, np.round(values) + np.array([[0], [0], [0], [1]])):
        rhat, ess = rhat_and_ess(draws)
        assert rhat == pytest.approx(float(az.rhat(draws)), rel=1e-6)
        # ArviZ ends the sum of autocorrelations half a term later.
        assert ess == pytest.approx(float(az.ess(draws)), rel=0.03)


def test_frozen_chains_are_not_rewarded():
    values = np.random.default_rng(0).normal(size=(4, 1000))
    values[:2] = 0
    rhat, ess = rhat_and_ess(values)
    assert rhat > 1.1
    assert ess < 0.6 * values.size
    assert rhat_and_ess(np.repeat([[3], [4]], 100, axis=1)) == (math.inf, 0)
    assert np.isnan(rhat_and_ess(np.full((4, 100), 3))).all()
    posterior = normal_posterior()
    posterior.draws["data_log_likelihood"][1] = -200.0
    assert "Chains [1] are frozen" in str(posterior)


def test_summary_gives_the_clusters_whatever_the_labels():
    summary, unpermuted = normal_posterior().summary(), normal_posterior(permute=False).summary()
    assert summary.clusters["size"].tolist() == [40, 20]
    # Medians over the draws with stored allocations, in which the first two slots are the groups.
    parts = normal_posterior(permute=False).components
    locs = parts.parameters["loc"][parts.starts[:, ::2].reshape(-1, 1) + np.arange(2)]
    np.testing.assert_allclose(summary.clusters[["loc[a]", "loc[b]"]], np.median(locs, axis=0))
    assert summary.clusters.equals(unpermuted.clusters)
    assert str(summary) == str(unpermuted)
    assert "shared_covariance[b]" in summary.diagnostics.index


def test_the_notebook_form_shows_names_as_plain_text():
    posterior = normal_posterior(columns=["<b>é</b>", "$x$"])
    page = posterior._repr_html_()
    assert "<b>" not in page
    assert "&lt;b&gt;é" in page
    assert "$x$" not in page
    assert "loc[$x$]" in repr(posterior)


def test_from_mcmc_asks_the_kernel():
    kernel = types.SimpleNamespace(posterior_from=lambda mcmc: mcmc.result)
    assert nm.Posterior.from_mcmc(types.SimpleNamespace(sampler=kernel, result=5)) == 5
    with pytest.raises(TypeError, match=r"Telescoping.*used object"):
        nm.Posterior.from_mcmc(types.SimpleNamespace(sampler=object()))
    with pytest.raises(TypeError, match="got dict"):
        nm.Posterior.from_mcmc({})
