"""The fingerprint of what a traced function computes, whoever wrote it."""

import re
from typing import Any

import jax
import numpy as np
from jax.stages import Traced

from nlpmix_jax.programs.fingerprints import fingerprint

_CUSTOM_CALL = re.compile(r'custom_call @"?([\w.$]+)')


def custom_calls(text: str) -> list[str]:
    """The routines outside XLA that a lowered program calls."""
    return _CUSTOM_CALL.findall(text)


def digest_of(traced: Traced) -> str | None:
    """Of its lowered text and its constants, or None if it calls Python or cannot be read.

    The text alone would not do: JAX 0.12 leaves large constants out of it.
    """
    text = traced.lower().as_text()
    if any("callback" in call for call in custom_calls(text)):
        return None
    constants = _constants(traced.jaxpr, {})
    return constants and fingerprint((text, constants))


def _constants(jaxpr: Any, known: dict[int, str | None]) -> str | None:
    if id(jaxpr) not in known:
        inner = getattr(jaxpr, "jaxpr", jaxpr)
        atoms = [*(atom for step in inner.eqns for atom in step.invars), *inner.outvars]
        literals = (atom.val for atom in atoms if hasattr(atom, "val"))
        values = list(map(_as_array, (*getattr(jaxpr, "consts", ()), *literals)))
        nested = [
            _constants(part, known)
            for step in inner.eqns
            for parameter in step.params.values()
            for part in (parameter if isinstance(parameter, tuple | list) else (parameter,))
            if hasattr(part, "eqns")
        ]
        known[id(jaxpr)] = fingerprint((values, nested)) if all(nested) else None
    return known[id(jaxpr)]


def _as_array(value: Any) -> Any:
    # JAX wraps the constants of a trace in types of its own.
    return value if isinstance(value, jax.Array) else np.asarray(value)
