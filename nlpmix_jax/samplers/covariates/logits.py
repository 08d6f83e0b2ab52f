"""Sums over the rows under a multinomial logit. Their cost follows the components in use.

A component's *coefficients* are its log jump and then its slopes b. Row i joins it in proportion to
exp(coefficients' x_i), where x_i starts with a 1.
"""

import jax.numpy as jnp
from jax import lax
from jax.nn import logsumexp
from jaxtyping import Array, Float, Int

from nlpmix_jax.numerics.batching import batch_max, map_first, sum_first
from nlpmix_jax.numerics.linalg import dot
from nlpmix_jax.numerics.machine import on_accelerator
from nlpmix_jax.samplers.known import Design, linear
from nlpmix_jax.samplers.state import State

Coefficients = Float[Array, "slots terms"]
ByPattern = Float[Array, " patterns"]


def coefficients_of(state: State) -> Float[Array, "max_components terms"]:
    assert state.coefficients is not None
    return state.coefficients


def log_normalizers(design: Design, coefficients: Coefficients, count: Int[Array, ""]) -> ByPattern:
    """The log of each pattern's sum over the first `count` components."""
    if on_accelerator():
        is_used = jnp.arange(len(coefficients))[:, None] < count
        return logsumexp(jnp.where(is_used, linear(coefficients, design.points), -jnp.inf), axis=0)

    def logit(slot: Array) -> Array:
        return linear(coefficients[jnp.minimum(slot, count - 1)], design.points)

    first = linear(coefficients[0], design.points)
    peak = lax.fori_loop(1, batch_max(count), lambda at, top: jnp.maximum(top, logit(at)), first)
    return peak + jnp.log(relative_sum(design, coefficients, count, peak))


def relative_sum(
    design: Design, coefficients: Coefficients, count: Int[Array, ""], reference: ByPattern
) -> ByPattern:
    """Each pattern's sum over the first `count` components, over exp(reference)."""
    return sum_first(
        count,
        len(coefficients),
        lambda slot: jnp.exp(linear(coefficients[slot], design.points) - reference),
    )


def expected_sums(
    design: Design, coefficients: Coefficients, count: Int[Array, ""], normalizers: ByPattern
) -> Coefficients:
    """The sum of x over each component's rows, in expectation. The first is its size."""

    def in_block(_: Array, own: Array) -> Array:
        shares = jnp.exp(linear(own, design.points) - normalizers)
        return dot(shares, (design.counts * design.points).T)

    blank = jnp.zeros_like(coefficients)
    sums = map_first(count, in_block, blank, coefficients, is_long=design.is_long)
    return jnp.where(jnp.arange(len(sums))[:, None] < count, sums, 0.0)


def moments(
    design: Design, labels: Int[Array, " n"], slots: int
) -> Float[Array, "slots terms terms"]:
    """The sum of x x' over each slot's rows. Its first row is the sum of x."""
    patterns, terms = design.patterns_of(jnp.arange(labels.size)), len(design.points)

    def in_block(_: Array, index: Array) -> Array:
        # Whole numbers add up alike in any order, as a GPU's scatter needs.
        zeros = jnp.zeros((index.size, design.counts.size), jnp.int32)
        cells = zeros.at[labels - index[0], patterns]
        table = cells.add(1, mode="drop", wrap_negative_indices=False).astype(float)
        return dot(table[:, None] * design.points, design.points.T)

    blank, index = jnp.zeros((slots, terms, terms)), jnp.arange(slots, dtype=labels.dtype)
    return map_first(labels.max() + 1, in_block, blank, index, is_long=design.is_long)


def log_tilts(
    design: Design, slopes: Float[Array, "*slots slopes"], log_shares: ByPattern
) -> Float[Array, "*slots"]:
    """log(U / u), where U is the sum of u_i exp(b' x_i), and `log_shares` are log(u_i / u)."""
    return logsumexp(linear(slopes, design.points[1:]) + log_shares, axis=-1)


def first_log_tilts(
    design: Design, slopes: Float[Array, "slots slopes"], count: Int[Array, ""], shares: ByPattern
) -> Float[Array, " slots"]:
    """`log_tilts` of at least the first `count` components."""
    return map_first(
        count,
        lambda _, own: log_tilts(design, own, shares),
        jnp.zeros(len(slopes)),
        slopes,
        is_long=design.is_long,
    )
