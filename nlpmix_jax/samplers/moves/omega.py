"""What the moves under repulsion share.

Their target is the local posterior times FSR's omega, which ties all K components together. So the
empty components stay in the state, and each move is one for the local posterior, corrected by
omega's ratio.
"""

import jax
import jax.numpy as jnp
from jax.scipy.special import gammaln
from jaxtyping import Array, Float, Int

from nlpmix_jax.families.base import Params, Shared, Stats
from nlpmix_jax.families.repeller import Mask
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
