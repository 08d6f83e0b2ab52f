"""One partition that stands for the posterior, and how sure it is."""

from __future__ import annotations

import dataclasses
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from nlpmix_jax.families.table import as_frame
from nlpmix_jax.posterior.components import Components
from nlpmix_jax.posterior.fit import Fit, as_series
from nlpmix_jax.posterior.limits import check_level
from nlpmix_jax.posterior.partitions.partition_draws import (
    Labels,
    PartitionDraws,
    Table,
    by_size,
    loss_term,
    used_positions,
)


@dataclasses.dataclass(frozen=True)
class CredibleBall:
    """The partitions within `radius` of `center` hold `level` of the posterior.

    Attributes:
        expected_loss: the mean distance of the draws from the centre.
        coarsest, finest, farthest: draws at the edge of the ball. They are the upper vertical,
            lower vertical and horizontal bounds of Wade and Ghahramani (2018).
    """

    loss: str
    level: float
    radius: float
    expected_loss: float
    center: pd.Series = dataclasses.field(repr=False)
    coarsest: pd.Series = dataclasses.field(repr=False)
    finest: pd.Series = dataclasses.field(repr=False)
    farthest: pd.Series = dataclasses.field(repr=False)


def given_labels(posterior: Fit, partition: Any, loss: str = "vi") -> Labels:
    """A user's partition as codes 0, 1, ..., in its labels' order; by default the estimate."""
    if partition is None:
        return posterior.partition(loss).to_numpy()
    frame, index = as_frame(partition, "partition"), posterior.data.index
    if frame.shape != (len(index), 1) or frame.isna().to_numpy().any():
        raise ValueError(
            f"partition must give one label to each of the {len(index)} fitted rows, with none "
            f"missing; got shape {frame.shape}."
        )
    is_reordered = isinstance(partition, pd.Series) and not frame.index.equals(index)
    if is_reordered and frame.index.is_unique and index.isin(frame.index).all():
        frame = frame.loc[index]
    return pd.factorize(frame.iloc[:, 0], sort=True)[0]


def credible_ball(posterior: Fit, partition: Any, level: float, loss: str) -> CredibleBall:
    """The smallest ball about a partition that holds `level` of the draws."""
    if loss not in ("vi", "binder"):
        raise ValueError(f"loss must be 'vi' or 'binder'; got {loss!r}.")
    level, labels = check_level(level), given_labels(posterior, partition, loss)
    draws = PartitionDraws.of(posterior.allocations)
    table = draws.table(labels, labels.max() + 1)
    # Rounding makes draws at one distance tie, whatever their labels.
    distances = draws.distances(table, loss_term(loss, len(labels))).round(12)
    radius = float(np.quantile(distances, level, method="inverted_cdf"))
    inside = distances <= radius

    def farthest(among: np.ndarray) -> pd.Series:
        draw = np.where(inside & among, distances, -1).argmax()
        return as_series(posterior, by_size(draws.labels[draw]))

    return CredibleBall(
        loss=loss,
        level=level,
        radius=radius,
        expected_loss=float(distances.mean()),
        center=as_series(posterior, labels),
        coarsest=farthest(draws.counts == draws.counts[inside].min()),
        finest=farthest(draws.counts == draws.counts[inside].max()),
        farthest=farthest(inside),
    )


def uncertainty(posterior: Fit, partition: Any) -> pd.Series:
    """The share of draws that put each row elsewhere, once their clusters are best matched."""
    from scipy.optimize import linear_sum_assignment

    labels, draws = given_labels(posterior, partition), PartitionDraws.of(posterior.allocations)
    table = draws.table(labels, labels.max() + 1)
    elsewhere = np.zeros(len(labels))
    for drawn, start, count in zip(draws.labels, draws.starts, draws.counts, strict=True):
        clusters, partners = linear_sum_assignment(table[:, start : start + count], maximize=True)
        matched = np.full(count, -1)
        matched[partners] = clusters
        elsewhere += matched[drawn] != labels
    return pd.Series(elsewhere / len(draws.labels), posterior.data.index, name="uncertainty")


@dataclasses.dataclass(frozen=True)
class Overlap:
    """How the estimated partition's clusters lie in the filled components of some draws.

    Attributes:
        positions: each column's place in `Components`.
        holders: the column that has most of each cluster's rows, in each draw.
    """

    table: Table
    positions: Int[np.ndarray, " columns"]
    holders: Int[np.ndarray, "clusters draws"]

    @classmethod
    def of(cls, posterior: Fit, components: Components | None = None) -> Overlap:
        components = components or posterior.components
        labels, draws = posterior.partition().to_numpy(), PartitionDraws.of(posterior.allocations)
        table = draws.table(labels, labels.max() + 1)
        chains, length = posterior.draws["num_clusters"].shape
        used = used_positions(posterior.allocations) * posterior.allocation_stride
        flat = (np.arange(chains)[:, None] * length + used).ravel()
        largest = np.repeat(np.maximum.reduceat(table, draws.starts, axis=1), draws.counts, axis=1)
        columns = np.where(table == largest, np.arange(table.shape[1]), -1)
        holders = np.maximum.reduceat(columns, draws.starts, axis=1)
        return cls(table, components.positions(flat, draws.counts), holders)

    @property
    def holder_positions(self) -> Int[np.ndarray, "clusters draws"]:
        """Where in `Components` to read each cluster's parameters, with no need of labels."""
        return self.positions[self.holders]

    def shares(self) -> Float[np.ndarray, "clusters columns"]:
        """How to divide each component among the clusters.

        It goes to the clusters that it is the holder of, by their rows in it. One that holds none
        is a fragment, and goes to the cluster that most of its rows come from.
        """
        holds = np.zeros(self.table.shape, bool)
        np.put_along_axis(holds, self.holders, True, axis=1)
        holds |= ~holds.any(axis=0) & (self.table == self.table.max(axis=0))
        return holds * self.table / np.maximum((holds * self.table).sum(axis=0), 1)
