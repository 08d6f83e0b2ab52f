"""The covariance S of a typical cluster, learned along with how near to diagonal it is.

Each cluster has Sigma ~ invwishart(df, df S). The diagonal of S has the Gamma prior of Richardson
and Green, and its correlations are LKJ(eta) (Barnard, McCulloch and Meng 2000 separate the two).
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import lax
from jaxtyping import Array, Bool, Float

from nlpmix_jax.distributions.separated_covariance import SeparatedCovariance, log_lkj
from nlpmix_jax.families import hyperparameters
from nlpmix_jax.families.base import Values
from nlpmix_jax.families.normals.floors import draw_floored_wishart, resolutions
from nlpmix_jax.families.normals.gaussian import Units
from nlpmix_jax.numerics import linalg
from nlpmix_jax.numerics.draws import log_gamma
from nlpmix_jax.numerics.noise import Noise

VARIANCE_SHAPE = 0.2
# From uniform over all correlation matrices, to correlations of about 0.07.
ETA_RANGE = (1.0, 100.0)
SHARED_DIMS = {"correlation_concentration": (), "precision_rate": ("column", "other_column")}


class TypicalPrior(NamedTuple):
    # The prior mean of the diagonal of S, and lower bounds on the diagonal of its root.
    variance: Float[Array, " p"]
    floor: Float[Array, " p"]


class Typical(NamedTuple):
    root: Float[Array, "p p"]
    df: Float[Array, ""]
    eta: Float[Array, ""]

    @property
    def scale(self) -> Float[Array, "p p"]:
        """The inverse Wishart scale of a cluster's covariance."""
        return self.df * linalg.gram(self.root.T)


def bind(
    values: Float[np.ndarray, "n p"], units: Units, variance: Any, resolution: Any
) -> tuple[dict[str, Float[np.ndarray, " p"]], TypicalPrior]:
    """The two settings in the data's units, and the prior in the sampler's."""
    if variance is None:
        variance = (np.nanmax(values, axis=0) - np.nanmin(values, axis=0)) ** 2 / 100
    variance = hyperparameters.positive_per_column("variance", variance, values.shape[1])
    step = resolutions(values, resolution)
    prior = TypicalPrior(variance / units.spread**2, step / units.spread)  # type: ignore[arg-type]
    return {"variance": variance, "resolution": step}, prior


def start(prior: TypicalPrior, df: Float[Array, ""]) -> Typical:
    root = jnp.diag(jnp.maximum(jnp.sqrt(prior.variance), 1.01 * prior.floor))
    return Typical(root, jnp.asarray(df, root.dtype), jnp.asarray(ETA_RANGE[0], root.dtype))


def update(
    noise: Noise,
    prior: TypicalPrior,
    typical: Typical,
    whiteners: Float[Array, "slots p p"],
    present: Bool[Array, " slots"],
) -> Typical:
    """A Markov update of eta and S, given the covariances of the slots `present`."""
    size, variances = len(typical.root), jnp.sum(typical.root**2, axis=-1)
    log_determinant = jnp.sum(jnp.log(linalg.diagonal(typical.root) ** 2 / variances))
    eta = walk(noise, lambda eta: log_lkj(eta, log_determinant, size), typical.eta, ETA_RANGE)
    # The prior is a Wishart over each variance to the power `excess`. One over that power is a
    # Gamma integral, and given its variable the prior is conjugate.
    shape = eta + (size - 1) / 2
    excess = jnp.full(size, shape - VARIANCE_SHAPE)
    rates = jnp.exp(log_gamma(noise, excess)) / variances + VARIANCE_SHAPE / prior.variance
    precisions = jnp.where(present[:, None, None], linalg.gram(whiteners), 0.0).sum(axis=0)
    rate = jnp.diag(rates) + typical.df / 2 * precisions
    shape = shape + present.sum() * typical.df / 2
    root = draw_floored_wishart(noise, shape, rate, prior.floor, typical.root)
    return Typical(root, typical.df, eta)


def walk(
    noise: Noise,
    log_likelihood: Callable[[Float[Array, "2"]], Float[Array, "2"]],
    value: Float[Array, ""],
    bounds: tuple[float, float] | Float[Array, "2"],
) -> Float[Array, ""]:
    """A Metropolis step of random length, under a prior that is log-uniform within `bounds`."""
    proposal = value * jnp.exp(3.0 * 0.03 ** noise.uniform() * noise.normal())
    new, old = log_likelihood(jnp.stack([proposal, value]))
    is_inside = (bounds[0] < proposal) & (proposal < bounds[1])
    return lax.select(is_inside & (new - old + noise.exponential() > 0), proposal, value)


def decode(typical: Typical, units: Units) -> Values:
    """C0 = df S / 2, which is what `HierarchicalNormal` calls `precision_rate`, and eta."""
    rate = typical.df[..., None, None] / 2 * square_of(typical.root) * units.square
    return {"correlation_concentration": typical.eta, "precision_rate": rate}


def square_of(root: Float[Array, "*batch p p"]) -> Float[Array, "*batch p p"]:
    """root @ root', for NumPy or JAX arrays."""
    return root @ root.mT if isinstance(root, np.ndarray) else linalg.dot(root, root.mT)


def law(name: str, values: Values, variance: Float[np.ndarray, " p"], df: Any) -> dist.Distribution:
    """The prior of one of `SHARED_DIMS`, but for the floor."""
    if name == "correlation_concentration":
        return dist.LogUniform(*ETA_RANGE)
    rate = VARIANCE_SHAPE / (df / 2 * jnp.asarray(variance))
    return SeparatedCovariance(VARIANCE_SHAPE, rate, values["correlation_concentration"])
