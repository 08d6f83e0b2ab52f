"""A mixture model bound to its data, as the pytree that every sweep takes."""

import dataclasses
import math
from typing import Any

import jax
import numpy as np
import pandas as pd

from nlpmix_jax.families import origin
from nlpmix_jax.families.base import Family, Rows
from nlpmix_jax.families.repeller import Repeller
from nlpmix_jax.families.repulsion import bind_repulsion
from nlpmix_jax.families.table import as_frame
from nlpmix_jax.numerics.machine import (
    current_device,
    device_memory,
    is_accelerator,
    on_accelerator,
)
from nlpmix_jax.samplers.known import Design, KnownLabels
from nlpmix_jax.samplers.weights_prior import Weights, WeightsPrior, weights_prior

# A CPU takes rows this many at a time, so working memory stays in cache whatever n is.
CHUNK_SIZE = 4096
ROW_AXIS = "rows"
# What row counts are rounded up to. On so few rows, compiling costs far more than padding.
_SMALL_SIZES = (1, 8, 12, 16, 24, 32, 48, 64, 96, 128, 160, 208, 256)
# The share of an accelerator's memory for one chunk's largest array, and the memory of one that
# does not say.
_MEMORY_SHARE, _UNKNOWN_MEMORY = 1 / 8, 2**33
# The pure functions and the kernels cannot see how many chains they are mapped over.
_ASSUMED_CHAINS = 16
# In chains times cells.
_LONG_PASS = 2**21


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Model:
    """Models of one shape can be stacked with `jax.tree.map` and mapped over."""

    family: Family
    weights: WeightsPrior
    # Padded to a whole number of chunks on each shard. Padding carries the label -1.
    rows: Rows
    num_rows: int = dataclasses.field(metadata={"static": True})
    chunk_size: int = dataclasses.field(metadata={"static": True})
    # Above 1, the sweep runs inside `shard_map` with the rows split along ROW_AXIS.
    num_shards: int = dataclasses.field(default=1, metadata={"static": True})
    repulsion: Any = None
    # What a slice of stacked models needs to decode. Only `prepare` sets it.
    packed: Any = dataclasses.field(default=None, kw_only=True, repr=False)
    # How many chains are swept together.
    num_chains: int = dataclasses.field(default=_ASSUMED_CHAINS, metadata={"static": True})
    known: KnownLabels | None = None
    design: Design | None = None

    @property
    def is_long(self) -> bool:
        """Whether an accelerator spends more on a pass over the rows than on its launches."""
        numbers = _numbers_in_a_row(self) * self.chunk_size * self.num_chains
        return on_accelerator() and numbers >= _LONG_PASS

    @property
    def row_limit(self) -> int:
        """A static bound on `num_rows`. Whatever shapes a program must read this instead."""
        return self.num_rows

    @property
    def num_features(self) -> int:
        """How many coordinates the family gives a row."""
        return len(jax.eval_shape(self.family.embed, self.rows))

    @property
    def repeller(self) -> Repeller:
        """What the family supplies for this model's repulsion."""
        return self.family.repeller(self.repulsion.kind)

    def __post_init__(self) -> None:
        origin.reattach(self.family, self.packed)

    def replace(self, **fields: Any) -> "Model":
        return dataclasses.replace(self, **fields)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class RoundedModel(Model):
    """A model whose `num_rows` is data, so that one program serves all counts up to a limit."""

    num_rows: int = dataclasses.field(metadata={"static": False})
    row_limit: int = dataclasses.field(default=0, metadata={"static": True})


def prepare(y: Any, family: Family, weights: Weights, *, repulsion: str | None = None) -> Model:
    """Check the data, set omitted hyperparameters from them, and lay them out for the sweeps.

    This runs on the host, outside `jit`. The arguments are those of `nlpmix_jax.sample`.
    """
    frame = as_frame(y)
    prior = weights_prior(weights)
    if repulsion is None:
        bound, penalty = family.bind(frame), None
    else:
        bound, penalty = bind_repulsion(family, frame, repulsion, largest_count(prior))
    model = assemble(frame, bound, prior, repulsion=penalty)
    model = model.replace(packed=origin.pack(bound, frame))
    # For `Posterior.from_draws`, even if they could not be packed.
    vars(model)["_origin"] = bound, frame
    return model


def largest_count(prior: WeightsPrior) -> int:
    """The largest K that the prior allows."""
    if prior.log_pmf is None:
        return prior.max_components
    return 1 + int(np.flatnonzero(np.isfinite(prior.log_pmf))[-1])


def assemble(
    frame: pd.DataFrame,
    family: Family,
    weights: WeightsPrior,
    *,
    repulsion: Any = None,
    num_shards: int = 1,
    chunk_size: int | None = None,
) -> Model:
    """The `Model` of a family that is already bound."""
    _refuse_overflow(family)
    rows, size = _in_chunks(
        family.encode_fitted(frame), len(frame), num_shards, chunk_size or CHUNK_SIZE
    )
    model = Model(family, weights, rows, len(frame), size, num_shards, repulsion)
    if chunk_size is not None:
        return model
    # Users see how wide the labels are, so larger chunks must divide the same width.
    width = jax.tree.leaves(rows)[0].shape[-1] // num_shards
    fewest = -(-width // largest_chunk(model, current_device(), _ASSUMED_CHAINS))
    chunks = next(count for count in range(fewest, width + 1) if width % count == 0)
    return model.replace(chunk_size=width // chunks)


def rounded(model: Model, row_limit: int, chunk_size: int) -> RoundedModel:
    """The same posterior, with the rows padded to `row_limit` in chunks of at most this size."""
    rows, size = _in_chunks(model.rows, row_limit, model.num_shards, chunk_size)
    fields = vars(model.replace(rows=rows, chunk_size=size))
    return RoundedModel(**fields, row_limit=row_limit)


def round_up(num_rows: int) -> int:
    """One of a few sizes: under a quarter more from 256 rows, and a sixteenth from 4,096."""
    if num_rows <= _SMALL_SIZES[-1]:
        return next(size for size in _SMALL_SIZES if size >= num_rows)
    step = 2 ** (num_rows.bit_length() - 1) // (4 if num_rows < CHUNK_SIZE else 16)
    return step * -(-num_rows // step)


def largest_chunk(model: Model, device: Any, num_chains: int) -> int:
    """How many rows to take at a time. On an accelerator, each chunk is a serial step."""
    if not is_accelerator(device):
        return CHUNK_SIZE
    numbers = _numbers_in_a_row(model)
    if any(leaf.dtype == bool for leaf in jax.tree.leaves(model.rows)):
        # With cells missing, a row may have a matrix of its own.
        numbers = max(numbers, numbers**2 // 4)
    # A round of splits and merges has up to 32 sides, whatever the cap. A long pass takes fewer.
    is_long = _numbers_in_a_row(model) * model.row_limit * num_chains >= _LONG_PASS
    slots = 32 if is_long else max(getattr(model.weights, "max_components", 0), 32)
    row = num_chains * slots * numbers * jax.dtypes.canonicalize_dtype(float).itemsize
    memory = device_memory(device)
    fitting = int(_MEMORY_SHARE * (memory if memory < math.inf else _UNKNOWN_MEMORY) / row)
    # A power of two, so that a little more or less memory gives the same program.
    return max(2 ** fitting.bit_length() // 2, CHUNK_SIZE)


def _numbers_in_a_row(model: Model) -> int:
    return sum(math.prod(leaf.shape[:-1]) for leaf in jax.tree.leaves(model.rows))


def released_rows(model: Model) -> Rows:
    """The rows as `prepare` pads them, which is how checkpoints know them."""
    return _in_chunks(model.rows, model.num_rows, model.num_shards, CHUNK_SIZE)[0]


def _in_chunks(rows: Rows, count: int, num_shards: int, largest: int) -> tuple[Rows, int]:
    """Room for `count` rows in equal chunks, filled up with the last row, and a chunk's size."""
    chunks = num_shards * -(-count // (num_shards * largest))
    size = -(-count // chunks)

    def pad(leaf: np.ndarray) -> np.ndarray:
        leaf = np.asarray(leaf)[..., :count]
        leaf = leaf.astype(jax.dtypes.canonicalize_dtype(leaf.dtype), order="C")
        widths = [(0, 0)] * (leaf.ndim - 1) + [(0, chunks * size - leaf.shape[-1])]
        return np.pad(leaf, widths, mode="edge")

    return jax.tree.map(pad, rows), size


def _refuse_overflow(family: Family) -> None:
    limit = np.finfo(jax.dtypes.canonicalize_dtype(float)).max
    for path, leaf in jax.tree.leaves_with_path(family.prior):
        if isinstance(leaf, np.ndarray | float) and np.any(np.isfinite(leaf) & (abs(leaf) > limit)):
            raise ValueError(
                f"The family's prior{jax.tree_util.keystr(path)} overflows float32 in the data's "
                "units. Moderate that hyperparameter, or call numpyro.enable_x64()."
            )
