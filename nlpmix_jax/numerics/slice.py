"""Slice sampling by shrinkage (Neal 2003, Figure 5), for many independent targets at once."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from nlpmix_jax.numerics.batching import batch_max
from nlpmix_jax.numerics.noise import Noise

# Enough to narrow an interval by about e^40. Staying put after that many is reversible too.
_MAX_SHRINKS = 80
# A step moves about a quarter of the slice's length, so this makes the interval a few slices wide.
_WIDTH_PER_JUMP = 10.0

Lanes = Float[Array, " lanes"]


def slice_step(
    noise: Noise,
    log_density: Callable[[Lanes], Lanes],
    position: Lanes,
    current: Lanes,
    width: Float[Array, ""] | Lanes,
    active: Bool[Array, " lanes"],
) -> tuple[Lanes, Lanes]:
    """New positions of the `active` lanes, and their log densities. `current` holds the old ones.

    The step is exact for any `width` chosen without looking at `position`. One that is too large
    costs only its logarithm. A density that is not finite counts as 0.
    """
    current = jnp.where(jnp.isfinite(current), current, -jnp.inf)
    uniforms = noise.block((2, *position.shape))
    log_height, low = jnp.log(uniforms[0]), -width * uniforms[1]

    def shrink(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        count, waiting, low, high, found, density = carry
        offset = low + (high - low) * noise.fork(count).block(position.shape)
        value = log_density(position + offset)
        inside = waiting & jnp.isfinite(value) & (value - current > log_height)
        return (
            count + 1,
            waiting & ~inside,
            jnp.where(offset < 0, offset, low),
            jnp.where(offset < 0, high, offset),
            jnp.where(inside, position + offset, found),
            jnp.where(inside, value, density),
        )

    def unfinished(carry: tuple[Array, ...]) -> Array:
        return (carry[0] < _MAX_SHRINKS) & (batch_max(carry[1].any().astype(jnp.int32)) > 0)

    start: tuple[Array, ...] = (jnp.int32(0), active, low, low + width, position, current)
    *_, found, density = lax.while_loop(unfinished, shrink, start)
    return found, density


def slice_coordinates(
    noise: Noise,
    log_density: Callable[[Float[Array, "lanes size"]], Lanes],
    position: Float[Array, "lanes size"],
    widths: Float[Array, " size"],
    coordinates: Int[Array, " chosen"],
    active: Bool[Array, " lanes"],
) -> tuple[Float[Array, "lanes size"], Lanes]:
    """A `slice_step` along each of `coordinates` in turn."""

    def update(carry: tuple[Array, Array], index: Array) -> tuple[tuple[Array, Array], None]:
        position, current = carry

        def moved(values: Array) -> Array:
            return jnp.where(jnp.arange(widths.size) == index, values[:, None], position)

        values, current = slice_step(
            noise.fork(index),
            lambda values: log_density(moved(values)),
            position[:, index],
            current,
            widths[index],
            active,
        )
        return (moved(values), current), None

    return lax.scan(update, (position, log_density(position)), coordinates)[0]


def adapt_widths(
    widths: Float[Array, " size"],
    before: Float[Array, "lanes size"],
    after: Float[Array, "lanes size"],
    active: Bool[Array, " lanes"],
    is_lost: Bool[Array, ""],
    rate: Float[Array, ""],
) -> Float[Array, " size"]:
    """Widths moved by `rate`, on the log scale, towards those that suit the longest jumps made.

    They grow while a lane `is_lost`, at a point of density 0. This is for warm-up only.
    """
    jumps = jnp.max(jnp.where(active[:, None], jnp.abs(after - before), 0.0), axis=0)
    sizes = jnp.max(jnp.where(active[:, None], jnp.abs(after), 0.0), axis=0)
    target = jnp.maximum(_WIDTH_PER_JUMP * jumps, 100.0 * jnp.finfo(widths.dtype).eps * sizes)
    factor = jnp.where(is_lost, 2.0, jnp.clip(target / widths, 0.01, 100.0))
    return jnp.where(rate > 0, jnp.clip(widths * factor**rate, 1e-30, 1e30), widths)
