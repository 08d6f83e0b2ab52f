"""Each cluster of one partition, in each draw, as a mixture of that draw's components."""

import functools
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float, Shaped

from nlpmix_jax.posterior.components import Components
from nlpmix_jax.posterior.fit import Fit
from nlpmix_jax.posterior.partitions.assessment import given_labels
from nlpmix_jax.posterior.partitions.partition_draws import PartitionDraws, Table, used_positions


class ClusterDraws:
    """It needs no relabelling: components are assigned to clusters by the rows that they share.

    Attributes:
        labels, names: each row's cluster from 0, and what the partition calls each cluster.
        draws: the sampled partitions. Their clusters, end to end, are the columns of a `Table`.
        positions: each column's place in `components`.
        shares: how each column is divided among the clusters.
    """

    def __init__(
        self, posterior: Fit, partition: Any = None, components: Components | None = None
    ) -> None:
        self.labels, names = given_labels(posterior, partition)
        self.names = pd.Index(names, name="cluster")
        self.components = components or posterior.components
        self.draws = PartitionDraws.of(posterior.allocations)
        chains, length = posterior.draws["num_clusters"].shape
        used = used_positions(posterior.allocations) * posterior.allocation_stride
        flat = (np.arange(chains)[:, None] * length + used).ravel()
        self.positions = self.components.positions(flat, self.draws.counts)
        self.shares = _shares(self.draws.table(self.labels, len(names)), self.draws)

    @functools.cached_property
    def _parts(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Each part's place in `components`, flat (cluster, draw) and weight, in that order."""
        clusters, columns = np.nonzero(self.shares)
        draws = np.searchsorted(self.draws.starts, columns, side="right") - 1
        positions = self.positions[columns]
        weights = self.shares[clusters, columns] * self.components.weights[positions]
        return positions, clusters * len(self.draws.starts) + draws, weights

    def weights(self) -> Float[np.ndarray, "clusters draws"]:
        """The total weight of each cluster's components."""
        return np.bincount(*self._parts[1:]).reshape(len(self.names), -1)

    def mean(self, values: Shaped[np.ndarray, "total *shape"]) -> Float[np.ndarray, "c d *shape"]:
        """A parameter's weighted mean over each cluster's components."""
        return self._average(values[self._parts[0]])

    def covariance(
        self, locs: Float[np.ndarray, "total p"], within: Float[np.ndarray, "total *shape"]
    ) -> Float[np.ndarray, "c d *shape"]:
        """That within the components plus that between them: matrices, or their diagonals."""
        positions, owners, _ = self._parts
        gaps = locs[positions] - self.mean(locs).reshape(-1, locs.shape[1])[owners]
        between = gaps**2 if within.ndim == 2 else gaps[:, :, None] * gaps[:, None]
        return self._average(within[positions] + between)

    def _average(self, by_part: np.ndarray) -> np.ndarray:
        _, owners, weights = self._parts
        shares = weights / self.weights().ravel()[owners]
        starts = np.flatnonzero(np.diff(owners, prepend=-1))
        sums = np.add.reduceat((by_part.T * shares).T, starts)
        return sums.reshape(len(self.names), -1, *by_part.shape[1:])


def _shares(overlaps: Table, draws: PartitionDraws) -> Table:
    """A component goes to the clusters whose largest part it holds, by their rows in it.

    If there are none, it goes to the cluster that most of its rows come from.
    """
    largest = np.repeat(np.maximum.reduceat(overlaps, draws.starts, axis=1), draws.counts, axis=1)
    columns = np.where(overlaps == largest, np.arange(overlaps.shape[1]), -1)
    belongs = np.zeros(overlaps.shape, bool)
    np.put_along_axis(belongs, np.maximum.reduceat(columns, draws.starts, axis=1), True, axis=1)
    belongs |= ~belongs.any(axis=0) & (overlaps == overlaps.max(axis=0))
    return belongs * overlaps / np.maximum((belongs * overlaps).sum(axis=0), 1)
