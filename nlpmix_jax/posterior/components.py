"""Every component of every draw, stored end to end with no padding."""

import dataclasses
import functools

import numpy as np
from jaxtyping import Float, Int


@dataclasses.dataclass(frozen=True)
class Components:
    """Draws follow each other chain by chain. Within a draw, the filled components come first.

    Attributes:
        counts: K of each draw.
        weights: they sum to 1 within a draw.
        sizes: how many rows each component holds.
        parameters: by name, in the data's own units.
    """

    counts: Int[np.ndarray, "chain draw"]
    weights: Float[np.ndarray, " total"]
    sizes: Int[np.ndarray, " total"]
    parameters: dict[str, Float[np.ndarray, "total ..."]]

    @functools.cached_property
    def starts(self) -> Int[np.ndarray, "chain draw"]:
        """Where each draw's components begin."""
        return (np.cumsum(self.counts) - self.counts.ravel()).reshape(self.counts.shape)

    @functools.cached_property
    def owners(self) -> Int[np.ndarray, " total"]:
        """The draw of each component, as an index into the flattened (chain, draw) axes."""
        return np.repeat(np.arange(self.counts.size), self.counts.ravel())

    def positions(
        self, draws: Int[np.ndarray, " d"], counts: Int[np.ndarray, " d"] | None = None
    ) -> Int[np.ndarray, " picked"]:
        """Where the components of some flat draws are: all, or the first `counts` of each."""
        counts = (self.counts.ravel()[draws] if counts is None else counts).astype(np.int64)
        shifts = self.starts.ravel()[draws] - (np.cumsum(counts) - counts)
        return np.repeat(shifts, counts) + np.arange(counts.sum())
