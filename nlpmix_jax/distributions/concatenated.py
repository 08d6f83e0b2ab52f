"""Independent random vectors joined into one."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jaxtyping import Array, Float
from numpyro.distributions import constraints


class Concatenated(dist.Distribution):
    """Each part fills the entries of the event that its `places` list."""

    support = constraints.real_vector
    pytree_data_fields = ("parts",)
    pytree_aux_fields = ("places",)

    def __init__(self, parts: Sequence[dist.Distribution], places: Sequence[Sequence[int]]) -> None:
        batch = jnp.broadcast_shapes(*(part.batch_shape for part in parts))
        self.parts = tuple(part.expand(batch) for part in parts)
        self.places = tuple(map(tuple, places))
        super().__init__(batch, (sum(map(len, places)),), validate_args=False)

    @property
    def has_rsample(self) -> bool:
        return all(part.has_rsample for part in self.parts)

    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> Float[Array, "*batch p"]:
        keys = jax.random.split(key, len(self.parts))
        draws = [part.sample(key, sample_shape) for key, part in zip(keys, self.parts, strict=True)]
        joined = jnp.concatenate(draws, axis=-1, dtype=jnp.result_type(float))
        return joined[..., np.argsort(np.concatenate(self.places))]

    def log_prob(self, value: Any, intermediates: Any = None) -> Float[Array, "*batch"]:
        pieces = zip(self.parts, self.places, strict=True)
        return jnp.asarray(sum(part.log_prob(value[..., list(places)]) for part, places in pieces))
