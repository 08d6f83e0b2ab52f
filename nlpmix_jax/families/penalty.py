"""FSR's omega in (3.1): the ratio of a non-local prior to the family's own, local, prior."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from nlpmix_jax.families.base import Family, Params
from nlpmix_jax.families.normals.gaussian import GaussianFamily
from nlpmix_jax.numerics import linalg

# Coincident components get a huge finite penalty, so ratios and gradients stay free of NaN.
_FLOOR = 1e-18

Mask = Bool[Array, " slots"]
Slots = Int[Array | np.ndarray, " around"]
Pairs = Float[Array, "around slots"]


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Repulsion:
    """A pairwise penalty, with log C_k and its standard error for k = 0..max_components.

    Under "mom" and "emom", Normal means have the base law N(loc, g A), with inv(A) the mean
    precision (FSR 2.4). Under "hellinger" they keep the local N(loc, g Sigma_j).
    """

    kind: str = dataclasses.field(metadata={"static": True})
    log_normalizers: Float[ArrayLike, " count"]
    log_normalizers_se: Float[ArrayLike, " count"]

    def log_weight(
        self, family: Family, params: Params, present: Mask, around: Slots | None = None
    ) -> Float[Array, ""]:
        """log omega of the slots marked `present`. What the other slots hold does not matter.

        Given `around`, it may leave out terms that no change to those slots can affect.
        """
        present = jnp.asarray(present)
        slots = np.arange(len(present))
        if around is None or self.pools_precision(family):
            around = slots
        # Count each pair once, in the row of its first member.
        counted = np.tri(len(around), dtype=bool)[:, :, None] & (around[:, None] == slots)
        pairs = ~counted.any(axis=1) & present[around, None] & present
        if isinstance(family, GaussianFamily):
            separation, log_base_ratio = self._gaussian(family, params, present, around)
        else:
            separation, log_base_ratio = self._binomial(family.prior, params, present, around), 0.0
        separation = jnp.where(pairs, jnp.maximum(separation, _FLOOR), 1.0)
        if self.kind == "mom":
            log_penalty = jnp.log(separation)
        elif self.kind == "emom":
            log_penalty = -1.0 / separation
        else:
            log_penalty = jnp.log(-jnp.expm1(-separation))
        table = jnp.asarray(self.log_normalizers)
        constant = table.at[present.sum()].get(mode="fill", fill_value=np.nan)
        return jnp.sum(jnp.where(pairs, log_penalty, 0.0)) + log_base_ratio - constant

    def pools_precision(self, family: Any) -> bool:
        """Whether A differs from each component's own covariance."""
        return self.kind != "hellinger" and getattr(family, "covariance", None) == "separate"

    def _gaussian(
        self, family: Any, params: Params, present: Mask, around: Slots
    ) -> tuple[Pairs, ArrayLike]:
        """What the penalty is a function of, and the log ratio of the base law to the local one."""
        offset = jnp.where(present[:, None], params.loc - family.prior.loc, 0.0)
        offset = offset / jnp.sqrt(family.prior.g)
        whitener = _mask_whitener(params.whitener, present)
        own = linalg.apply(whitener, offset)
        if family.covariance == "shared":
            return _squared_distances(own, around) / (8.0 if self.kind == "hellinger" else 1.0), 0.0
        if self.kind == "hellinger":
            return _bhattacharyya(offset, whitener, around), 0.0
        factor = pooled_factor(whitener, present)
        pooled = linalg.apply(factor.T, offset)
        log_ratios = linalg.log_diagonal_sum(factor) - linalg.log_diagonal_sum(whitener)
        log_ratios = log_ratios + 0.5 * jnp.sum(own**2 - pooled**2, axis=-1)
        return _squared_distances(pooled, around), jnp.sum(jnp.where(present, log_ratios, 0.0))

    def _binomial(self, prior: Any, params: Params, present: Mask, around: Slots) -> Pairs:
        success = jnp.exp(jnp.where(present[:, None], params.log_success, 0.0))
        squared = _squared_distances(success, around)
        if self.kind == "mom":
            return squared
        # As for Normal means, eMOM measures distance in prior standard deviations.
        total = prior.concentration1 + prior.concentration0
        variance = (prior.concentration1 / total) * (prior.concentration0 / total) / (total + 1.0)
        return squared / jnp.mean(variance)


def pooled_factor(whitener: Float[Array, "slots p p"], present: Mask) -> Float[Array, "p p"]:
    """The lower Cholesky factor of inv(A), the mean precision of the slots present."""
    precisions = jnp.where(present[:, None, None], linalg.gram(whitener), 0.0)
    return linalg.cholesky(precisions.sum(axis=0) / present.sum())


def _mask_whitener(whitener: Float[Array, "slots p p"], present: Mask) -> Float[Array, "slots p p"]:
    return jnp.where(present[:, None, None], whitener, jnp.eye(whitener.shape[-1]))


def _squared_distances(points: Float[Array, "slots p"], around: Slots) -> Pairs:
    return jnp.sum((points[around, None] - points) ** 2, axis=-1)


def _bhattacharyya(
    offset: Float[Array, "slots p"], whitener: Float[Array, "slots p p"], around: Slots
) -> Pairs:
    """Minus the log of the overlap in FSR (2.5), for each pair of slots."""
    covariance = linalg.gram(linalg.invert_lower(whitener).mT)
    mean = linalg.whitener(0.5 * (covariance[around, None] + covariance))
    gap = linalg.apply(mean, offset[around, None] - offset)
    own = 0.5 * linalg.log_diagonal_sum(whitener)
    return jnp.sum(gap**2, axis=-1) / 8.0 + own[around, None] + own - linalg.log_diagonal_sum(mean)
