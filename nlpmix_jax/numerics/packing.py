"""Pytrees as vectors, and compiled calls on any number of vectors in blocks of one size."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from nlpmix_jax.numerics.host import double_precision
from nlpmix_jax.numerics.tracing import is_traced

BLOCK = 256


class Packing:
    """A pytree of arrays as a vector, under any leading axes."""

    def __init__(self, like: PyTree) -> None:
        leaves, self.structure = jax.tree.flatten(like)
        self.shapes = [leaf.shape for leaf in leaves]
        self.edges = np.cumsum([0, *(leaf.size for leaf in leaves)])

    def pack(self, tree: PyTree) -> Float[Any, "*batch size"]:
        leaves = jax.tree.leaves(tree)
        batch = leaves[0].shape[: leaves[0].ndim - len(self.shapes[0])]
        arrays = jnp if is_traced(leaves) else np
        return arrays.concatenate([leaf.reshape(*batch, -1) for leaf in leaves], axis=-1)

    def unpack(self, vector: Float[Any, "*batch size"]) -> PyTree:
        spans = zip(self.edges[:-1], self.edges[1:], self.shapes, strict=True)
        leaves = [vector[..., a:b].reshape(vector.shape[:-1] + shape) for a, b, shape in spans]
        return jax.tree.unflatten(self.structure, leaves)


def blocks(rows: np.ndarray) -> list[np.ndarray]:
    """Blocks of one size. The last repeats the last row."""
    padded = np.pad(rows, [(0, -len(rows) % BLOCK), (0, 0)], mode="edge")
    return np.split(padded, len(padded) // BLOCK)


def in_blocks(function: Callable[..., Array], *arrays: np.ndarray) -> np.ndarray:
    """A compiled function of the rows of matrices, applied under any leading axes in float64."""
    batch, flat = arrays[0].shape[:-1], [array.reshape(-1, array.shape[-1]) for array in arrays]
    with double_precision():
        pieces = [function(*each) for each in zip(*map(blocks, flat), strict=True)]
    joined = np.concatenate(jax.device_get(pieces))[: len(flat[0])]
    return joined.reshape(batch + joined.shape[1:])
