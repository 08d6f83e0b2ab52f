"""Where a hand-written model's parameters start."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float
from numpyro import handlers
from numpyro.distributions import Distribution

from nlpmix_jax.families.generic.joint_density import unconstrain
from nlpmix_jax.infer.kernels.evaluation import Evaluation
from nlpmix_jax.infer.kernels.program import Call, Layout, Site
from nlpmix_jax.infer.kernels.slot_family import SlotFamily, SlotVectors, Vector
from nlpmix_jax.numerics.linalg import dot
from nlpmix_jax.numerics.noise import Noise
from nlpmix_jax.samplers.state import State
from nlpmix_jax.samplers.weights_prior import WeightsPrior

_START_DRAWS = 15
_CANDIDATES = 32

# One of NumPyro's `init_to_*` functions, with its options set.
Strategy = Callable[[dict[str, Any]], Any]


def _spread(draws: Float[Array, "draws size"]) -> Vector:
    """A first slice width from draws of the prior."""
    width = 4.0 * jnp.mean(jnp.abs(draws - draws[::-1]), axis=0)
    return jnp.where(jnp.isfinite(width) & (width > 0), width, 1.0)


def _by_strategy(
    noise: Noise, strategy: Strategy, name: str, fn: Distribution, sample_shape: tuple[int, ...]
) -> Array:
    options = {"rng_key": noise.key(), "sample_shape": sample_shape}
    site = {"type": "sample", "name": name, "fn": fn, "args": (), "kwargs": options}
    value = strategy(site | {"value": None, "is_observed": False, "infer": {}})
    return jnp.broadcast_to(jnp.asarray(value, float), fn.shape(sample_shape))


def start_globals(
    noise: Noise, call: Call, layout: Layout, strategy: Strategy | None
) -> tuple[Vector, Vector]:
    """Each global site by `strategy` or at the median of a few prior draws, and slice widths."""
    found, starts = [jnp.zeros((_START_DRAWS, 0))], [jnp.zeros(0)]

    def source(site: Site, fn: Distribution, sample_shape: tuple[int, ...]) -> Array:
        if site.axis is not None:
            return jnp.zeros((1, *site.shape))
        try:
            draws = unconstrain(fn, fn.sample(noise.key(), (_START_DRAWS, *sample_shape)))
        except NotImplementedError:
            draws = noise.normal((_START_DRAWS, *site.shape))
        start = jnp.median(draws, axis=0)
        if strategy is not None:
            start = unconstrain(fn, _by_strategy(noise, strategy, site.name, fn, sample_shape))
        found.append(draws.reshape(_START_DRAWS, -1))
        starts.append(start.ravel())
        return start

    Evaluation(call, layout, source)
    return jnp.concatenate(starts), _spread(jnp.concatenate(found, axis=1))


def start_hyperparameters(noise: Noise, weights: WeightsPrior, strategy: Strategy) -> Vector:
    """The weights' hyperparameters by `strategy`, unconstrained."""
    starts = [jnp.zeros(0)]

    def fill(site: dict[str, Any]) -> Array | None:
        if site["type"] != "sample":
            return None
        fn, shape = site["fn"], site["kwargs"]["sample_shape"]
        value = _by_strategy(noise, strategy, site["name"], fn, shape)
        starts.append(unconstrain(fn, value).ravel())
        return value

    with handlers.block(), handlers.substitute(substitute_fn=fill):
        weights.recipe.build(weights.context)
    return jnp.concatenate(starts)


def start_slots(noise: Noise, family: SlotFamily, state: State) -> tuple[SlotVectors, Vector]:
    """For each cluster the best of a few prior draws, and slice widths to go with them."""
    candidates = family.draw(noise, _CANDIDATES)
    fits = jnp.nan_to_num(family.log_likelihood(candidates, state.labels), nan=-jnp.inf)
    members = jax.nn.one_hot(state.labels, state.sizes.size, axis=0)
    scores = dot(members, jnp.clip(fits, -1e25, 1e25).T)
    params, widths = candidates[jnp.argmax(scores, axis=1)], _spread(candidates)
    if family.layout.has_edges:
        # None of the draws need hold all of a cluster's rows.
        fitted = jax.vmap(family.fit_to_edges, (0, 0, None))(params, members > 0, widths / 4)
        params = jnp.where(state.sizes[:, None] > 0, fitted.centre, params)
    if family.layout.repelled:
        # Two components at one point have density 0.
        params += 0.01 * widths * noise.normal(params.shape)
    return params, widths
