"""Leaving out of a sweep the empty components that are too light to win a row, exactly.

Write Dirichlet weights as Gamma(gamma + size, 1) jumps S. Mark each empty component live with
probability 1 - exp(-RATE S), and each filled one always. Rows move only among live components,
and the move is accepted with the ratio of the marks' probabilities after and before it. That is a
Metropolis-Hastings step on the posterior extended by the marks, so the target is unchanged. The
dormant components are never drawn: given the rest, their jumps are Gamma(gamma, 1 + RATE) and
their parameters follow the prior, which is how a `Posterior` fills them in.
"""

import math

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from nlpmix_jax.numerics.draws import log_gamma_above_one
from nlpmix_jax.numerics.noise import Noise
from nlpmix_jax.numerics.special import log_one_minus_exp

# A singleton's jump is about Exp(1), so a move that empties it is refused about 1 time in 31.
RATE = 30.0


def live_probability(concentration: Float[Array, ""]) -> Float[Array, ""]:
    """The probability that an empty component is live, with its jump integrated out."""
    return -jnp.expm1(-concentration * math.log1p(RATE))


def count_live(
    noise: Noise, concentration: Float[Array, ""], num_empty: Int[Array, ""], max_components: int
) -> Int[Array, ""]:
    """How many of the empty components are live."""
    marks = noise.uniform((max_components,)) < live_probability(concentration)
    return jnp.sum(marks & (jnp.arange(max_components) < num_empty), dtype=jnp.int32)


def draw_log_jumps(
    noise: Noise, shapes: Float[Array, " slots"], share: Float[Array, " slots"]
) -> Float[Array, " slots"]:
    """Logs of Gamma(shape) jumps given that they are live, which has probability `share`.

    Such a jump is Gamma(shape + 1) / (1 + V), where V has the density (1 + v)^-(shape + 1) on
    (0, RATE). With a share of 1, V is unbounded and this is an ordinary Gamma draw.
    """
    log_tilt = jnp.log1p(-share * noise.uniform(shapes.shape)) / shapes
    return log_gamma_above_one(noise, shapes + 1.0) + log_tilt


def accept_allocation(
    noise: Noise,
    log_jumps: Float[Array, " slots"],
    old_sizes: Int[Array, " slots"],
    new_sizes: Int[Array, " slots"],
) -> Bool[Array, ""]:
    """Whether to keep new labels that were drawn among the live components."""
    log_marks = log_one_minus_exp(-RATE * jnp.exp(log_jumps))
    change = jnp.where(new_sizes > 0, -log_marks, log_marks)
    log_ratio = jnp.sum(jnp.where((new_sizes > 0) == (old_sizes > 0), 0.0, change))
    return -noise.exponential() < log_ratio
