"""Statistics that suffice for any likelihood: how often a cluster holds each distinct cell.

Counts add up over chunks and shards, and ratings or small counts have few distinct cells however
many rows there are. Where the columns are not independent, whole rows are counted instead.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, ArrayLike, Float, Int, UInt8

from nlpmix_jax.numerics import linalg

# Up to this many distinct cells, a product with indicators is faster than a scatter or a gather.
_MOST_INDICATORS = 32
# Stands in for log 0, so that an indicator of 0 times it is 0.
_LOG_ZERO = -1e30


class Cells(NamedTuple):
    """Observations, with the row settings that `distribution` takes for them."""

    values: Float[ArrayLike, "p n"]
    settings: dict[str, Float[ArrayLike, "p n"]]


class CellRows(NamedTuple):
    # A missing cell holds a copy of an observed one, so that its density is finite.
    cells: Cells
    is_seen: UInt8[ArrayLike, "p n"]
    # Ranks within the columns, for k-means and nearest neighbours.
    ranks: Float[ArrayLike, "p n"]
    # Each cell's place in the table of distinct ones, or the table's length if it is missing.
    # A group is a column, or all of them. None for rows other than those of the table.
    codes: Int[ArrayLike, "groups n"] | None


def tabulate(cells: Cells, groups: int) -> tuple[Cells, Int[np.ndarray, "groups n"]]:
    """The distinct cells of each group of columns, and the `codes` of all. NaN marks missing."""
    stacked = np.stack(jax.tree.leaves(cells))
    count, tables, codes = stacked.shape[-1], [], []
    for group in np.split(stacked, groups, axis=1):
        is_seen = ~np.isnan(group[0, 0])
        seen = group[..., is_seen]
        keys = pd.DataFrame(seen.reshape(len(group) * group.shape[1], -1).T)
        found = keys.groupby(list(keys.columns), sort=False).ngroup().to_numpy()
        tables.append(seen[..., np.unique(found, return_index=True)[1]])
        codes.append(np.full(count, -1, np.int32))
        codes[-1][is_seen] = found
    # Rounded up, so that similar data share a compiled program.
    longest = max(table.shape[-1] for table in tables)
    step = max(2 ** longest.bit_length() // 8, 4)
    length = step * -(-longest // step)
    padded = [
        np.pad(each, ((0, 0), (0, 0), (0, length - each.shape[-1])), "wrap") for each in tables
    ]
    table = jax.tree.unflatten(jax.tree.structure(cells), list(np.concatenate(padded, axis=1)))
    return table, np.where(np.stack(codes) < 0, length, codes).astype(np.int32)


def to_rows(cells: Cells, table: Cells, codes: Int[np.ndarray, "groups n"] | None) -> CellRows:
    """The rows of these cells, with the missing ones filled in from the table."""
    is_seen = ~np.isnan(cells.values)
    filled = jax.tree.map(lambda own, known: np.where(is_seen, own, known[:, :1]), cells, table)
    ranks = pd.DataFrame(np.transpose(cells.values)).rank(pct=True).fillna(0.5).to_numpy().T
    return CellRows(filled, is_seen.astype(np.uint8), ranks, codes)


def count_cells(
    codes: Int[ArrayLike, "groups n"], members: Float[ArrayLike, "slots n"], length: int
) -> Float[Array, "slots groups length"]:
    """How often each slot holds each cell of the table."""
    codes, members = jnp.asarray(codes), jnp.asarray(members)
    if length <= _MOST_INDICATORS:
        return linalg.dot(members, _indicators(codes, length).T).reshape(len(members), -1, length)
    counts = jnp.zeros((len(codes), length, len(members)), members.dtype)
    # The sums are whole numbers, so the order in which a GPU scatters does not matter.
    counts = counts.at[jnp.arange(len(codes))[:, None], codes].add(members.T, mode="drop")
    return jnp.moveaxis(counts, -1, 0)


def sum_cells(
    codes: Int[ArrayLike, "groups n"], logs: Float[Array, "slots groups length"]
) -> Float[Array, "slots n"]:
    """Each row's log density, from those of the table's cells."""
    codes, length = jnp.asarray(codes), logs.shape[-1]
    if length <= _MOST_INDICATORS:
        finite = jnp.maximum(logs, _LOG_ZERO).reshape(len(logs), -1)
        sums = linalg.dot(finite, _indicators(codes, length))
        return jnp.where(sums <= _LOG_ZERO, -jnp.inf, sums)
    logs = jnp.pad(jnp.moveaxis(logs, 0, -1), ((0, 0), (0, 1), (0, 0)))
    return logs[jnp.arange(len(codes))[:, None], codes].sum(axis=0).T


def _indicators(codes: Int[Array, "groups n"], length: int) -> Float[Array, "cells n"]:
    return (codes[:, None] == jnp.arange(length)[:, None]).reshape(-1, codes.shape[-1]) + 0.0
