"""Turns a `Sampler` into the `init` and `step` functions that users call."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Array

from nlpmix_jax.numerics.contexts import usual_settings
from nlpmix_jax.numerics.noise import Noise
from nlpmix_jax.samplers.model import Model
from nlpmix_jax.samplers.state import Draw, State
from nlpmix_jax.samplers.sweep import BlockedSampler

INIT_CLUSTERS = 10


class Variants(NamedTuple):
    """A sampler, and those that take its place under a repulsion and a Dirichlet process."""

    plain: type[BlockedSampler]
    repelled: type[BlockedSampler] | None = None
    process: type[BlockedSampler] | None = None

    def suited(self, model: Model) -> type[BlockedSampler]:
        if model.weights.is_process:
            return self.process or self.plain
        return self.plain if model.repulsion is None else self.repelled or self.plain


def pure_functions(
    *variants: type[BlockedSampler] | None,
) -> tuple[Callable[..., State], Callable[..., tuple[State, Draw]]]:
    """`init` and `step` for a sampler, given as the fields of `Variants`."""
    suited = Variants(*variants).suited  # type: ignore[arg-type]

    @usual_settings()
    def init(key: Array, model: Model, *, init_clusters: int = INIT_CLUSTERS) -> State:
        """A chain's first state, from a k-means split, with a slot for every possible component."""
        sampler = suited(model)(split_merge=False)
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
        return suited(model)(split_merge=split_merge).sweep(Noise.from_key(key), state, model)

    return init, step
