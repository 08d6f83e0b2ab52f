"""A covariance matrix with independent priors on its variances and its correlations."""

import math

import jax
import jax.numpy as jnp
import numpyro.distributions as dist
from jax.scipy.special import gammaln
from jaxtyping import Array, ArrayLike, Float

from nlpmix_jax.numerics import linalg

_LOG_PI = math.log(math.pi)


class SeparatedCovariance(dist.Distribution):
    """Variances are Gamma(shape, rate), and the correlation matrix is LKJ(eta)."""

    support = dist.constraints.positive_definite
    pytree_data_fields = ("variances", "eta")

    def __init__(self, shape: float, rate: Float[Array, " p"], eta: Float[ArrayLike, ""]) -> None:
        self.variances, self.eta = dist.Gamma(shape, rate), eta
        super().__init__((), 2 * rate.shape)

    def sample(self, key: Array | None, sample_shape: tuple[int, ...] = ()) -> Array:
        assert key is not None
        first, second = jax.random.split(key)
        spreads = jnp.sqrt(self.variances.sample(first, sample_shape))
        squares = spreads[..., :, None] * spreads[..., None, :]
        if self.event_shape[0] == 1:
            return squares
        return squares * dist.LKJ(self.event_shape[0], self.eta).sample(second, sample_shape)

    def log_prob(self, value: ArrayLike, intermediates: object = None) -> Float[Array, "*batch"]:
        size, variances = self.event_shape[0], jnp.diagonal(value, axis1=-2, axis2=-1)
        log_variances = jnp.log(variances).sum(axis=-1)
        log_determinant = 2 * linalg.log_diagonal_sum(linalg.cholesky(value)) - log_variances
        jacobian = -(size - 1) / 2 * log_variances
        correlations = log_lkj(self.eta, log_determinant, size)
        return self.variances.log_prob(variances).sum(axis=-1) + correlations + jacobian


def log_lkj(
    eta: Float[ArrayLike, "*batch"], log_determinant: Float[Array, "*batch"], size: int
) -> Float[Array, "*batch"]:
    """The LKJ density of a correlation matrix, from its determinant."""
    gammas = gammaln(jnp.asarray(eta)[..., None] + jnp.arange(size) / 2)
    constant = jnp.sum(gammas[..., -1:] - gammas, axis=-1) - size * (size - 1) / 4 * _LOG_PI
    return (eta - 1) * log_determinant + constant
