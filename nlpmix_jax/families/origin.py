"""The table and the bound family behind a prepared model, packed into one array.

A pytree keeps only its leaves through `jax.tree.map`, and its static part must be the same for all
the models of a stack. Units, names and levels differ between data sets and are not all numbers, so
they travel as the bytes of a pickle. No compiled code reads that leaf, and no file holds it.
"""

import contextlib
import io
import pickle
from typing import Any

import jax
import numpy as np
import pandas as pd
from jaxtyping import UInt8

from nlpmix_jax.families.base import Family


def pack(family: Family, frame: pd.DataFrame) -> UInt8[np.ndarray, " room"]:
    """The family and then the table. Whichever does not pickle, or does not fit, is left out."""
    # The length follows from shapes alone, or models of one shape would not stack.
    (n, p), prior = frame.shape, sum(map(np.size, jax.tree.leaves(family)))
    packed, start = np.zeros(2**14 + 256 * p + 32 * prior + 16 * n * (p + 2), np.uint8), 0
    # Pickling can fail in any way that the user's objects choose.
    with contextlib.suppress(Exception):
        for part in map(pickle.dumps, (family, frame)):
            if start + len(part) > len(packed):
                break
            packed[start : start + len(part)] = np.frombuffer(part, np.uint8)
            start += len(part)
    return packed


def unpack(packed: Any, count: int) -> list[Any]:
    """The first `count` of what `pack` took, or fewer. A traced or stacked leaf gives nothing."""
    is_array = isinstance(packed, np.ndarray | jax.Array) and packed.dtype == np.uint8
    if not is_array or isinstance(packed, jax.core.Tracer) or packed.ndim != 1:
        return []
    if not getattr(packed, "is_fully_addressable", True):
        return []
    content, found = np.asarray(packed).tobytes(), list[Any]()
    stream = io.BytesIO(content)
    while len(found) < count and content.startswith(pickle.PROTO, stream.tell()):
        found.append(pickle.load(stream))
    return found


def reattach(family: Any, packed: Any) -> None:
    """Give a family that was rebuilt from its leaves the attributes that it lost, in place."""
    if packed is not None and isinstance(family, Family) and "columns" not in vars(family):
        for whole in unpack(packed, 1):
            _fill(family, whole)


def _fill(bare: Family, whole: Family) -> None:
    vars(bare).update(vars(whole) | vars(bare))
    for pair in zip(_parts(bare), _parts(whole), strict=False):
        _fill(*pair)


def _parts(family: Family) -> list[Family]:
    leaves = jax.tree.leaves(family.prior, is_leaf=lambda node: isinstance(node, Family))
    return [leaf for leaf in leaves if isinstance(leaf, Family)]
