"""A diagonal matrix of independent Gamma variables."""

import jax.numpy as jnp
import numpyro.distributions as dist
from jaxtyping import Array, ArrayLike, Float


class DiagonalGamma(dist.Distribution):
    """Its density is that of the diagonal, whose entries are Gamma(shape, rate)."""

    support = dist.constraints.positive_definite
    pytree_data_fields = ("entries",)

    def __init__(self, shape: float, rate: Float[Array, " p"]) -> None:
        self.entries = dist.Gamma(shape, rate)
        super().__init__((), 2 * rate.shape)

    def sample(self, key: Array | None, sample_shape: tuple[int, ...] = ()) -> Array:
        return self.entries.sample(key, sample_shape)[..., None] * jnp.eye(self.event_shape[0])

    def log_prob(self, value: ArrayLike, intermediates: object = None) -> Float[Array, "*batch"]:
        return self.entries.log_prob(jnp.diagonal(value, axis1=-2, axis2=-1)).sum(axis=-1)
