"""Repulsion between Normal or Student-t components.

Under "mom" and "emom" the means have the base prior N(loc, g A), with inv(A) the mean precision
(FSR 2.4). Under "hellinger" they keep the local N(loc, g Sigma_j).

The local full conditional is a poor proposal for a component with few rows: repulsion pushes it
into the tail, and with separate covariances omega has infinite variance there.
"""

from typing import Any

import jax.numpy as jnp
import pandas as pd
from jaxtyping import Array, ArrayLike, Float

from nlpmix_jax.distributions.repulsive import normalizers
from nlpmix_jax.distributions.repulsive.sequential import LogNormalizers
from nlpmix_jax.families.core import Params, Shared
from nlpmix_jax.families.normals import matched_moments
from nlpmix_jax.families.normals.drifts import MeanProposal, drift, step_wishart
from nlpmix_jax.families.normals.gaussian import Moments
from nlpmix_jax.families.repeller import (
    Division,
    Mask,
    Pairs,
    Proposals,
    Repeller,
    Slots,
    Step,
    squared_distances,
)
from nlpmix_jax.families.table import refuse_cells
from nlpmix_jax.numerics import linalg
from nlpmix_jax.numerics.batching import put, take
from nlpmix_jax.numerics.linalg import Matrices
from nlpmix_jax.numerics.noise import Noise

PerSlot = Float[Array, " slots"]


class NormalRepeller(Repeller):
    parameter = "loc"
    can_regroup = True

    @property
    def is_pairwise(self) -> bool:
        """Whether A is each component's own covariance."""
        return self.kind == "hellinger" or self.family.is_shared

    @property
    def has_shared_step(self) -> bool:
        return self.family.is_shared

    def bind(self, frame: pd.DataFrame) -> Any:
        bound = self.family.or_else(g=self.family.default_g(self.kind, frame.shape[1])).bind(frame)
        problem = "repulsion takes no missing real values. Fill them, or pass repulsion=None."
        refuse_cells(frame, frame.isna().to_numpy(), problem)
        return bound

    def log_normalizers(self, max_components: int) -> LogNormalizers:
        prior = self.family.prior
        if self.kind == "hellinger":
            df = None if self.family.is_shared else float(prior.df)
            return normalizers.hellinger_normal(max_components, len(prior.loc), df)
        constants = normalizers.mom_normal if self.kind == "mom" else normalizers.emom_normal
        return constants(max_components, len(prior.loc))

    def separation(self, params: Params, present: Mask, around: Slots) -> tuple[Pairs, ArrayLike]:
        prior = self.family.prior
        offset = jnp.where(present[:, None], params.loc - prior.loc, 0.0) / jnp.sqrt(prior.g)
        whitener = jnp.where(present[:, None, None], params.whitener, jnp.eye(offset.shape[-1]))
        own = linalg.apply(whitener, offset)
        if self.family.is_shared:
            return squared_distances(own, around), 0.0
        if self.kind == "hellinger":
            return 8.0 * _bhattacharyya(offset, whitener, around), 0.0
        factor = linalg.cholesky(_pooled_precision(whitener, present))
        pooled = linalg.apply(factor.T, offset)
        log_ratios = linalg.log_diagonal_sum(factor) - linalg.log_diagonal_sum(whitener)
        log_ratios = log_ratios + 0.5 * jnp.sum(own**2 - pooled**2, axis=-1)
        return squared_distances(pooled, around), jnp.sum(jnp.where(present, log_ratios, 0.0))

    def steps(self) -> tuple[Step, ...]:
        steps = (*super().steps(), self._step_means)
        return steps if self.family.is_shared else (*steps, self._step_covariances)

    def step_shared(
        self, noise: Noise, params: Params, stats: Moments
    ) -> tuple[Params, Float[Array, ""]]:
        df, scale = self.family.prior.df + stats.size.sum(), self.family.shared_scale(stats)
        whitener, log_ratio = step_wishart(noise, params.whitener[0], df, scale)
        return self._carry_means(params, stats, whitener), log_ratio

    def follow_partition(self, params: Params, old: Moments, new: Moments) -> Params:
        """Map a shared covariance to its conditional under new stats, by its Bartlett factor."""
        if not self.family.is_shared:
            return params
        before, after = map(self.family.shared_scale, (old, new))
        bartlett = linalg.product(params.whitener[0], linalg.cholesky(before))
        return self._carry_means(params, old, linalg.product(bartlett, linalg.whitener(after)))

    def renew(
        self,
        noise: Noise,
        shared: Shared,
        params: Params,
        present: Mask,
        few: Slots,
        stats: Moments,
    ) -> Params:
        params = super().renew(noise, shared, params, present, few, stats)
        proposal = self._mean_proposal(params, present, few, stats)
        loc = proposal.restore(noise.normal(proposal.centre.shape))
        return params._replace(loc=put(params.loc, few, loc))

    def log_excess(
        self, params: Params, present: Mask, few: Slots, stats: Moments
    ) -> Float[Array, ""]:
        proposal = self._mean_proposal(params, present, few, stats)
        return jnp.sum(
            jnp.where(present[few], self._excess(take(params, few), stats, proposal), 0.0)
        )

    def regroup(
        self, noise: Noise, params: Params, division: Division
    ) -> tuple[Params, Float[Array, ""]]:
        return matched_moments.regroup(noise, self.family, params, division)

    def log_local_prior(self, params: Params, present: Mask) -> Float[Array, ""]:
        return matched_moments.log_local_prior(self.family, params, present)

    def tilt(self, stats: Moments, present: Mask) -> Moments:
        """Under N(loc, g A), each covariance sees the means' average offset, not its own."""
        if self.is_pairwise:
            return stats
        own = self.family.spread_about_prior(stats) - stats.scatter
        change = jnp.where(present[:, None, None], own.sum(axis=0) / present.sum() - own, 0.0)
        return stats._replace(scatter=stats.scatter + change)

    def _mean_proposal(
        self, params: Params, present: Mask, few: Slots | slice, stats: Moments
    ) -> MeanProposal:
        """The full conditional, with the prior widened as much as repulsion spreads the means."""
        prior, p = self.family.prior, params.loc.shape[-1]
        widening = 1.0 + (present.sum() - 1) / (p if self.kind == "mom" else 2 * p**2)
        own = linalg.gram(params.whitener[few])
        pooled = own if self.is_pairwise else _pooled_precision(params.whitener, present)
        base = pooled / (prior.g * widening)
        factor = linalg.cholesky(stats.weight[:, None, None] * own + base)
        inverse, pull = linalg.invert_lower(factor), linalg.apply(base, prior.loc - stats.mean)
        return MeanProposal(
            stats.mean + linalg.apply(inverse.mT, linalg.apply(inverse, pull)), factor
        )

    def _excess(self, params: Params, stats: Moments, proposal: MeanProposal) -> PerSlot:
        """log(local conditional density / proposal density) of each mean."""
        centre, variance = self.family.posterior_loc(stats)
        local = jnp.sum(linalg.apply(params.whitener, params.loc - centre) ** 2, axis=-1) / variance
        local = local + params.loc.shape[-1] * jnp.log(variance)
        scales = linalg.log_diagonal_sum(params.whitener) - linalg.log_diagonal_sum(proposal.factor)
        return scales + 0.5 * (jnp.sum(proposal.standardize(params.loc) ** 2, axis=-1) - local)

    def _step_means(
        self, noise: Noise, shared: Shared, params: Params, stats: Moments, present: Mask
    ) -> Proposals:
        """New means, with the covariances held."""
        proposal = self._mean_proposal(params, present, slice(None), stats)
        moved = params._replace(
            loc=proposal.restore(drift(noise, proposal.standardize(params.loc), 1))
        )
        return moved, self._excess(moved, stats, proposal) - self._excess(params, stats, proposal)

    def _step_covariances(
        self, noise: Noise, shared: Shared, params: Params, stats: Moments, present: Mask
    ) -> Proposals:
        """New separate covariances, with the means held and their prior left to the ratio."""
        prior = self.family.prior
        gaps = stats.weight[:, None, None] * linalg.outer(stats.mean - params.loc)
        scale = prior.scale + stats.scatter + gaps
        whitener, log_ratio = step_wishart(noise, params.whitener, prior.df + stats.size, scale)

        def log_mean_prior(whitener: Matrices) -> PerSlot:
            distance = jnp.sum(linalg.apply(whitener, params.loc - prior.loc) ** 2, axis=-1)
            return linalg.log_diagonal_sum(whitener) - 0.5 * distance / prior.g

        log_ratio += log_mean_prior(whitener) - log_mean_prior(params.whitener)
        return params._replace(whitener=whitener), log_ratio

    def _carry_means(self, params: Params, stats: Moments, whitener: Matrices) -> Params:
        """Keep the means' whitened errors, which the local posterior makes independent of Sigma."""
        centre = self.family.posterior_loc(stats)[0]
        change = linalg.product(linalg.invert_lower(whitener), params.whitener[0])
        return params._replace(
            loc=centre + linalg.apply(change, params.loc - centre),
            whitener=jnp.broadcast_to(whitener, params.whitener.shape),
        )


def _pooled_precision(whitener: Float[Array, "slots p p"], present: Mask) -> Float[Array, "p p"]:
    """inv(A), the mean precision of the slots present."""
    return jnp.where(present[:, None, None], linalg.gram(whitener), 0.0).sum(axis=0) / present.sum()


def _bhattacharyya(
    offset: Float[Array, "slots p"], whitener: Float[Array, "slots p p"], around: Slots
) -> Pairs:
    """Minus the log of the overlap in FSR (2.5), for each pair of slots."""
    covariance = linalg.gram(linalg.invert_lower(whitener).mT)
    mean = linalg.whitener(0.5 * (covariance[around, None] + covariance))
    gap = linalg.apply(mean, offset[around, None] - offset)
    own = 0.5 * linalg.log_diagonal_sum(whitener)
    return jnp.sum(gap**2, axis=-1) / 8.0 + own[around, None] + own - linalg.log_diagonal_sum(mean)
