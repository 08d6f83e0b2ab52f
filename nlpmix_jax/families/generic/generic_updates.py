"""Newton, slice and Laplace updates for a family that has only a likelihood and a prior."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, PyTree

from nlpmix_jax.families.core import Values
from nlpmix_jax.families.generic.distinct_cells import CellRows, Cells, count_cells, sum_cells
from nlpmix_jax.families.generic.joint_density import (
    Attributes,
    Free,
    Prior,
    Terms,
    log_cells,
    log_counted,
)
from nlpmix_jax.numerics import linalg, newton
from nlpmix_jax.numerics.batching import map_first, span, tree_where
from nlpmix_jax.numerics.noise import Noise
from nlpmix_jax.numerics.slice import slice_step

Counts = Float[Array, "slots groups length"]
Lanes = Float[Array, "lanes size"]
# Newton steps for a Laplace proposal, and for an estimate that only steers a sequential allocation.
_PROPOSAL_STEPS, _ESTIMATE_STEPS = 8, 3
# A slice's first interval, in standard deviations of the prior, over the root of the cell count.
_SLICE_WIDTH = 12.0


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Generic:
    """The `prior` of such a family, to which the default methods of `Family` turn.

    Params and shared parameters are dicts in the data's units. Stats count the cells of `table`.
    """

    attributes: Attributes
    table: Cells
    # Each parameter's name and shape.
    shapes: tuple[tuple[str, tuple[int, ...]], ...] = dataclasses.field(metadata={"static": True})
    # How many groups of columns the likelihood has: one for each column, or one in all.
    groups: int = dataclasses.field(metadata={"static": True})
    # Likewise, how many independent blocks a component's parameters have, and the shared ones.
    blocks: int = dataclasses.field(metadata={"static": True})
    shared_blocks: int = dataclasses.field(metadata={"static": True})
    # Unconstrained draws from a component's prior. Newton's method starts from the best of them.
    starts: Any = None
    # The prior's scale along each unconstrained coordinate.
    spreads: Any = None
    shared_spreads: Any = None
    first_shared: Any = None

    @property
    def length(self) -> int:
        return jnp.shape(self.table.values)[-1]

    def component(self, shared: Values) -> Prior:
        return Prior(self.attributes.family, self.blocks, shared)

    @property
    def hyperprior(self) -> Prior:
        return Prior(self.attributes.family, self.shared_blocks, None)

    def log_likelihood(self, params: Values, rows: CellRows) -> Float[Array, "slots n"]:
        def under_each(cells: Cells) -> Float[Array, "slots groups n"]:
            return jax.vmap(lambda own: log_cells(self.attributes.family, own, cells))(params)

        if rows.codes is None or jnp.shape(rows.codes)[-1] <= self.length:
            terms = under_each(rows.cells)
            return jnp.where(jnp.asarray(rows.is_seen)[: terms.shape[1]], terms, 0.0).sum(axis=1)
        return sum_cells(rows.codes, under_each(self.table))

    def summarize(self, rows: CellRows, members: Float[ArrayLike, "slots n"]) -> Counts:
        if rows.codes is None:
            raise ValueError(
                f"This {self.attributes.name} was bound to other rows, and its updates "
                "hold their values. Bind it to the rows that it is to be fitted to."
            )
        return count_cells(rows.codes, members, self.length)

    def log_density(self, shared: Values, free: Free, counts: Array) -> Terms:
        """One slot's log prior and log likelihood."""
        values, log_prior = self.component(shared).constrain(free)
        family = self.attributes.family
        return log_prior + log_counted(family, values, self.table, counts, self.blocks)

    def update(self, noise: Noise, shared: Values, params: Values, stats: Counts) -> Values:
        def move(block: Array, free: Array, stats: Counts) -> Array:
            def log_density(lanes: Lanes) -> Array:
                each = jax.vmap(self.log_density, (None, 0, 0))
                return each(shared, lanes.reshape(free.shape), stats).ravel()

            lanes = free.reshape(-1, free.shape[-1])
            moved = _newton_then_slice(
                noise.fork(block),
                log_density,
                lambda at: newton.expand(log_density, at),
                lanes,
                jnp.tile(self.spreads, (len(free), 1)),
                self._cells_held(stats).ravel(),
            )
            return moved.reshape(free.shape)

        free = jax.vmap(self.component(shared).unconstrain)(params)
        free = map_first(span(stats.any(axis=(1, 2))), move, free, free, stats)
        return self._values(shared, self._or_prior(noise, shared, free, stats))

    def update_shared(
        self, noise: Noise, shared: Values, params: Values, stats: Counts, filled: Array
    ) -> Values:
        if not shared:
            return shared
        family, blocks = self.attributes.family, self.shared_blocks

        def of_slot(free: Free, values: Values, counts: Array) -> Terms:
            given = self.hyperprior.constrain(free)[0]
            values, log_prior = Prior(family, blocks, given).score(values)
            return log_prior + log_counted(family, values, self.table, counts, blocks)

        def total(evaluate: Callable[[newton.LogDensity], PyTree]) -> PyTree:
            def in_block(block: Array, *slots: PyTree) -> PyTree:
                return jax.vmap(lambda *own: evaluate(lambda free: of_slot(free, *own)))(*slots)

            first = evaluate(lambda free: self.hyperprior.constrain(free)[1])
            zeros = jax.tree.map(lambda leaf: jnp.zeros((len(stats), *leaf.shape)), first)
            terms = tree_where(
                filled, map_first(span(filled), in_block, zeros, params, stats), zeros
            )
            return jax.tree.map(lambda own, each: own + each.sum(axis=0), first, terms)

        moved = _newton_then_slice(
            noise,
            lambda at: total(lambda density: density(at)),
            lambda at: total(lambda density: newton.expand(density, at)),
            self.hyperprior.unconstrain(shared),
            self.shared_spreads,
            1.0 + stats.sum(axis=0).reshape(blocks, -1).sum(axis=1),
        )
        return self.hyperprior.constrain(moved)[0]

    def estimate(self, shared: Values, stats: Counts) -> Values:
        return self._values(shared, self._laplace(shared, stats, _ESTIMATE_STEPS).centre)

    def propose(self, noise: Noise, shared: Values, stats: Counts) -> Values:
        normal = self._laplace(shared, stats, _PROPOSAL_STEPS)
        free = normal.draw(noise.normal(normal.centre.shape))
        return self._values(shared, self._or_prior(noise, shared, free, stats))

    def log_importance(
        self, shared: Values, params: Values, stats: Counts
    ) -> Float[Array, " slots"]:
        free = jax.vmap(self.component(shared).unconstrain)(params)
        density = jax.vmap(self.log_density, (None, 0, 0))(shared, free, stats)
        terms = density - self._laplace(shared, stats, _PROPOSAL_STEPS).log_prob(free)
        terms = jnp.where(jnp.isfinite(density), terms, -jnp.inf)
        return jnp.where(self._cells_held(stats) > 0, terms, 0.0).sum(axis=1)

    def _laplace(self, shared: Values, stats: Counts, steps: int) -> newton.Approximation:
        """Each block's Laplace approximation. It must not depend on the current params."""

        def at_start(free: Free) -> tuple[Array, Array]:
            values, log_prior = self.component(shared).constrain(free)
            terms = log_cells(self.attributes.family, values, self.table).reshape(self.blocks, -1)
            return jax.tree.map(lambda x: jnp.where(jnp.isfinite(x), x, -1e25), (log_prior, terms))

        starts = jnp.asarray(self.starts)
        log_priors, terms = jax.vmap(at_start, out_axes=-1)(starts)
        counts = stats.reshape(len(stats), self.blocks, -1).swapaxes(0, 1)
        best = jnp.argmax(log_priors[:, None] + linalg.dot(counts, terms), axis=-1).T

        def log_density(free: Array) -> Array:
            return jax.vmap(self.log_density, (None, 0, 0))(shared, free, stats)

        first = starts[best, jnp.arange(self.blocks)]
        return newton.fit(log_density, first, jnp.asarray(self.spreads), steps)

    def _cells_held(self, stats: Counts) -> Float[Array, "slots blocks"]:
        return stats.reshape(len(stats), self.blocks, -1).sum(axis=-1)

    def _or_prior(self, noise: Noise, shared: Values, free: Array, stats: Counts) -> Array:
        """`free`, with a draw from the prior in each block that holds no data."""
        prior = self.component(shared)
        drawn = jax.vmap(lambda slot: prior.draw(noise.fork(slot)))(jnp.arange(len(stats)))
        return tree_where(self._cells_held(stats) > 0, free, drawn)

    def _values(self, shared: Values, free: Float[Array, "slots blocks size"]) -> Values:
        return jax.vmap(self.component(shared).constrain)(free)[0]


def _newton_then_slice(
    noise: Noise,
    log_density: Callable[[Lanes], Float[Array, " lanes"]],
    expand: Callable[[Lanes], newton.Expansion],
    here: Lanes,
    spreads: Lanes,
    num_cells: Float[Array, " lanes"],
) -> Lanes:
    """A Markov update of independent lanes. Those with no cells may be left as they are.

    A Newton proposal is nearly an independent draw near the mode, but is seldom accepted in a tail
    or at a kink. So a slice step follows, along a random coordinate.
    """
    there, gain, correction, _ = newton.propose(
        lambda _, at: expand(at), here, noise.normal(here.shape), spreads
    )
    here = tree_where(gain + correction + noise.exponential(gain.shape) > 0, there, here)
    is_chosen = jnp.arange(here.shape[1]) == noise.integer(here.shape[1], (len(here), 1))

    def along(offsets: Float[Array, " lanes"]) -> Lanes:
        return here + is_chosen * spreads * offsets[:, None]

    offsets, _ = slice_step(
        noise,
        lambda offsets: log_density(along(offsets)),
        jnp.zeros_like(num_cells),
        log_density(here),
        _SLICE_WIDTH * jnp.maximum(num_cells, 1.0) ** -0.5,
        num_cells > 0,
    )
    return along(offsets)
