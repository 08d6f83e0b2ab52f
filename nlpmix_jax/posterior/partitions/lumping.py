"""Undoes two ways in which the variation of information (VI) lumps distinct groups together.

VI splits a cluster only if the parts tell more about a draw than half their own entropy. So it
joins two equal groups once 11% of their rows are in doubt, whatever the cause. That is wanted where
several components fit one skewed group. A lower cost of splitting, as in the generalised VI, would
part those too, and give each doubtful row a cluster. So VI decides, except in these two cases.
"""

import numpy as np
from jaxtyping import Int

from nlpmix_jax.posterior.limits import spaced
from nlpmix_jax.posterior.partitions.partition_draws import (
    Labels,
    PartitionDraws,
    Table,
    by_size,
    loss_term,
)
from nlpmix_jax.posterior.partitions.search import best_partition

# Two draws of the labels share this much if two equal Normal groups are just bimodal, 2 sd apart.
_BIMODAL_BITS = 0.23
_COMPARED_DRAWS, _COMPARED_ROWS = 64, 4096
_MOST_ROUNDS = 10


def without_lumps(
    draws: PartitionDraws, labels: Labels, observed: Int[np.ndarray, " rows"]
) -> Labels:
    """`labels` has the least VI. `observed` counts each row's cells that are not missing."""
    if np.ptp(observed) > 0:
        labels = _from_fullest_rows(draws, labels, observed)
    return by_size(_consensus(draws) if _has_collapsed(draws, labels) else labels)


def matches(draws: PartitionDraws, table: Table) -> Int[np.ndarray, " columns"]:
    """The cluster that each drawn one is matched to, one to one within its draw, or -1."""
    from scipy.optimize import linear_sum_assignment

    matched = np.full(table.shape[1], -1)
    for start, count in zip(draws.starts, draws.counts, strict=True):
        clusters, partners = linear_sum_assignment(table[:, start : start + count], maximize=True)
        matched[start + partners] = clusters
    return matched


def _from_fullest_rows(
    draws: PartitionDraws, labels: Labels, observed: Int[np.ndarray, " rows"]
) -> Labels:
    """Doubt about rows with missing cells is no sign that groups overlap, so the others decide."""

    def upper_quartile(counts: np.ndarray) -> int:
        return int(np.quantile(counts, 0.75, method="lower"))

    # Each cluster keeps its own fullest rows, as a whole group may lack a column.
    least = np.array([upper_quartile(observed[labels == k]) for k in range(labels.max() + 1)])
    is_full = observed >= upper_quartile(observed)
    rows = np.flatnonzero(is_full | (observed >= least[labels]))
    fullest = PartitionDraws(draws.labels.take(rows, axis=1), draws.copies[rows])
    found = best_partition(fullest, "vi")
    voted = _vote(draws, found, rows)
    voted[is_full] = found[is_full[rows]]
    return voted


def _has_collapsed(draws: PartitionDraws, labels: Labels) -> bool:
    """Whether the labels lose most of the information that two draws share, and that is much."""
    rng = np.random.default_rng(0)
    rows = rng.choice(len(labels), min(len(labels), _COMPARED_ROWS), replace=False)
    drawn = draws.labels[np.ix_(spaced(len(draws.labels), _COMPARED_DRAWS), rows)].astype(np.int64)
    term = loss_term("vi", len(rows))

    def information(first: Labels, second: Labels) -> float:
        # Beyond chance, which is what is left once the rows are shuffled.
        pairs = (first * (second.max() + 1) + each for each in (second, rng.permutation(second)))
        real, shuffled = (term(np.unique(each, return_counts=True)[1]).sum() for each in pairs)
        return float(real - shuffled)

    shared = np.mean(list(map(information, drawn, np.roll(drawn, len(drawn) // 2, axis=0))))
    kept = np.mean([information(labels[rows], each) for each in drawn])
    return bool(shared - kept > max(float(kept), _BIMODAL_BITS))


def _consensus(draws: PartitionDraws) -> Labels:
    """Each row's most frequent cluster, from a draw with the modal number of clusters."""
    modal = np.flatnonzero(draws.counts == np.bincount(draws.counts).argmax())
    starts, term = draws.labels[modal[spaced(len(modal), 8)]], loss_term("vi", len(draws.copies))
    labels = min(
        starts.astype(np.int64),
        key=lambda start: draws.distances(draws.table(start, start.max() + 1), term).mean(),
    )
    for _ in range(_MOST_ROUNDS):
        before, labels = labels, _vote(draws, labels)
        if np.array_equal(before, labels):
            break
    return labels


def _vote(
    draws: PartitionDraws, labels: Labels, rows: Labels | None = None
) -> Int[np.ndarray, " all"]:
    """Each row's most frequent cluster, once every draw is matched to the `labels` of `rows`."""
    table = draws.table(labels, labels.max() + 1, rows)
    matched = matches(draws, table)
    # A cluster may be made of several components.
    matched = np.where((matched < 0) & table.any(axis=0), table.argmax(axis=0), matched)
    is_match = matched[:, None] == np.arange(len(table))
    return draws.row_means(is_match.astype(float)).argmax(axis=1)
