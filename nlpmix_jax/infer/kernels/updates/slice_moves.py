"""Slice updates of one coordinate at a time, which need no derivative and no good start."""

import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from nlpmix_jax.infer.kernels.updates.conditionals import Conditional
from nlpmix_jax.numerics.batching import tree_where
from nlpmix_jax.numerics.noise import Noise
from nlpmix_jax.numerics.slice import adapt_widths, slice_coordinates

Flag = Bool[Array, ""]
Number = Float[Array, ""]


def slice_slots(
    noise: Noise, at: Conditional, is_wanted: Flag, stretch: Number, rate: Number
) -> tuple[Conditional, Flag]:
    """The widths are multiplied by `stretch`, and adapt at `rate`. Also flags a density of 0."""
    widths, active = at.family.prior.slot_widths, at.active & is_wanted
    # In a random order the pass is reversible, so that repulsion can take it as a proposal.
    order = jnp.argsort(noise.uniform(widths.shape))

    def move(index: Array, params: Array, members: Array) -> tuple[Array, Array]:
        def log_density(slots: Array) -> Array:
            return jax.vmap(at.family.log_density)(slots, members)

        stream = noise.rooted_fork(index[0])
        return slice_coordinates(
            stream, log_density, params, stretch * widths, order, active[index]
        )

    moved, density = at.map_blocks(move)
    is_lost = jnp.any(active & ~jnp.isfinite(density))
    widths = adapt_widths(widths, at.params, moved, active, is_lost, rate * is_wanted)
    return at.accept(noise, moved, jnp.zeros(len(moved))).given(slot_widths=widths), is_lost


def slice_globals(
    noise: Noise,
    at: Conditional,
    is_wanted: Flag,
    stretch: Number,
    rate: Number,
    most: int | None = None,
) -> tuple[Conditional, Flag]:
    """As `slice_slots`, for all the global coordinates or for `most` of them at random."""
    given, layout, is_lost = at.family.prior, at.family.layout, jnp.bool_(False)
    position = given.position[None]
    is_read = np.repeat(
        np.array([site.name in layout.in_likelihood for site in layout.shared], bool),
        np.array([math.prod(site.shape) for site in layout.shared], int),
    )
    if most is None:
        # A site that no row reads is spared the likelihood.
        groups = {
            read: jnp.asarray(np.flatnonzero(is_read == read)) for read in {*is_read.tolist()}
        }
    else:
        groups = {bool(is_read.any()): jnp.argsort(noise.uniform(is_read.shape))[:most]}

    def log_density(with_rows: bool, own: Float[Array, "1 shared"]) -> Float[Array, "1"]:
        return at.log_joint(own[0], with_rows)[None]

    for with_rows, coordinates in sorted(groups.items()):
        position, density = slice_coordinates(
            noise.fork(),
            functools.partial(log_density, with_rows),
            position,
            stretch * given.widths,
            coordinates,
            is_wanted[None],
        )
        is_lost |= ~jnp.isfinite(density[0])
    ends = (given.position[None], position, is_wanted[None])
    widths = adapt_widths(given.widths, *ends, is_lost, rate * is_wanted)
    if most is not None:
        widths = given.widths.at[coordinates].set(widths[coordinates])
    return at.given(position=position[0], widths=widths), is_lost


def move_latents(noise: Noise, at: Conditional, stretch: Number, rate: Number) -> Conditional:
    """Every row's latents at once: fresh errors if they are standardised, and otherwise slices."""
    given = at.family.prior

    def fits(held: Float[Array, "n size"]) -> Float[Array, " n"]:
        family = at.family.given(latents=held)
        return at.by_own_slot(lambda slot: family.place(at.params[slot]).fits)

    if at.family.layout.rows.is_gaussian:
        fresh = noise.normal(given.latents.shape)
        after, before = jax.vmap(fits)(jnp.stack([fresh, given.latents]))
        accepted = after - before + noise.exponential(after.shape) > 0
        return at.given(latents=tree_where(accepted, fresh, given.latents))
    widths, everyone = given.latent_widths, jnp.ones(len(given.latents), bool)
    moved, density = slice_coordinates(
        noise, fits, given.latents, stretch * widths, jnp.arange(widths.size), everyone
    )
    widths = adapt_widths(
        widths, given.latents, moved, everyone, ~jnp.isfinite(density).all(), rate
    )
    return at.given(latents=moved, latent_widths=widths)
