"""The variances s of a typical cluster, where each cluster has Sigma ~ invwishart(df, df diag(s)).

s has the Gamma prior of Richardson and Green (1997). `shared_correlations.py` adds correlations.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from nlpmix_jax.distributions.diagonal_gamma import DiagonalGamma
from nlpmix_jax.families import hyperparameters
from nlpmix_jax.families.base import Values
from nlpmix_jax.families.normals.floors import log_truncated_gamma, resolutions
from nlpmix_jax.families.normals.gaussian import Units
from nlpmix_jax.numerics.noise import Noise

SHAPE = 0.2


class TypicalPrior(NamedTuple):
    # The prior mean of s, and its lower bound.
    mean: Float[Array, " p"]
    floor: Float[Array, " p"]


class Typical(NamedTuple):
    variances: Float[Array, " p"]
    df: Float[Array, ""]

    @property
    def scale(self) -> Float[Array, "p p"]:
        """The inverse Wishart scale of a cluster's covariance."""
        return jnp.diag(self.df * self.variances)


def bind(
    values: Float[np.ndarray, "n p"], units: Units, variance: Any, resolution: Any
) -> tuple[dict[str, Float[np.ndarray, " p"]], TypicalPrior]:
    """The two settings in the data's units, and the prior in the sampler's."""
    if variance is None:
        variance = (np.nanmax(values, axis=0) - np.nanmin(values, axis=0)) ** 2 / 100
    variance = hyperparameters.positive_per_column("variance", variance, values.shape[1])
    step = resolutions(values, resolution)
    prior = TypicalPrior._make(each / units.spread**2 for each in (variance, step**2))
    return {"variance": variance, "resolution": step}, prior


def start(prior: TypicalPrior, df: Float[Array, ""]) -> Typical:
    variances = jnp.maximum(prior.mean, 1.01 * prior.floor)
    return Typical(variances, jnp.asarray(df, variances.dtype))


def update(
    noise: Noise,
    prior: TypicalPrior,
    typical: Typical,
    whiteners: Float[Array, "slots p p"],
    present: Bool[Array, " slots"],
) -> Typical:
    """A Markov update of s, given the covariances of the slots `present`."""
    precisions = jnp.where(present[:, None, None], whiteners**2, 0.0).sum(axis=(0, 1))
    rate = SHAPE / prior.mean + typical.df / 2 * precisions
    shape = jnp.full_like(rate, SHAPE + present.sum() * typical.df / 2)
    logs = log_truncated_gamma(noise, shape, rate * prior.floor, rate * typical.variances)
    return typical._replace(variances=jnp.exp(logs) / rate)


def decode(typical: Typical, units: Units) -> Values:
    """df diag(s) / 2, which is the C0 that `HierarchicalNormal` calls `precision_rate`."""
    rates = typical.df[..., None] / 2 * typical.variances
    return {"precision_rate": rates[..., None] * np.diag(units.spread**2)}


def prior_distribution(variance: Float[np.ndarray, " p"], df: Any) -> DiagonalGamma:
    """The prior of `precision_rate`, ignoring the floor."""
    return DiagonalGamma(SHAPE, SHAPE / (df / 2 * jnp.asarray(variance)))
