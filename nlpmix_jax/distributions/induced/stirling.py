"""The number of tables in a Chinese restaurant, at a cost that does not grow with its guests."""

import functools

import numpy as np
from jaxtyping import Float, Inexact
from scipy import special

_NODES = 32


def log_gamma_ratio(
    base: Float[np.ndarray, "..."] | float, step: Inexact[np.ndarray, "..."] | float
) -> Inexact[np.ndarray, "..."]:
    """log Gamma(base + step) - log Gamma(base), with its digits kept when `base` is huge."""
    base, step = np.broadcast_arrays(np.asarray(base, float), step)
    far = (base > 200.0) & (abs(step) < base / 2)
    result = np.empty(base.shape, np.result_type(step, float))
    result[~far] = special.loggamma(base[~far] + step[~far]) - special.loggamma(base[~far])
    base, step = base[far], step[far]
    ends = 1.0 / np.stack([base + step, base])
    series = ends * (1 / 12 - ends**2 * (1 / 360 - ends**2 / 1260))
    leading = (base + step - 0.5) * special.log1p(step / base) + step * (np.log(base) - 1.0)
    result[far] = leading + series[0] - series[1]
    return result


def log_rising_over_gamma(value: Inexact[np.ndarray, "..."], n: int) -> Inexact[np.ndarray, "..."]:
    """log((value)_n / Gamma(n))."""
    result = log_gamma_ratio(n, value) - special.loggamma(value)
    if np.iscomplexobj(value):
        return result
    return np.where(value > n, log_gamma_ratio(value, n) - special.gammaln(n), result)


def mean_tables(mass: Float[np.ndarray, "..."], n: int) -> Float[np.ndarray, "..."]:
    """The mean number of tables of `n` guests, which also bounds its variance."""
    mass = np.minimum(mass, 1e3 * n * n)
    return 1.0 + mass * (special.digamma(mass + n) - special.digamma(mass + 1.0))


def most_tables(mass: Float[np.ndarray, "..."], n: int) -> Float[np.ndarray, "..."]:
    """A number of tables that is exceeded with probability below 1e-30."""
    mean = mean_tables(mass, n)
    return np.minimum(np.ceil(mean + 13.0 * np.sqrt(mean) + 50.0), n)


def tables_pmf(
    mass: Float[np.ndarray, " rows"], n: int, length: int
) -> Float[np.ndarray, "rows {length}+1"]:
    """Antoniak's P(T = 1), ..., P(T = length), then P(T > length)."""
    stirling = log_first_kind(n, min(n, 1 << (length - 1).bit_length()))[:length]
    powers = np.log(mass)[:, None] * np.arange(1, length + 1)
    pmf = np.exp(stirling + powers - log_rising_over_gamma(mass, n)[:, None])
    beyond = np.where(most_tables(mass, n) > length, np.maximum(1.0 - pmf.sum(axis=1), 0.0), 0.0)
    pmf = np.column_stack([pmf, beyond])
    return pmf / pmf.sum(axis=1, keepdims=True)


@functools.lru_cache(maxsize=8)
def log_first_kind(n: int, length: int) -> Float[np.ndarray, " length"]:
    """log(|s(n, t)| / Gamma(n)) for t = 1, ..., length: the coefficients of (x)_n / Gamma(n).

    Each is Cauchy's integral round the circle through its saddle point, where the integrand is a
    narrow bell, so a few nodes give even the smallest coefficient to rounding.
    """
    if n == 1:
        return np.zeros(1)
    tables = np.arange(1, length + 1)
    target = np.clip(tables, 1.5, n - 0.5)
    low, high = np.full(length, -6.0), np.full(length, 2.0 * np.log(n) + 2.0)
    for _ in range(24):
        middle = (low + high) / 2
        above = mean_tables(np.exp(middle), n) > target
        low, high = np.where(above, low, middle), np.where(above, middle, high)
    radius = np.exp(middle)
    variance = (mean_tables(radius * 1.01, n) - mean_tables(radius / 1.01, n)) / 0.02
    period = np.maximum(2 * _NODES, 14.0 * np.sqrt(variance))
    angle = 2.0 * np.pi * (np.arange(_NODES) + 0.5) / period[:, None]
    terms = log_rising_over_gamma(radius[:, None] * np.exp(1j * angle), n)
    peak = terms[:, 0].real
    total = np.exp(terms - peak[:, None] - 1j * tables[:, None] * angle).real.sum(axis=1)
    return peak + np.log(2.0 * total / period) - tables * middle
