"""Under repulsion, Metropolis-Hastings on the parameters, with the labels and K held."""

import dataclasses
import functools

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool

from nlpmix_jax.families.base import Params
from nlpmix_jax.numerics.batching import tree_where
from nlpmix_jax.numerics.noise import Noise
from nlpmix_jax.samplers.model import Model
from nlpmix_jax.samplers.moves import omega
from nlpmix_jax.samplers.moves.move import Context, Move, move_info
from nlpmix_jax.samplers.state import BAD_COMPONENTS, MoveInfo, State, flag


@dataclasses.dataclass(frozen=True)
class ComponentUpdates(Move):
    """A pass over the components for each kind of proposal that the family has."""

    name = "component"

    def suits(self, model: Model) -> bool:
        return bool(model.repeller.steps())

    def step(self, noise: Noise, state: State, context: Context) -> tuple[State, MoveInfo]:
        model = context.model
        present, kinds = omega.present_slots(state), model.repeller.steps()

        def one_pass(
            kind: Array, carry: tuple[Params, Array, Array]
        ) -> tuple[Params, Array, Array]:
            stream = noise.fork(kind)
            branches = [functools.partial(step, stream.fork(), state.shared) for step in kinds]
            proposals = lax.switch(kind, branches, carry[0], state.stats, present)
            params, accepted, failed = omega.accept_in_turn(
                stream, model, carry[0], proposals, state.num_live
            )
            return params, carry[1] + accepted, carry[2] | failed

        start = (state.params, jnp.int32(0), jnp.bool_(False))
        params, successes, failed = lax.fori_loop(0, len(kinds), one_pass, start)
        state = state._replace(params=params, status=flag(state.status, failed, BAD_COMPONENTS))
        return state, MoveInfo(len(kinds) * state.num_live, successes)


@dataclasses.dataclass(frozen=True)
class SharedUpdates(Move):
    """Several `attempts` on the shared parameters that the penalty depends on."""

    name = "shared"
    attempts: int = 2

    def suits(self, model: Model) -> bool:
        return model.repeller.has_shared_step

    def step(self, noise: Noise, state: State, context: Context) -> tuple[State, MoveInfo]:
        model, present = context.model, omega.present_slots(state)

        def attempt(params: Params, index: Array) -> tuple[Params, Bool[Array, ""]]:
            stream = noise.fork(index)
            moved, log_ratio = model.repeller.step_shared(stream, params, state.stats)
            after, before = omega.log_weights(model, (moved, params), (present, present))
            accepted = log_ratio + after - before + stream.exponential() > 0
            return tree_where(accepted, moved, params), accepted

        params, accepted = lax.scan(attempt, state.params, jnp.arange(self.attempts))
        state = state._replace(params=params, shared=model.family.shared_in(params))
        return state, move_info(accepted)
