"""The algebra of a factor model: cells = loadings' factors + independent noise."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from nlpmix_jax.families.normals.floors import floored_variance
from nlpmix_jax.families.normals.gaussian import LOG_TWO_PI
from nlpmix_jax.families.wide.cells import Cells
from nlpmix_jax.numerics import linalg
from nlpmix_jax.numerics.draws import lattice_step
from nlpmix_jax.numerics.noise import Noise

# The prior shrinks unneeded factors. With too few, it hardly penalises a spurious cluster.
_FEWEST_FACTORS, _MOST_FACTORS = 3, 10
# The inverse Gamma prior of a noise variance. It has its mode at a tenth of the column's variance.
_NOISE_SHAPE, _NOISE_RATE = 1.5, 0.25


class Basis(NamedTuple):
    """The loadings, and each column's noise variance."""

    loadings: Float[Array, "*slots q p"]
    noise: Float[Array, "*slots p"]


class Regression(NamedTuple):
    """Sums over the observed cells, with residuals from the present loadings to keep the digits."""

    seen: Float[Array, " #p"]
    gram: Float[Array, "#p q q"]
    cross: Float[Array, "p q"]
    squares: Float[Array, " p"]


def principal_axes(values: Float[np.ndarray, "p n"], count: int | None) -> Float[np.ndarray, "p q"]:
    """Unit vectors; by default those that vary more than any would among independent columns."""
    p, n = values.shape
    axes, singular, _ = np.linalg.svd(values, full_matrices=n < (count or 0))
    if count is None:
        # The upper edge of the Marchenko-Pastur spectrum, for cells of this mean square.
        edge = (np.sqrt(n) + np.sqrt(p)) * np.sqrt(np.mean(values**2))
        count = min(int(np.clip(np.sum(singular > edge), _FEWEST_FACTORS, _MOST_FACTORS)), p, n)
    axes = axes[:, :count]
    return axes * np.sign(axes[np.abs(axes).argmax(axis=0), np.arange(count)])


def _weighted_grams(
    vectors: Float[Array, "q m"], weights: Float[Array, "sets m"]
) -> Float[Array, "sets q q"]:
    """The sum of the vectors' outer products under each set of weights."""
    if len(weights) == 1:
        return linalg.dot(vectors * weights, vectors.T)[None]
    size = len(vectors)
    products = (vectors[:, None] * vectors).reshape(size * size, -1)
    return linalg.dot(weights, products.T).reshape(-1, size, size)


def information(basis: Basis, cells: Cells) -> Float[Array, "#n q q"]:
    """The precision that each row's observed cells give its factors."""
    return _weighted_grams(basis.loadings, cells.observed(1.0 / basis.noise[:, None]).T)


def log_density(loc: Float[Array, " p"], basis: Basis, cells: Cells) -> Float[Array, " n"]:
    """Of the observed cells, if the factors are standard Normal."""
    root = linalg.whitener(information(basis, cells) + jnp.eye(len(basis.loadings)))
    gaps = cells.observed(cells.values - loc[:, None])
    pull = linalg.dot(basis.loadings / basis.noise, gaps).T
    factors = linalg.apply(root.mT, linalg.apply(root, pull))
    # Woodbury's identity would subtract two large numbers. This is the same sum, term by term.
    residuals = cells.observed(gaps - linalg.dot(basis.loadings.T, factors.T))
    distance = linalg.dot(1.0 / basis.noise, residuals**2) + jnp.sum(factors**2, axis=-1)
    constant = cells.observed(jnp.log(basis.noise)[:, None] + LOG_TWO_PI).sum(axis=0)
    return linalg.log_diagonal_sum(root) - 0.5 * (distance + constant)


def regression(
    basis: Basis, cells: Cells, factors: Float[Array, "q n"], is_row: Float[Array, " n"]
) -> Regression:
    """What `redraw` needs from these rows. `is_row` is 0 for padding."""
    residuals = cells.observed(cells.values - linalg.dot(basis.loadings.T, factors))
    seen = cells.seen * is_row
    return Regression(
        seen.sum(axis=1),
        _weighted_grams(factors, seen),
        linalg.dot(residuals, (factors * is_row).T),
        linalg.dot(residuals**2, is_row),
    )


def redraw(noise: Noise, basis: Basis, sums: Regression, floor: Float[Array, " p"]) -> Basis:
    """A Gibbs step for the noise variances, then for the loadings, whose prior is N(0, 1)."""
    shapes = jnp.broadcast_to(_NOISE_SHAPE + sums.seen / 2, basis.noise.shape)
    variance = floored_variance(noise, shapes, _NOISE_RATE + sums.squares / 2, floor, basis.noise)
    root = linalg.whitener(sums.gram / variance[:, None, None] + jnp.eye(len(basis.loadings)))
    pull = linalg.apply(root, sums.cross / variance[:, None] - basis.loadings.T)
    step = linalg.apply(root.mT, pull + noise.normal(pull.shape))
    return Basis(basis.loadings + step.T, variance)


def change_of_axes(
    noise: Noise,
    outer: Float[Array, "q q"],
    inner: Float[Array, "q q"],
    power: Float[Array, ""],
    room: Float[Array, " q"],
) -> Float[Array, "q q"]:
    """A lower triangular A, by Gibbs steps from I along shears and then along scalings.

    Its density on the group is |A|^power exp(-tr(A' outer A + inv(A) inner inv(A)') / 2), where
    the log of its diagonal is at most `room`.
    """
    index, eye = jnp.arange(len(outer)), jnp.eye(len(outer))
    column = noise.integer(max(len(outer) - 1, 1))
    below = index > column
    precision = jnp.where(below[:, None] & below, outer + inner[column, column] * eye, eye)
    root = linalg.whitener(precision)
    pull = linalg.apply(root, below * (inner - outer)[column])
    shear = (below * linalg.apply(root.T, pull + noise.normal(pull.shape)))[:, None] * eye[column]

    def log_scale(factor: Array, forth: Array, back: Array) -> Array:
        growth, decay = (jnp.sum(linalg.outer(v) * m) for v, m in ((forth, outer), (back, inner)))

        def log_density(at: Array) -> Array:
            value = power * at - (growth * jnp.expm1(2 * at) + decay * jnp.expm1(-2 * at)) / 2
            return jnp.where(at <= room[factor], value, -jnp.inf)

        return lattice_step(noise.fork(factor), log_density, jnp.zeros(()))

    return (eye + shear) * jnp.exp(jax.vmap(log_scale)(index, eye + shear.T, eye - shear))
