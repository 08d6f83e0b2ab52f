"""Metropolis proposals that stay close to a Normal or an inverse Wishart distribution."""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from nlpmix_jax.numerics import linalg
from nlpmix_jax.numerics.linalg import Matrices, Vectors
from nlpmix_jax.numerics.noise import Noise


class MeanProposal(NamedTuple):
    """A Normal near each mean's non-local conditional, with precision factor @ factor'."""

    centre: Vectors
    factor: Matrices

    def standardize(self, loc: Vectors) -> Vectors:
        return linalg.apply(self.factor.mT, loc - self.centre)

    def restore(self, errors: Vectors) -> Vectors:
        return self.centre + linalg.apply(linalg.invert_lower(self.factor).mT, errors)


def drift(noise: Noise, errors: Array, event_ndim: int) -> Array:
    """An autoregressive step that preserves N(0, I): half the time a fresh draw, else shorter."""
    shape = errors.shape[:-event_ndim] + (1,) * event_ndim
    shortest = 0.3 / math.sqrt(math.prod(errors.shape[-event_ndim:]))
    sine = jnp.minimum(shortest ** (2.0 * noise.uniform(shape) - 1.0), 1.0)
    return jnp.sqrt(1.0 - sine**2) * errors + sine * noise.normal(errors.shape)


def step_wishart(
    noise: Noise, whitener: Matrices, df: Float[Array, "*batch"], scale: Matrices
) -> tuple[Matrices, Float[Array, "*batch"]]:
    """A step for the whitener of an IW(df, scale) matrix, on its nearly Normal Bartlett factor."""
    p, root = scale.shape[-1], linalg.cholesky(scale)
    on_diagonal, bartlett = np.eye(p, dtype=bool), linalg.product(whitener, root)
    chi = jnp.sqrt(df[..., None] - p + jnp.arange(1, p + 1))
    # log(diagonal / chi) has a spread near this.
    spread = math.sqrt(0.5) / chi
    old = jnp.log(linalg.diagonal(bartlett) / chi)
    errors = drift(noise, jnp.where(on_diagonal, (old / spread)[..., None], bartlett), 2)
    new = spread * linalg.diagonal(errors)
    bartlett = jnp.where(on_diagonal, (chi * jnp.exp(new))[..., None], jnp.tril(errors))

    def log_excess(logs: Vectors) -> Array:
        return jnp.sum(chi**2 * (logs + logs**2 - 0.5 * jnp.expm1(2.0 * logs)), axis=-1)

    return linalg.product(bartlett, linalg.invert_lower(root)), log_excess(new) - log_excess(old)
