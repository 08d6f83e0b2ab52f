"""The partition of least expected loss: exact for a few distinct rows, else by local search."""

import numpy as np
from jaxtyping import Float, Int

from nlpmix_jax.posterior.limits import block_slices, spaced
from nlpmix_jax.posterior.partitions.partition_draws import (
    Labels,
    PartitionDraws,
    Table,
    Term,
    by_size,
    loss_term,
)

_EXACT_ROWS = 12
_RECOMBINED_SETS = 9
_EXPLORED_DRAWS = 200
_LEAST_ROUNDS, _MOST_ROUNDS, _WORK = 5, 100, 4e9
_TOLERANCE = 1e-12
# Small problems may have this many clusters even if no draw does; large ones no more than a draw.
_SPARE_CLUSTERS = 40
_SMALL_ROWS = 1000


def best_partition(all_rows: PartitionDraws, loss: str) -> Labels:
    """Minimise the mean loss over the draws."""
    draws, sets = all_rows.distinct_rows()
    term, rows = loss_term(loss, len(sets)), len(draws.copies)
    if rows <= _EXACT_ROWS:
        return by_size(_exact(draws, np.arange(rows), term)[sets])
    # Starts are explored on a few draws, and only the best go on to all of them.
    picks = spaced(len(draws.labels), _EXPLORED_DRAWS)
    if len(picks) == len(draws.labels):
        starts = _starts(draws, loss)
    else:
        few = PartitionDraws(draws.labels[picks], draws.copies)
        starts = _starts(few, loss)
        explored = [by_size(_descend(few, start, term, len(starts))[1]) for start in starts]
        starts = sorted(np.unique(explored, axis=0), key=lambda start: _cost(draws, start, term))[
            :3
        ]
    found = [_descend(draws, start, term, len(starts)) for start in starts]
    found.sort(key=lambda pair: pair[0])
    # Local optima often differ in a few sets of rows, whose best arrangement can be found exactly.
    best = pieces = found[0][1]
    for _, other in found[1:]:
        finer = _dense(pieces * (other.max() + 1) + other)
        pieces = finer if finer.max() < _RECOMBINED_SETS else pieces
    if pieces.max() > best.max():
        best = _descend(draws, _exact(draws, pieces, term)[pieces], term, len(starts))[1]
    return by_size(best[sets])


def _dense(labels: Labels) -> Labels:
    return np.unique(labels, return_inverse=True)[1]


def _costs(
    table: Float[np.ndarray, "*clusters columns"], draws: PartitionDraws, term: Term
) -> Float[np.ndarray, "*clusters"]:
    """Each cluster's part of the expected loss, which is their sum plus a constant."""
    count = len(draws.labels)
    return term(table.sum(axis=-1) / count) - 2 * term(table).sum(axis=-1) / count


def _cost(draws: PartitionDraws, labels: Labels, term: Term) -> float:
    return float(_costs(draws.table(labels, labels.max() + 1), draws, term).sum())


def _exact(draws: PartitionDraws, pieces: Labels, term: Term) -> Int[np.ndarray, " pieces"]:
    """The best way to join the clusters of `pieces`, by dynamic programming over their subsets."""
    size, count = int(pieces.max()) + 1, len(draws.labels)
    table = draws.table(pieces, size)
    totals = table.sum(axis=1) / count
    table, repeats = np.unique(table, axis=1, return_counts=True)
    subsets = np.arange(2**size)
    members = (subsets[:, None] >> np.arange(size)) & 1
    costs = term(members @ totals)
    for block in block_slices(len(subsets), len(repeats)):
        costs[block] -= 2 * term(members[block] @ table) @ repeats / count
    least, choice = np.zeros(len(subsets)), np.zeros(len(subsets), int)
    for subset in range(1, len(subsets)):
        # The cluster that holds the subset's first member.
        options = np.flatnonzero(((subsets & ~subset) == 0) & ((subsets & subset & -subset) > 0))
        values = costs[options] + least[subset ^ options]
        least[subset], choice[subset] = values.min(), options[values.argmin()]
    labels, rest = np.zeros(size, int), len(subsets) - 1
    for label in range(size):
        labels[members[choice[rest]] == 1] = label
        rest ^= choice[rest]
    return labels


def _starts(draws: PartitionDraws, loss: str) -> list[Labels]:
    """The best of some draws, scored on a sample of rows; if cheap, others and one cluster too."""
    count, rows = draws.labels.shape
    sample = draws
    if rows > _SMALL_ROWS:
        marks = spaced(int(draws.copies.sum()), _SMALL_ROWS)
        picks = np.searchsorted(np.cumsum(draws.copies), marks, side="right")
        sample = PartitionDraws(draws.labels.take(picks, axis=1), np.ones(len(picks)))
    term = loss_term(loss, sample.copies.sum())
    candidates = np.unique(np.linspace(0, count - 1, 40).astype(int))
    losses = [_cost(sample, labels, term) for labels in sample.labels[candidates].astype(np.int64)]
    ranked = candidates[np.argsort(losses, kind="stable")]
    # The finest draw matters because the search merges more readily than it splits.
    order = dict.fromkeys([ranked[0], draws.counts.argmax(), *ranked[1:4], *ranked[8::8]])
    affordable = max(20_000_000 // draws.labels.size, 1)
    starts = [_dense(draws.labels[draw]) for draw in list(order)[:affordable]]
    return [*starts, np.zeros(rows, int)] if affordable > 1 else starts


def _descend(
    draws: PartitionDraws, labels: Labels, term: Term, rivals: int
) -> tuple[float, Labels]:
    """Move rows and merge clusters until neither lowers the loss, or its share of work is done."""
    labels = _dense(labels)
    table = draws.table(labels, labels.max() + 1)
    most = max(draws.counts.max(), _SPARE_CLUSTERS if len(labels) <= _SMALL_ROWS else 0)
    work = 0
    for rounds in range(_MOST_ROUNDS):
        if rounds >= _LEAST_ROUNDS and work > _WORK / rivals:
            break
        # Roughly the numbers that a round passes over.
        work += draws.labels.size * (8 + len(table)) + 100 * table.size
        moved = _move(draws, labels, table, term, most)
        clusters = len(table)
        labels, table = _merge(draws, *(moved or (labels, table)), term)
        if moved is None and len(table) == clusters:
            break
    cost, together = _costs(table, draws, term).sum(), _costs(table.sum(axis=0), draws, term)
    return (float(cost), labels) if cost < together else (float(together), np.zeros_like(labels))


def _merge(
    draws: PartitionDraws, labels: Labels, table: Table, term: Term
) -> tuple[Labels, Float[np.ndarray, "fewer columns"]]:
    """Merge the best pair of clusters while that lowers the loss."""
    table, names, count = table.copy(), np.arange(len(table)), len(draws.labels)
    sizes = table.sum(axis=1) / count

    def joining(first: int, others: Labels) -> Float[np.ndarray, " others"]:
        # Only the drawn clusters that meet both matter, and with many clusters those are few.
        columns = np.flatnonzero(table[first])
        theirs = table[np.ix_(others, columns)]
        other, column = np.nonzero(theirs)
        overlaps = growth(table[first, columns[column]], theirs[other, column])
        shared = np.bincount(other, overlaps, len(others))
        return growth(sizes[first], sizes[others]) - 2 * shared / count

    def growth(first: np.ndarray, second: np.ndarray) -> np.ndarray:
        return term(first + second) - term(first) - term(second)

    changes = np.full((len(table), len(table)), np.inf)
    for first in names[:-1]:
        changes[first, first + 1 :] = joining(first, names[first + 1 :])
    for _ in range(len(table) - 1):
        survivor, gone = divmod(int(changes.argmin()), len(table))
        if changes[survivor, gone] > -_TOLERANCE:
            break
        table[survivor] += table[gone]
        sizes[survivor] += sizes[gone]
        names[names == gone] = survivor
        others = np.setdiff1d(names, survivor)
        changes[[survivor, gone]] = changes[:, [survivor, gone]] = np.inf
        changes[survivor, others] = joining(survivor, others)
    alive, names = np.unique(names, return_inverse=True)
    return names[labels], table[alive]


def _move(
    draws: PartitionDraws, labels: Labels, table: Table, term: Term, most: int
) -> tuple[Labels, Table] | None:
    """Move every row that gains by it at once; if that overshoots, the better half, and so on."""
    clusters = len(table)
    targets, changes = _best_moves(draws, labels, table, term, clusters < most)
    movers = np.flatnonzero(changes < -_TOLERANCE)
    movers = movers[np.argsort(changes[movers], kind="stable")]
    # Rows that would rather be alone each get their own cluster, while there is room.
    opens = targets[movers] == clusters
    targets[movers] += np.where(opens, np.cumsum(opens) - 1, 0)
    movers = movers[targets[movers] < most]
    before = _costs(table, draws, term).sum()
    for halving in range(len(movers).bit_length()):
        rows = movers[: len(movers) >> halving]
        size = max(clusters, targets[rows].max() + 1)
        trial = draws.table(targets[rows], size, rows)
        trial[:clusters] += table - draws.table(labels[rows], clusters, rows)
        if _costs(trial, draws, term).sum() < before - _TOLERANCE:
            labels = labels.copy()
            labels[rows] = targets[rows]
            alive, labels = np.unique(labels, return_inverse=True)
            return labels, trial[alive]
    return None


def _best_moves(
    draws: PartitionDraws, labels: Labels, table: Table, term: Term, may_open: bool
) -> tuple[Int[np.ndarray, " rows"], Float[np.ndarray, " rows"]]:
    """Where one copy of each row would best go, and the exact change in the loss."""

    def step(sizes: np.ndarray, by: int) -> np.ndarray:
        return term(np.maximum(sizes + by, 0)) - term(sizes)

    def change(cluster: slice, by: int) -> Float[np.ndarray, "rows clusters"]:
        # A row's own cluster and its clusters in the draws both grow or shrink by one.
        sizes = table[cluster].sum(axis=1) / len(draws.labels)
        return draws.row_means(step(sizes, by) - 2 * step(table[cluster], by).T)

    rows = np.arange(len(labels))
    alone = -float(term(np.ones(()))) if may_open else np.inf
    targets, joining = np.full(len(rows), len(table)), np.full(len(rows), alone)
    leaving = np.zeros(len(rows))
    for cluster in block_slices(len(table), len(rows) // 8):
        inside = rows[(labels >= cluster.start) & (labels < cluster.stop)]
        own = inside, labels[inside] - cluster.start
        leaving[inside] = change(cluster, -1)[own]
        options = change(cluster, 1)
        options[own] = np.inf
        better = options.min(axis=1) < joining
        targets[better] = cluster.start + options.argmin(axis=1)[better]
        joining = np.minimum(joining, options.min(axis=1))
    return targets, joining + leaving
