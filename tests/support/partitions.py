"""All the partitions of a few items."""

from collections import Counter


def set_partitions(n):
    """Each partition of n items, as labels in order of first appearance."""
    found = [(0,)]
    for _ in range(n - 1):
        found = [(*labels, new) for labels in found for new in range(max(labels) + 2)]
    return found


def block_sizes(labels):
    """The sizes of a partition's clusters, in increasing order."""
    return tuple(sorted(Counter(labels).values()))


def size_patterns(n):
    """How many partitions of n items have each pattern of sizes."""
    return Counter(map(block_sizes, set_partitions(n)))
