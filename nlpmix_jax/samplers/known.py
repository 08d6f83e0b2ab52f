"""What is known about the rows besides their cells. Every device holds all of it."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from nlpmix_jax.numerics.linalg import dot
from nlpmix_jax.numerics.machine import on_accelerator

_EXAMPLES = 16
# Up to this many terms, a written-out sum beats a matrix product.
_FEW_TERMS = 8
# From this many patterns, an accelerator loops over the components in use.
_MANY_PATTERNS = 2**15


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
    def num_labels(self) -> int:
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


class Design(NamedTuple):
    """The covariates x, scaled so that a component's slopes are standard Normal a priori.

    Rows with the same x share a *pattern*, so categories alone cost little however many the rows.
    """

    # Each pattern's x, after a 1 for the log jump.
    points: Float[Any, "terms patterns"]
    counts: Float[Any, " patterns"]
    patterns: Int[Array | np.ndarray, " n"]

    @classmethod
    def of(cls, matrix: Float[np.ndarray, "n slopes"], round_up: Callable[[int], int]) -> "Design":
        """With its sizes rounded up, so that one program serves similar data."""
        points, patterns = np.unique(matrix, axis=0, return_inverse=True)
        size, limit = round_up(len(points)), round_up(len(matrix))
        if 2 * size > limit:
            points, patterns, size = matrix, np.arange(len(matrix)), limit
        points = np.pad(points, [(0, size - len(points)), (0, 0)])
        real = jnp.result_type(float)
        return cls(
            np.vstack([np.ones(size), points.T]).astype(real, order="C"),
            np.bincount(patterns.ravel(), minlength=size).astype(real),
            np.pad(patterns.ravel(), (0, limit - len(matrix))).astype(np.int32),
        )

    @property
    def is_by_row(self) -> bool:
        """Whether each row is its own pattern."""
        return self.counts.size == self.patterns.size

    @property
    def is_long(self) -> bool:
        return on_accelerator() and self.counts.size >= _MANY_PATTERNS

    def patterns_of(self, rows: Int[Array, " n"]) -> Int[Array, " n"]:
        return jnp.asarray(self.patterns).at[rows].get(mode="clip")


def linear(
    coefficients: Float[Array, "*slots terms"], points: Float[Array | np.ndarray, "terms n"]
) -> Float[Array, "*slots n"]:
    """coefficients @ points."""
    if len(points) > _FEW_TERMS:
        return dot(coefficients, jnp.asarray(points))
    terms = (coefficients[..., at, None] * points[at] for at in range(1, len(points)))
    return sum(terms, coefficients[..., :1] * points[0])
