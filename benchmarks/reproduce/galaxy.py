"""The Galaxy runs and printed values of FMG (Tables 1 and D.1) and AD (Table 1)."""

from typing import NamedTuple

import numpy as np
import numpyro.distributions as dist

import nlpmix_jax as nm
from benchmarks import workloads

# K+ = 1, ..., 11 and 12 or more; K = 1, ..., 15.
FMG_TABLE_1 = np.array([0, 0, 70, 161, 228, 228, 159, 87, 40, 17, 6, 3]) / 1000
FMG_TABLE_D1 = np.array([0, 0, 60, 135, 188, 195, 158, 109, 68, 39, 22, 12, 6, 3, 2]) / 1000
CHAINS = 16


class Row(NamedTuple):
    rate: float
    shape: float
    printed: float
    # E(M | y) from a much longer run of an independent sampler, with a standard error below 0.04.
    long_run: float


AD_TABLE_1 = [
    Row(100.0, 2e-4, 102.96, 103.08),
    Row(10.0, 2e-3, 13.69, 13.09),
    Row(1.0, 0.1, 4.19, 4.39),
    Row(100.0, 0.01, 103.49, 103.52),
    Row(10.0, 0.143, 13.56, 13.58),
    Row(5.0, 0.5, 8.63, 8.64),
    Row(1000.0, 2.8e-3, 1001.07, 1001.69),
    Row(100.0, 3.2e-2, 101.48, 101.50),
    # From 750,000 sweeps of AntMAN, with a standard error of 0.02.
    Row(10.0, 1.8, 11.51, 11.62),
]


def fit(weights, num_samples, family=None, y=None, **options):
    y = nm.datasets.galaxy() if y is None else y
    options = {"num_chains": CHAINS, "progress_bar": False} | options
    return nm.sample(y, family, weights, num_samples=num_samples, **options)


def richardson_green(num_samples):
    return fit(nm.StaticMFM(dist.DiscreteUniform(1, 30), 1.0, 30), num_samples, thinning=4)


def norm_ifpp(rate, shape, num_samples):
    # K is nearly Poisson, so a large rate needs more draws for the same error in its mean.
    weights = nm.NormIFPP(nm.Shifted(dist.Poisson(rate)), dist.Gamma(shape), max_components=1300)
    length = num_samples * (8 if rate > 500 else 1)
    return fit(weights, length, nm.families.Normal(**workloads.GALAXY_PRIOR))


def binned_pmfs(posterior):
    clusters = np.minimum(posterior.draws["num_clusters"].ravel(), 12)
    components = posterior.num_components_pmf().reindex(range(1, 16), fill_value=0.0)
    return np.bincount(clusters, minlength=13)[1:] / clusters.size, components.to_numpy()
