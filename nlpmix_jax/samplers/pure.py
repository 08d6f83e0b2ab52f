"""Turns a `Sampler` into the `init` and `step` functions that users call."""

import dataclasses
from collections.abc import Callable

import numpy as np
from jaxtyping import Array

from nlpmix_jax.numerics.contexts import usual_settings
from nlpmix_jax.numerics.noise import Noise
from nlpmix_jax.samplers.model import Model
from nlpmix_jax.samplers.sampler import Sampler
from nlpmix_jax.samplers.state import Draw, State

INIT_CLUSTERS = 10


def pure_functions(
    sampler: Sampler,
) -> tuple[Callable[..., State], Callable[..., tuple[State, Draw]]]:
    """`init` and `step` for a sampler. Each call of `step` sets its `split_merge`."""

    @usual_settings()
    def init(key: Array, model: Model, *, init_clusters: int = INIT_CLUSTERS) -> State:
        """A chain's first state, from a k-means split, with a slot for every possible component."""
        sampler.check(model)
        if not isinstance(init_clusters, int | np.integer) or init_clusters < 1:
            raise ValueError(f"init_clusters must be a positive int; got {init_clusters!r}.")
        return sampler.start(
            Noise.from_key(key), model, init_clusters, model.weights.max_components
        )

    @usual_settings()
    def step(
        key: Array, state: State, model: Model, *, split_merge: bool = False
    ) -> tuple[State, Draw]:
        """One sweep: the next state, and a draw that holds all K components.

        A draw is valid only while its `status` is 0; `samplers.check(draws)` raises otherwise.
        """
        return dataclasses.replace(sampler, split_merge=split_merge).sweep(
            Noise.from_key(key), state, model
        )

    return init, step
