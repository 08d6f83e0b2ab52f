"""Blocked and marginal sweeps under a Dirichlet process, given at most `max_components` clusters.

Given k clusters, their weights and the rest of the mass are Dirichlet(sizes, alpha). That rest is
shared among M >= 1 fresh components, where M is an auxiliary variable and K = k + M. Rows choose
among all K at once. As a new k changes the law of the weights, a Metropolis-Hastings step follows.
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
from nlpmix_jax.samplers.state import Mixing, State
from nlpmix_jax.samplers.sweep import BlockedSampler
from nlpmix_jax.samplers.weights_prior import Realized

# M is about Poisson(alpha + this). With fewer, a change of k would often be refused.
_FRESH = 6.0


@dataclasses.dataclass(frozen=True)
class ProcessSweep(BlockedSampler):
    """Goes before a sampler in a class's bases, and replaces its law of the weights."""

    def check(self, model: Model) -> None:
        if model.repulsion is not None:
            raise ValueError(
                "Repulsion acts among finitely many components, and a DirichletProcess has "
                "infinitely many. Use a StaticMFM or DynamicMFM, or drop the repulsion."
            )

    def skips(self, model: Model) -> bool:
        return False

    def start(self, noise: Noise, model: Model, init_clusters: int, slots: int) -> State:
        state = super().start(noise, model, init_clusters, slots)
        count = jnp.minimum(count_filled(state.sizes) + 1, slots)
        return state._replace(num_live=count, mixing=state.mixing._replace(num_components=count))

    def log_joint(
        self,
        prior: Realized,
        sizes: Int[Array, " slots"],
        counts: Int[Array, "*shape"],
        log_u: Array,
    ) -> Float[Array, "*shape"]:
        alpha, clusters = concentration(prior), count_filled(sizes)
        restaurant = clusters * jnp.log(alpha) - gammaln(clusters) + log_beta(alpha, sizes.sum())
        return restaurant + _log_fresh_pmf(prior, clusters, counts - clusters)

    def draw_jumps(
        self, noise: Noise, prior: Realized, state: State, model: Model
    ) -> tuple[Float[Array, " slots"], Mixing]:
        fresh = jnp.maximum(state.mixing.num_components - count_filled(state.sizes), 1)
        shapes = jnp.where(state.sizes > 0, state.sizes, concentration(prior) / fresh)
        return log_gamma(noise, shapes), state.mixing

    def keeps(
        self,
        noise: Noise,
        state: State,
        model: Model,
        log_jumps: Float[Array, " slots"],
        sizes: Int[Array, " slots"],
    ) -> Bool[Array, ""]:
        prior, count = model.weights.realize(state.mixing.position), state.mixing.num_components
        alpha, log_weights = concentration(prior), log_softmax(log_jumps)
        # Draining, in warm-up, gives the fresh components no weight.
        is_drained = jnp.sum(log_jumps > -jnp.inf) < count

        def log_excess(sizes: Array) -> Array:
            # The joint density of these labels and the weights, over the chance of drawing them.
            clusters, is_fresh = count_filled(sizes), (sizes == 0) & (log_jumps > -jnp.inf)
            fresh = count - clusters
            share = alpha / jnp.maximum(fresh, 1)
            dirichlet = share * jnp.sum(log_weights, where=is_fresh) - fresh * gammaln(share)
            dirichlet += gammaln(alpha) - log_beta(alpha, sizes.sum())
            labelled = clusters * jnp.log(alpha) + gammaln(fresh + 1.0)
            labelled += _log_fresh_pmf(prior, clusters, fresh)
            return labelled + jnp.where(fresh > 0, dirichlet, 0.0)

        return is_drained | (log_excess(sizes) - log_excess(state.sizes) + noise.exponential() > 0)


def concentration(prior: Realized) -> Float[Array, ""]:
    alpha = prior.weights.dirichlet_concentration(1)
    assert alpha is not None
    return alpha


def _log_fresh_pmf(
    prior: Realized, clusters: Int[Array, ""], fresh: Int[Array, "*shape"]
) -> Float[Array, "*shape"]:
    """A Poisson law of M, cut to what the cap leaves room for. M is 0 only if it leaves none."""
    room, log_rate = prior.log_pmf.size - clusters, jnp.log(concentration(prior) + _FRESH)

    def log_terms(fresh: Array) -> Array:
        is_allowed = (fresh >= jnp.clip(room, 0, 1)) & (fresh <= room)
        return jnp.where(is_allowed, fresh * log_rate - gammaln(fresh + 1.0), -jnp.inf)

    total = logsumexp(log_terms(jnp.arange(prior.log_pmf.size)))
    return jnp.where(room < 0, -jnp.inf, log_terms(fresh) - total)
