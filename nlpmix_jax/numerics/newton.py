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

# With leading axes, it gives one density for each position, which must depend on no other.
LogDensity = Callable[[Vectors], Float[Array, "*batch"]]
Spreads = Float[Array, "*#batch p"]
# Up to this many coordinates, forward mode gives the gradient faster than reverse mode.
_FEW = 2


class Expansion(NamedTuple):
    """A log density to second order. Those of several factors add up."""

    value: Float[Array, "*batch"]
    gradient: Vectors
    # Minus the Hessian.
    curvature: Matrices


class Approximation(NamedTuple):
    """A Normal distribution whose covariance is root' root, for a lower triangular root."""

    centre: Vectors
    root: Matrices

    def draw(self, standard: Vectors) -> Vectors:
        return self.centre + linalg.apply(self.root.mT, standard)

    def log_prob(self, value: Vectors) -> Float[Array, "*batch"]:
        standard = linalg.apply(linalg.invert_lower(self.root).mT, value - self.centre)
        squares = jnp.sum(standard**2 + math.log(2.0 * math.pi), axis=-1)
        return -linalg.log_diagonal_sum(self.root) - 0.5 * squares


def expand(log_density: LogDensity, position: Vectors) -> Expansion:
    """The value and the first two derivatives at `position`."""
    size = position.shape[-1]
    directions = jnp.eye(size, dtype=position.dtype)

    def differentiate(function: Callable, at: Array, axis: int) -> tuple:
        def along(direction: Array) -> tuple:
            return jax.jvp(function, (at,), (jnp.broadcast_to(direction, at.shape),))

        return jax.vmap(along, out_axes=(None, axis))(directions)

    def first(at: Array) -> tuple[Array, Array]:
        if size <= _FEW:
            return differentiate(log_density, at, -1)
        value, pull_back = jax.vjp(log_density, at)
        return value, pull_back(jnp.ones_like(value))[0]

    (value, gradient), (_, hessian) = differentiate(first, position, position.ndim - 1)
    return Expansion(value, gradient, -hessian)


def approximate(position: Vectors, expansion: Expansion, spreads: Spreads) -> Approximation:
    """The Normal distribution that one Newton step gives. It is always proper.

    Where the density is not concave, the covariance is diagonal, with `spreads` as a bound on the
    standard deviations.
    """
    root = linalg.whitener(expansion.curvature)
    own = jnp.abs(linalg.diagonal(expansion.curvature))
    alone = lax.rsqrt(jnp.where(jnp.isfinite(own), own, 0.0) + spreads**-2)
    is_concave = jnp.isfinite(root).all(axis=(-2, -1)) & (linalg.diagonal(root) > 0).all(axis=-1)
    root = tree_where(is_concave, root, alone[..., None] * jnp.eye(alone.shape[-1]))
    step = linalg.apply(root.mT, linalg.apply(root, expansion.gradient))
    return Approximation(position + jnp.where(jnp.isfinite(step), step, 0.0), root)


def propose(
    expand: Callable[[Array, Vectors], Expansion],
    here: Vectors,
    standard: Vectors,
    spreads: Spreads,
) -> tuple[Vectors, Float[Array, "*batch"], Float[Array, "*batch"], Matrices]:
    """A Metropolis-Hastings proposal from one Newton step (Gamerman 1997), given Normal draws.

    `expand(is_reverse, position)` is called for the move and then for its reverse. Returns the new
    position, the log ratios of the target and of the proposal, and the proposal's root.
    """

    def step(at: Vectors, is_reverse: Array) -> tuple[Vectors, tuple]:
        expansion = expand(is_reverse, at)
        normal = approximate(at, expansion, spreads)
        return (onward := normal.draw(standard)), (onward, expansion.value, normal)

    ends, values, normals = lax.scan(step, here, jnp.array([False, True]))[1]
    there, back = normals.log_prob(jnp.stack([ends[0], here]))
    gain = jnp.where(jnp.isfinite(values[1]), values[1] - values[0], -jnp.inf)
    return ends[0], gain, back - there, normals.root[0]


def fit(log_density: LogDensity, start: Vectors, spreads: Spreads, steps: int = 3) -> Approximation:
    """The Laplace approximation after a few Newton steps, with backtracking."""

    def improve(_: Array, carry: tuple[Array, Array, Approximation]) -> tuple:
        best, height, (tried, root) = carry
        expansion = expand(log_density, tried)
        onward = (tried, expansion.value, approximate(tried, expansion, spreads))
        back = (best, height, Approximation(best + 0.25 * (tried - best), root))
        return tree_where(jnp.isfinite(expansion.value) & (expansion.value > height), onward, back)

    size, lowest = start.shape[-1], jnp.full(start.shape[:-1], -jnp.inf, start.dtype)
    wide = Approximation(start, jnp.broadcast_to(spreads, start.shape)[..., None] * jnp.eye(size))
    best, _, normal = lax.fori_loop(0, steps, improve, (start, lowest, wide))
    # The last step is unchecked, so it is cut to one standard deviation for each coordinate.
    length = jnp.sqrt(2.0 * (normal.log_prob(normal.centre) - normal.log_prob(best)) / size)
    step = (normal.centre - best) / jnp.maximum(length, 1.0)[..., None]
    return normal._replace(centre=best + step)
