"""Telling whether a model's arguments have changed."""

import hashlib
from typing import Any

import jax
import numpy as np
import pandas as pd


def digest(tree: Any) -> str:
    """A hash of the contents of a pytree of arrays, tables and plain values."""
    leaves, structure = jax.tree.flatten(tree)
    total = hashlib.sha256(str(structure).encode())
    for leaf in leaves:
        if isinstance(leaf, pd.DataFrame | pd.Series):
            total.update(repr(pd.DataFrame(leaf).dtypes.to_dict()).encode())
            leaf = pd.util.hash_pandas_object(leaf).to_numpy()
        if isinstance(leaf, jax.Array) and jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key):
            leaf = jax.random.key_data(leaf)
        if isinstance(leaf, np.ndarray | jax.Array) and leaf.dtype != object:
            total.update(f"{leaf.dtype}{leaf.shape}".encode() + np.asarray(leaf).tobytes())
        else:
            total.update(repr(leaf).encode())
    return total.hexdigest()
