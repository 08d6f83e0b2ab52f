"""What the samplers need from the law of a Norm-IFPP's unnormalised weights."""

import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from nlpmix_jax.numerics.noise import Noise


class JumpLaw:
    """A law h on the positive numbers, seen through its Laplace transform (AD Theorem 4.1).

    Every method broadcasts its arguments against the law's parameters, and takes u as log u,
    since u overflows when the jumps are small.
    """

    max_cluster_size: int | None = None

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return ()

    def log_laplace(self, log_u: Float[Array, "..."]) -> Float[Array, "..."]:
        """log psi(u), where psi(u) = E exp(-u S)."""
        raise NotImplementedError

    def log_scaled_cumulant(
        self, size: Int[Array, "..."], log_u: Float[Array, "..."]
    ) -> Float[Array, "..."]:
        """log(u^n kappa(n, u) / Gamma(n)) for n = `size` >= 1; kappa(n, u) = E S^n exp(-u S).

        The scaling removes the terms of order n log n, which float32 cannot cancel.
        """
        raise NotImplementedError

    def sample_log_tilted(
        self, noise: Noise, size: Int[Array, "..."], log_u: Float[Array, "..."]
    ) -> Float[Array, "..."]:
        """log S, for S with density proportional to s^size exp(-u s) h(s), size >= 0."""
        raise NotImplementedError

    def sample_log(self, noise: Noise, shape: tuple[int, ...]) -> Float[Array, "..."]:
        """log S for S ~ h. `shape` ends with the batch shape."""
        return self.sample_log_tilted(noise, jnp.zeros(shape, jnp.int32), jnp.asarray(-jnp.inf))

    def log_weights_density(
        self, weights: Float[Array, "*shape slots"], count: Int[Array, "*shape"]
    ) -> Float[Array, "*shape"]:
        """The log density, on their simplex, of the first `count` normalised jumps."""
        raise NotImplementedError
