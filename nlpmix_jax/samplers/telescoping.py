"""The telescoping sampler for static and dynamic MFMs (FMG Algorithms 2 and 3)."""

import dataclasses
import functools

import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from nlpmix_jax.numerics.batching import sum_first
from nlpmix_jax.numerics.noise import Noise
from nlpmix_jax.numerics.special import log_beta
from nlpmix_jax.samplers.allocation import count_filled
from nlpmix_jax.samplers.mixing import log_count_terms, update_coordinates, update_count
from nlpmix_jax.samplers.model import Model
from nlpmix_jax.samplers.process import ProcessSweep
from nlpmix_jax.samplers.pure import Variants, pure_functions
from nlpmix_jax.samplers.repelled_sweep import RepelledSweep
from nlpmix_jax.samplers.state import Mixing, State
from nlpmix_jax.samplers.sweep import BlockedSampler
from nlpmix_jax.samplers.weights_prior import Realized

__all__ = ["init", "step"]


@dataclasses.dataclass(frozen=True)
class TelescopingSampler(BlockedSampler):
    """Draws K given the partition, with the weights integrated out."""

    def check(self, model: Model) -> None:
        if not model.weights.is_dirichlet or model.weights.is_process:
            raise ValueError(
                "The telescoping sampler needs Dirichlet weights: StaticMFM, DynamicMFM or Gamma "
                "jumps. For other jumps use the conditional or the marginal sampler."
            )

    def log_joint(
        self,
        prior: Realized,
        sizes: Int[Array, " slots"],
        counts: Int[Array, "*shape"],
        log_u: Array,
    ) -> Float[Array, "*shape"]:
        # FMG (2.4), with each ratio of Gamma functions as a Beta function.
        clusters, possible = count_filled(sizes), jnp.maximum(counts, 1)
        is_static = prior.weights.jump_law() is not None
        concentration = prior.weights.dirichlet_concentration(1 if is_static else possible)
        assert concentration is not None
        if concentration.ndim == 0:
            each = jnp.sum(jnp.where(sizes > 0, log_beta(concentration, sizes), 0.0))
        else:
            each = sum_first(
                clusters, sizes.size, lambda slot: log_beta(concentration, sizes[slot])
            )
        whole = log_beta(possible * concentration, sizes.sum())
        return log_count_terms(prior, clusters, counts) + whole - each

    def draw_jumps(
        self, noise: Noise, prior: Realized, state: State, model: Model
    ) -> tuple[Float[Array, " slots"], Mixing]:
        return self.dirichlet_jumps(noise, prior, state, model), state.mixing

    def update_mixing(self, noise: Noise, state: State, model: Model) -> tuple[Mixing, Array]:
        position, count, log_u = state.mixing
        log_joint = functools.partial(self.log_joint, sizes=state.sizes, log_u=log_u)

        # Step 3(a).
        prior = model.weights.realize(position)
        count, usable = update_count(
            noise, model.weights, lambda counts: log_joint(prior, counts=counts), count
        )

        # Step 3(b), on the unconstrained scale and so with the Jacobian that FMG leave unstated.
        def log_density(position: Array) -> Array:
            prior = model.weights.realize(position)
            return prior.log_hyperprior + log_joint(prior, counts=count)

        return Mixing(update_coordinates(noise, log_density, position), count, log_u), usable


@dataclasses.dataclass(frozen=True)
class RepulsiveSampler(RepelledSweep, TelescopingSampler):
    """The same weights, for a model with a `repulsion`."""


@dataclasses.dataclass(frozen=True)
class ProcessSampler(ProcessSweep, TelescopingSampler):
    """The same steps, for a Dirichlet process."""


VARIANTS = Variants(TelescopingSampler, RepulsiveSampler, ProcessSampler)
init, step = pure_functions(*VARIANTS)
