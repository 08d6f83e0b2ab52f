"""Updates of K and of the weights' hyperparameters, given the partition."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from nlpmix_jax.numerics.draws import categorical, lattice_step
from nlpmix_jax.numerics.noise import Noise
from nlpmix_jax.numerics.special import log_beta
from nlpmix_jax.samplers.weights_prior import Realized, WeightsPrior

# With a larger cap, K is drawn among this many of its values.
_WINDOW = 128


def log_count_terms(
    prior: Realized, num_clusters: Int[Array, ""], counts: Int[Array, "*shape"]
) -> Float[Array, "*shape"]:
    """log(p(K) K! / (K - k)! / Gamma(k)) at K = `counts`; -inf where K is impossible."""
    cap = prior.log_pmf.size
    value = prior.log_pmf[jnp.clip(counts, 1, cap) - 1]
    value = value - log_beta(jnp.maximum(counts - num_clusters, 0) + 1, num_clusters)
    return jnp.where((counts >= num_clusters) & (counts <= cap), value, -jnp.inf)


def update_count(
    noise: Noise,
    weights: WeightsPrior,
    log_joint: Callable[[Int[Array, " values"]], Float[Array, " values"]],
    current: Int[Array, ""] | None,
) -> tuple[Int[Array, ""], Bool[Array, ""]]:
    """A Gibbs update of K, and whether it was usable.

    With a small cap, or no `current` value, K is drawn from all its values. Otherwise it is drawn
    within a random set that holds `current`, so the cost does not grow with the cap.
    """
    cap = weights.max_components
    if weights.is_fixed:
        counts = jnp.full(1, cap, jnp.int32)
    elif cap <= _WINDOW or current is None:
        counts = jnp.arange(1, cap + 1, dtype=jnp.int32)
    else:
        # Mostly neighbours. One time in eight, evenly spaced values that span the whole range.
        stride = jnp.where(noise.uniform() < 0.875, 1, -(-cap // _WINDOW)).astype(jnp.int32)
        steps = jnp.arange(_WINDOW, dtype=jnp.int32)
        here = jnp.where(stride == 1, noise.integer(_WINDOW), (current - 1) // stride)
        counts = current + stride * (steps - here)
    index, usable = categorical(noise, log_joint(counts))
    return counts[index], usable


def update_coordinates(
    noise: Noise,
    log_density: Callable[[Float[Array, " size"]], Float[Array, ""]],
    position: Float[Array, " size"],
) -> Float[Array, " size"]:
    """A tuning-free update of each coordinate in turn."""

    def update(index: Array, position: Array) -> Array:
        def moved(value: Array) -> Array:
            return jnp.where(jnp.arange(position.size) == index, value, position)

        along = jax.vmap(lambda value: log_density(moved(value)))
        return moved(lattice_step(noise.fork(index), along, position[index]))

    if position.size <= 1:
        return update(jnp.int32(0), position) if position.size else position
    return lax.fori_loop(0, position.size, update, position)
