"""Calling the known clusters by their labels. In every draw, label j has component j."""

import itertools

import numpy as np
import pandas as pd

from nlpmix_jax.posterior.partitions.partition_draws import Labels, PartitionDraws


def keep_apart(labels: pd.Series, partition: Labels, draws: PartitionDraws) -> Labels:
    """The partition, with any cluster that joins several labels divided among them.

    No draw joins them, but the partition nearest to all the draws can, if they overlap.
    """
    codes, count = labels.cat.codes.to_numpy(), len(labels.cat.categories)
    homes = np.array([np.bincount(partition[codes == code]).argmax() for code in range(count)])
    votes = np.array([np.sum(draws.labels == code, axis=0) for code in range(count)])
    is_home = partition == homes[:, None]
    nearest = np.where(is_home, votes, -1).argmax(axis=0)
    return np.where(codes >= 0, codes, np.where(is_home.any(axis=0), nearest, count + partition))


def names_of(labels: pd.Series, count: int) -> pd.Index:
    """The labels, and then further names up to `count`: the next numbers, or "new 1", "new 2"."""
    known = labels.cat.categories
    if known.dtype.kind in "iu":
        return pd.Index([*known, *range(known.max() + 1, known.max() + 1 + count - len(known))])
    fresh = (name for at in itertools.count(1) if (name := f"new {at}") not in list(known))
    return pd.Index([*known, *itertools.islice(fresh, count - len(known))], dtype=object)


def named(labels: pd.Series, partition: Labels) -> pd.Series | None:
    """The partition under `names_of`, or None if it does not agree with the labels."""
    codes, count = labels.cat.codes.to_numpy(), len(labels.cat.categories)
    homes = np.zeros(count, np.int64)
    homes[codes[codes >= 0]] = partition[codes >= 0]
    if len(set(homes)) < count or np.any((codes >= 0) & (homes[codes] != partition)):
        return None
    order = pd.Index([*homes, *np.setdiff1d(partition, homes)])
    names, places = names_of(labels, len(order)), order.get_indexer(pd.Index(partition))
    values = names[places] if names.dtype.kind == "i" else pd.Categorical.from_codes(places, names)
    return pd.Series(values, labels.index, name="cluster")
