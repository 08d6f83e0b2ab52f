"""Telling whether a model's arguments have changed."""

import functools
import hashlib
from typing import Any

import jax
import numpy as np
import pandas as pd
from numpyro.distributions import Distribution


def digest(tree: Any) -> str:
    """A hash of the contents of a pytree of arrays, tables and plain values.

    A function or another object counts only by its name.
    """
    leaves, structure = jax.tree.flatten(tree, is_leaf=lambda node: isinstance(node, Distribution))
    total = hashlib.sha256(str(structure).encode())
    for leaf in leaves:
        # These would otherwise differ between processes, by the hash seed or by their address.
        if isinstance(leaf, Distribution):
            fields = leaf.gather_pytree_data_fields() + leaf.gather_pytree_aux_fields()
            leaf = digest((type(leaf).__name__, {name: vars(leaf).get(name) for name in fields}))
        elif isinstance(leaf, set | frozenset):
            leaf = sorted(map(digest, leaf))
        elif isinstance(leaf, functools.partial):
            leaf = digest((leaf.func, leaf.args, leaf.keywords))
        elif callable(leaf) or type(leaf).__repr__ is object.__repr__:
            leaf = getattr(leaf, "__qualname__", type(leaf).__qualname__)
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
