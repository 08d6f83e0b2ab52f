"""The Galaxy tables of FMG and AD, and FMG's simulation."""

import numpy as np
import pytest

import nlpmix_jax as nm
from benchmarks import workloads
from benchmarks.reproduce import galaxy


@pytest.mark.exhaustive
def test_fmg_tables_1_and_d1():
    posterior = galaxy.richardson_green(num_samples=20000)
    clusters, components = galaxy.binned_pmfs(posterior)
    np.testing.assert_allclose(clusters, galaxy.FMG_TABLE_1, atol=0.01)
    np.testing.assert_allclose(components, galaxy.FMG_TABLE_D1, atol=0.01)


@pytest.mark.exhaustive
def test_ad_table_1():
    for row in galaxy.AD_TABLE_1:
        count = galaxy.norm_ifpp(row.rate, row.shape, num_samples=10000).draws["num_components"]
        assert count.mean() == pytest.approx(row.long_run, abs=0.15), row


@pytest.mark.exhaustive
@pytest.mark.parametrize("init_clusters", [1, 10, pytest.param(20, marks=pytest.mark.exhaustive)])
def test_chains_reach_eight_clusters_within_the_default_warm_up(init_clusters):
    y = workloads.eight_clusters(4000, 8)
    posterior = nm.sample(y, init_clusters=init_clusters, num_samples=50, progress_bar=False)
    assert np.median(posterior.draws["num_clusters"], axis=1).tolist() == [8] * 4


@pytest.mark.exhaustive
def test_warm_up_rids_every_chain_of_spare_clusters_in_overlapping_groups():
    random = np.random.default_rng(0)
    y = random.normal(size=(20_000, 2)) + [2.5, 0.0] * (random.random((20_000, 1)) < 0.5)
    posterior = nm.sample(y, num_chains=16, num_samples=1, progress_bar=False)
    found = [np.sum(np.bincount(labels) > 200) for labels in posterior.allocations[:, -1]]
    assert found == [2] * 16
