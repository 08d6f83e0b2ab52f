"""The weights given a latent u_i for each row, which makes the components independent again.

With its jump integrated out, a cluster weighs kappa(n, U) exp(b' sum of its x), and an empty
component psi(U). U is the sum of u_i exp(b' x_i) over all the rows, and `Mixing.log_u` is the log
of u, their plain sum. With b = 0 this is AD's Theorem 5.1.
"""

import dataclasses

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from nlpmix_jax.distributions.jumps import GammaJumps, JumpLaw
from nlpmix_jax.numerics.batching import sum_first, tree_where
from nlpmix_jax.numerics.draws import categorical, log_gamma, log_gamma_above_one, log_softmax
from nlpmix_jax.numerics.noise import Noise
from nlpmix_jax.samplers.allocation import Allocation, allocate, count_filled
from nlpmix_jax.samplers.covariates import logits
from nlpmix_jax.samplers.covariates.logits import ByPattern, coefficients_of
from nlpmix_jax.samplers.known import Design
from nlpmix_jax.samplers.model import Model
from nlpmix_jax.samplers.state import BAD_WEIGHTS, Mixing, State, flag
from nlpmix_jax.samplers.weights.interface import LogJumps, WeightsUpdates
from nlpmix_jax.samplers.weights.mixing import log_count_terms, update_coordinates
from nlpmix_jax.samplers.weights_prior import Realized


@dataclasses.dataclass(frozen=True)
class TiltedWeights(WeightsUpdates):
    """The telescoping and conditional samplers both take these steps. Dirichlet jumps sum to 1.

    Attributes:
        window: K is drawn among this many neighbouring values, as each costs a pass over the rows.
        renewed: how many empty components are proposed new slopes in a sweep.
    """

    window: int = 16
    renewed: int = 4

    def log_joint(
        self,
        prior: Realized,
        sizes: Int[Array, " slots"],
        counts: Int[Array, "*shape"],
        log_u: Float[Array, ""],
    ) -> Float[Array, "*shape"]:
        """That at b = 0, which the moves keep. `regrouping.py` corrects them."""
        tilts = jnp.zeros(prior.log_pmf.size)
        return jnp.vectorize(lambda count: log_tilted(prior, sizes, count, log_u, tilts))(counts)

    def propose_labels(
        self,
        noise: Noise,
        state: State,
        model: Model,
        log_jumps: LogJumps,
        inverse_temperature: Float[Array, ""] | float = 1.0,
    ) -> Allocation:
        """The log likelihood lacks the rows' normalisers."""
        log_weights, slopes = (
            log_softmax(log_jumps)[:, None],
            coefficients_of(state)[: log_jumps.size, 1:],
        )
        arguments = state.num_live, state.labels, inverse_temperature, slopes
        return allocate(noise, model, state.params, lambda _: log_weights, *arguments)

    def draw_u(
        self, noise: Noise, state: State, model: Model, design: Design, normalizers: ByPattern
    ) -> tuple[State, ByPattern]:
        """The state with a new u, and each pattern's log share of it."""
        if design.is_by_row:
            log_top = jnp.log(noise.exponential(design.counts.shape))
        else:
            log_top = log_gamma_above_one(noise, jnp.maximum(design.counts, 1.0))
        each = jnp.where(design.counts > 0, log_top - normalizers, -jnp.inf)
        log_u = log_sum = jax.nn.logsumexp(each)
        count = state.mixing.num_components
        if isinstance(
            jumps := jumps_at(model.weights.realize(state.mixing.position), count), GammaJumps
        ):
            # The total of Gamma jumps is independent of the weights.
            log_u -= log_gamma(noise, count * jumps.concentration) - jnp.log(jumps.rate)
        return state._replace(mixing=state.mixing._replace(log_u=log_u)), each - log_sum

    def update_given_u(
        self, noise: Noise, state: State, model: Model, design: Design, log_shares: ByPattern
    ) -> State:
        """K, the empty components' slopes, the hyperparameters and then the jumps."""
        (position, count, log_u), weights, sizes = state.mixing, model.weights, state.sizes
        prior, slopes = weights.realize(position), coefficients_of(state)[:, 1:]
        index = jnp.arange(len(slopes), dtype=jnp.int32)

        # Components beyond K are drawn from the prior, so that K can have a Gibbs step.
        slopes = tree_where(index < count, slopes, noise.normal(slopes.shape))
        width = 1 if weights.is_fixed else self.window
        counts = count - noise.integer(width) + jnp.arange(width, dtype=jnp.int32)
        tilts = logits.first_log_tilts(
            design, slopes, jnp.minimum(counts[-1], index.size), log_shares
        )
        joints = jax.vmap(lambda count: log_tilted(prior, sizes, count, log_u, tilts))(counts)
        chosen, usable = categorical(noise, joints)
        count = counts[chosen]

        places = count_filled(sizes) + jnp.arange(self.renewed)
        fresh = noise.normal((self.renewed, slopes.shape[1]))
        both = jnp.stack([logits.log_tilts(design, fresh, log_shares), tilts[places]])
        new, old = jumps_at(prior, count).log_laplace(log_u + both)
        places = jnp.where(new - old + noise.exponential(old.shape) > 0, places, index.size)
        slopes, tilts = (
            slopes.at[places].set(fresh, mode="drop"),
            tilts.at[places].set(both[0], mode="drop"),
        )

        def log_density(free: Array) -> Array:
            prior, own = (
                weights.realize(free[: weights.size]),
                log_u if weights.is_dirichlet else free[-1],
            )
            return prior.log_hyperprior + log_tilted(prior, sizes, count, own, tilts)

        # Other jumps have no fresh total, so u must move with them integrated out.
        free = position if weights.is_dirichlet else jnp.append(position, log_u)
        free = update_coordinates(noise, log_density, free)
        position, log_u = free[: weights.size], log_u if weights.is_dirichlet else free[-1]

        jumps = jumps_at(weights.realize(position), count)
        sizes = jnp.pad(sizes, (0, index.size - sizes.size))
        if isinstance(jumps, GammaJumps):
            # In units of 1 / u, which can be so large that its log would round the tilts away.
            log_jumps = log_gamma(noise, jumps.concentration + sizes)
            log_jumps -= jnp.logaddexp(jnp.log(jumps.rate) - log_u, tilts)
            log_jumps = log_softmax(jnp.where(index < count, log_jumps, -jnp.inf))
        else:
            log_jumps = jumps.sample_log_tilted(noise, sizes, log_u + tilts)
        return state._replace(
            mixing=Mixing(position, count, log_u),
            num_live=count,
            coefficients=jnp.column_stack([jnp.where(index < count, log_jumps, 0.0), slopes]),
            status=flag(state.status, ~usable, BAD_WEIGHTS),
        )


def jumps_at(prior: Realized, count: Int[Array, ""]) -> JumpLaw:
    """The distribution of a jump. In a dynamic MFM it depends on K."""
    jumps = prior.weights.jump_law()
    return (
        GammaJumps(prior.concentration(lax.max(count, jnp.ones_like(count))), 1.0)
        if jumps is None
        else jumps
    )


def log_tilted(
    prior: Realized,
    sizes: Int[Array, " slots"],
    count: Int[Array, ""],
    log_u: Float[Array, ""],
    tilts: Float[Array, " cap"],
) -> Float[Array, ""]:
    """`log_joint` with U = u exp(tilt), less each cluster's b' sum of x - size * tilt."""
    jumps, clusters, index = jumps_at(prior, count), count_filled(sizes), jnp.arange(tilts.size)
    filled = sum_first(
        clusters,
        sizes.size,
        lambda slot: jumps.log_scaled_cumulant(jnp.maximum(sizes[slot], 1), log_u + tilts[slot]),
    )
    empty = jnp.sum(jumps.log_laplace(log_u + tilts), where=(clusters <= index) & (index < count))
    return log_count_terms(prior, clusters, count) + filled + empty
