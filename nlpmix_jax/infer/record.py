"""The draws of a run on the host, without padding."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Int, PyTree

# Labels are thinned, by a power of two, until all that are kept fit in this many entries.
_LABEL_BUDGET = 2**27
_FEWEST_LABEL_SETS = 16


class Record(NamedTuple):
    # A `Draw` of (chain, draw, ...) NumPy arrays; the fields with a slot or a row axis are None.
    draws: Any
    # The sizes, log jumps and params of the live components, and the chain of each. Each chain's
    # components are in the order of its draws.
    live: tuple[np.ndarray, np.ndarray, PyTree]
    live_chain: Int[np.ndarray, " total"]
    labels: Int[np.ndarray, "chain kept n"]


def label_stride(num_chains: int, num_samples: int, num_rows: int) -> int:
    """Every how many draws labels are kept. A longer run keeps a subset of a shorter one's."""
    sets = max(_LABEL_BUDGET // (num_chains * num_rows), _FEWEST_LABEL_SETS)
    return 1 << (-(-num_samples // sets) - 1).bit_length()


def from_buffers(
    buffers: Any, num_draws: int, num_labels: int, chains: range, num_rows: int
) -> Record:
    """Copy the finished draws of `chains` out of (draw, chain, ...) buffers."""
    kept = jax.tree.map(lambda leaf: leaf[:num_draws, : len(chains)], buffers._replace(labels=None))
    is_live = np.arange(kept.sizes.shape[-1]) < kept.num_live[..., None]
    index = np.flatnonzero(is_live)
    live = jax.tree.map(
        lambda leaf: leaf.reshape(is_live.size, *leaf.shape[3:]).take(index, axis=0),
        (kept.sizes, kept.log_jumps, kept.params),
    )
    owners = np.tile(np.array(chains, np.int32), num_draws)
    small = kept._replace(sizes=None, log_jumps=None, params=None)
    return Record(
        jax.tree.map(lambda leaf: leaf.swapaxes(0, 1).copy(), small),
        live,
        np.repeat(owners, kept.num_live.ravel()),
        buffers.labels[:num_labels, : len(chains), :num_rows].swapaxes(0, 1).copy(),
    )


def thin_labels(record: Record, factor: int) -> Record:
    """The record with every `factor`-th of its sets of labels."""
    return record._replace(labels=record.labels[:, ::factor]) if factor > 1 else record


def join(records: Sequence[Record], axis: int) -> Record:
    """Join records of different chains (axis 0) or of successive draws (axis 1)."""
    if len(records) == 1:
        return records[0]

    def field(name: str, axis: int) -> PyTree:
        parts = [getattr(record, name) for record in records]
        return jax.tree.map(lambda *leaves: np.concatenate(leaves, axis), *parts)

    return Record(
        field("draws", axis), field("live", 0), field("live_chain", 0), field("labels", axis)
    )
