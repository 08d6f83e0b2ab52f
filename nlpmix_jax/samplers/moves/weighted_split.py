"""Under repulsion, split a component or merge two, with the labels summed out.

Two components that overlap fit almost as one does, but only if the weights, both means and the
covariance all change at once. A birth changes one mean, and a split of the labels has to guess the
side of every row. Here the family keeps the mixture's mean and covariance, and no row is placed.
"""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from nlpmix_jax.families.base import Params, Rows
from nlpmix_jax.families.repeller import Division, Mask
from nlpmix_jax.numerics.batching import put, sum_first, take, tree_where
from nlpmix_jax.numerics.draws import categorical, log_softmax
from nlpmix_jax.numerics.noise import Noise
from nlpmix_jax.samplers.allocation import weighted_log_likelihood
from nlpmix_jax.samplers.model import Model
from nlpmix_jax.samplers.moves import omega
from nlpmix_jax.samplers.moves.move import WeightedMove, move_info
from nlpmix_jax.samplers.rows import map_rows
from nlpmix_jax.samplers.state import MoveInfo, State
from nlpmix_jax.samplers.weights.interface import LogJumps

# The params, the log weights and K.
Mixture = tuple[Params, Float[Array, " slots"], Array]


@dataclasses.dataclass(frozen=True)
class WeightedSplitMerge(WeightedMove):
    """Each attempt is a split or a merge, with equal probability."""

    name = "weighted_split_merge"

    def suits(self, model: Model) -> bool:
        can_split = model.family.can_split and model.row_limit > 1
        return super().suits(model) and can_split and model.repeller.can_regroup

    def step(
        self, noise: Noise, state: State, model: Model, log_jumps: LogJumps
    ) -> tuple[State, LogJumps, MoveInfo]:
        prior, slots = model.weights.realize(state.mixing.position), jnp.arange(log_jumps.size)

        def log_prior(params: Params, log_weights: Array, present: Mask) -> Array:
            count = jnp.maximum(present.sum(), 1)
            gamma = prior.concentration(count)
            weights = (gamma - 1.0) * jnp.sum(log_weights, where=present)
            weights += omega.log_dirichlet_constant(count, gamma) + prior.log_pmf[count - 1]
            components = model.repeller.log_local_prior(params, present)
            return weights + components + model.repulsion.log_weight(model.family, params, present)

        def attempt(
            carry: tuple[Mixture, Array], index: Array
        ) -> tuple[tuple[Mixture, Array], Array]:
            ((params, log_weights, count), densities), stream = carry, noise.fork(index)
            present, is_split = slots < count, stream.uniform() < 0.5
            first = stream.integer(count)
            partners = _partner_logits(model, params, present, first)
            pair = jnp.stack([first, jnp.where(is_split, count, categorical(stream, partners)[0])])
            share = stream.uniform()
            log_weight = jnp.where(is_split, log_weights[first], jnp.logaddexp(*log_weights[pair]))
            drawn = jnp.stack([jnp.log(share), jnp.log1p(-share)])
            log_shares = jnp.where(is_split, drawn, log_weights[pair] - log_weight)
            division = Division(is_split, pair, log_weight, log_shares)

            moved, split = model.repeller.regroup(stream, params, division)
            united = jnp.stack([log_weight, -jnp.inf])
            new_weights = put(log_weights, pair, jnp.where(is_split, log_weight + drawn, united))
            new_present = present ^ (slots == pair[1])
            larger = tree_where(is_split, (moved, new_present), (params, present))
            # k + 1 components have k + 1 times as many orders as k have, which cancels the merge's
            # choice of `first`. The split's choice among k remains.
            split += _partner_logits(model, larger[0], larger[1], first)[pair[1]] + log_weight
            split += jnp.log(count - 1.0 + is_split)
            both = jax.tree.map(
                lambda *leaves: jnp.stack(leaves),
                (moved, new_weights, new_present),
                (params, log_weights, present),
            )
            after, before = jax.vmap(log_prior)(*both)

            # After a merge the last component takes the free slot.
            new_count = jnp.where(is_split, count + 1, count - 1)
            last = take((moved, new_weights), jnp.where(is_split, count, count - 1))
            moved, new_weights = put((moved, new_weights), pair[1], last)
            new = (moved, jnp.where(slots < new_count, new_weights, -jnp.inf), new_count)
            gain, new_densities = _log_densities(model, new, state.labels, densities)
            log_ratio = gain + after - before + jnp.where(is_split, split, -split)
            accepted = (log_ratio + stream.exponential() > 0) & (new_count >= 1)
            accepted &= new_count <= slots.size
            return tree_where(accepted, (new, new_densities), carry), accepted

        log_weights = log_softmax(jnp.where(omega.present_slots(state), log_jumps, -jnp.inf))
        start = (state.params, log_weights, state.num_live)
        densities = _log_densities(model, start, state.labels, jnp.zeros(state.labels.shape))[1]
        attempts = jnp.arange(self.num_attempts(model))
        ((params, log_weights, count), _), accepted = lax.scan(
            attempt, (start, densities), attempts
        )
        state = state._replace(params=params, shared=model.family.shared_in(params))
        return omega.with_count(state, count), log_weights, move_info(accepted)


def _partner_logits(
    model: Model, params: Params, present: Mask, first: Array
) -> Float[Array, " slots"]:
    """Each other component's log probability of merging with `first`, by distance to the -4."""
    squared = model.repeller.separation(params, present, first[None])[0][0]
    others = present & (np.arange(present.size) != first)
    return log_softmax(jnp.where(others, -2.0 * jnp.log(squared + 1e-12), -jnp.inf))


def _log_densities(
    model: Model, mixture: Mixture, labels: Array, old: Float[Array, " n"]
) -> tuple[Float[Array, ""], Float[Array, " n"]]:
    """The gain over the `old` log densities of the rows, summed row by row, and the new ones."""
    params, log_weights, count = mixture
    count = jnp.clip(count, 1, log_weights.size)

    def visit(chunk: Array, rows: Rows, columns: tuple[Array, Array]) -> tuple[Array, Array]:
        logits = weighted_log_likelihood(model.family, params, log_weights[:, None], count, rows)
        peak = logits.max(axis=0)
        new = peak + jnp.log(
            sum_first(count, len(logits), lambda slot: jnp.exp(logits[slot] - peak))
        )
        return jnp.sum(jnp.where(columns[0] < 0, 0.0, new - columns[1])), new

    return map_rows(model, visit, (labels, old))
