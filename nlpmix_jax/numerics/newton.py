"""Normal approximations to a density by automatic differentiation, to propose from."""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from nlpmix_jax.numerics import linalg
from nlpmix_jax.numerics.batching import tree_where
from nlpmix_jax.numerics.linalg import Matrices, Vectors

LogDensity = Callable[[Float[Array, " p"]], Float[Array, ""]]
_FITTING_STEPS = 3
_FEW = 2


class Expansion(NamedTuple):
    """A log density to second order. Those of several factors add up."""

    value: Float[Array, "*batch"]
    gradient: Vectors
    # Minus the Hessian.
    curvature: Matrices


class Approximation(NamedTuple):
    """A Normal law whose covariance is root' root, for a lower triangular root."""

    centre: Vectors
    root: Matrices

    def draw(self, standard: Vectors) -> Vectors:
        return self.centre + linalg.apply(self.root.mT, standard)

    def log_prob(self, value: Vectors) -> Float[Array, "*batch"]:
        standard = linalg.apply(linalg.invert_lower(self.root).mT, value - self.centre)
        squares = jnp.sum(standard**2 + math.log(2.0 * math.pi), axis=-1)
        return -linalg.log_diagonal_sum(self.root) - 0.5 * squares


def expand(log_density: LogDensity, position: Float[Array, " p"]) -> Expansion:
    """The value and the first two derivatives at `position`."""

    directions = jnp.eye(position.size, dtype=position.dtype)

    def forwards(at: Array) -> tuple[Array, Array]:
        slopes = jax.vmap(lambda along: jax.jvp(log_density, (at,), (along,)), out_axes=(None, 0))
        return slopes(directions)

    # Reverse mode sums over the rows once for each use of a coordinate, and XLA does that slowly.
    first = forwards if position.size <= _FEW else jax.value_and_grad(log_density)

    def along(direction: Array) -> tuple[tuple[Array, Array], Array]:
        found, change = jax.jvp(first, (position,), (direction,))
        return found, -change[1]

    found, curvature = jax.vmap(along, out_axes=(None, 0))(directions)
    return Expansion(*found, curvature)


def approximate(position: Vectors, expansion: Expansion, spreads: Vectors) -> Approximation:
    """The Normal law that one Newton step gives. It is always a proper law.

    Where the density is not concave, each coordinate goes alone, and `spreads` bound its own.
    """
    root = linalg.whitener(expansion.curvature)
    own = jnp.abs(linalg.diagonal(expansion.curvature))
    alone = lax.rsqrt(jnp.where(jnp.isfinite(own), own, 0.0) + spreads**-2)
    is_concave = jnp.isfinite(root).all(axis=(-2, -1)) & (linalg.diagonal(root) > 0).all(axis=-1)
    root = tree_where(is_concave, root, alone[..., None] * jnp.eye(alone.shape[-1]))
    step = linalg.apply(root.mT, linalg.apply(root, expansion.gradient))
    return Approximation(position + jnp.where(jnp.isfinite(step), step, 0.0), root)


def fit(log_density: LogDensity, start: Float[Array, " p"], spreads: Vectors) -> Approximation:
    """The approximation after a few Newton steps. One that loses ground is cut short."""

    def improve(_: Array, carry: tuple[Array, Array, Approximation]) -> tuple:
        best, height, (tried, root) = carry
        expansion = expand(log_density, tried)
        onward = (tried, expansion.value, approximate(tried, expansion, spreads))
        back = (best, height, Approximation(best + 0.25 * (tried - best), root))
        return tree_where(jnp.isfinite(expansion.value) & (expansion.value > height), onward, back)

    first = (start, jnp.array(-jnp.inf, start.dtype), Approximation(start, jnp.diag(spreads)))
    best, _, law = lax.fori_loop(0, _FITTING_STEPS, improve, first)
    # Nothing has checked the last step, so it is trusted only as far as the law itself reaches.
    length = jnp.sqrt(2.0 * (law.log_prob(law.centre) - law.log_prob(best)) / start.size)
    return law._replace(centre=best + (law.centre - best) / jnp.maximum(length, 1.0))
