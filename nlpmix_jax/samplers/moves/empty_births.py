"""Under repulsion, add an empty component, or remove one picked at random."""

import dataclasses

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from nlpmix_jax.families.base import Params
from nlpmix_jax.numerics.batching import put, take, tree_where
from nlpmix_jax.numerics.noise import Noise
from nlpmix_jax.samplers.allocation import count_filled
from nlpmix_jax.samplers.model import Model
from nlpmix_jax.samplers.moves import omega
from nlpmix_jax.samplers.moves.move import Context, Move, move_info
from nlpmix_jax.samplers.state import MoveInfo, State


@dataclasses.dataclass(frozen=True)
class EmptyBirthDeath(Move):
    """Each of the `attempts` is a birth or a death, with equal probability."""

    name = "birth_death"
    attempts: int = 3

    def suits(self, model: Model) -> bool:
        return not model.weights.is_fixed

    def step(self, noise: Noise, state: State, context: Context) -> tuple[State, MoveInfo]:
        model = context.model
        slots, clusters = jnp.arange(state.sizes.size), count_filled(state.sizes)

        def attempt(
            carry: tuple[Params, Array], index: Array
        ) -> tuple[tuple[Params, Array], Array]:
            (params, count), stream = carry, noise.fork(index)
            is_birth = stream.uniform() < 0.5
            slot = jnp.where(is_birth, count, clusters + stream.integer(count - clusters))[None]
            counts = jnp.stack([jnp.where(is_birth, count + 1, count - 1), count])
            masks = ((slots < count) ^ (slots == slot), slots < count)
            moved = omega.draw_empty(stream, model, state.shared, params, masks[0], slot[0])
            excess = omega.log_empty_excess(model, moved, masks[0], slot[0])
            excess -= omega.log_empty_excess(model, params, masks[1], slot[0])
            after, before = omega.log_weights(model, (moved, params), masks, slot)
            after, before = jnp.stack([after, before]) + context.log_joint(
                state, state.sizes, counts
            )
            accepted = after - before + excess + stream.exponential() > 0
            # After a death the last component takes the free slot.
            moved = tree_where(is_birth, moved, put(params, slot, take(params, count - 1)))
            return tree_where(accepted, (moved, counts[0]), carry), accepted

        start = (state.params, state.num_live)
        (params, count), accepted = lax.scan(attempt, start, jnp.arange(self.attempts))
        return omega.with_count(state._replace(params=params), count), move_info(accepted)
