"""Finding the values that only floating-point rounding tells apart."""

import numpy as np
from jaxtyping import Float

# Real gaps are at least this many times wider than those that rounding opens.
_SEPARATION = 1e3
# Rounding turns one value into a few. More than this many are a tight cluster.
_MOST_VARIANTS = 32


def sorted_present(column: Float[np.ndarray, " n"]) -> Float[np.ndarray, " present"]:
    """The column's values in order, without NaN."""
    ordered = np.sort(column)
    return ordered[: np.searchsorted(ordered, np.nan)]


def _distinct(ordered: Float[np.ndarray, " n"]) -> Float[np.ndarray, " distinct"]:
    is_new = ordered[1:] != ordered[:-1]
    return ordered if is_new.all() else ordered[np.append(True, is_new)]


def restore_ties(column: Float[np.ndarray, " n"]) -> Float[np.ndarray, " n"]:
    """The column, with values such as 0.3 and 0.1 + 0.2 made equal. NaN stays."""
    present = sorted_present(column)
    distinct = _distinct(present)
    if distinct.size < 2:
        return column
    gaps, magnitude = np.diff(distinct), np.median(np.abs(distinct), overwrite_input=True)
    if distinct[-1] - distinct[0] <= 2.0**-46 * magnitude:
        return np.where(np.isnan(column), np.nan, distinct[0])
    widths = _distinct(np.sort(gaps))
    narrow = widths[:-1][widths[:-1] < widths[1:] / _SEPARATION]
    # Rounding shows in the last digits. After cancellation, or in float32, it can be much wider,
    # and is then a small multiple of a small power of two.
    is_dyadic = (narrow < 2.0**-10) & (np.frexp(narrow)[0] * 2**12 % 1 == 0)
    narrow = narrow[(narrow <= 2.0**-40 * magnitude) | (is_dyadic & (distinct.size < present.size))]
    if narrow.size == 0:
        return column
    firsts = distinct[np.append(True, gaps > narrow[-1])]
    if distinct.size > _MOST_VARIANTS * firsts.size:
        return column
    return np.where(np.isnan(column), np.nan, firsts[np.searchsorted(firsts, column, "right") - 1])
