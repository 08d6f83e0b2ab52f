"""A hash of what a traced function computes, whoever wrote it."""

import hashlib
from typing import Any

import numpy as np
from jax.stages import Traced


def digest_of(traced: Traced) -> str | None:
    """Of its lowered text and its constants, or None if one of those cannot be read.

    The text alone would not do: JAX 0.12 leaves large constants out of it.
    """
    try:
        constants = _constants(traced.jaxpr, {})
    except TypeError:
        return None
    return hashlib.sha256(traced.lower().as_text().encode() + constants).hexdigest()


def _constants(jaxpr: Any, known: dict[int, bytes]) -> bytes:
    if id(jaxpr) not in known:
        total, inner = hashlib.sha256(), getattr(jaxpr, "jaxpr", jaxpr)
        atoms = [*(atom for step in inner.eqns for atom in step.invars), *inner.outvars]
        literals = (atom.val for atom in atoms if hasattr(atom, "val"))
        for value in (*getattr(jaxpr, "consts", ()), *literals):
            array = np.asarray(value)
            if array.dtype == object:
                raise TypeError
            total.update(f"{array.dtype}{array.shape}".encode() + array.tobytes())
        for parameter in (each for step in inner.eqns for each in step.params.values()):
            for part in parameter if isinstance(parameter, tuple | list) else (parameter,):
                if hasattr(part, "eqns"):
                    total.update(_constants(part, known))
        known[id(jaxpr)] = total.digest()
    return known[id(jaxpr)]
