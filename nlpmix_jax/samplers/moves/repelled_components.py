"""Under repulsion, Metropolis-Hastings on each component in turn."""

import functools

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from nlpmix_jax.families.base import Params
from nlpmix_jax.numerics.noise import Noise
from nlpmix_jax.samplers.moves import omega
from nlpmix_jax.samplers.moves.move import Context
from nlpmix_jax.samplers.state import BAD_COMPONENTS, State, Tally, flag


def repelled_components(noise: Noise, state: State, context: Context) -> tuple[State, Tally]:
    """A pass over the components for each kind of proposal that the family has."""
    model = context.model
    present, kinds = omega.present_slots(state), model.repeller.steps()

    def one_pass(kind: Array, carry: tuple[Params, Array, Array]) -> tuple[Params, Array, Array]:
        stream = noise.fork(kind)
        branches = [functools.partial(offer, stream.fork(), state.shared) for offer in kinds]
        offer = lax.switch(kind, branches, carry[0], state.stats, present)
        params, won, failed = omega.accept_in_turn(stream, model, carry[0], offer, state.num_live)
        return params, carry[1] + won, carry[2] | failed

    start = (state.params, jnp.int32(0), jnp.bool_(False))
    params, successes, failed = lax.fori_loop(0, len(kinds), one_pass, start)
    state = state._replace(params=params, status=flag(state.status, failed, BAD_COMPONENTS))
    return state, Tally(len(kinds) * state.num_live, successes)
