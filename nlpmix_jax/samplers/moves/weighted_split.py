"""Under repulsion, split a component or merge two, with the labels summed out.

Two components that overlap fit almost as one does, but only if the weights, both means and the
covariance all change at once. A birth changes one mean, and a split of the labels has to guess the
side of every row. Here the family keeps the mixture's mean and covariance, and no row is placed.
"""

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
from nlpmix_jax.samplers.moves.move import tally
from nlpmix_jax.samplers.rows import map_rows
from nlpmix_jax.samplers.state import State, Tally

_ATTEMPTS = 3
_FEW_ROWS = 2000

# The params, the log weights and K.
Mixture = tuple[Params, Float[Array, " slots"], Array]


def weighted_split(
    noise: Noise, state: State, model: Model, log_jumps: Float[Array, " slots"]
) -> tuple[State, Float[Array, " slots"], Tally]:
    """Also returns the log weights. The labels go stale, so they must be drawn next."""
    prior, slots = model.weights.realize(state.mixing.position), jnp.arange(log_jumps.size)

    def log_prior(params: Params, log_weights: Array, present: Mask) -> Array:
        count = jnp.maximum(present.sum(), 1)
        gamma = prior.weights.dirichlet_concentration(count)
        assert gamma is not None
        weights = (gamma - 1.0) * jnp.sum(log_weights, where=present)
        weights += omega.log_dirichlet_constant(count, gamma) + prior.log_pmf[count - 1]
        components = model.repeller.log_local_prior(params, present)
        return weights + components + model.repulsion.log_weight(model.family, params, present)

    def attempt(carry: tuple[Mixture, Array], index: Array) -> tuple[tuple[Mixture, Array], Array]:
        ((params, log_weights, count), densities), stream = carry, noise.fork(index)
        present, is_split = slots < count, stream.uniform() < 0.5
        first = stream.integer(count)
        partners = _log_partner_chances(model, params, present, first)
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
        split += _log_partner_chances(model, larger[0], larger[1], first)[pair[1]] + log_weight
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
    attempts = jnp.arange(_ATTEMPTS if model.row_limit <= _FEW_ROWS else 1)
    ((params, log_weights, count), _), accepted = lax.scan(attempt, (start, densities), attempts)
    state = state._replace(params=params, shared=model.family.shared_in(params))
    return omega.with_count(state, count), log_weights, tally(accepted)


def _log_partner_chances(
    model: Model, params: Params, present: Mask, first: Array
) -> Float[Array, " slots"]:
    """Of each other component being the one to merge with `first`. The nearest is likeliest."""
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
        logits = weighted_log_likelihood(model.family, params, log_weights, count, rows)
        peak = logits.max(axis=0)
        new = peak + jnp.log(
            sum_first(count, len(logits), lambda slot: jnp.exp(logits[slot] - peak))
        )
        return jnp.sum(jnp.where(columns[0] < 0, 0.0, new - columns[1])), new

    return map_rows(model, visit, (labels, old))
