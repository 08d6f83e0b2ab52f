"""Reading a distribution through `expand`, `to_event` and `mask`."""

import copy
from collections.abc import Iterator
from typing import Any

import jax.numpy as jnp
import numpyro.distributions as dist
from jaxtyping import Array, Bool
from numpyro.distributions import Distribution


def _layers(fn: Any) -> Iterator[Any]:
    yield fn
    while isinstance(fn, dist.ExpandedDistribution | dist.Independent | dist.MaskedDistribution):
        yield (fn := fn.base_dist)


def unwrap(fn: Any) -> Any:
    """The distribution inside any `expand`, `to_event` and `mask`."""
    return list(_layers(fn))[-1]


def is_masked(fn: Distribution) -> bool:
    return any(isinstance(layer, dist.MaskedDistribution) for layer in _layers(fn))


def mask_of(fn: Distribution, shape: tuple[int, ...]) -> Bool[Array, "*shape"]:
    """Which entries of a value of this shape count."""
    mask = jnp.ones(shape, bool)
    for layer in _layers(fn):
        if isinstance(layer, dist.MaskedDistribution):
            # NumPyro does not give the mask out, but it shows in the density of a stand-in.
            twin, zeros = copy.copy(layer), jnp.zeros(layer.shape())
            twin.base_dist = dist.Normal(zeros).to_event(layer.event_dim)
            mask &= jnp.expand_dims(twin.log_prob(zeros) != 0, range(-layer.event_dim, 0))
    return mask
