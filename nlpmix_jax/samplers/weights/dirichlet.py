"""Dirichlet weights, with K drawn given the partition (FMG Algorithms 2 and 3)."""

import dataclasses

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from nlpmix_jax.numerics.batching import sum_first
from nlpmix_jax.numerics.noise import Noise
from nlpmix_jax.numerics.special import log_beta
from nlpmix_jax.samplers.allocation import count_filled
from nlpmix_jax.samplers.model import Model
from nlpmix_jax.samplers.state import Mixing, State
from nlpmix_jax.samplers.weights import dormant
from nlpmix_jax.samplers.weights.interface import LogJumps, WeightsUpdates
from nlpmix_jax.samplers.weights.mixing import log_count_terms
from nlpmix_jax.samplers.weights_prior import Realized


@dataclasses.dataclass(frozen=True)
class FiniteWeights(WeightsUpdates):
    """K components. If their jumps are Gamma, the lightest empty ones can be left dormant."""

    def start(self, state: State) -> State:
        return state._replace(num_live=count_filled(state.sizes)) if self.skips_dormant else state

    def gamma_jumps(
        self, noise: Noise, state: State, prior: Realized, extra: tuple[Array, ...] = ()
    ) -> Float[Array, " draws"]:
        """Log Gamma(gamma_K + size, 1) jumps, followed by a draw for each `extra` shape."""
        concentration = prior.concentration(state.mixing.num_components)
        share = dormant.live_probability(concentration) if self.skips_dormant else 1.0
        shares = jnp.pad(jnp.where(state.sizes > 0, 1.0, share), (0, len(extra)), constant_values=1)
        shapes = jnp.concatenate([concentration + state.sizes, jnp.array(extra, shares.dtype)])
        return dormant.draw_log_jumps(noise, shapes, shares)

    def accepts_labels(
        self,
        noise: Noise,
        state: State,
        model: Model,
        log_jumps: LogJumps,
        sizes: Int[Array, " slots"],
    ) -> Bool[Array, ""] | None:
        if not self.skips_dormant:
            return None
        return dormant.accept_allocation(noise, log_jumps, state.sizes, sizes)

    def update(self, noise: Noise, state: State, model: Model) -> State:
        state = super().update(noise, state, model)
        if not self.skips_dormant:
            return state
        (position, count, _), clusters = state.mixing, count_filled(state.sizes)
        concentration = model.weights.realize(position).concentration(count)
        cap = model.weights.max_components
        live = dormant.count_live(noise, concentration, count - clusters, cap)
        return state._replace(num_live=clusters + live)


@dataclasses.dataclass(frozen=True)
class DirichletWeights(FiniteWeights):
    """The telescoping sampler's steps, for static and dynamic MFMs."""

    def check(self, model: Model) -> None:
        if not model.weights.is_dirichlet:
            raise ValueError(
                "The telescoping sampler needs Dirichlet weights: StaticMFM, DynamicMFM or Gamma "
                "jumps. For other jumps use the conditional or the marginal sampler."
            )

    def log_joint(
        self,
        prior: Realized,
        sizes: Int[Array, " slots"],
        counts: Int[Array, "*shape"],
        log_u: Float[Array, ""],
    ) -> Float[Array, "*shape"]:
        # FMG (2.4), with each ratio of Gamma functions as a Beta function.
        clusters, possible = count_filled(sizes), jnp.maximum(counts, 1)
        is_static = prior.weights.jump_law() is not None
        concentration = prior.concentration(1 if is_static else possible)
        if concentration.ndim == 0:
            each = jnp.sum(jnp.where(sizes > 0, log_beta(concentration, sizes), 0.0))
        else:
            each = sum_first(
                clusters, sizes.size, lambda slot: log_beta(concentration, sizes[slot])
            )
        whole = log_beta(possible * concentration, sizes.sum())
        return log_count_terms(prior, clusters, counts) + whole - each

    def draw_jumps(self, noise: Noise, state: State, model: Model) -> tuple[LogJumps, Mixing]:
        # FMG step 4(b).
        prior = model.weights.realize(state.mixing.position)
        return self.gamma_jumps(noise, state, prior), state.mixing
