"""A vector cut into blocks of unequal size, such as the alleles of several loci."""

import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int, Num


@dataclasses.dataclass(frozen=True)
class Blocks:
    """`owners` holds the block of each cell, numbered from 0 with no gaps, in any order."""

    owners: tuple[int, ...]

    @functools.cached_property
    def index(self) -> Int[np.ndarray, " cells"]:
        """`owners` as an array, to spread a value for each block over its cells."""
        return np.array(self.owners, np.int32)

    @functools.cached_property
    def sizes(self) -> Int[np.ndarray, " blocks"]:
        return np.bincount(self.index)

    @functools.cached_property
    def positions(self) -> Int[np.ndarray, " cells"]:
        """Each cell's place in its block."""
        ranks = np.argsort(np.argsort(self.index, kind="stable"))
        return ranks - (np.cumsum(self.sizes) - self.sizes)[self.index]

    @functools.cached_property
    def table(self) -> Int[np.ndarray, "blocks width"]:
        """The cells of each block, then -1."""
        table = np.full((self.sizes.size, self.sizes.max()), -1, np.int32)
        table[self.index, self.positions] = np.arange(self.index.size)
        return table

    def stack(
        self, values: Num[ArrayLike, "*batch cells"], fill: float = 0.0
    ) -> Num[Array, "*batch blocks width"]:
        """A row for each block, filled out at its end."""
        return jnp.where(self.table < 0, fill, jnp.asarray(values)[..., self.table])

    def unstack(self, stacked: Float[Array, "*batch blocks width"]) -> Float[Array, "*batch cells"]:
        """The inverse of `stack`."""
        return stacked[..., self.index, self.positions]

    def sum(self, values: Num[ArrayLike, "*batch cells"]) -> Num[Array, "*batch blocks"]:
        """The total of each block."""
        return self.stack(values).sum(axis=-1)

    def host_sum(
        self, values: Float[np.ndarray, "*batch cells"]
    ) -> Float[np.ndarray, "*batch blocks"]:
        """`sum` in NumPy, and so in float64."""
        order = np.argsort(self.index, kind="stable")
        return np.add.reduceat(values[..., order], np.cumsum(self.sizes) - self.sizes, axis=-1)

    def log_softmax(self, logs: Float[Array, "*batch cells"]) -> Float[Array, "*batch cells"]:
        """Logs of probabilities that sum to 1 in each block."""
        return self.unstack(jax.nn.log_softmax(self.stack(logs, -np.inf), axis=-1))
