"""The weights of a Dirichlet process, given at most `max_components` clusters.

Given k clusters, their weights and the rest of the mass are Dirichlet(sizes, alpha). That rest is
shared among M >= 1 fresh components, where M is an auxiliary variable and K = k + M. Rows choose
among all K at once. As a new k changes the weights' prior, a Metropolis-Hastings step follows.
"""

import dataclasses

import jax.numpy as jnp
from jax.scipy.special import gammaln, logsumexp
from jaxtyping import Array, Bool, Float, Int

from nlpmix_jax.numerics.draws import log_gamma, log_softmax
from nlpmix_jax.numerics.noise import Noise
from nlpmix_jax.numerics.special import log_beta
from nlpmix_jax.samplers.allocation import count_filled
from nlpmix_jax.samplers.model import Model
from nlpmix_jax.samplers.restaurant import Predictive
from nlpmix_jax.samplers.state import Mixing, State
from nlpmix_jax.samplers.weights.interface import LogJumps, WeightsUpdates
from nlpmix_jax.samplers.weights_prior import Realized


@dataclasses.dataclass(frozen=True)
class ProcessWeights(WeightsUpdates):
    """All three samplers take these steps under a Dirichlet process.

    Attributes:
        extra_components: M is about Poisson(alpha + this). With fewer, a change of k would often
            be refused.
    """

    extra_components: float = 6.0

    def check(self, model: Model) -> None:
        if model.repulsion is not None:
            raise ValueError(
                "Repulsion acts among finitely many components, and a DirichletProcess has "
                "infinitely many. Use a StaticMFM or DynamicMFM, or drop the repulsion."
            )

    def start(self, state: State) -> State:
        count = jnp.minimum(count_filled(state.sizes) + 1, state.sizes.size)
        return state._replace(num_live=count, mixing=state.mixing._replace(num_components=count))

    def log_joint(
        self,
        prior: Realized,
        sizes: Int[Array, " slots"],
        counts: Int[Array, "*shape"],
        log_u: Float[Array, ""],
    ) -> Float[Array, "*shape"]:
        alpha, clusters = prior.concentration(1), count_filled(sizes)
        restaurant = clusters * jnp.log(alpha) - gammaln(clusters) + log_beta(alpha, sizes.sum())
        return restaurant + self._log_fresh_pmf(prior, clusters, counts - clusters)

    def draw_jumps(self, noise: Noise, state: State, model: Model) -> tuple[LogJumps, Mixing]:
        alpha = model.weights.realize(state.mixing.position).concentration(1)
        fresh = jnp.maximum(state.mixing.num_components - count_filled(state.sizes), 1)
        shapes = jnp.where(state.sizes > 0, state.sizes, alpha / fresh)
        return log_gamma(noise, shapes), state.mixing

    def accepts_labels(
        self,
        noise: Noise,
        state: State,
        model: Model,
        log_jumps: LogJumps,
        sizes: Int[Array, " slots"],
    ) -> Bool[Array, ""]:
        prior, count = model.weights.realize(state.mixing.position), state.mixing.num_components
        alpha, log_weights = prior.concentration(1), log_softmax(log_jumps)

        def log_excess(sizes: Array) -> Array:
            # The joint density of these labels and the weights, over that of proposing them.
            clusters, is_fresh = count_filled(sizes), (sizes == 0) & (log_jumps > -jnp.inf)
            fresh = count - clusters
            share = alpha / jnp.maximum(fresh, 1)
            dirichlet = share * jnp.sum(log_weights, where=is_fresh) - fresh * gammaln(share)
            dirichlet += gammaln(alpha) - log_beta(alpha, sizes.sum())
            labelled = clusters * jnp.log(alpha) + gammaln(fresh + 1.0)
            labelled += self._log_fresh_pmf(prior, clusters, fresh)
            return labelled + jnp.where(fresh > 0, dirichlet, 0.0)

        return log_excess(sizes) - log_excess(state.sizes) + noise.exponential() > 0

    def predictive(self, state: State, model: Model) -> Predictive:
        # The Chinese restaurant process, which opens no cluster beyond the cap.
        alpha = model.weights.realize(state.mixing.position).concentration(1)
        cap = model.weights.max_components
        has_room = jnp.arange(cap + 1) < cap
        return Predictive(jnp.log(jnp.arange(model.row_limit)), jnp.log(has_room * alpha))

    def _log_fresh_pmf(
        self, prior: Realized, clusters: Int[Array, ""], fresh: Int[Array, "*shape"]
    ) -> Float[Array, "*shape"]:
        """A Poisson prior on M, cut to the room under the cap. M is 0 only if there is none."""
        room = prior.log_pmf.size - clusters
        log_rate = jnp.log(prior.concentration(1) + self.extra_components)

        def log_terms(fresh: Array) -> Array:
            is_allowed = (fresh >= jnp.clip(room, 0, 1)) & (fresh <= room)
            return jnp.where(is_allowed, fresh * log_rate - gammaln(fresh + 1.0), -jnp.inf)

        total = logsumexp(log_terms(jnp.arange(prior.log_pmf.size)))
        return jnp.where(room < 0, -jnp.inf, log_terms(fresh) - total)
