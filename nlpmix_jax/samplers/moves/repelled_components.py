"""Under repulsion, Metropolis-Hastings on each component in turn."""

import functools

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from nlpmix_jax.families.base import Params
from nlpmix_jax.numerics.batching import batch_max, tree_where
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
        offered, log_ratios = lax.switch(kind, branches, carry[0], state.stats, present)
        margins = log_ratios + stream.exponential(present.shape)
        # The order of the slots reflects the chain's past, so a fixed scan would not be exact.
        order = jnp.argsort(jnp.where(present, stream.uniform(present.shape), 2.0))

        def visit(turn: Array, carry: tuple[Params, Array, Array]) -> tuple[Params, Array, Array]:
            (params, successes, failed), slot = carry, order[turn]
            moved = tree_where(jnp.arange(present.size) == slot, offered, params)
            after, before = omega.log_weights(
                model, (moved, params), (present, present), slot[None]
            )
            accepted = present[slot] & (after - before + margins[slot] > 0)
            return (
                tree_where(accepted, moved, params),
                successes + accepted,
                failed | jnp.isnan(before),
            )

        return lax.fori_loop(0, batch_max(state.num_live), visit, carry)

    start = (state.params, jnp.int32(0), jnp.bool_(False))
    params, successes, failed = lax.fori_loop(0, len(kinds), one_pass, start)
    state = state._replace(params=params, status=flag(state.status, failed, BAD_COMPONENTS))
    return state, Tally(len(kinds) * state.num_live, successes)
