"""Under repulsion, add or remove a component and its weight, with the labels summed out.

With FSR's q an empty component is rare, but one with a few rows is not (Stephens 2000).
"""

import dataclasses

import jax.numpy as jnp
from jax import lax
from jax.scipy.special import logsumexp
from jaxtyping import Array

from nlpmix_jax.families.base import Params, Rows
from nlpmix_jax.numerics.batching import put, take, tree_where
from nlpmix_jax.numerics.draws import log_dirichlet, log_softmax
from nlpmix_jax.numerics.noise import Noise
from nlpmix_jax.numerics.special import log_beta
from nlpmix_jax.samplers.allocation import weighted_log_likelihood
from nlpmix_jax.samplers.model import Model
from nlpmix_jax.samplers.moves import omega
from nlpmix_jax.samplers.moves.move import WeightedMove, move_info
from nlpmix_jax.samplers.rows import map_rows
from nlpmix_jax.samplers.state import MoveInfo, State
from nlpmix_jax.samplers.weights.interface import LogJumps


@dataclasses.dataclass(frozen=True)
class WeightedBirthDeath(WeightedMove):
    """Each attempt is a birth or a death, with equal probability.

    Attributes:
        fewest_rows: a new weight's mean is log-uniform from about 1 / K down to this over n K.
    """

    name = "weighted_birth_death"
    fewest_rows: float = 8.0

    def step(
        self, noise: Noise, state: State, model: Model, log_jumps: LogJumps
    ) -> tuple[State, LogJumps, MoveInfo]:
        prior = model.weights.realize(state.mixing.position)
        slots = jnp.arange(log_jumps.size)

        def attempt(carry: tuple[Params, Array, Array], index: Array) -> tuple[tuple, Array]:
            (params, log_shares, count), stream = carry, noise.fork(index)
            is_birth = stream.uniform() < 0.5
            slot = jnp.where(is_birth, count, stream.integer(count))
            fewer = jnp.where(is_birth, count, count - 1)
            large = slots <= fewer
            small = large & (slots != slot)
            counts = jnp.stack([jnp.maximum(fewer, 1), fewer + 1])
            gamma, next_gamma = prior.concentration(counts)

            # The new component's weight is Beta(next_gamma, rest).
            rest = (
                counts[0]
                * next_gamma
                * (1.0 + model.num_rows / self.fewest_rows) ** stream.uniform()
            )
            drawn = log_dirichlet(stream, jnp.stack([next_gamma, rest]))
            born = omega.draw_empty(stream, model, state.shared, params, large, slot)
            grown = jnp.where(slots == slot, drawn[0], log_shares + drawn[1])
            params, grown = tree_where(is_birth, (born, grown), (params, log_shares))
            log_rest = logsumexp(jnp.where(small, grown, -jnp.inf))
            shrunk = jnp.where(small, jnp.where(is_birth, log_shares, grown - log_rest), -jnp.inf)
            apart = jnp.where(slots == slot, grown, shrunk)

            def visit(chunk: Array, rows: Rows, labels: Array) -> tuple[Array, None]:
                logits = weighted_log_likelihood(
                    model.family, params, apart[:, None], fewer + 1, rows
                )
                others = logsumexp(jnp.where(small[:, None], logits, -jnp.inf), axis=0)
                gains = jnp.logaddexp(logits[slot] - others, log_rest)
                return jnp.sum(jnp.where(labels < 0, 0.0, gains)), None

            # A birth's ratio; a death's is its inverse. The power of the new weight in the
            # Dirichlet density cancels against that in its proposal.
            log_ratio = map_rows(model, visit, state.labels)[0]
            log_ratio += (counts[0] * next_gamma - rest) * log_rest + log_beta(next_gamma, rest)
            log_ratio += (next_gamma - gamma) * jnp.sum(jnp.where(small, shrunk, 0.0))
            log_ratio += omega.log_dirichlet_constant(counts[1], next_gamma)
            log_ratio -= omega.log_dirichlet_constant(counts[0], gamma)
            log_ratio += omega.log_empty_excess(model, params, large, slot)
            terms = omega.log_weights(model, (params, params), (small, large), slot[None])
            log_ratio += jnp.diff(terms + prior.log_pmf[counts - 1])[0]
            accepted = jnp.where(is_birth, log_ratio, -log_ratio) + stream.exponential() > 0
            accepted &= (fewer >= 1) & (fewer < slots.size)

            # After a death the last component takes the free slot.
            dead = put((params, shrunk), slot, take((params, shrunk), fewer))
            dead = (dead[0], jnp.where(slots < fewer, dead[1], -jnp.inf), fewer)
            return tree_where(
                accepted, tree_where(is_birth, (params, grown, fewer + 1), dead), carry
            ), accepted

        log_shares = log_softmax(jnp.where(omega.present_slots(state), log_jumps, -jnp.inf))
        start = (state.params, log_shares, state.num_live)
        attempts = self.num_attempts(model)
        (params, log_shares, count), accepted = lax.scan(attempt, start, jnp.arange(attempts))
        return (
            omega.with_count(state._replace(params=params), count),
            log_shares,
            move_info(accepted),
        )
