"""The weights of a Norm-IFPP, given AD's latent u (AD section 7)."""

import dataclasses

import jax.numpy as jnp
from jax import lax
from jax.nn import logsumexp
from jaxtyping import Array, Bool, Float, Int

from nlpmix_jax.distributions.jumps import GammaJumps, JumpLaw
from nlpmix_jax.numerics.batching import sum_first
from nlpmix_jax.numerics.draws import log_gamma
from nlpmix_jax.numerics.noise import Noise
from nlpmix_jax.samplers.allocation import count_filled
from nlpmix_jax.samplers.model import Model
from nlpmix_jax.samplers.restaurant import Predictive
from nlpmix_jax.samplers.state import Mixing, State
from nlpmix_jax.samplers.weights.dirichlet import FiniteWeights
from nlpmix_jax.samplers.weights.interface import LogJumps
from nlpmix_jax.samplers.weights.mixing import log_count_terms, update_coordinates, update_count
from nlpmix_jax.samplers.weights_prior import Realized

# Cumulants are computed for this many cluster sizes at a time, which bounds their memory.
_SIZE_BLOCK = 1024


@dataclasses.dataclass(frozen=True)
class NormalizedJumps(FiniteWeights):
    """Given u the jumps are independent, so M can be drawn with them integrated out.

    Steps are numbered as in AD's Figure 2.
    """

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
        log_u: Float[Array, ""],
    ) -> Float[Array, "*shape"]:
        # One term of Psi in AD (7.1), as a density in log u.
        jumps, clusters = _jumps(prior), count_filled(sizes)
        if isinstance(jumps, GammaJumps):
            cumulants = jumps.log_scaled_cumulant(jnp.maximum(sizes, 1), log_u)
            filled = jnp.sum(jnp.where(sizes > 0, cumulants, 0.0))
        else:
            # Other jumps' cumulants are costly enough to be worth a loop.
            filled = sum_first(
                clusters,
                sizes.size,
                lambda slot: jumps.log_scaled_cumulant(jnp.maximum(sizes[slot], 1), log_u),
            )
        empty = jnp.where(counts > clusters, (counts - clusters) * jumps.log_laplace(log_u), 0.0)
        return log_count_terms(prior, clusters, counts) + empty + filled

    def draw_jumps(self, noise: Noise, state: State, model: Model) -> tuple[LogJumps, Mixing]:
        # Steps 6 and 8.
        prior = model.weights.realize(state.mixing.position)
        jumps, count = _jumps(prior), state.mixing.num_components
        num_rows = jnp.asarray(model.num_rows, jnp.result_type(float))
        if isinstance(jumps, GammaJumps):
            # The total T of Gamma jumps is independent of the weights. Drawing it afresh spares
            # u the slow walk, in steps of n^(-1/2), that it has when T is kept.
            draws = self.gamma_jumps(noise, state, prior, (count * jumps.concentration, num_rows))
            log_jumps, log_total, log_top = draws[:-2], draws[-2] - jnp.log(jumps.rate), draws[-1]
        else:
            log_jumps = jumps.sample_log_tilted(noise, state.sizes, state.mixing.log_u)
            log_total = logsumexp(
                jnp.where(jnp.arange(log_jumps.size) < count, log_jumps, -jnp.inf)
            )
            log_top = log_gamma(noise, num_rows)
        # Step 1: u ~ Gamma(n, T).
        return log_jumps, state.mixing._replace(log_u=log_top - log_total)

    def update_mixing(
        self, noise: Noise, state: State, model: Model
    ) -> tuple[Mixing, Bool[Array, ""]]:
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

    def predictive(self, state: State, model: Model) -> Predictive:
        prior = model.weights.realize(state.mixing.position)
        return predictive_given_u(_jumps(prior), prior.log_pmf, state.mixing.log_u, model.row_limit)


def predictive_given_u(
    jumps: JumpLaw, log_pmf: Float[Array, " cap"], log_u: Float[Array, ""], num_rows: int
) -> Predictive:
    """AD (7.4) and (7.5): the ratios of kappa and of Psi, less their common factor 1 / u."""
    block = min(_SIZE_BLOCK, num_rows)
    sizes = jnp.minimum(jnp.arange(-(-num_rows // block) * block, dtype=jnp.int32) + 1, num_rows)
    cumulants = lax.map(
        lambda some: jumps.log_scaled_cumulant(some, log_u), sizes.reshape(-1, block)
    )
    cumulants = cumulants.ravel()[:num_rows]
    join = jnp.diff(cumulants) + jnp.log(sizes[: num_rows - 1])

    counts, log_laplace = jnp.arange(1, log_pmf.size + 1), jumps.log_laplace(log_u)

    def log_psi(log_terms: Array, clusters: Array) -> tuple[Array, Array]:
        empty = jnp.maximum(counts - clusters, 0)
        total = logsumexp(log_terms + jnp.where(empty > 0, empty * log_laplace, 0.0))
        return log_terms + jnp.log(empty), total

    totals = lax.scan(log_psi, log_pmf, jnp.arange(min(num_rows, log_pmf.size + 1) + 1))[1]
    ratios = jnp.where(jnp.isneginf(totals[1:]), -jnp.inf, jnp.diff(totals))
    return Predictive(jnp.pad(join, (1, 0)), ratios + cumulants[0])


def _jumps(prior: Realized) -> JumpLaw:
    jumps = prior.weights.jump_law()
    assert jumps is not None
    return jumps
