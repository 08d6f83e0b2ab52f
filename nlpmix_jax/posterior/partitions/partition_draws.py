"""Sampled partitions, and their distance from any other partition by way of contingency tables.

Both losses between partitions a and b have the form

    sum_k f(|a_k|) + sum_l f(|b_l|) - 2 sum_kl f(|a_k and b_l|),

with f(m) = m log2(m) / n for the variation of information (Meila 2007), and f(m) = (m / n)^2 for
Binder's loss as scaled by Wade and Ghahramani (2018). So nothing here is quadratic in n.
"""

from __future__ import annotations

import dataclasses
import functools
import math
from collections.abc import Callable

import numpy as np
from jaxtyping import Float, Int
from scipy.special import xlogy

from nlpmix_jax.posterior.limits import block_slices, spaced

Labels = Int[np.ndarray, " rows"]
# For each cluster of a partition, its overlap with each cluster of each draw.
Table = Float[np.ndarray, "clusters columns"]
Term = Callable[[np.ndarray], np.ndarray]

# Use all stored draws up to this many labels in all, and never fewer than `_LEAST_DRAWS` draws.
_MOST_LABELS = 400_000
_LEAST_DRAWS = 1000


def loss_term(loss: str, n: float) -> Term:
    """The f of a loss."""
    if loss == "vi":
        return lambda size: xlogy(size, size) / (n * math.log(2))
    return lambda size: (size / n) ** 2


def by_size(labels: Labels) -> Labels:
    """The same partition numbered from its largest cluster down; ties go by the first row."""
    _, first, dense, sizes = np.unique(
        labels, return_index=True, return_inverse=True, return_counts=True
    )
    return np.argsort(np.lexsort((first, -sizes)))[dense]


@dataclasses.dataclass(frozen=True)
class PartitionDraws:
    """Draws of the labels of some rows, each standing for `copies` observations.

    The clusters of all the draws, end to end, are the columns of a `Table`.
    """

    labels: Int[np.ndarray, "draws rows"]
    copies: Float[np.ndarray, " rows"]

    @classmethod
    def of(cls, allocations: Int[np.ndarray, "chain kept n"]) -> PartitionDraws:
        chains, stored, n = allocations.shape
        if stored == 0:
            raise ValueError("This posterior holds no allocations, so it has no partitions.")
        picks = used_positions(allocations)
        labels = allocations if len(picks) == stored else allocations[:, picks]
        return cls(labels.reshape(chains * len(picks), n), np.ones(n))

    @functools.cached_property
    def counts(self) -> Int[np.ndarray, " draws"]:
        return self.labels.max(axis=1).astype(np.int64) + 1

    @functools.cached_property
    def starts(self) -> Int[np.ndarray, " draws"]:
        return np.cumsum(self.counts) - self.counts

    def distinct_rows(self) -> tuple[PartitionDraws, Labels]:
        """One row for each set that is together in every draw, and each row's set.

        Both losses are concave in how such a set is shared out, so an optimum keeps it whole.
        """
        draws, n = self.labels.shape
        multipliers = np.random.default_rng(0).integers(2**64, size=draws, dtype=np.uint64)
        keys = np.concatenate(
            [
                multipliers @ self.labels[:, rows].astype(np.uint64)
                for rows in block_slices(n, draws)
            ]
        )
        _, first, sets = np.unique(keys, return_index=True, return_inverse=True)
        return PartitionDraws(self.labels.take(first, axis=1), np.bincount(sets, self.copies)), sets

    def table(self, labels: Labels, clusters: int, rows: Labels | None = None) -> Table:
        """The overlaps of a partition with every draw; with `rows`, of those rows alone."""
        copies = self.copies if rows is None else self.copies[rows]
        parts = []
        for block in block_slices(len(self.labels), len(labels)):
            drawn = self.labels[block] if rows is None else self.labels[block].take(rows, axis=1)
            width = self.counts[block].sum()
            cells = (self.starts[block] - self.starts[block.start])[:, None] + labels * width
            cells += drawn
            totals = np.bincount(cells.ravel(), np.tile(copies, len(drawn)), clusters * width)
            parts.append(totals.reshape(clusters, width))
        return np.concatenate(parts, axis=1)

    def row_means(
        self, values: Float[np.ndarray, "columns width"]
    ) -> Float[np.ndarray, "rows width"]:
        """For each row, the mean over draws of the values of the cluster that it is in."""
        from scipy.sparse import csr_array

        draws, n = self.labels.shape
        result, values = np.empty((n, values.shape[1])), np.ascontiguousarray(values)
        for rows in block_slices(n, draws):
            columns = np.add(self.labels[:, rows].T, self.starts.astype(np.int32), order="C")
            pointers = np.arange(len(columns) + 1, dtype=np.int32) * draws
            entries = (np.full(columns.size, 1 / draws), columns.ravel(), pointers)
            result[rows] = csr_array(entries, (len(columns), len(values))) @ values
        return result

    def distances(self, table: Table, term: Term) -> Float[np.ndarray, " draws"]:
        """The loss between the partition behind `table` and each draw."""
        by_column = term(table.sum(axis=0)) - 2 * term(table).sum(axis=0)
        own = term(table[:, : self.counts[0]].sum(axis=1)).sum()
        return np.maximum(own + np.add.reduceat(by_column, self.starts), 0.0)


def used_positions(allocations: Int[np.ndarray, "chain kept n"]) -> Int[np.ndarray, " used"]:
    """Which of each chain's stored allocations `PartitionDraws.of` uses."""
    chains, stored, n = allocations.shape
    return spaced(stored, -(-max(_MOST_LABELS // n, _LEAST_DRAWS) // chains))
