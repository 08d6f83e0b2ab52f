"""Priors on mixture weights: mixtures of finite mixtures (FMG) and the Norm-IFPP (AD)."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Int, Num
from numpyro.distributions import Distribution, constraints

from nlpmix_jax.distributions.arguments import check_range
from nlpmix_jax.distributions.induced import queries
from nlpmix_jax.distributions.jumps import GammaJumps, JumpLaw, as_jump_law
from nlpmix_jax.distributions.weights_distribution import WeightsDistribution
from nlpmix_jax.numerics.contexts import usual_settings
from nlpmix_jax.numerics.noise import Noise

if TYPE_CHECKING:
    import pandas as pd


class MixingWeights(WeightsDistribution):
    """A prior on weights that a sampler takes, and what it implies for the partition."""

    @usual_settings()
    def num_clusters_pmf(self, n: int) -> pd.Series:
        """The prior of the number of clusters among `n` observations, in float64."""
        return queries.num_clusters_pmf(self, n)

    @usual_settings()
    def log_eppf(self, sizes: Sequence[int] | Int[ArrayLike, " clusters"]) -> float:
        """The log prior probability of one partition whose clusters have these sizes."""
        return queries.log_eppf(self, sizes)


class _MixtureOfFiniteMixtures(MixingWeights):
    arg_constraints = {"concentration": constraints.positive}  # noqa: RUF012
    pytree_data_fields = ("concentration",)

    def __init__(
        self,
        num_components: int | Distribution,
        concentration: Float[ArrayLike, "*batch"],
        max_components: int = 100,
        *,
        validate_args: bool | None = None,
    ) -> None:
        check_range("concentration", concentration, "positive", lambda value: value > 0)
        self.concentration = concentration
        super().__init__(num_components, max_components, jnp.shape(concentration), validate_args)


class StaticMFM(_MixtureOfFiniteMixtures):
    """K ~ `num_components`, weights | K ~ Dirichlet(concentration, ..., concentration).

    Args:
        num_components: an int for a fixed K, or a NumPyro distribution on 1, 2, ...
        concentration: FMG's gamma.
        max_components: where the prior on K is truncated, and the length of a draw.
    """

    def dirichlet_concentration(self, count: Num[ArrayLike, "..."]) -> Float[Array, "..."]:
        return jnp.ones(jnp.shape(count)) * self.concentration

    def jump_law(self) -> JumpLaw:
        return GammaJumps(self.concentration, 1.0)


class DynamicMFM(_MixtureOfFiniteMixtures):
    """K ~ `num_components`, weights | K ~ Dirichlet(concentration / K, ..., concentration / K).

    Args:
        num_components: an int for a fixed K, or a NumPyro distribution on 1, 2, ...
        concentration: FMG's alpha.
        max_components: where the prior on K is truncated, and the length of a draw.
    """

    def dirichlet_concentration(self, count: Num[ArrayLike, "..."]) -> Float[Array, "..."]:
        return jnp.divide(self.concentration, jnp.asarray(count, jnp.result_type(float)))

    def jump_law(self) -> None:
        return None


class NormIFPP(MixingWeights):
    """K ~ `num_components`, and the weights are K independent jumps divided by their sum.

    Args:
        num_components: an int for a fixed K, or a NumPyro distribution on 1, 2, ...
        jumps: the distribution of one jump, such as `dist.Gamma(0.5)`.
        max_components: where the prior on K is truncated, and the length of a draw.
    """

    pytree_data_fields = ("jumps",)

    def __init__(
        self,
        num_components: int | Distribution,
        jumps: Distribution | JumpLaw,
        max_components: int = 100,
        *,
        validate_args: bool | None = None,
    ) -> None:
        self.jumps = jumps
        batch_shape = as_jump_law(jumps).batch_shape
        super().__init__(num_components, max_components, batch_shape, validate_args)

    @property
    def has_rsample(self) -> bool:
        # Jumps are drawn by rejection.
        return False

    def dirichlet_concentration(self, count: Num[ArrayLike, "..."]) -> Float[Array, "..."] | None:
        jump_dist = self.jump_law()
        if isinstance(jump_dist, GammaJumps):
            return jnp.ones(jnp.shape(count)) * jump_dist.concentration
        return None

    def jump_law(self) -> JumpLaw:
        return as_jump_law(self.jumps)

    def _sample_log_jumps(self, key: Array, count: Int[Array, "*shape"]) -> Array:
        shape = (self.max_components, *count.shape)
        return jnp.moveaxis(self.jump_law().sample_log(Noise.from_key(key), shape), 0, -1)

    def _log_density(
        self, value: Float[Array, "*shape slots"], count: Int[Array, "*shape"]
    ) -> Array:
        if self.dirichlet_concentration(count) is not None:
            return super()._log_density(value, count)
        return self.jump_law().log_weights_density(value, count)
