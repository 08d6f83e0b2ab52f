"""The default prior scales of FSR 2.3.

Two equal components have two modes once kappa = (mu_1 - mu_2)' inv(Sigma) (mu_1 - mu_2) passes a
threshold, and g is set so that they fall short of it with prior probability 0.05.
"""

import functools
import math

import numpy as np
from scipy.special import betainc, gammaincinv

from nlpmix_jax.distributions.repulsive import penalties

# Beta(1, 1), which FSR take as minimally informative, has prior sample size 2.
LOCAL_BINOMIAL_G = 2.0
_MANY_COLUMNS = 20


def bimodal_threshold(p: int, tail_df: float = math.inf) -> float:
    """The kappa beyond which two Student-t components have two modes: 4 for Normal ones."""
    return 4.0 / (1.0 + (p + 1) / tail_df)


@functools.cache
def normal_g(kind: str, p: int, threshold: float = 4.0, probability: float = 0.05) -> float:
    """The g that gives kappa < threshold this probability, for two components of one covariance."""
    # Under the base distribution kappa / (4 g) ~ Gamma(p / 2, 1); MOM adds 1 to that shape.
    if kind == "mom":
        return float(threshold / (4.0 * gammaincinv(p / 2 + 1, probability)))
    low, high = np.log(gammaincinv(p / 2, [1e-10, 1 - 1e-10]))
    edges = np.linspace(low, high, 20001)
    logs = (edges[1:] + edges[:-1]) / 2
    log_masses = p / 2 * logs - np.exp(logs) + penalties.BY_KIND[kind](4.0 * np.exp(logs))
    running = np.cumsum(np.exp(log_masses - log_masses.max()))
    quantile = np.interp(probability * running[-1], running, edges[1:])
    return float(threshold / (4.0 * np.exp(quantile)))


def local_normal_g(p: int, threshold: float = 4.0) -> float:
    """FSR's g^L: the local prior whose kappa has the same 95th percentile as the MOM default."""
    ratio = gammaincinv(p / 2 + 1, 0.95) / gammaincinv(p / 2, 0.95)
    return float(normal_g("mom", p, threshold) * ratio)


@functools.cache
def binomial_g(kind: str, p: int) -> float:
    """The g at which two components differ in a column with variance 1/6, as under Beta(1, 1).

    The prior mean is taken as 1/2. For MOM this is FSR's Table S1.
    """
    if p > _MANY_COLUMNS:
        return LOCAL_BINOMIAL_G
    if kind == "mom":
        return (6 - p + math.sqrt((6 - p) ** 2 + 4 * p * (6 * p + 9))) / (2 * p)
    from scipy.optimize import brentq

    return float(brentq(lambda g: _emom_gap_variance(g, p) - 1 / 6, 1.0, 20.0, xtol=1e-6))


def concentration(p: int, num_parameters: int) -> float:
    """FSR's q: the parameters of one more component, its weight included, and 4 beyond p = 2."""
    return float(num_parameters + 1) if p <= 2 else 4.0


def _emom_gap_variance(g: float, p: int, cells: int = 2048) -> float:
    """Var(theta_1f - theta_2f) under eMOM, with the squared distance discretised on a grid."""
    column = np.diff(betainc(g / 2, g / 2, np.linspace(0.0, 1.0, cells + 1)))
    gaps = np.arange(1 - cells, cells) / cells
    bins = np.rint(gaps**2 * cells).astype(int)
    squared = np.bincount(bins, np.correlate(column, column, "full"))
    masses = np.fft.irfft(np.fft.rfft(squared, p * cells) ** p)[1:]
    distances = np.arange(1, p * cells) / cells
    masses = masses * np.exp(penalties.emom(4.0 * (g + 1) * distances))
    return float(masses @ distances / masses.sum() / p)
