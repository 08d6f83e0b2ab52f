"""A prior on weights, reduced to the host arrays that its prior on partitions needs."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from nlpmix_jax.distributions.jumps import JumpLaw
from nlpmix_jax.distributions.weights_distribution import WeightsDistribution

AnyWeights = WeightsDistribution | Callable[[], WeightsDistribution]


class Cases(NamedTuple):
    """Weighted values of the hyperparameters, one a row. Without a hyperprior there is one row.

    Attributes:
        counts: the values of K, or a lone infinity for the Dirichlet process.
        log_prob: the log of a row's quadrature weight times P(K).
        mass: K times the Dirichlet concentration, if the weights given K are Dirichlet.
        jump_dist: otherwise the jumps, with the rows on the leading axis of its leaves.
    """

    counts: Float[np.ndarray, " counts"]
    log_prob: Float[np.ndarray, "rows counts"]
    mass: Float[np.ndarray, "rows counts"] | None
    jump_dist: JumpLaw | None

    def merged(self) -> "Cases":
        """The same mixture, with rows that differ only in P(K) added up."""
        rows = len(self.log_prob)
        leaves = [leaf.reshape(rows, -1) for leaf in jax.tree.leaves((self.mass, self.jump_dist))]
        table = np.concatenate([np.zeros((rows, 1)), *leaves], axis=1)
        _, first, group = np.unique(table, axis=0, return_index=True, return_inverse=True)
        log_prob = np.full((len(first), len(self.counts)), -np.inf)
        np.logaddexp.at(log_prob, group.ravel(), self.log_prob)
        mass, jump_dist = jax.tree.map(lambda leaf: leaf[first], (self.mass, self.jump_dist))
        return Cases(self.counts, log_prob, mass, jump_dist)

    def jump_dists(self) -> Iterator[tuple[Float[np.ndarray, " counts"], JumpLaw]]:
        """Each row's `log_prob` and jump distribution."""
        for row, log_prob in enumerate(self.log_prob):
            yield log_prob, jax.tree.map(lambda leaf, row=row: leaf[row], self.jump_dist)


def case_fields(weights: object) -> tuple[Array, Array, Array | None, JumpLaw | None]:
    """The fields of one row of `Cases`, as JAX values."""
    check_weights(weights)
    assert isinstance(weights, WeightsDistribution)
    if weights.is_process:
        return jnp.full(1, jnp.inf), jnp.zeros(1), weights.dirichlet_concentration(np.ones(1)), None
    counts = jnp.arange(1.0, weights.max_components + 1)
    log_prob = weights.num_components_log_pmf()
    concentration = weights.dirichlet_concentration(counts)
    if concentration is None:
        return counts, log_prob, None, weights.jump_law()
    return counts, log_prob, counts * concentration, None


def check_weights(weights: object) -> None:
    """Raise unless `weights` is a single prior on weights."""
    if not isinstance(weights, WeightsDistribution):
        raise TypeError(
            "weights must be a StaticMFM, DynamicMFM, NormIFPP or DirichletProcess, or a function "
            f"of no arguments that returns one; got {type(weights).__name__}."
        )
    if batch_shape := weights.batch_shape:
        raise ValueError(
            f"These weights are a batch of shape {batch_shape}; pass one prior at a time."
        )
