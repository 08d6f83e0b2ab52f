"""A mixture model bound to its data, as the pytree that every sweep takes."""

import dataclasses
from typing import Any

import jax
import numpy as np
import pandas as pd

from nlpmix_jax.families.base import Family, Rows
from nlpmix_jax.families.repeller import Repeller
from nlpmix_jax.families.repulsion import bind_repulsion
from nlpmix_jax.families.table import as_frame
from nlpmix_jax.samplers.weights_prior import Weights, WeightsPrior, weights_prior

# Rows are processed this many at a time, so working memory stays in cache whatever n is.
CHUNK_SIZE = 4096
ROW_AXIS = "rows"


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

    @property
    def repeller(self) -> Repeller:
        """What the family supplies for this model's repulsion."""
        return self.family.repeller(self.repulsion.kind)

    def replace(self, **fields: Any) -> "Model":
        return dataclasses.replace(self, **fields)


def prepare(y: Any, family: Family, weights: Weights, *, repulsion: str | None = None) -> Model:
    """Check the data, set omitted hyperparameters from them, and lay them out for the sweeps.

    This runs on the host, outside `jit`. The arguments are those of `nlpmix_jax.sample`.
    """
    frame = as_frame(y)
    if repulsion is None:
        return assemble(frame, family.bind(frame), weights_prior(weights))
    prior = weights_prior(weights)
    bound, penalty = bind_repulsion(family, frame, repulsion, largest_count(prior))
    return assemble(frame, bound, prior, repulsion=penalty)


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
    chunk_size: int = CHUNK_SIZE,
) -> Model:
    """The `Model` of a family that is already bound."""
    _refuse_overflow(family)
    count = len(frame)
    chunks = num_shards * -(-count // (num_shards * chunk_size))
    size = -(-count // chunks)

    def pad(leaf: np.ndarray) -> np.ndarray:
        leaf = np.asarray(leaf)
        leaf = leaf.astype(jax.dtypes.canonicalize_dtype(leaf.dtype), order="C")
        return np.pad(leaf, [(0, 0)] * (leaf.ndim - 1) + [(0, chunks * size - count)], mode="edge")

    rows = jax.tree.map(pad, family.encode(frame))
    return Model(family, weights, rows, count, size, num_shards, repulsion)


def _refuse_overflow(family: Family) -> None:
    limit = np.finfo(jax.dtypes.canonicalize_dtype(float)).max
    for path, leaf in jax.tree.leaves_with_path(family.prior):
        if isinstance(leaf, np.ndarray | float) and np.any(np.isfinite(leaf) & (abs(leaf) > limit)):
            raise ValueError(
                f"The family's prior{jax.tree_util.keystr(path)} overflows float32 in the data's "
                "units. Moderate that hyperparameter, or call numpyro.enable_x64()."
            )
