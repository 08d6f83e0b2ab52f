"""The coordinates in which a chain holds the rows' latent values.

A latent value that was drawn in one cluster fits no other, and so would hold its row in place. But
where the latents are Normal given all else, the chain holds their standardised errors instead. The
likelihood is then free of those errors, and every move works as if they were integrated out. This
is only a change of variables, so it stays exact where they are not quite Normal.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from nlpmix_jax.numerics import linalg
from nlpmix_jax.numerics.batching import tree_where

Latents = Float[Array, "n size"]


class Placed(NamedTuple):
    """The rows, under one slot."""

    # Unconstrained.
    latents: Latents | None
    # Each row's log density, over that of a standard Normal if its latents are standardised.
    fits: Float[Array, " n"]


def place(
    fit: Callable[[Latents | None], Float[Array, " n"]], held: Latents | None, is_gaussian: bool
) -> Placed:
    """`fit` gives each row's log density, and `held` is what the chain holds."""
    if held is None or not is_gaussian:
        return Placed(held, fit(held))
    zeros, identity = jnp.zeros(held.shape), jnp.eye(held.shape[1])

    def along(direction: Array) -> tuple[Array, Array]:
        # Rows are independent, so one pass gives a column of every row's Hessian.
        slope = jax.grad(lambda latents: fit(latents).sum())
        return jax.jvp(slope, (zeros,), (zeros + direction,))

    gradient, hessian = jax.vmap(along, out_axes=(None, 1))(identity)
    root = linalg.whitener(-hessian)
    centre = linalg.apply(root.mT, linalg.apply(root, gradient))
    is_usable = jnp.isfinite(linalg.log_diagonal_sum(root) + centre.sum(axis=1))
    root, centre, hessian = tree_where(
        is_usable, (root, centre, hessian), (identity[None], zeros, -identity[None])
    )
    latents = centre + linalg.apply(root.mT, held)
    # The errors are read back from the rounded latents. Otherwise a spread too small to show in
    # them would seem to fit better than any other.
    errors = latents - centre
    standard = 0.5 * jnp.sum(errors * linalg.apply(hessian, errors) - math.log(2.0 * math.pi), 1)
    return Placed(latents, fit(latents) + linalg.log_diagonal_sum(root) - standard)
