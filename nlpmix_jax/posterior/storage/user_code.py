"""Pickling the parts of a result that hold a user's functions. Saved files never do this."""

import logging
import pickle
import sys
from typing import Any

_LOG = logging.getLogger("nlpmix_jax")


def portable(value: Any) -> Any:
    """What to pickle in place of `value`, which may hold lambdas or a notebook's functions.

    It unpickles as `value`, or as None where that code cannot be carried.
    """
    import cloudpickle

    by_name = None
    # Pickling can fail in any way that the user's objects choose.
    try:
        if b"__main__" not in (by_name := pickle.dumps(value)):
            return value
    except Exception as error:
        _LOG.debug("%s does not pickle by name: %r", type(value).__name__, error)
    try:
        return _ByValue(cloudpickle.dumps(value))
    except Exception as error:
        _LOG.warning("The pickle cannot carry the code of %s: %r", type(value).__name__, error)
    return None if by_name is None else value


class _ByValue:
    def __init__(self, code: bytes) -> None:
        self.code = code

    def __reduce__(self) -> tuple[Any, ...]:
        return _restore, (self.code, sys.implementation.cache_tag)


def _restore(code: bytes, python: str) -> Any:
    # Bytecode means nothing to another version of Python.
    return pickle.loads(code) if python == sys.implementation.cache_tag else None
