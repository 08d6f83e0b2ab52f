"""Ties, piles and wild cells: the values that a continuous density would misread.

A component that shrinks onto tied values gains without limit, and takes the prior's scale with it.
docs/families.md states the rules. All this runs on the host.
"""

import warnings
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int
from scipy.spatial import KDTree
from scipy.special import ndtri

from nlpmix_jax.families.hyperparameters import finite_array
from nlpmix_jax.numerics.ties import sorted_present

Column = Float[np.ndarray, " n"]
ByValue = Float[np.ndarray, " distinct"]

# A value stands out if it is this many times as common as both its neighbours.
_STANDS_OUT = 5
# A column with no more values than this is a rating or a code.
_FEW_VALUES = 10
# The fewest rows of a pile, and the least share of the rows for one to be taken as missing.
_PILE_ROWS, _PILE_SHARE = 10, 0.05
# Normal offsets of this many widths leave a lattice smooth to within 0.002 nats a row.
SPREAD = 0.4
# The bulk of a column leaves this share out at each end. A wild cell is this many bulks beyond it.
_TRIMMED, _WILD = 0.02, 3.0
_FEWEST_NEIGHBOURS, _MOST_NEIGHBOURS = 20, 2000


class Ties(NamedTuple):
    """A column's distinct values, and the width of the interval that each stands for."""

    values: ByValue
    counts: Int[np.ndarray, " distinct"]
    widths: ByValue
    # A pile is too common for any interval.
    is_pile: Bool[np.ndarray, " distinct"]

    @classmethod
    def of(cls, column: Column) -> "Ties":
        ordered = sorted_present(column)
        firsts = np.flatnonzero(np.append(True, ordered[1:] != ordered[:-1]))
        values, counts = ordered[firsts], np.diff(firsts, append=len(ordered))
        is_pile = np.zeros(len(values), bool)
        if counts.max() < 2 or len(values) < 2:
            return cls(values, counts, np.zeros(len(values)), is_pile)
        widths = _widths(values)
        if len(values) > _FEW_VALUES:
            is_pile = _stands_out(counts, _STANDS_OUT)
        gaps = np.diff(values[is_pile])
        if len(gaps) > 2 or (len(gaps) == 2 and np.isclose(*gaps)):
            # So many are a coarser rounding of some of the rows.
            heaps = np.flatnonzero(_stands_out(counts, 2) & (counts > 3))
            widths[heaps] = _widths(values[heaps])
            is_pile[heaps] = _stands_out(counts[heaps], _STANDS_OUT)
        return cls(values, counts, widths, is_pile & (counts >= _PILE_ROWS))

    def attracts(self, resolution: float) -> bool:
        """Whether a cluster would gain by shrinking onto one value, in spite of the floor.

        Under an inverse Gamma prior of shape 5 / 2, c tied rows keep the variance 5 floor /
        (5 + c), and gain if 2 pi e times that is below their width squared.
        """
        is_common = (self.counts >= _PILE_ROWS) & ~self.is_pile
        gains = (5 + self.counts) * self.widths**2 > 10 * np.pi * np.e * resolution**2
        return bool((is_common & gains).any())

    @property
    def are_ratings(self) -> bool:
        is_few = len(self.values) <= min(_FEW_VALUES, self.counts.sum() / _STANDS_OUT)
        return bool(is_few and (self.values % 1 == 0).all())


def _widths(values: ByValue) -> ByValue:
    """Half the way to each neighbour, but not across the gap between two groups."""
    gaps = np.pad(np.diff(values), 1, "edge")
    return np.minimum((gaps[:-1] + gaps[1:]) / 2, 1.5 * np.minimum(gaps[:-1], gaps[1:]))


def _stands_out(counts: Int[np.ndarray, " distinct"], times: int) -> Bool[np.ndarray, " distinct"]:
    beside = np.pad(counts, 1)
    return counts > times * np.maximum(beside[:-2], beside[2:])


def spread(column: Column, seed: int) -> Column:
    """The column, with each value's rows at evenly spaced Normal quantiles about it."""
    ties, shuffled = Ties.of(column), np.random.default_rng(seed).permutation(len(column))
    # NaN sorts last.
    rows = shuffled[np.argsort(column[shuffled], kind="stable")][: ties.counts.sum()]
    each = np.repeat(np.arange(len(ties.counts)), ties.counts)
    ranks = np.arange(len(rows)) - (np.cumsum(ties.counts) - ties.counts)[each]
    offsets = (SPREAD * ties.widths * ~ties.is_pile)[each] * ndtri(
        (ranks + 0.5) / ties.counts[each]
    )
    result = column.copy()
    result[rows] += offsets
    return result


def scattered_piles(
    values: Float[np.ndarray, "n p"], ties: list[Ties], columns: pd.Index
) -> dict[str, list[float]]:
    """The large piles whose rows lie among the other rows, by the other columns."""
    found: dict[str, list[float]] = {}
    for at, own in enumerate(ties if len(ties) > 1 else ()):
        for value in own.values[own.is_pile & (own.counts >= _PILE_SHARE * len(values))]:
            if _is_scattered(values[:, at] == value, np.delete(values, at, axis=1)):
                found.setdefault(columns[at], []).append(float(value))
    return found


def _is_scattered(in_pile: Bool[np.ndarray, " n"], others: Float[np.ndarray, "n q"]) -> bool:
    """Whether a pile's rows have a nearest neighbour outside it a quarter as often as by chance."""
    some = np.random.default_rng(0).permutation(len(others))[:_MOST_NEIGHBOURS]
    in_pile, ranks = in_pile[some], pd.DataFrame(others[some]).rank(pct=True).fillna(0.5).to_numpy()
    inside, outside = ranks[in_pile], ranks[~in_pile]
    if len(inside) < 2 or len(outside) == 0:
        return False
    is_nearer = KDTree(outside).query(inside)[0] < KDTree(inside).query(inside, 2)[0][:, 1]
    return bool(is_nearer.mean() > np.mean(~in_pile) / 4)


def check_placeholders(given: Any, columns: pd.Index) -> dict[str, list[float]]:
    """The values that stand for a missing cell, by column."""
    if not isinstance(given, Mapping):
        raise TypeError(f"placeholders must be a dict, such as {{'dose': [0]}}; got {given!r}.")
    if unknown := [name for name in given if str(name) not in columns]:
        raise ValueError(f"placeholders names {unknown}; the columns are {list(columns)}.")
    return {str(k): finite_array("placeholders", v).ravel().tolist() for k, v in given.items()}


def blank(
    values: Float[np.ndarray, "n p"], placeholders: dict[str, list[float]], columns: tuple[str, ...]
) -> None:
    """Set the placeholders to NaN, in place."""
    for name, own in placeholders.items():
        column = values[:, columns.index(name)]
        column[np.isclose(column[:, None], own, 2.0**-40, 0.0).any(axis=1)] = np.nan


def tame_range(ties: Ties) -> tuple[float, float]:
    """The least and greatest values, without wild cells and piles that lie far out."""
    values, ends = ties.values, np.cumsum(np.where(ties.is_pile, 0, ties.counts))
    trimmed = max(int(_TRIMMED * ends[-1]), min(2, ends[-1] // 10))
    low, high = values[np.searchsorted(ends, [trimmed + 1, ends[-1] - trimmed])]
    reach = _WILD * (high - low) if high > low else np.inf
    tame = values[(low - reach <= values) & (values <= high + reach)]
    return tame[0], tame[-1]


def local_spread(ties: Ties) -> float:
    """The typical width of sqrt(n) neighbouring rows, which is seldom over a cluster's spread."""
    ordered = np.repeat(ties.values, np.where(ties.is_pile, 0, ties.counts))
    window = int(np.sqrt(len(ordered)))
    return float(np.median(ordered[window:] - ordered[:-window]))


def neighbour_gaps(values: Float[np.ndarray, "n p"], ties: list[Ties]) -> Float[np.ndarray, " p"]:
    """Each column's median gap between a row and its nearest, up to its `local_spread`."""
    count, columns = values.shape
    some = np.random.default_rng(0).choice(count, min(count, _MOST_NEIGHBOURS), replace=False)
    rows = np.unique(values[some][~np.isnan(values[some]).any(axis=1)], axis=0)
    if columns < 2 or len(rows) < _FEWEST_NEIGHBOURS:
        return np.zeros(columns)
    tame = np.clip(rows, *np.transpose(list(map(tame_range, ties))))
    tame -= tame.mean(axis=0)
    points = tame / np.where(tame.any(axis=0), tame.std(axis=0), 1.0)
    gaps = np.median(np.abs(rows - rows[KDTree(points).query(points, 2)[1][:, 1]]), axis=0)
    # Among many columns, the nearest row may be in another of one column's tight groups.
    widths = [local_spread(own) if gap else 0.0 for gap, own in zip(gaps, ties, strict=True)]
    return np.minimum(gaps, widths)


def warn(ties: list[Ties], columns: pd.Index, placeholders: dict[str, list[float]]) -> None:
    """Name the ratings and the piles, with what was done and what else can be."""
    named = dict(zip(columns, ties, strict=True))
    if ratings := [name for name, own in named.items() if own.are_ratings]:
        warnings.warn(
            f"Columns {ratings} hold a few whole numbers, and are read as rounded measurements. If "
            "they are labels, convert them with .astype('category'). If they are ratings, use "
            "families.Ordinal, in a families.Product beside any other columns.",
            stacklevel=5,
        )
    piles = {
        name: own.values[own.is_pile].tolist() for name, own in named.items() if own.is_pile.any()
    }
    if not piles:
        return
    listed = "; ".join(
        f"{count} at {value:g} in column {name!r}"
        for name, own in named.items()
        for value, count in zip(own.values[own.is_pile], own.counts[own.is_pile], strict=True)
    )
    done = "They are kept as measurements, and may get clusters of their own."
    if placeholders:
        done = (
            f"Those of {placeholders} are scattered among the other rows, so those cells are taken "
            "as missing, and the clusters describe the column's other values."
        )
    warnings.warn(
        f"Rows pile up at single values: {listed}. {done} To choose, pass families.AdaptiveT("
        f"placeholders={piles}), which takes them all as missing, or placeholders={{}} for none.",
        stacklevel=5,
    )
