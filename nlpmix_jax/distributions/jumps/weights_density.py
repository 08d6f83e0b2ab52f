"""The density of normalised jumps, by integrating out their sum."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from nlpmix_jax.numerics.unimodal import by_precision, leading

_PILOT_NODES = 32
_ZOOMS = 6
_NODES = 384
_BLOCK = 16


def integrate_total(
    log_density: Callable[[Array], Array],
    weights: Float[Array, "*shape slots"],
    count: Int[Array, "*shape"],
) -> Float[Array, "*shape"]:
    """The log density of the first `count` weights, or NaN if the quadrature cannot vouch for it.

    Args:
        log_density: the log density of the log of one jump.
        weights: points of the simplex, padded with zeros.
        count: how many of the weights are positive.
    """
    weights = jnp.moveaxis(weights, -1, 0)
    present = leading(np.arange(len(weights)), count.ndim) < count
    log_weights = jnp.log(jnp.where(present, weights, weights[:1]))

    def integrand(log_totals: Float[Array, "nodes *shape"]) -> Array:
        def block(log_total: Array) -> Array:
            terms = log_density(log_weights + log_total[:, None]) - log_weights
            return jnp.where(present, terms, 0.0).sum(axis=1)

        return lax.map(block, log_totals.reshape(-1, _BLOCK, *count.shape)).reshape(
            log_totals.shape
        )

    def grid(nodes: int, center: Array, left: Array, right: Array, scale: Array) -> Array:
        fractions = leading(np.linspace(0.0, 1.0, nodes), count.ndim)
        return center + scale * jnp.sinh(
            fractions * jnp.arcsinh(right / scale) - (1.0 - fractions) * jnp.arcsinh(left / scale)
        )

    def zoom(_: Array, window: tuple[Array, ...]) -> tuple[Array, ...]:
        points = grid(_PILOT_NODES, *window)
        values = lax.stop_gradient(integrand(points))
        values = jnp.where(jnp.isnan(values), -jnp.inf, values)
        center = jnp.take_along_axis(points, values.argmax(axis=0)[None], axis=0)[0]

        def span(depth: float) -> tuple[Array, Array]:
            inside = values >= values.max(axis=0) - depth
            before = jnp.concatenate([points[:1], points[:-1]])
            after = jnp.concatenate([points[1:], points[-1:]])
            left = center - jnp.where(inside, before, jnp.inf).min(axis=0)
            return left, jnp.where(inside, after, -jnp.inf).max(axis=0) - center

        return center, *span(by_precision(20.0, 30.0)), jnp.maximum(jnp.minimum(*span(1.0)), 1e-6)

    ones = jnp.ones(count.shape, jnp.result_type(float))
    window = lax.fori_loop(0, _ZOOMS, zoom, (0.0 * ones, 1e5 * ones, 1e5 * ones, ones))
    center, left, right, scale = window
    points = grid(_NODES, *window)
    step = (jnp.arcsinh(left / scale) + jnp.arcsinh(right / scale)) / (_NODES - 1)
    terms = integrand(points) + jnp.log(step * jnp.hypot(scale, points - center))
    result = jax.nn.logsumexp(terms, axis=0)
    # Half the nodes must agree with all of them, and both ends must be negligible.
    error = abs(jax.nn.logsumexp(terms[::2], axis=0) + np.log(2.0) - result)
    error = error + jnp.exp(jnp.maximum(terms[0], terms[-1]) - result) * _NODES
    trusted = error < by_precision(1e-3, 1e-6) * jnp.maximum(abs(result), 1.0)
    return jnp.where(count == 1, 0.0, jnp.where(trusted, result, jnp.nan))
