"""One partition that stands for the posterior, and how sure it is."""

from __future__ import annotations

import dataclasses
from typing import Any

import numpy as np
import pandas as pd

from nlpmix_jax.families.table import as_frame
from nlpmix_jax.posterior.fit import Fit, as_series
from nlpmix_jax.posterior.limits import check_level
from nlpmix_jax.posterior.partitions.lumping import matches
from nlpmix_jax.posterior.partitions.partition_draws import (
    Labels,
    PartitionDraws,
    by_size,
    loss_term,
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


def for_fitted_rows(posterior: Fit, table: Any, name: str) -> pd.DataFrame:
    """A user's table, with a row for each fitted one. A pandas index is matched to the data's."""
    frame, index = as_frame(table, name), posterior.data.index
    if len(frame) != len(index):
        raise ValueError(
            f"{name} must give one entry to each of the {len(index)} fitted rows; got {len(frame)}."
        )
    if not isinstance(table, pd.Series | pd.DataFrame) or frame.index.equals(index):
        return frame
    if frame.index.is_unique and index.isin(frame.index).all():
        return frame.loc[index]
    # Row numbers on either side say nothing against the order.
    if any(each.equals(pd.RangeIndex(len(index))) for each in (frame.index, index)):
        return frame
    raise ValueError(
        f"The index of {name} does not match the data's. To go by position, pass an array."
    )


def given_labels(posterior: Fit, partition: Any, loss: str = "vi") -> tuple[Labels, pd.Index]:
    """A partition as codes 0, 1, ..., and their sorted labels; by default the estimate."""
    if partition is None:
        return pd.factorize(posterior.partition(loss), sort=True)
    frame = as_frame(partition, "partition")
    if frame.shape != (count := len(posterior.data), 1) or frame.isna().to_numpy().any():
        raise ValueError(
            f"partition must give one label to each of the {count} fitted rows, with none "
            f"missing; got shape {frame.shape}."
        )
    index = posterior.data.index
    is_reordered = isinstance(partition, pd.Series) and not frame.index.equals(index)
    if is_reordered and frame.index.is_unique and index.isin(frame.index).all():
        frame = frame.loc[index]
    return pd.factorize(frame.iloc[:, 0], sort=True)


def credible_ball(posterior: Fit, partition: Any, level: float, loss: str) -> CredibleBall:
    """The smallest ball about a partition that holds `level` of the draws."""
    if loss not in ("vi", "binder"):
        raise ValueError(f"loss must be 'vi' or 'binder'; got {loss!r}.")
    level, labels = check_level(level), given_labels(posterior, partition, loss)[0]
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
    labels, draws = given_labels(posterior, partition)[0], PartitionDraws.of(posterior.allocations)
    matched = matches(draws, draws.table(labels, labels.max() + 1))
    elsewhere = np.zeros(len(labels))
    for drawn, start in zip(draws.labels, draws.starts, strict=True):
        elsewhere += matched[start:][drawn] != labels
    return pd.Series(elsewhere / len(draws.labels), posterior.data.index, name="uncertainty")
