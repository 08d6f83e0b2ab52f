"""Pure `init` and `step` functions, to jit, scan and vmap over chains or data sets."""

import numpy as np

from nlpmix_jax.samplers import conditional, marginal, telescoping
from nlpmix_jax.samplers.model import prepare
from nlpmix_jax.samplers.state import Draw, State, failure_message

__all__ = ["Draw", "State", "check", "conditional", "marginal", "prepare", "telescoping"]


def check(result: Draw | State) -> None:
    """Raise `FloatingPointError` if any of these draws or states failed. Call it outside `jit`."""
    status = int(np.bitwise_or.reduce(np.ravel(result.status)))
    if status:
        raise FloatingPointError(failure_message(status))
