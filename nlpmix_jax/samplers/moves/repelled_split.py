"""The move of `split_merge.py`, with new parameters drawn at once to evaluate omega's ratio."""

import dataclasses

import jax.numpy as jnp
from jaxtyping import Array

from nlpmix_jax.families.base import empty_stats
from nlpmix_jax.numerics.batching import put, take, tree_where
from nlpmix_jax.numerics.noise import Noise
from nlpmix_jax.samplers.allocation import count_filled, filled_first
from nlpmix_jax.samplers.model import Model
from nlpmix_jax.samplers.moves import omega
from nlpmix_jax.samplers.moves.move import Context, Move, move_info
from nlpmix_jax.samplers.moves.split_merge import SplitMerge
from nlpmix_jax.samplers.state import MoveInfo, State


@dataclasses.dataclass(frozen=True)
class RepelledSplitMerge(Move):
    """One attempt in a step, proposed as by the `local` move."""

    name = "split_merge"
    local: SplitMerge = SplitMerge()

    def suits(self, model: Model) -> bool:
        return model.family.can_split and model.row_limit > 1

    def step(self, noise: Noise, state: State, context: Context) -> tuple[State, MoveInfo]:
        model = context.model
        family, count, clusters = model.family, state.num_live, count_filled(state.sizes)
        splits, groupings = self.local.propose(noise, noise, state, model, 1, 1)
        own = take(groupings, 0)
        is_split, (first, second), changes = (
            own.is_together,
            own.pair,
            own.counts[0] != own.counts[1],
        )
        spare = jnp.where(changes, count, clusters + noise.integer(count - clusters))
        pair = jnp.stack([first, jnp.where(is_split, spare, second)])

        source, is_filled = jnp.where(is_split, jnp.arange(2), 2), jnp.stack([True, is_split])
        nothing = empty_stats(family, model.rows, 1)
        pair_stats = tree_where(is_filled, take(own.stats, source), nothing)
        stats = put(state.stats, pair, pair_stats)
        sizes = state.sizes.at[pair].set(jnp.where(is_filled, own.sizes[source], 0))
        present = omega.present_slots(state)
        masks = (present ^ (changes & (jnp.arange(present.size) == pair[1])), present)

        params, shared = state.params, state.shared
        around: Array | None = pair
        if model.repeller.has_shared_step:
            params = model.repeller.follow_partition(params, state.stats, stats)
            shared, around = family.shared_in(params), None
        params, log_ratio = omega.renew(noise, model, shared, params, masks[0], pair, pair_stats)
        log_ratio -= model.repeller.log_excess(state.params, present, pair, take(state.stats, pair))
        after, before = omega.log_weights(model, (params, state.params), masks, around)

        # If a merge frees a slot, the last component takes it.
        last = jnp.where(changes & ~is_split, count - 1, pair[1])
        leaves = is_split & splits.second_side(model, 0, 0)
        involved = (state.labels == first) | (state.labels == second)
        labels, sizes, (params, stats) = filled_first(
            jnp.where(involved, jnp.where(leaves, pair[1], first), state.labels),
            sizes,
            (put(params, pair[1], take(params, last)), stats),
        )
        moved = state._replace(
            labels=labels, sizes=sizes, stats=stats, params=params, shared=shared
        )
        moved = omega.with_count(moved, masks[0].sum(dtype=jnp.int32))

        groupings = groupings._replace(params=take(state.params, pair[jnp.array([[0, 1, 0]])]))
        split = self.local.log_ratios(state, context, groupings)[0, 0]
        log_ratio += after - before + jnp.where(is_split, split, -split)
        possible = pair[1] < jnp.where(changes, present.size, count)
        possible &= splits.anchors[0, 0] != splits.anchors[0, 1]
        accepted = possible & (log_ratio + noise.exponential() > 0)
        return tree_where(accepted, moved, state), move_info(accepted)
