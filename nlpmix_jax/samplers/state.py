"""What a sweep carries, and what it reports."""

from typing import Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PyTree

from nlpmix_jax.families.base import Params, Shared, Stats

# Bits of `status`. Once set they stay set.
BAD_COMPONENTS = 1
BAD_WEIGHTS = 2

_FAILURES = {
    BAD_COMPONENTS: (
        "a component's density became NaN, or no component explains a row. A covariance may be "
        "singular to working precision, or a hyperparameter of the family extreme. Drop nearly "
        "collinear columns, use families.Normal if there are no more rows than columns, moderate "
        "the family's hyperparameters, raise init_clusters, or work in float64 "
        "(numpyro.enable_x64())"
    ),
    BAD_WEIGHTS: (
        "the prior of the partition became NaN or zero. Check the parameters and hyperpriors of "
        "the weights and the limits of their jump law, or work in float64 (numpyro.enable_x64())"
    ),
}


def flag(status: Int[Array, ""], failed: Bool[Array, ""], bit: Array | int) -> Int[Array, ""]:
    """The status, with `bit` set if `failed`."""
    return status | jnp.where(failed, bit, 0).astype(jnp.int32)


def failure_message(status: int) -> str:
    """What a nonzero status means, and what to change."""
    causes = "; and ".join(text for bit, text in _FAILURES.items() if status & bit)
    return f"Sampling failed: {causes}."


class Mixing(NamedTuple):
    """The unknowns of the weights prior."""

    position: Float[Array, " hyperparameters"]
    num_components: Int[Array, ""]
    # AD's latent u. The telescoping sampler leaves it alone.
    log_u: Float[Array, ""]


class State(NamedTuple):
    """A chain between sweeps. Filled slots come first."""

    labels: Int[Array, " n"]
    sizes: Int[Array, " slots"]
    stats: Stats
    params: Params
    shared: Shared
    mixing: Mixing
    # The next sweep computes this many components: the filled ones, then the live empty ones.
    num_live: Int[Array, ""]
    num_sweeps: Int[Array, ""]
    status: Int[Array, ""]
    # With covariates, each component's log jump and slopes.
    coefficients: Float[Array, "max_components terms"] | None = None


class MoveInfo(NamedTuple):
    """What one move did in one sweep."""

    tried: Int[Array, ""]
    accepted: Int[Array, ""]


class Draw(NamedTuple):
    """One joint draw from the posterior. `model.family.decode` puts `params` in the data's units.

    Slots hold the clusters, then empty components up to `num_live`; later slots mean nothing and
    have a log jump of -inf. Any further components of the K are dormant (`weights/dormant.py`).
    """

    num_clusters: Int[Array, ""]
    num_components: Int[Array, ""]
    num_live: Int[Array, ""]
    hyperparameters: dict[str, Array]
    # FMG's gamma_K, or 0 where the weights are not Dirichlet.
    concentration: Float[Array, ""]
    # Of the data in the family's internal units, under the mixture of the live components.
    log_likelihood: Float[Array, ""]
    shared: Shared
    sizes: Int[Array, " slots"]
    # The weights are the softmax of these.
    log_jumps: Float[Array, " slots"]
    params: Params
    labels: Int[Array, " n"]
    status: Int[Array, ""]
    moves: dict[str, MoveInfo] = {}  # noqa: RUF012


def with_slots(states: State, slots: int) -> State:
    """A (chain, ...) batch of states on the host, with empty slots added or removed."""
    widths = [(0, 0), (0, max(slots - states.sizes.shape[1], 0))]

    def pad(tree: PyTree, mode: Literal["constant", "edge"]) -> PyTree:
        return jax.tree.map(
            lambda leaf: np.pad(leaf[:, :slots], widths + [(0, 0)] * (leaf.ndim - 2), mode), tree
        )

    return states._replace(
        sizes=pad(states.sizes, "constant"),
        stats=pad(states.stats, "constant"),
        params=pad(states.params, "edge"),
    )
