"""Repulsion between diagonal Normal components: `normal_repeller.py`, a column at a time."""

from typing import Any

import jax.numpy as jnp
import pandas as pd
from jaxtyping import Array, ArrayLike, Float

from nlpmix_jax.distributions.repulsive import elicitation, normalizers
from nlpmix_jax.distributions.repulsive.sequential import LogNormalizers
from nlpmix_jax.families.core import Params, Shared, Stats
from nlpmix_jax.families.normals.drifts import drift
from nlpmix_jax.families.repeller import (
    Mask,
    Pairs,
    Proposals,
    Repeller,
    Slots,
    Step,
    squared_distances,
)
from nlpmix_jax.numerics.batching import put, take
from nlpmix_jax.numerics.noise import Noise

ByColumn = Float[Array, "slots p"]


class DiagonalRepeller(Repeller):
    """The means have the base prior N(loc, g A), with inv(A) the mean precision (FSR 2.4)."""

    parameter = "loc"

    @property
    def is_pairwise(self) -> bool:
        return False

    def bind(self, frame: pd.DataFrame) -> Any:
        if self.kind == "hellinger":
            raise ValueError(
                "Hellinger repulsion needs full covariances. With covariance='diagonal', use "
                "repulsion='mom' or 'emom'."
            )
        p = frame.shape[1]
        g = elicitation.normal_g(self.kind, p, elicitation.bimodal_threshold(p))
        return self.family.or_else(g=g).bind(frame)

    def log_normalizers(self, max_components: int) -> LogNormalizers:
        constants = normalizers.mom_normal if self.kind == "mom" else normalizers.emom_normal
        return constants(max_components, len(self.family.prior.loc))

    def separation(self, params: Params, present: Mask, around: Slots) -> tuple[Pairs, ArrayLike]:
        prior, pooled = self.family.prior, _pooled_precision(params, present)
        offset = jnp.where(present[:, None], params.loc - prior.loc, 0.0) * prior.g**-0.5
        own = 1.0 / jnp.where(present[:, None], params.variance, 1.0 / pooled)
        log_ratio = 0.5 * jnp.sum(jnp.log(pooled / own) + (own - pooled) * offset**2)
        return squared_distances(offset * jnp.sqrt(pooled), around), log_ratio

    def steps(self) -> tuple[Step, ...]:
        return (*super().steps(), self._step_means, self._step_variances)

    def renew(
        self, noise: Noise, shared: Shared, params: Params, present: Mask, few: Slots, stats: Stats
    ) -> Params:
        params = super().renew(noise, shared, params, present, few, stats)
        centre, spread = self._mean_proposal(params, present, few, stats)
        loc = centre + spread * noise.normal(centre.shape)
        return params._replace(loc=put(params.loc, few, loc))

    def log_excess(
        self, params: Params, present: Mask, few: Slots, stats: Stats
    ) -> Float[Array, ""]:
        excess = self._excess(
            take(params, few), stats, *self._mean_proposal(params, present, few, stats)
        )
        return jnp.sum(jnp.where(present[few], excess, 0.0))

    def _mean_proposal(
        self, params: Params, present: Mask, few: Slots | slice, stats: Stats
    ) -> tuple[ByColumn, ByColumn]:
        """The conditional mean and sd, with the prior widened as much as repulsion does."""
        prior, p = self.family.prior, params.loc.shape[-1]
        widening = 1.0 + (present.sum() - 1) / (p if self.kind == "mom" else 2 * p**2)
        base = _pooled_precision(params, present) / (prior.g * widening)
        precision = stats.count / params.variance[few] + base
        return stats.mean + base / precision * (prior.loc - stats.mean), precision**-0.5

    def _excess(
        self, params: Params, stats: Stats, centre: ByColumn, spread: ByColumn
    ) -> Float[Array, " slots"]:
        """log(local conditional density / proposal density) of each mean."""
        hyper = self.family.posterior(stats)
        variance = hyper.g * params.variance
        local = (params.loc - hyper.loc) ** 2 / variance + jnp.log(variance / spread**2)
        return 0.5 * jnp.sum(((params.loc - centre) / spread) ** 2 - local, axis=-1)

    def _step_means(
        self, noise: Noise, shared: Shared, params: Params, stats: Stats, present: Mask
    ) -> Proposals:
        """New means, with the variances held."""
        centre, spread = proposal = self._mean_proposal(params, present, slice(None), stats)
        errors = drift(noise, (params.loc - centre) / spread, 1)
        moved = params._replace(loc=centre + spread * errors)
        return moved, self._excess(moved, stats, *proposal) - self._excess(params, stats, *proposal)

    def _step_variances(
        self, noise: Noise, shared: Shared, params: Params, stats: Stats, present: Mask
    ) -> Proposals:
        """New variances, with the means held. Their logs are nearly Normal."""
        hyper = self.family.posterior(stats)
        shape = (hyper.df + 1.0) / 2
        typical = (hyper.scale + (params.loc - hyper.loc) ** 2 / hyper.g) / (2 * shape)
        old = jnp.log(params.variance / typical)
        new = drift(noise, old * shape**0.5, 1) * shape**-0.5

        def log_excess(logs: ByColumn) -> Array:
            return jnp.sum(shape * (logs**2 / 2 - logs - jnp.expm1(-logs)), axis=-1)

        return params._replace(variance=typical * jnp.exp(new)), log_excess(new) - log_excess(old)


def _pooled_precision(params: Params, present: Mask) -> Float[Array, " p"]:
    precisions = 1.0 / jnp.where(present[:, None], params.variance, jnp.inf)
    return precisions.sum(axis=0) / present.sum()
