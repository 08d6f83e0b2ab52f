"""Sums over all cluster sizes that add up to n, as coefficients of a power series."""

import numpy as np
from jaxtyping import Float


def size_moments(
    log_size: Float[np.ndarray, " n"], log_factor: Float[np.ndarray, " most"]
) -> Float[np.ndarray, "most 5"]:
    """Moments under the measure factor[k] size[n_1] ... size[n_k] on sizes that sum to n.

    Row k - 1 holds the total mass of k clusters, then the first two raw moments of the entropy
    of their shares, then those of the number of singletons.
    """
    from scipy import fft

    n, result = len(log_size), np.zeros((len(log_factor), 5))
    log_total = np.logaddexp.reduce(log_size)
    log_factor = log_factor + log_total * np.arange(1, len(log_factor) + 1)
    if np.isnan(log_factor).any():
        return result + np.nan
    if not np.any(log_factor > -45.0):
        return result
    most = np.flatnonzero(log_factor > -45.0)[-1] + 1

    # On a circle inside the unit disc, the coefficients that wrap round are damped by 1e-13.
    length = 2 * fft.next_fast_len(3 * n, real=True)
    sizes = np.arange(1, n + 1)
    entropy = -sizes / n * np.log(sizes / n)
    series = np.zeros((4, length))
    series[:, sizes] = [np.ones(n), entropy, entropy**2, sizes == 1]
    series[:, sizes] *= np.exp(log_size - log_total - 30.0 * sizes / length)
    plain, first, second, single = fft.rfft(series)
    turns = np.arange(len(plain)) * n % length
    power = np.exp((30.0 * n + 2j * np.pi * turns) / length) * 2.0 / length
    power[[0, -1]] /= 2.0

    marked = np.stack([plain, first, second, single, first**2, single**2])
    sums = np.zeros((most + 1, 6))
    for others in range(most):
        sums[others + 1] = (marked @ power).real
        power *= plain
    k = np.arange(1, most + 1)
    one, two = k * sums[1:].T, k * (k - 1) * sums[:-1].T
    moments = np.column_stack([sums[1:, 0], one[1], one[2] + two[4], one[3], one[3] + two[5]])
    result[:most] = np.maximum(moments, 0.0) * np.exp(log_factor[:most, None])
    return result
