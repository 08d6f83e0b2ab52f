"""Independent columns of overdispersed counts."""

from typing import Any, Self

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
from jaxtyping import Array

from nlpmix_jax.families import hyperparameters
from nlpmix_jax.families.base import Family, Rows, Values
from nlpmix_jax.families.counts import counting
from nlpmix_jax.families.counts.poisson import checked_exposure
from nlpmix_jax.numerics import count_draws
from nlpmix_jax.numerics.deviance import gamma_remainder
from nlpmix_jax.numerics.draws import log_gamma
from nlpmix_jax.numerics.noise import Noise
from nlpmix_jax.numerics.tracing import is_traced

# Puts 95% of the prior between 0.25 and 600, so that counts may also be as good as Poisson.
_DISPERSION_PRIOR = (2.5, 2.0)


class NegativeBinomial(Family):
    """Each column has the mean m = exposure * `mean`, and the variance m + m² / `dispersion`.

    The clusters share each column's dispersion. Missing cells are integrated out.

    Args:
        exposure: one number, or one for each row, column or cell. If it varies by row, new rows
            must bring their own `exposure`.
        loc: the prior mean of log `mean`; one number, or one for each column. By default it is the
            log of the column's count per exposure.
        scale: the prior standard deviation of log `mean`, likewise.
    """

    parameter_dims = {"mean": ("column",), "dispersion": ("column",)}  # noqa: RUF012
    shared_dims = {"shared_dispersion": ("column",)}  # noqa: RUF012
    is_discrete = True
    _fitted: str | None = None

    def __init__(self, exposure: Any = 1, *, loc: Any = None, scale: Any = 2.0) -> None:
        self.exposure, self.loc, self.scale = exposure, loc, scale

    def bind(self, frame: pd.DataFrame) -> Self:
        counts, size = counting.whole_counts(frame), frame.shape[1]
        exposure = checked_exposure(frame, counts, self.exposure)
        total = np.where(np.isnan(counts), 0.0, exposure).sum(axis=0)
        # A column of zeros counts as half an event.
        rate = np.maximum(np.nansum(counts, axis=0), 0.5) / np.where(total > 0, total, 1.0)
        family = self.replace(
            exposure=counting.compact(exposure),
            loc=hyperparameters.per_column("loc", self.or_else(loc=np.log(rate)).loc, size),
            scale=hyperparameters.positive_per_column("scale", self.scale, size),
            _fitted=None,
        )
        return Family.bind(family, frame).replace(_fitted=counting.mark_of(counts))

    def encode(self, frame: pd.DataFrame, exposure: Any = None) -> Rows:
        counts = counting.whole_counts(frame)
        if exposure is None:
            is_fitted = self._fitted is None or counting.has_mark(counts, self._fitted)
            exposure = counting.stored_setting("exposure", self.exposure, is_fitted)
        return super().encode(frame, exposure=checked_exposure(frame, counts, exposure))

    def shared_prior(self, name: str) -> dist.Distribution:
        return dist.LogNormal(*_DISPERSION_PRIOR).expand([len(self.columns)]).to_event(1)

    def component_prior(self, name: str, values: Values) -> dist.Distribution:
        if name == "dispersion":
            return dist.Delta(values["shared_dispersion"], event_dim=1)
        return dist.LogNormal(jnp.asarray(self.loc), jnp.asarray(self.scale)).to_event(1)

    def distribution(self, values: Values, exposure: Any = None) -> dist.Distribution:
        mean = values["mean"]
        if not is_traced(exposure):
            stored = self.exposure if exposure is None else None
            exposure = counting.predictive_setting(
                "exposure", exposure, stored, mean.shape, self.columns
            )
        return Overdispersed(jnp.asarray(mean * exposure), values["dispersion"]).to_event(1)


class Overdispersed(dist.Distribution):
    """`dist.NegativeBinomial2`, with densities and draws that keep their digits in float32."""

    support = dist.constraints.nonnegative_integer
    pytree_data_fields = ("expected", "dispersion")

    def __init__(self, expected: Array, dispersion: Array) -> None:
        self.expected, self.dispersion = expected, dispersion
        super().__init__(jnp.broadcast_shapes(expected.shape, dispersion.shape))

    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> Array:
        noise, shape = Noise.from_key(key), self.shape(sample_shape)
        gammas = jnp.exp(log_gamma(noise, jnp.broadcast_to(self.dispersion, shape)))
        return count_draws.poisson(noise.key(), gammas * self.expected / self.dispersion)

    def log_prob(self, value: Any, intermediates: Any = None) -> Array:
        size, count = self.dispersion, jnp.where(value > 0, value, 1.0)
        # The density is largest where the mean is the count. Measured from there, with each ratio
        # taken as the larger over the smaller, no large terms cancel.
        peak = gamma_remainder(count + size) - gamma_remainder(size) - gamma_remainder(count)
        is_above = self.expected > value
        low = jnp.where(is_above, value, self.expected)
        high = jnp.where(is_above, self.expected, value)
        relative = (high - low) / jnp.where(value > 0, low, 1.0)
        change = value * jnp.log1p(relative * (size / (high + size)))
        change -= size * jnp.log1p((high - low) / (low + size))
        return jnp.where(value > 0, peak - jnp.log(count), 0.0) + jnp.where(
            is_above, change, -change
        )
