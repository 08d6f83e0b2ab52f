"""Exact draws of a stable jump tilted by s^n exp(-u s), at a cost bounded in n and u.

Kanter's representation of a stable draw is log S = (a - log E) / b. Here b = index / (1 - index),
E is exponential, and a is an increasing function of a uniform angle. With V = u S,

    log E + b log V = a + b log u,

and the tilted density of the angle and log E is proportional to E exp(-E) V^n exp(-V). The draw is
by rejection:

1. Cut the angles into cells, narrowest where the density peaks.
2. In each cell, bound one of the two factors by the tangent of its log. What remains is a Gamma
   density for the other variable, times a term that is log-linear in a and so largest at an end.
3. Pick a cell by the mass of its bound, a uniform angle in it, and that Gamma variable. Accept by
   the ratio of the density to the bound.

In the code `size` is n, `ratio` is b, a "rise" is a less its value at angle 0, and a "level" is
a + b log u, which is `origin` plus the rise.
"""

import math

import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.nn import sigmoid
from jaxtyping import Array, Float

from nlpmix_jax.numerics.deviance import exp_excess, gamma_remainder
from nlpmix_jax.numerics.draws import log_gamma
from nlpmix_jax.numerics.noise import Noise
from nlpmix_jax.numerics.special import log_one_minus_exp
from nlpmix_jax.numerics.unimodal import cell_chooser, leading, rejection

# Edges of the cells, in standard deviations of a about its mode.
_STEPS = np.arange(-22.0, 8.0)
_EDGES = 0.5 * _STEPS + 0.05 * _STEPS * abs(_STEPS)
# log(sin(x) / x) = -sum of these times x^2, x^4, ...
_LOG_SINC = (1 / 6, 1 / 180, 1 / 2835, 1 / 37800, 1 / 467775, 691 / 3831077250)


def sample_log_stable(noise: Noise, index: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """log S with no tilt."""
    angle = noise.uniform(index.shape)
    level = _lowest(index) + _rise(index, angle, 1.0 - angle)
    return (level - jnp.log(noise.exponential(index.shape))) * (1.0 - index) / index


def sample_log_tilted_stable(
    noise: Noise,
    index: Float[Array, "*shape"],
    size: Float[Array, "*shape"],
    log_u: Float[Array, "*shape"],
) -> Float[Array, "*shape"]:
    """log S under the tilt."""
    ratio = index / (1.0 - index)
    # With n = 0, u^index below e^-60 is as good as u = 0, and the floor keeps log u finite.
    log_u = jnp.where(size > 0, log_u, jnp.maximum(log_u, -60.0 / index))
    origin = _lowest(index) + ratio * log_u

    # Step 1. Both factors peak at E = 1 and V = n. `center` is the rise nearest to that point, and
    # `spread` is roughly the standard deviation of the rise about it.
    center = jnp.maximum(ratio * jnp.log(size) - origin, 0.0)
    log_e, log_v = _ridge(ratio, size, origin + center)
    spread = jnp.sqrt(jnp.exp(-log_e) + ratio**2 * jnp.exp(-jnp.maximum(log_v, 0.0)))
    spread = spread / jnp.maximum(spread * jnp.expm1(log_e), 1.0)
    logit = _invert_rise(index, center + spread * leading(_EDGES, index.ndim))
    # A cell runs from `low` to `high` in the angle's logit, and from `bottom` to `top` in rise.
    # 1 - angle is carried as `remainder`, since the angle itself rounds to 1 in the tail.
    end = jnp.full_like(logit[:1], jnp.inf)
    rise = _rise(index, sigmoid(logit), sigmoid(-logit))
    low, high = jnp.concatenate([-end, logit]), jnp.concatenate([logit, end])
    bottom, top = jnp.concatenate([jnp.zeros_like(end), rise]), jnp.concatenate([rise, end])
    start, remainder = sigmoid(low), sigmoid(-high)
    width = jnp.where(high > low, sigmoid(high) * sigmoid(-low) * -jnp.expm1(low - high), 0.0)

    # Step 2. The tangent touches at the likeliest E and V for the cell's rise nearest `center`.
    # The bound's log has this `slope` in a, and so is largest at the rise `highest`.
    log_e, log_v = _ridge(ratio, size, origin + jnp.clip(center, bottom, top))
    slope = -jnp.expm1(log_e)
    highest = jnp.where((slope > 0.0) & jnp.isfinite(top), top, bottom)
    tilt = jnp.where(
        size > 0, size * exp_excess(log_v - jnp.log(jnp.maximum(size, 1.0))), jnp.exp(log_v)
    )
    height = slope * (origin + highest - log_e - ratio * log_v) - exp_excess(log_e) - tilt
    # Either factor may be the Gamma density. Choose the one whose bound has less mass.
    width_v = gamma_remainder(jnp.exp(log_v)) + jnp.log(ratio)
    width_e = gamma_remainder(jnp.exp(log_e))
    draw_v = width_v < width_e
    log_mass = jnp.log(width) + height + jnp.where(draw_v, width_v, width_e)
    choose = cell_chooser(log_mass, start, remainder, width, log_e, log_v, highest, draw_v)

    def propose(noise: Noise) -> tuple[Array, Array]:
        """Step 3: log S, and its log probability of acceptance."""
        which, where = noise.block((2, *index.shape))
        start, remainder, width, log_e, log_v, highest, flag = choose(which)
        draw_v = flag > 0
        rise = _rise(index, start + where * width, remainder + (1.0 - where) * width)
        drawn = log_gamma(noise, jnp.exp(jnp.where(draw_v, log_v, log_e)))
        new_v = jnp.where(draw_v, drawn, (origin + rise - drawn) / ratio)
        # The other variable lies `offset` from the tangent point, and `slack` below the tangent.
        offset = jnp.where(draw_v, origin + rise - ratio * drawn - log_e, new_v - log_v)
        log_other = jnp.where(draw_v, log_e, log_v)
        slack = jnp.where(
            offset < 30.0, jnp.exp(log_other) * exp_excess(offset), jnp.exp(log_other + offset)
        )
        log_jump = jnp.where(draw_v, drawn - log_u, (_lowest(index) + rise - drawn) / ratio)
        return log_jump, jnp.expm1(log_e) * (highest - rise) - slack

    return rejection(noise, propose, jnp.isfinite(log_mass).any(axis=0))


def _lowest(index: Array) -> Array:
    """Kanter's a at angle 0."""
    return index / (1.0 - index) * jnp.log(index) + jnp.log1p(-index)


def _rise(index: Array, angle: Array, remainder: Array) -> Array:
    """Kanter's a less its lowest value, at an angle in half turns; `remainder` is 1 - `angle`."""
    index = jnp.broadcast_to(index, angle.shape)
    share = jnp.stack([index, 1.0 - index, jnp.ones_like(index)])
    turn = share * angle
    square = (math.pi * turn) ** 2
    series = jnp.zeros_like(square)
    for coefficient in reversed(_LOG_SINC):
        series = (series - coefficient) * square
    sine = jnp.sin(math.pi * jnp.minimum(turn, 1.0 - share + share * remainder))
    log_sinc = jnp.where(turn < 0.1, series, jnp.log(sine / (math.pi * turn)))
    return jnp.sum(leading([1, 1, -1], index.ndim) * share * log_sinc, axis=0) / (1.0 - index)


def _invert_rise(index: Array, rise: Array) -> Array:
    """Increasing logits of angles with about these rises. Errors cost only efficiency."""

    def straighten(rise: Array) -> Array:
        """A function of the rise that is nearly linear in the logit, so few steps invert it."""
        scaled = (1.0 - index) * rise
        return scaled + log_one_minus_exp(-scaled)

    def improve(_: Array, logit: Array) -> Array:
        # Against the logit, the straightened rise has a slope that falls from 2 to 1.
        angle, remainder = sigmoid(logit), sigmoid(-logit)
        error = straighten(_rise(index, angle, remainder)) - target
        return jnp.clip(logit - error / (1.0 + remainder), -16.0, 70.0)

    target = straighten(jnp.maximum(rise, 1e-20))
    guess = target - jnp.log(index * (1.0 - index) * 4.0)
    logit = lax.fori_loop(0, 4, improve, jnp.clip(jnp.maximum(guess, guess / 2), -16.0, 70.0))
    return lax.cummax(jnp.where((rise > 0.0) & ~jnp.isnan(logit), logit, -16.0), axis=0)


def _ridge(ratio: Array, size: Array, level: Array) -> tuple[Array, Array]:
    """The likeliest log E and log V among those with log E + b log V = `level`.

    They satisfy V = n + b (E - 1). That holds exactly for any value of `free`, as the bound needs,
    while Newton's steps only come near the level.
    """
    least_e = jnp.log(jnp.maximum(1.0 - size / ratio, 0.0))
    least_v = jnp.log(jnp.maximum(size - ratio, 0.0))

    def point(free: Array) -> tuple[Array, Array]:
        return jnp.logaddexp(least_e, free), jnp.logaddexp(least_v, free + jnp.log(ratio))

    def newton(_: Array, free: Array) -> Array:
        log_e, log_v = point(free)
        slope = jnp.exp(free - log_e) + ratio**2 * jnp.exp(free - log_v)
        return free - (log_e + ratio * log_v - level) / slope

    # The function is convex, and this start is to the right of its root.
    return point(lax.fori_loop(0, 6, newton, (level - ratio * jnp.log(ratio)) / (1.0 + ratio)))
