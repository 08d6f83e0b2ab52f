"""Under repulsion, Metropolis-Hastings on the shared parameters that the penalty depends on."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool

from nlpmix_jax.families.base import Params
from nlpmix_jax.numerics.batching import tree_where
from nlpmix_jax.numerics.noise import Noise
from nlpmix_jax.samplers.moves import omega
from nlpmix_jax.samplers.moves.move import Context, tally
from nlpmix_jax.samplers.state import State, Tally

_ATTEMPTS = 2


def repelled_shared(noise: Noise, state: State, context: Context) -> tuple[State, Tally]:
    model, present = context.model, omega.present_slots(state)

    def attempt(params: Params, index: Array) -> tuple[Params, Bool[Array, ""]]:
        stream = noise.fork(index)
        moved, log_ratio = model.repeller.step_shared(stream, params, state.stats)
        after, before = omega.log_weights(model, (moved, params), (present, present))
        accepted = log_ratio + after - before + stream.exponential() > 0
        return tree_where(accepted, moved, params), accepted

    params, accepted = lax.scan(attempt, state.params, jnp.arange(_ATTEMPTS))
    return state._replace(params=params, shared=model.family.shared_in(params)), tally(accepted)
