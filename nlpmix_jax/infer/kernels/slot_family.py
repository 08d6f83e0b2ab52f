"""A hand-written model as a `Family`, and the slice updates of its parameters."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int
from numpyro.distributions import Distribution, biject_to

from nlpmix_jax.families.base import Family
from nlpmix_jax.infer.kernels.program import (
    Call,
    Evaluation,
    Layout,
    Site,
    evaluate,
    size_of,
    split_by_site,
)
from nlpmix_jax.infer.kernels.pruning import Trial
from nlpmix_jax.infer.kernels.survey import refuse
from nlpmix_jax.numerics.batching import batch_max
from nlpmix_jax.numerics.linalg import dot
from nlpmix_jax.numerics.noise import Noise
from nlpmix_jax.numerics.slice import adapt_widths, slice_coordinates
from nlpmix_jax.samplers.allocation import count_filled
from nlpmix_jax.samplers.state import State

_START_DRAWS = 15
_CANDIDATES = 32

SlotVectors = Float[Array, "slots size"]
Vector = Float[Array, " size"]


class Globals(NamedTuple):
    """What a chain carries beside the sampler's state."""

    # The unconstrained global sites, and the slice widths of theirs and of a slot's values.
    position: Float[Array, " shared"]
    widths: Float[Array, " shared"]
    slot_widths: Vector
    trial: Trial | None = None


class SlotFamily(Family):
    """The components of a hand-written model, given its global sites, which are the `prior`.

    Params are unconstrained vectors, rows are row numbers, and stats are cluster sizes. `update`
    only redraws the empty slots; `refine` moves the filled ones and the global sites.
    """

    static_fields = ("call", "layout")

    def __init__(self, call: Call, layout: Layout, shared: Float[Array, " shared"]) -> None:
        self.call, self.layout, self.prior = call, layout, shared

    def evaluate(self, slot: Vector) -> Evaluation:
        return evaluate(self.call, self.layout, self.prior, slot[None])

    def embed(self, rows: Int[Array, " n"]) -> Float[Array, "features n"]:
        table = self.evaluate(jnp.zeros(size_of(self.layout.slot))).table
        table = table.astype(jnp.result_type(float))
        spread = table.std(axis=0)
        return ((table - table.mean(axis=0)) / jnp.where(spread > 0, spread, 1.0))[rows].T

    def log_likelihood(
        self, params: SlotVectors, rows: Int[Array, " n"]
    ) -> Float[Array, "slots n"]:
        # There is one chunk and no split-merge, so `rows` are always all the rows, in order.
        return jax.vmap(lambda slot: self.evaluate(slot).log_likelihood()[0])(params)

    def summarize(self, rows: Int[Array, " n"], members: Float[Array, "slots n"]) -> Array:
        return members.sum(axis=1)

    def estimate(self, noise: Noise, shared: Any, stats: Float[Array, " slots"]) -> SlotVectors:
        return jnp.zeros((stats.size, size_of(self.layout.slot)))

    def update(self, noise: Noise, shared: Any, params: SlotVectors, stats: Array) -> SlotVectors:
        return jnp.where(stats[:, None] > 0, params, self.draw(noise, stats.size))

    def draw(self, noise: Noise, count: int) -> SlotVectors:
        """Independent draws from the prior of a slot."""
        shared = split_by_site(self.layout.shared, self.prior)

        def one(index: Array) -> Vector:
            stream, drawn = noise.fork(index), []

            def source(site: Site, fn: Distribution, sample_shape: tuple[int, ...]) -> Array:
                if site.axis is None:
                    return shared[site.name]
                try:
                    free = _unconstrain(fn, fn.sample(stream.key()))
                except NotImplementedError:
                    rule = "component priors must be proper, since empty slots are drawn from them"
                    refuse(site.name, "has a prior that cannot be sampled", rule)
                drawn.append(jnp.moveaxis(free, site.axis, 0)[:1])
                return drawn[-1]

            Evaluation(self.call, self.layout, source)
            return jnp.concatenate([free.ravel() for free in drawn])

        return jax.vmap(one)(jnp.arange(count))

    def values(self, params: SlotVectors) -> dict[str, Array]:
        """The sites' values, with the shapes that the model gives them."""
        slots = jax.vmap(lambda slot: self.evaluate(slot).values)(params)
        shared = self.evaluate(params[0]).values
        return {site.name: shared[site.name] for site in self.layout.shared} | {
            site.name: jnp.moveaxis(slots[site.name][:, 0], 0, site.axis or 0)
            for site in self.layout.slot
        }

    def log_density(self, slot: Vector, members: Bool[Array, " n"] | None) -> Float[Array, ""]:
        """A slot's log prior, plus the log likelihood of its `members` if they are given."""
        run = self.evaluate(slot)
        total = sum(term[0] for term in run.slot_terms.values())
        if members is None:
            return jnp.asarray(total)
        return total + jnp.sum(jnp.where(members, run.log_likelihood()[0], 0.0))


def _unconstrain(fn: Distribution, value: Any) -> Array:
    """A draw that underflowed to the edge of its support is moved just inside it."""
    edge = -0.9 * math.log(jnp.finfo(jnp.result_type(float)).tiny)
    free = jnp.asarray(biject_to(fn.support).inv(value), jnp.result_type(float))
    return jnp.where(jnp.isinf(free), jnp.sign(free) * edge, free)


def _spread(draws: Float[Array, "draws size"]) -> Vector:
    """A first slice width from draws of the prior."""
    width = 4.0 * jnp.mean(jnp.abs(draws - draws[::-1]), axis=0)
    return jnp.where(jnp.isfinite(width) & (width > 0), width, 1.0)


def start_globals(noise: Noise, call: Call, layout: Layout) -> tuple[Array, Array]:
    """The median of a few prior draws of each global site, and slice widths to go with it."""
    found = [jnp.zeros((_START_DRAWS, 0))]

    def source(site: Site, fn: Distribution, sample_shape: tuple[int, ...]) -> Array:
        if site.axis is not None:
            return jnp.zeros((1, *site.shape))
        try:
            draws = _unconstrain(fn, fn.sample(noise.key(), (_START_DRAWS, *sample_shape)))
        except NotImplementedError:
            draws = noise.normal((_START_DRAWS, *site.shape))
        found.append(draws.reshape(_START_DRAWS, -1))
        return jnp.median(draws, axis=0)

    Evaluation(call, layout, source)
    draws = jnp.concatenate(found, axis=1)
    return jnp.median(draws, axis=0), _spread(draws)


def start_slots(noise: Noise, family: SlotFamily, state: State) -> tuple[SlotVectors, Vector]:
    """For each cluster the best of a few prior draws, and slice widths to go with them."""
    candidates = family.draw(noise, _CANDIDATES)
    fits = jnp.nan_to_num(family.log_likelihood(candidates, state.labels), nan=-jnp.inf)
    members = state.labels == jnp.arange(state.sizes.size)[:, None]
    scores = dot(members.astype(fits.dtype), jnp.clip(fits, -1e25, 1e25).T)
    return candidates[jnp.argmax(scores, axis=1)], _spread(candidates)


def refine(
    noise: Noise,
    call: Call,
    layout: Layout,
    state: State,
    current: Globals,
    stretch: Float[Array, ""],
    rate: Float[Array, ""],
) -> tuple[SlotVectors, Globals, Bool[Array, ""]]:
    """Slice updates of the filled slots and then of the global sites, given the labels.

    The empty slots are integrated out (FMG 5.2), so they must be redrawn next. The widths are
    multiplied by `stretch`, and adapt at `rate`. Also says whether the density ended up finite.
    """
    filled, clusters = state.sizes > 0, count_filled(state.sizes)
    # Cost follows the clusters a block at a time. With few rows, a block's overhead matters more.
    size = min(8 if state.labels.size <= 256 else 4, filled.size)

    def over_blocks(visit: Callable[..., Any], carry: Any) -> Any:
        def body(block: Array, carry: Any) -> Any:
            # A last block that overhangs is moved back, and skips the slots already visited.
            start = jnp.minimum(block * size, filled.size - size)
            index = start + jnp.arange(size)
            active = (index >= block * size) & (index < clusters)
            return visit(start, state.labels == index[:, None], active, carry)

        return lax.fori_loop(0, (batch_max(clusters) + size - 1) // size, body, carry)

    def move_block(start: Array, members: Array, active: Array, carry: Any) -> Any:
        params, is_finite = carry
        family = SlotFamily(call, layout, current.position)
        moved, density = slice_coordinates(
            noise.fork(start),
            lambda slots: jax.vmap(family.log_density)(slots, members),
            lax.dynamic_slice_in_dim(params, start, size),
            stretch * current.slot_widths,
            jnp.arange(params.shape[1]),
            active,
        )
        is_finite &= jnp.all(jnp.isfinite(density) | ~active)
        return lax.dynamic_update_slice_in_dim(params, moved, start, 0), is_finite

    params, is_finite = over_blocks(move_block, (state.params, jnp.bool_(True)))
    slot_widths = adapt_widths(current.slot_widths, state.params, params, filled, ~is_finite, rate)

    def log_joint(position: Float[Array, "1 shared"], with_rows: bool) -> Float[Array, " 1"]:
        family = SlotFamily(call, layout, position[0])

        def add(start: Array, members: Array, active: Array, total: Array) -> Array:
            slots = lax.dynamic_slice_in_dim(params, start, size)
            terms = jax.vmap(family.log_density)(slots, members if with_rows else None)
            return total + jnp.sum(jnp.where(active, terms, 0.0))

        own = sum(family.evaluate(params[0]).shared_terms.values(), jnp.zeros(()))
        return over_blocks(add, own)[None]

    position, one = current.position[None], jnp.ones(1, bool)
    is_read = np.repeat(
        np.array([site.name in layout.in_likelihood for site in layout.shared], bool),
        np.array([math.prod(site.shape) for site in layout.shared], int),
    )
    for with_rows in np.unique(is_read).tolist():
        position, density = slice_coordinates(
            noise.fork(),
            lambda at, with_rows=with_rows: log_joint(at, with_rows),  # type: ignore[misc]
            position,
            stretch * current.widths,
            jnp.asarray(np.flatnonzero(is_read == with_rows)),
            one,
        )
        is_finite &= jnp.isfinite(density[0])
    widths = adapt_widths(current.widths, current.position[None], position, one, ~is_finite, rate)
    return params, Globals(position[0], widths, slot_widths, current.trial), is_finite
