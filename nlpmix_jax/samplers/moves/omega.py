"""What the moves under repulsion share.

Their target is the local posterior times FSR's omega, which ties all K components together. So the
empty components stay in the state, and each move is one for the local posterior, corrected by
omega's ratio.
"""

import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.special import gammaln
from jaxtyping import Array, Bool, Float, Int

from nlpmix_jax.families.base import Params, Shared, Stats, empty_stats
from nlpmix_jax.families.repeller import Mask, Proposals
from nlpmix_jax.numerics.batching import batch_max, tree_where
from nlpmix_jax.numerics.noise import Noise
from nlpmix_jax.samplers.model import Model
from nlpmix_jax.samplers.state import State


def renew(
    noise: Noise,
    model: Model,
    shared: Shared,
    params: Params,
    present: Mask,
    slots: Int[Array, " few"],
    stats: Stats,
) -> tuple[Params, Float[Array, ""]]:
    """New parameters in `slots`, whose stats are `stats`, with their `log_excess`."""
    params = model.repeller.renew(noise, shared, params, present, slots, stats)
    return params, model.repeller.log_excess(params, present, slots, stats)


def draw_empty(
    noise: Noise, model: Model, shared: Shared, params: Params, present: Mask, slot: Array
) -> Params:
    """A new empty component in `slot`."""
    nothing = empty_stats(model.family, model.rows, 1)
    return model.repeller.for_empty.renew(noise, shared, params, present, slot[None], nothing)


def log_empty_excess(model: Model, params: Params, present: Mask, slot: Array) -> Float[Array, ""]:
    """The `log_excess` of what `draw_empty` draws."""
    nothing = empty_stats(model.family, model.rows, 1)
    return model.repeller.for_empty.log_excess(params, present, slot[None], nothing)


def accept_in_turn(
    noise: Noise, model: Model, params: Params, proposals: Proposals, count: Int[Array, ""]
) -> tuple[Params, Int[Array, ""], Bool[Array, ""]]:
    """Accept or refuse each of `count` proposals. Also counts the accepted, and flags a NaN."""
    proposed, log_ratios = proposals
    present = jnp.arange(log_ratios.size) < count
    margins = log_ratios + noise.exponential(present.shape)
    # The order of the slots reflects the chain's past, so a fixed scan would not be exact.
    order = jnp.argsort(jnp.where(present, noise.uniform(present.shape), 2.0))

    def visit(turn: Array, carry: tuple[Params, Array, Array]) -> tuple[Params, Array, Array]:
        (params, successes, failed), slot = carry, order[turn]
        moved = tree_where(jnp.arange(present.size) == slot, proposed, params)
        after, before = log_weights(model, (moved, params), (present, present), slot[None])
        accepted = present[slot] & (after - before + margins[slot] > 0)
        return tree_where(accepted, moved, params), successes + accepted, failed | jnp.isnan(before)

    return lax.fori_loop(0, batch_max(count), visit, (params, jnp.int32(0), jnp.bool_(False)))


def log_weights(
    model: Model,
    params: tuple[Params, Params],
    masks: tuple[Mask, Mask],
    around: Int[Array, " few"] | None = None,
) -> Float[Array, "2"]:
    """log omega of two states that differ only in the slots `around`, up to a common term."""
    stacked = jax.tree.map(lambda *leaves: jnp.stack(leaves), *zip(params, masks, strict=True))
    return jax.vmap(lambda both: model.repulsion.log_weight(model.family, *both, around))(stacked)


def present_slots(state: State) -> Mask:
    return jnp.arange(state.sizes.size) < state.num_live


def with_count(state: State, count: Int[Array, ""]) -> State:
    return state._replace(num_live=count, mixing=state.mixing._replace(num_components=count))


def log_dirichlet_constant(count: Array, concentration: Array) -> Array:
    return gammaln(count * concentration) - count * gammaln(concentration)
