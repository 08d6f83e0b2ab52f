"""The conditional sampler for a Norm-IFPP (AD Figure 2)."""

import dataclasses

import jax.numpy as jnp
from jax.nn import logsumexp
from jaxtyping import Array, Float, Int

from nlpmix_jax.distributions.jumps import GammaJumps, JumpLaw
from nlpmix_jax.numerics.batching import sum_first
from nlpmix_jax.numerics.draws import log_gamma
from nlpmix_jax.numerics.noise import Noise
from nlpmix_jax.samplers.allocation import count_filled
from nlpmix_jax.samplers.mixing import log_count_terms, update_coordinates, update_count
from nlpmix_jax.samplers.model import Model
from nlpmix_jax.samplers.pure import Variants, pure_functions
from nlpmix_jax.samplers.repelled_sweep import RepelledSweep
from nlpmix_jax.samplers.state import Mixing, State
from nlpmix_jax.samplers.sweep import BlockedSampler
from nlpmix_jax.samplers.telescoping import ProcessSampler
from nlpmix_jax.samplers.weights_prior import Realized

__all__ = ["init", "step"]


def jump_law(prior: Realized) -> JumpLaw:
    """The law of the jumps of weights that `ConditionalSampler.check` accepts."""
    law = prior.weights.jump_law()
    assert law is not None
    return law


@dataclasses.dataclass(frozen=True)
class ConditionalSampler(BlockedSampler):
    """Given a latent u the jumps are independent, so M can be drawn with them integrated out."""

    def check(self, model: Model) -> None:
        if not model.weights.has_jump_law:
            raise ValueError(
                "The conditional and marginal samplers need a jump law that is the same for all K: "
                "NormIFPP or StaticMFM. For a DynamicMFM use the telescoping sampler."
            )
        limit = model.weights.max_cluster_size
        if limit is not None and model.num_rows > limit:
            raise ValueError(
                f"These jumps are accurate for clusters of up to {limit:,} rows, and the data have "
                f"{model.num_rows:,}. Use Gamma jumps, which have no limit."
            )

    def log_joint(
        self,
        prior: Realized,
        sizes: Int[Array, " slots"],
        counts: Int[Array, "*shape"],
        log_u: Array,
    ) -> Float[Array, "*shape"]:
        # One term of Psi in AD (7.1), as a density in log u.
        law, clusters = jump_law(prior), count_filled(sizes)
        if isinstance(law, GammaJumps):
            cumulants = law.log_scaled_cumulant(jnp.maximum(sizes, 1), log_u)
            filled = jnp.sum(jnp.where(sizes > 0, cumulants, 0.0))
        else:
            # The other laws' cumulants are costly enough to be worth a loop.
            filled = sum_first(
                clusters,
                sizes.size,
                lambda slot: law.log_scaled_cumulant(jnp.maximum(sizes[slot], 1), log_u),
            )
        empty = jnp.where(counts > clusters, (counts - clusters) * law.log_laplace(log_u), 0.0)
        return log_count_terms(prior, clusters, counts) + empty + filled

    def draw_jumps(
        self, noise: Noise, prior: Realized, state: State, model: Model
    ) -> tuple[Float[Array, " slots"], Mixing]:
        law, count = jump_law(prior), state.mixing.num_components
        num_rows = jnp.asarray(model.num_rows, jnp.result_type(float))
        if isinstance(law, GammaJumps):
            # The total T of Gamma jumps is independent of the weights. Drawing it afresh spares
            # u the slow walk, in steps of n^(-1/2), that it has when T is kept.
            draws = self.dirichlet_jumps(
                noise, prior, state, model, extra=(count * law.concentration, num_rows)
            )
            log_jumps, log_total, log_top = draws[:-2], draws[-2] - jnp.log(law.rate), draws[-1]
        else:
            log_jumps = law.sample_log_tilted(noise, state.sizes, state.mixing.log_u)
            log_total = logsumexp(
                jnp.where(jnp.arange(log_jumps.size) < count, log_jumps, -jnp.inf)
            )
            log_top = log_gamma(noise, num_rows)
        # Step 1: u ~ Gamma(n, T).
        return log_jumps, state.mixing._replace(log_u=log_top - log_total)

    def update_mixing(self, noise: Noise, state: State, model: Model) -> tuple[Mixing, Array]:
        position, count, log_u = state.mixing
        weights = model.weights
        counts = jnp.arange(1, weights.max_components + 1, dtype=jnp.int32)

        def log_density(position: Array, log_u: Array) -> Array:
            prior = weights.realize(position)
            return prior.log_hyperprior + logsumexp(
                self.log_joint(prior, state.sizes, counts, log_u)
            )

        # Steps 3 and 4 sum M out, so M must be drawn afresh after them.
        if weights.is_dirichlet:
            position = update_coordinates(noise, lambda at: log_density(at, log_u), position)
        else:
            # u joins the hyperparameters, by AD (7.6), for the reason given in `draw_jumps`.
            both = jnp.append(position, log_u)
            both = update_coordinates(noise, lambda at: log_density(at[:-1], at[-1]), both)
            position, log_u = both[:-1], both[-1]
        # Step 5.
        prior = weights.realize(position)
        count, usable = update_count(
            noise,
            weights,
            lambda counts: self.log_joint(prior, state.sizes, counts, log_u),
            count if weights.is_dirichlet and not weights.size else None,
        )
        return Mixing(position, count, log_u), usable


@dataclasses.dataclass(frozen=True)
class RepulsiveConditionalSampler(RepelledSweep, ConditionalSampler):
    """The same weights, for a model with a `repulsion`."""


VARIANTS = Variants(ConditionalSampler, RepulsiveConditionalSampler, ProcessSampler)
init, step = pure_functions(*VARIANTS)
