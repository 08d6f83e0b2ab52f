"""What is known about the rows besides their cells. Every device holds all of it."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

_EXAMPLES = 16


class KnownLabels(NamedTuple):
    """Rows that must share a cluster, or must not. The rows of label j are always in slot j.

    The target is the usual posterior, cut down to the partitions that agree with the labels. So a
    step stays exact if it holds these rows still, or refuses what would move them.
    """

    # -1 where the label is unknown.
    slots: Int[Array | np.ndarray, " n"]
    # Some rows of each label, to start chains and moves from.
    examples: Int[Array | np.ndarray, "labels examples"]

    @classmethod
    def of(cls, codes: Int[np.ndarray, " n"], row_limit: int) -> "KnownLabels":
        """From codes 0, 1, ..., each of which occurs."""
        groups = (np.flatnonzero(codes == code) for code in range(codes.max() + 1))
        examples = [rows[np.arange(_EXAMPLES) * rows.size // _EXAMPLES] for rows in groups]
        slots = np.pad(codes.astype(np.int32), (0, row_limit - codes.size), constant_values=-1)
        return cls(slots, np.array(examples, np.int32))

    @property
    def count(self) -> int:
        return len(self.examples)

    def slot_of(self, rows: Int[Array, "*shape"]) -> Int[Array, "*shape"]:
        return jnp.asarray(self.slots).at[rows].get(mode="fill", fill_value=-1)

    def holds(self, rows: Int[Array, "*shape"]) -> Bool[Array, "*shape"]:
        """Whether each of these rows has a label."""
        return self.slot_of(rows) >= 0

    def restrict(
        self, log_weights: Float[Array, "slots #n"], rows: Int[Array, " n"]
    ) -> Float[Array, "slots n"]:
        """The log weights, with -inf wherever a row may not go."""
        own, slots = self.slot_of(rows), jnp.arange(len(log_weights))[:, None]
        return jnp.where((own < 0) | (own == slots), log_weights, -jnp.inf)
