"""The conditional densities of a hand-written model given the labels, slot by slot."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PyTree

from nlpmix_jax.infer.kernels.slot_family import SlotFamily, SlotVectors
from nlpmix_jax.numerics.batching import batch_max, tree_where
from nlpmix_jax.numerics.machine import current_device, is_accelerator
from nlpmix_jax.numerics.noise import Noise
from nlpmix_jax.samplers.model import Model
from nlpmix_jax.samplers.moves import omega

# An accelerator takes as many slots at a time as make this many pairs of a slot and a row.
_ACCELERATOR_CELLS = 2**20


class Conditional(NamedTuple):
    """The first `num_active` slots are the filled ones, or under repulsion all K.

    The others are integrated out (FMG 5.2), so they must be redrawn next.
    """

    model: Model
    params: SlotVectors
    labels: Int[Array, " n"]
    num_active: Int[Array, ""]

    @property
    def family(self) -> SlotFamily:
        assert isinstance(self.model.family, SlotFamily)
        return self.model.family

    @property
    def active(self) -> Bool[Array, " slots"]:
        return jnp.arange(len(self.params)) < self.num_active

    def given(self, **fields: Any) -> "Conditional":
        """The same, at other `Globals`."""
        return self._replace(model=self.model.replace(family=self.family.given(**fields)))

    def _block_size(self) -> int:
        """How many slots to take at a time. With few rows, a block's overhead matters more."""
        size = 8 if self.labels.size <= 256 else 4
        if is_accelerator(current_device()):
            size = max(size, _ACCELERATOR_CELLS // self.labels.size)
        return min(size, len(self.params))

    def map_blocks(self, visit: Callable[[Array, SlotVectors, Array], PyTree]) -> PyTree:
        """`visit(slot numbers, params, members)` of each slot. Inactive blocks are skipped."""
        slots, size = len(self.params), self._block_size()

        @jax.jit
        def block(start: Array) -> PyTree:
            index = start + jnp.arange(size)
            own = lax.dynamic_slice_in_dim(self.params, start, size)
            return visit(index, own, self.labels == index[:, None])

        def fill(turn: Array, found: PyTree) -> PyTree:
            # A last block that overhangs is moved back.
            start = jnp.minimum(turn * size, slots - size).astype(jnp.int32)
            return jax.tree.map(
                lambda whole, part: lax.dynamic_update_slice_in_dim(whole, part, start, 0),
                found,
                block(start),
            )

        if size == slots:
            return block(jnp.int32(0))
        like = block.eval_shape(jnp.int32(0))
        empty = jax.tree.map(lambda leaf: jnp.zeros((slots, *leaf.shape[1:]), leaf.dtype), like)
        return lax.fori_loop(0, (batch_max(self.num_active) + size - 1) // size, fill, empty)

    def total(self, term: Callable[[Array, Array], PyTree]) -> PyTree:
        """The sum of `term(params, members)` over the slots that count."""
        each = self.map_blocks(lambda _, params, members: jax.vmap(term)(params, members))
        return jax.tree.map(lambda leaf: tree_where(self.active, leaf, 0.0).sum(axis=0), each)

    def by_own_slot(self, find: Callable[[Array], Any]) -> Float[Array, "n ..."]:
        """For each row, its part of `find(number of its slot)`."""
        if is_accelerator(current_device()) and self._block_size() == len(self.params):
            each = jax.vmap(find)(jnp.arange(len(self.params), dtype=jnp.int32))
            return each[self.labels, jnp.arange(self.labels.size)]
        find = jax.jit(find)
        like = find.eval_shape(jnp.int32(0))
        return lax.fori_loop(
            jnp.int32(0),
            batch_max(self.num_active),
            lambda slot, found: tree_where(self.labels == slot, find(slot), found),
            jnp.zeros(like.shape, like.dtype),
        )

    def log_global_prior(self, position: Float[Array, " shared"]) -> Float[Array, ""]:
        """What the global sites' density has beside the slots' own terms."""
        family = self.family.given(position=position)
        terms = family.evaluate(self.params[0]).shared_terms.values()
        return sum(terms, family.log_repulsion(self.params, self.active))

    def log_joint(self, position: Float[Array, " shared"], with_rows: bool) -> Float[Array, ""]:
        family = self.family.given(position=position)
        return self.log_global_prior(position) + self.total(
            lambda slot, members: family.log_density(slot, members if with_rows else None)
        )

    def accept(
        self, noise: Noise, proposed: SlotVectors, log_ratios: Float[Array, " slots"]
    ) -> "Conditional":
        """A Metropolis-Hastings step for each slot, with the penalty's ratio under repulsion."""
        if self.model.repulsion is None:
            accepted = self.active & (log_ratios + noise.exponential(log_ratios.shape) > 0)
            return self._replace(params=tree_where(accepted, proposed, self.params))
        proposal = (proposed, log_ratios)
        params = omega.accept_in_turn(noise, self.model, self.params, proposal, self.num_active)[0]
        return self._replace(params=params)
