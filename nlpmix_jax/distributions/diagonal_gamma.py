"""Covariance matrices whose variances are independent Gamma variables."""

import jax
import jax.numpy as jnp
import numpyro.distributions as dist
from jaxtyping import Array, ArrayLike, Float

from nlpmix_jax.numerics import linalg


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


class GammaLKJ(DiagonalGamma):
    """A matrix with that diagonal, whose correlations are LKJ(concentration)."""

    pytree_data_fields = ("correlations",)

    def __init__(self, shape: float, rate: Float[Array, " p"], concentration: ArrayLike) -> None:
        self.correlations = dist.LKJCholesky(len(rate), concentration, validate_args=False)
        super().__init__(shape, rate)

    def sample(self, key: Array | None, sample_shape: tuple[int, ...] = ()) -> Array:
        assert key is not None
        first, second = jax.random.split(key)
        spreads = jnp.sqrt(self.entries.sample(first, sample_shape))[..., None]
        return linalg.gram((spreads * self.correlations.sample(second, sample_shape)).mT)

    def log_prob(self, value: ArrayLike, intermediates: object = None) -> Float[Array, "*batch"]:
        value, size = jnp.asarray(value), self.event_shape[0]
        variances = linalg.diagonal(value)
        root = linalg.cholesky(value) / jnp.sqrt(variances)[..., None]
        # The Jacobians from the root to the correlations, and from those to the covariances.
        logs = jnp.arange(size)[::-1] * jnp.log(linalg.diagonal(root))
        jacobian = jnp.sum(logs + (size - 1) / 2 * jnp.log(variances), axis=-1)
        return super().log_prob(value) + self.correlations.log_prob(root) - jacobian
