"""Spreading chains and rows over a mesh of devices, on one host or several."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import PyTree

from nlpmix_jax.numerics.machine import current_device, is_accelerator
from nlpmix_jax.samplers.model import ROW_AXIS, Model, largest_chunk, round_up, rounded
from nlpmix_jax.samplers.state import State

CHAIN_AXIS = "chains"


EVERYWHERE = PartitionSpec()
CHAINS = PartitionSpec(CHAIN_AXIS)
_BY_ROW = PartitionSpec(CHAIN_AXIS, ROW_AXIS)
STATE = State._make(_BY_ROW if name == "labels" else CHAINS for name in State._fields)
_BUFFER = PartitionSpec(None, CHAIN_AXIS)
BUFFERS = (_BUFFER, _BUFFER, PartitionSpec(None, CHAIN_AXIS, ROW_AXIS), _BUFFER)


def as_mesh(devices: Sequence[Any] | Mesh | None) -> Mesh | None:
    """A (chains, rows) mesh from the `devices` argument."""
    if devices is None:
        return None
    names = (CHAIN_AXIS, ROW_AXIS)
    if isinstance(devices, Mesh):
        if not set(devices.axis_names) <= set(names):
            raise ValueError(f"The mesh's axes must be among {names}; got {devices.axis_names}.")
        grid = devices.devices.reshape(devices.devices.shape[0], -1)
        return Mesh(grid if devices.axis_names[0] == CHAIN_AXIS else grid.T, names)
    if (
        not isinstance(devices, Sequence)
        or not devices
        or not all(isinstance(device, jax.Device) for device in devices)
    ):
        raise TypeError(f"devices must be a list like jax.devices(), or a Mesh; got {devices!r}.")
    return Mesh(np.array(devices)[:, None], names)


def lay_out(model: Model, mesh: Mesh | None, num_chains: int) -> Model:
    """The model with its rows rounded up, in chunks that suit the devices."""
    device = current_device() if mesh is None else mesh.local_devices[0]
    chains = num_chains if mesh is None else -(-num_chains // mesh.shape[CHAIN_AXIS])
    if is_accelerator(device):
        model = model.replace(num_chains=chains)
    return rounded(model, round_up(model.num_rows), largest_chunk(model, device, chains))


def model_specs(model: Model) -> Model:
    """Rows are split along their last axis; the rest of a model is everywhere."""
    rows = jax.tree.map(lambda leaf: PartitionSpec(*[None] * (leaf.ndim - 1), ROW_AXIS), model.rows)
    return jax.tree.map(lambda _: EVERYWHERE, model).replace(rows=rows)


def spread(function: Callable, mesh: Mesh | None, inputs: PyTree, outputs: PyTree) -> Callable:
    """`function`, run on each device's share."""
    if mesh is None:
        return function
    return jax.shard_map(function, mesh=mesh, in_specs=inputs, out_specs=outputs, check_vma=False)


def place(tree: PyTree, mesh: Mesh | None, specs: PyTree) -> PyTree:
    """Put arrays on the devices. Each process supplies the shares of its own devices."""
    if mesh is None:
        return jax.device_put(tree)

    def put(spec: PartitionSpec, leaf: Any) -> jax.Array:
        if isinstance(leaf, jax.Array) and isinstance(leaf.sharding, NamedSharding):
            return jax.device_put(leaf, NamedSharding(mesh, spec))
        array = np.asarray(leaf, jax.dtypes.canonicalize_dtype(np.result_type(leaf)))
        return jax.make_array_from_callback(
            array.shape, NamedSharding(mesh, spec), array.__getitem__
        )

    return jax.tree.map(
        lambda spec, part: jax.tree.map(lambda leaf: put(spec, leaf), part), specs, tree
    )


def start_fetching(tree: PyTree, mesh: Mesh | None) -> PyTree:
    """Arrays on their way to the host, whole on every process. Any thread may then read them."""
    if mesh is not None and jax.process_count() > 1:
        tree = jax.jit(_identity, out_shardings=NamedSharding(mesh, EVERYWHERE))(tree)
    return jax.copy_to_host_async(tree)


def fetch(tree: PyTree, mesh: Mesh | None) -> PyTree:
    """Whole host arrays, on every process."""
    return jax.tree.map(np.asarray, start_fetching(tree, mesh))


def _identity(tree: PyTree) -> PyTree:
    return tree
