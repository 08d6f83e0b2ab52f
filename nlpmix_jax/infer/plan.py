"""What a run is to do, and how its chains are shared out."""

import dataclasses

import jax
import numpy as np
from jax.sharding import Mesh
from jaxtyping import UInt32

from nlpmix_jax.infer import record, sharding
from nlpmix_jax.numerics.machine import current_device, device_memory, is_accelerator, usable_cores
from nlpmix_jax.samplers.model import Model
from nlpmix_jax.samplers.sampler import Sampler

# On a CPU, batching more rows than this only spills the cache.
_BATCH_ROWS = 4096


@dataclasses.dataclass(frozen=True)
class Plan:
    """Everything that decides a run's draws."""

    sampler: Sampler
    model: Model
    words: UInt32[np.ndarray, "chains 2"]
    init_clusters: int
    num_warmup: int
    num_samples: int
    thinning: int
    mesh: Mesh | None

    @property
    def num_sweeps(self) -> int:
        return self.num_warmup + self.num_samples * self.thinning

    @property
    def label_stride(self) -> int:
        return record.label_stride(len(self.words), self.num_samples, self.model.num_rows)

    def draws_after(self, sweeps: int) -> int:
        return max(sweeps - self.num_warmup, 0) // self.thinning


def batch_size(plan: Plan) -> int:
    """How many chains one compiled call advances."""
    chains = len(plan.words)
    if plan.mesh is not None:
        shards = plan.mesh.shape[sharding.CHAIN_AXIS]
        return shards * -(-chains // shards)
    if is_accelerator(current_device()):
        return chains
    # One small computation barely uses a second core, so each core gets batches of its own.
    cores = usable_cores()
    turns = -(-chains // (cores * max(1, _BATCH_ROWS // plan.model.row_limit)))
    return -(-chains // (cores * turns))


def check_device_memory(plan: Plan) -> None:
    """Refuse a run whose rows and labels alone would not fit on an accelerator."""
    model, mesh, chains = plan.model, plan.mesh, len(plan.words)
    devices = [current_device()] if mesh is None else mesh.local_devices
    groups = 1 if mesh is None else mesh.shape[sharding.CHAIN_AXIS]
    real = jax.dtypes.canonicalize_dtype(float).itemsize
    rows = sum(leaf.size * min(leaf.dtype.itemsize, real) for leaf in jax.tree.leaves(model.rows))
    # A sweep holds each chain's old and new int32 labels, and buffers at least two sets.
    needed = (rows + 10 * model.num_rows * -(-chains // groups)) / model.num_shards
    if needed > (memory := min(map(device_memory, devices))):
        raise ValueError(
            f"This run needs at least {needed / 1e9:,.1f} GB on a device that has "
            f"{memory / 1e9:,.1f} GB. Lower num_chains, or split the rows with a mesh in devices=."
        )
