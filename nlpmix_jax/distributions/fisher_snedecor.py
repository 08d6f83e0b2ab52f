"""The F distribution."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float
from numpyro.distributions import Distribution, constraints
from numpyro.distributions.util import promote_shapes, validate_sample

from nlpmix_jax.numerics.special import log_beta


class FisherSnedecor(Distribution):
    """(X1 / df1) / (X2 / df2) for independent chi-squares, as `scipy.stats.f`.

    FMG 4.3 recommend `FisherSnedecor(6, 3)` for the concentration of a dynamic MFM.
    """

    arg_constraints = {"df1": constraints.positive, "df2": constraints.positive}  # noqa: RUF012
    reparametrized_params = ["df1", "df2"]  # noqa: RUF012
    support = constraints.positive

    def __init__(
        self,
        df1: Float[ArrayLike, "*batch"],
        df2: Float[ArrayLike, "*batch"],
        *,
        validate_args: bool | None = None,
    ) -> None:
        self.df1, self.df2 = promote_shapes(df1, df2)
        batch_shape = jnp.broadcast_shapes(jnp.shape(df1), jnp.shape(df2))
        super().__init__(batch_shape, validate_args=validate_args)

    def sample(self, key: Array | None, sample_shape: tuple[int, ...] = ()) -> Float[Array, "..."]:
        assert key is not None
        shape = self.shape(sample_shape)
        top_key, bottom_key = jax.random.split(key)
        top = jax.random.loggamma(top_key, self.df1 / 2, shape)
        bottom = jax.random.loggamma(bottom_key, self.df2 / 2, shape)
        limits = jnp.finfo(top.dtype)
        return jnp.clip(jnp.exp(top - bottom) * self.df2 / self.df1, limits.tiny, limits.max)

    @validate_sample
    def log_prob(self, value: Float[ArrayLike, "..."]) -> Float[Array, "..."]:
        first, second = self.df1 / 2, self.df2 / 2
        log_odds = jnp.log(value) + jnp.log(first / second)
        kernel = first * jax.nn.softplus(-log_odds) + second * jax.nn.softplus(log_odds)
        return -kernel - jnp.log(value) - log_beta(first, second)

    @property
    def mean(self) -> Float[Array, "*batch"]:
        df2 = jnp.broadcast_to(self.df2, self.batch_shape)
        return jnp.where(df2 > 2, df2 / (df2 - 2), jnp.inf)

    @property
    def variance(self) -> Float[Array, "*batch"]:
        df1, df2 = jnp.asarray(self.df1), jnp.asarray(self.df2)
        value = 2 * self.mean**2 * (df1 + df2 - 2) / (df1 * (df2 - 4))
        return jnp.where(df2 > 4, value, jnp.inf)
