"""A pytree as named arrays. The names are a file format: renaming a field needs a migration."""

from collections.abc import Mapping

import jax
import numpy as np
from jaxtyping import PyTree

Fields = dict[str, np.ndarray]


def to_fields(prefix: str, tree: PyTree) -> Fields:
    """Each leaf under its path, such as `state.0.mixing.position`."""
    return {
        ".".join([prefix, *(jax.tree_util.keystr((key,), simple=True) for key in path)]): leaf
        for path, leaf in jax.tree.leaves_with_path(tree)
    }


def from_fields(prefix: str, template: PyTree, fields: Mapping[str, np.ndarray]) -> PyTree:
    """The tree that `to_fields` was given. Only the structure of `template` matters."""
    leaves = [fields[name] for name in to_fields(prefix, template)]
    return jax.tree.unflatten(jax.tree.structure(template), leaves)
