"""The exact MOM constant of a few points with independent columns.

Expanding prod_{i<j} sum_f (x_if - x_jf)^2 gives each pair to one column, so C_k is a convolution
over sets of pairs of one-column moments. Those are polynomials that Gauss quadrature gets exactly.
"""

import functools
from collections.abc import Sequence

import numpy as np
from jaxtyping import Float

# The convolution has 3^(k (k - 1) / 2) terms: 59049 at five points and 14 million at six.
MAX_POINTS = 5
_PAIRS = [(i, j) for j in range(MAX_POINTS) for i in range(j)]

# The nodes and probabilities of a MAX_POINTS-point Gauss rule, and how many columns share it.
Rule = tuple[Float[np.ndarray, " nodes"], Float[np.ndarray, " nodes"], int]


def mom_log_normalizers(rules: Sequence[Rule]) -> Float[np.ndarray, " count"]:
    """log C_k for k = 0..MAX_POINTS."""
    total = np.zeros(2 ** len(_PAIRS))
    total[0] = 1.0
    for nodes, probabilities, repeats in rules:
        moments = _column_moments(nodes, probabilities)
        for bit in reversed(f"{repeats:b}"):
            total = _convolve(total, moments) if bit == "1" else total
            moments = _convolve(moments, moments)
    return np.log([total[2 ** (k * (k - 1) // 2) - 1] for k in range(MAX_POINTS + 1)])


def beta_rule(first: float, second: float) -> tuple[np.ndarray, np.ndarray]:
    """The Gauss rule of a Beta distribution, from its Jacobi matrix (Golub and Welsch 1969)."""
    step = np.arange(1, MAX_POINTS)
    total = first + second + 2 * step
    # The canonical moments of the Beta distribution, which stay finite for all positive parameters.
    odd = np.r_[first / (first + second), (first + step) * (total - step - 1) / total / (total - 1)]
    even = np.r_[0.0, step * (second + step - 1) / (total - 1) / (total - 2)]
    matrix = np.diag(odd + even) + np.diag(np.sqrt(odd[:-1] * even[1:]), -1)
    nodes, vectors = np.linalg.eigh(matrix)
    return nodes, vectors[0] ** 2


def _column_moments(nodes: np.ndarray, probabilities: np.ndarray) -> Float[np.ndarray, " sets"]:
    """E prod (x_i - x_j)^2 over each set of pairs, written as a bit mask."""
    grid = np.indices((len(nodes),) * MAX_POINTS).reshape(MAX_POINTS, -1)

    def products(pairs: list[tuple[int, int]]) -> np.ndarray:
        rows = np.ones((1, grid.shape[1]))
        for i, j in pairs:
            rows = np.concatenate([rows, rows * (nodes[grid[i]] - nodes[grid[j]]) ** 2])
        return rows

    half = len(_PAIRS) // 2
    weighted = products(_PAIRS[half:]) * np.prod(probabilities[grid], axis=0)
    return (weighted @ products(_PAIRS[:half]).T).ravel()


@functools.cache
def _disjoint_sets() -> tuple[np.ndarray, np.ndarray]:
    owners = np.indices((3,) * len(_PAIRS)).reshape(len(_PAIRS), -1).T
    bits = 2 ** np.arange(len(_PAIRS))
    return (owners == 1) @ bits, (owners == 2) @ bits


def _convolve(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    first, second = _disjoint_sets()
    return np.bincount(first + second, left[first] * right[second])
