"""The scale matrix S of a typical cluster, where each cluster has Sigma ~ invwishart(df, df S).

The variances of S have the prior of `typical_variances.py`, and its correlations are LKJ(eta).
Given lambda_j ~ Gamma(m / 2 - shape, S_jj), S is Wishart with m = 2 eta + p - 1 degrees of freedom
(as in Huang and Wand 2013). S is held as its lower Cholesky factor, whose diagonal has a floor.
"""

import jax.numpy as jnp
from jaxtyping import Array, Float

from nlpmix_jax.families.normals.floors import draw_floored_wishart, log_truncated_gamma
from nlpmix_jax.families.normals.typical_variances import SHAPE, TypicalPrior
from nlpmix_jax.numerics import linalg
from nlpmix_jax.numerics.batching import sum_short
from nlpmix_jax.numerics.draws import lattice_step, log_gamma
from nlpmix_jax.numerics.noise import Noise
from nlpmix_jax.numerics.special import log_beta

Matrix = Float[Array, "p p"]
Number = Float[Array, ""]

# The prior is truncated here. On few rows S would reach matrices that float32 cannot factorise.
_LEAST_UNEXPLAINED = 1e-5


def update_variances(
    noise: Noise, prior: TypicalPrior, root: Matrix, shape: Number, rate: Matrix
) -> Matrix:
    """The variances given the correlations, for a likelihood of |S|^shape exp(-tr(rate S)).

    It proposes as if S were diagonal, which is where `update_matrix` moves slowly.
    """
    variances = sum_short(root**2, 1)
    rates = SHAPE / prior.mean + linalg.diagonal(rate)
    now = rates * variances
    bound = now * prior.floor / linalg.diagonal(root) ** 2
    logs = log_truncated_gamma(noise, jnp.full_like(now, SHAPE + shape), bound, now)
    stretch = jnp.sqrt(jnp.exp(logs) / now)
    changes = jnp.tril(rate * linalg.gram(root.T) * (linalg.outer(stretch) - 1.0), -1)
    loss = 2.0 * sum_short(sum_short(changes, 1), 0)
    return jnp.where(loss < noise.exponential(), stretch[:, None] * root, root)


def update_matrix(
    noise: Noise, prior: TypicalPrior, root: Matrix, eta: Number, shape: Number, rate: Matrix
) -> Matrix:
    """All of S, for the same likelihood."""
    half, variances = eta + (len(root) - 1) / 2, sum_short(root**2, 1)
    lambdas = jnp.exp(log_gamma(noise, jnp.full_like(variances, half - SHAPE))) / variances
    rate = rate + jnp.diag(lambdas + SHAPE / prior.mean)
    new = draw_floored_wishart(noise, half + shape, rate, jnp.sqrt(prior.floor), root)
    outside = sum_short(jnp.where(_unexplained(new) > _LEAST_UNEXPLAINED, 0.0, 1.0), 0)
    return jnp.where(outside == 0, new, root)


def update_eta(noise: Noise, limits: Float[Array, "2"], root: Matrix, eta: Number) -> Number:
    """eta given the correlations. It is log-uniform between the limits."""
    log_determinant = sum_short(jnp.log(_unexplained(root)), 0)
    # The LKJ constant is a product of Beta functions, one for each partial correlation.
    counts = jnp.arange(1, len(root), dtype=root.dtype)

    def log_density(logs: Float[Array, " points"]) -> Float[Array, " points"]:
        etas = jnp.exp(logs)
        constant = jnp.sum(counts * log_beta(etas[:, None] + (counts - 1) / 2, 0.5), axis=1)
        is_inside = (limits[0] < etas) & (etas < limits[1])
        return jnp.where(is_inside, etas * log_determinant - constant, -jnp.inf)

    return jnp.exp(lattice_step(noise, log_density, jnp.log(eta)))


def _unexplained(root: Matrix) -> Float[Array, " p"]:
    """The share of each column's variance that the columns before it leave."""
    return linalg.diagonal(root) ** 2 / sum_short(root**2, 1)
