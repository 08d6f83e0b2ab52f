"""Similar data share a program. The exact tests of each sampler run on padded rows."""

import re

import jax
import numpy as np
import pytest
from scipy import special, stats

import nlpmix_jax as nm
from nlpmix_jax.infer import choices
from nlpmix_jax.samplers.model import round_up
from nlpmix_jax.samplers.telescoping import TelescopingSampler

pytestmark = pytest.mark.filterwarnings("ignore::nlpmix_jax.ConvergenceWarning")


def test_row_counts_round_up_to_a_few_sizes():
    assert len(set(map(round_up, range(100, 201)))) == 3
    assert round_up(147) == round_up(150)
    counts = np.unique(np.geomspace(1, 1e9, 5000).astype(int))
    limits = np.array([round_up(int(count)) for count in counts])
    assert (limits >= counts).all()
    assert (limits / counts)[counts >= 256].max() < 1.25
    assert (limits / counts)[counts >= 4096].max() < 1.0625


@pytest.mark.parametrize(
    ("counts", "most", "options"),
    [
        ((147, 150), 1, {"split_merge": False, "num_warmup": 20, "num_samples": 20}),
        pytest.param(range(100, 200, 5), 3, {}, marks=pytest.mark.exhaustive),
    ],
)
@pytest.mark.slow
def test_similar_data_share_a_sweep_and_get_their_own_rows(counts, most, options, monkeypatch):
    traced = set()

    # A class of its own, so that no earlier test has left a program for it.
    class Counting(TelescopingSampler):
        def start(self, noise, model, *rest):
            # Code outside the package is traced for each fit, so only types tell programs apart.
            traced.add(re.sub(r"0x\w+", "", str((jax.tree.map(jax.typeof, model), rest))))
            return super().start(noise, model, *rest)

    monkeypatch.setitem(choices._SAMPLERS, "telescoping", Counting)
    for count in counts:
        y = np.random.default_rng(count).normal(size=count) + 6.0 * (np.arange(count) % 3)
        posterior = nm.sample(y, progress_bar=False, **options)
        parts, draws = posterior.components, posterior.draws["num_clusters"].size
        assert posterior.allocations.shape[-1] == count
        assert (posterior.allocations < posterior.draws["num_clusters"][..., None]).all()
        assert np.bincount(parts.owners, parts.sizes).tolist() == [count] * draws
        # The likelihood is of the live components, and the dormant ones are too light to matter.
        own = parts.owners == draws - 1
        names = ("tail_df", "loc", "covariance")
        df, loc, variance = (parts.parameters[name][own].ravel() for name in names)
        fits = stats.t.logpdf(y[:, None], df, loc, np.sqrt(variance * (df - 2) / df))
        expected = special.logsumexp(fits, axis=1, b=parts.weights[own]).sum()
        assert abs(posterior.draws["data_log_likelihood"][-1, -1] - expected) < 1.0
    assert 1 <= len(traced) <= most
