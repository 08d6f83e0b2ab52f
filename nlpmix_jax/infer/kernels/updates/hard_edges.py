"""Proposals for splits and merges where a slot's parameters set the support of its rows.

Such a posterior peaks against an edge, which derivatives do not see. And a row just past the
edge has likelihood 0 under any one estimate, though its cluster could well stretch to hold it.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from nlpmix_jax.numerics import linalg
from nlpmix_jax.numerics.newton import Approximation

# A slot with more coordinates than this needs more draws than a fit can afford.
LARGEST_SLOT = 6
_ROUNDS, _DRAWS = 20, 48
# This many of the largest importance weights are made equal, so that a fit cannot collapse.
_CLIPPED = 8
# A factor on the variance. The posterior's tails are exponential, and a Normal's too light.
_INFLATION = 1.2
# How far a cluster of one row is taken to reach, in units of a column's spread.
_REACH = 0.5

Vector = Float[Array, " size"]


def fit(
    score: Callable[[Vector], tuple[Float[Array, ""], Float[Array, ""]]],
    start: Vector,
    spreads: Vector,
) -> Approximation:
    """Population Monte Carlo with clipped weights, on fixed random numbers.

    `score` gives how many rows lie outside the support, and the log density of the others.
    """

    def improve(proposal: Approximation, standard: Float[Array, "draws size"]) -> tuple:
        draws = proposal.draw(standard)
        outside, density = jax.vmap(score)(draws)
        logs = jnp.where(jnp.isfinite(density), density, -1e30) + 0.5 * jnp.sum(standard**2, axis=1)
        # Until enough draws hold every row, those that leave out the fewest get the weight.
        last = jnp.lexsort((-logs, outside))[_CLIPPED - 1]
        weights = jnp.exp(jnp.minimum(logs - logs[last], 0.0)) * (outside == outside[last])
        weights = jnp.where(outside < outside[last], 1.0, weights)
        weights /= weights.sum()
        centre = linalg.dot(weights[None], draws)[0]
        # Measured from the old centre, as in CMA-ES, the covariance stretches along the last step.
        gaps = (draws - proposal.centre) * jnp.sqrt(_INFLATION * weights)[:, None]
        precision = linalg.gram(linalg.whitener(linalg.gram(gaps)))
        root = linalg.whitener(precision)
        return Approximation(centre, jnp.where(jnp.isfinite(root).all(), root, proposal.root)), None

    half = np.random.default_rng(0).standard_normal((_ROUNDS, _DRAWS // 2, start.size))
    standard = jnp.asarray(np.hstack([half, -half]), start.dtype)
    return lax.scan(improve, Approximation(start, jnp.diag(spreads)), standard)[0]


def log_guide(
    points: Float[Array, "features n"],
    members: Bool[Array, "slots n"],
    new: Float[Array, "features block"],
) -> Float[Array, "slots block"]:
    """The predictive density of rows that are uniform in a box with unknown sides."""
    sizes = jnp.maximum(members.sum(axis=1, dtype=points.dtype), 1.0)[:, None, None]
    low = jnp.where(members[:, None], points, jnp.inf).min(axis=2, keepdims=True)
    high = jnp.where(members[:, None], points, -jnp.inf).max(axis=2, keepdims=True)
    before = jnp.log(high - low + _REACH / sizes)
    after = jnp.log(jnp.maximum(high, new) - jnp.minimum(low, new) + _REACH / sizes)
    return jnp.sum(sizes * (before - after) - after, axis=1)
