"""What the moves share that take rows from any cluster to any other, with params integrated out."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from nlpmix_jax.families.base import Params, Rows, Stats, membership
from nlpmix_jax.numerics.batching import map_first, span, sum_first, tree_where
from nlpmix_jax.numerics.deviance import log_gamma_function
from nlpmix_jax.numerics.draws import categorical_columns
from nlpmix_jax.numerics.noise import Noise
from nlpmix_jax.samplers.allocation import count_filled, count_labels, filled_first
from nlpmix_jax.samplers.model import Model
from nlpmix_jax.samplers.moves.move import Context
from nlpmix_jax.samplers.rows import summarize
from nlpmix_jax.samplers.state import State


def relabel(state: State, model: Model, labels: Int[Array, " n"], sizes: Array) -> State:
    """The state with these labels and their stats. Its params are stale, and slots may be empty."""
    stats = summarize(model, model.rows, labels, sizes.size)
    return state._replace(labels=labels, sizes=sizes, stats=stats)


def label_logits(
    noise: Noise, state: State, model: Model, rows: Rows, own: Int[Array, " n"] | None = None
) -> Float[Array, "slots n"]:
    """Roughly log(size * predictive density) of each row in each cluster, out of its `own`."""

    def in_block(block: Array, stats: Stats, sizes: Array, members: Array | None) -> Array:
        fits = model.family.log_guide(noise, state.shared, stats, rows, members)
        # A cluster's size without the row takes two values, so two logs serve all the rows.
        others = sizes[:, None] - jnp.arange(2)
        outside, inside = jnp.where(others > 0, jnp.log(others + 0.5), -jnp.inf).T[..., None]
        weights = outside if members is None else jnp.where(members > 0, inside, outside)
        return jnp.where(weights > -jnp.inf, fits + weights, -jnp.inf)

    slots, width = state.sizes.size, jax.tree.leaves(rows)[0].shape[-1]
    members = None if own is None else membership(own, slots)
    empty = jnp.full((slots, width), -jnp.inf, jnp.result_type(float))
    return map_first(span(state.sizes), in_block, empty, state.stats, state.sizes, members)


def draw_labels(
    uniforms: Float[Array, " n"],
    logits: Float[Array, "slots n"],
    sizes: Int[Array, " slots"],
    labels: Int[Array, " n"],
    movers: Bool[Array, " n"],
) -> tuple[Int[Array, " n"], Int[Array, " slots"], Float[Array, ""]]:
    """The labels once the `movers` have drawn theirs, the new sizes, and the log probability."""
    drawn, totals = categorical_columns(uniforms, logits, span(sizes))
    labels = jnp.where(movers, drawn, labels)
    each = jnp.take_along_axis(logits, drawn[None], axis=0)[0] - totals
    return labels, count_labels(labels, sizes.size), jnp.sum(jnp.where(movers, each, 0.0))


def log_probabilities(
    logits: Float[Array, "slots n"], sizes: Int[Array, " slots"], labels: Int[Array, " n"]
) -> Float[Array, " n"]:
    """Each row's log probability of drawing its label."""
    own = jnp.take_along_axis(logits, labels[None], axis=0)[0]
    return -jnp.log(sum_first(span(sizes), sizes.size, lambda slot: jnp.exp(logits[slot] - own)))


def posterior_ratio(
    noise: Noise, state: State, moved: State, context: Context, changed: Bool[Array, " slots"]
) -> tuple[State, Float[Array, ""], Float[Array, ""]]:
    """`moved` with new params in the `changed` slots, and the log ratio of its posterior.

    The ratio is to that of `state`, each over the density of proposing its params. Last comes
    roughly its rounding error, which is the same for the reverse move.
    """
    family, shared = context.model.family, state.shared

    def in_block(block: Array, old: Params, stats: Stats) -> tuple[Params, Array]:
        new = family.propose(
            noise.fork(block), shared, jax.tree.map(lambda leaf: leaf[:, 0], stats)
        )
        both = jax.tree.map(lambda *leaves: jnp.stack(leaves, 1), new, old), stats
        flat = jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:]), both)
        return new, family.log_importance(shared, *flat).reshape(-1, 2)

    stats, sizes = jax.tree.map(
        lambda *leaves: jnp.stack(leaves, 1), (moved.stats, moved.sizes), (state.stats, state.sizes)
    )
    blank = (state.params, jnp.zeros(sizes.shape))
    params, terms = map_first(span(sizes.sum(axis=1)), in_block, blank, state.params, stats)
    terms = jnp.where(changed[:, None] & (sizes > 0), terms + log_gamma_function(sizes + 0.0), 0.0)
    params = tree_where(changed & (moved.sizes > 0), params, state.params)
    labels, packed, (params, stats) = filled_first(moved.labels, moved.sizes, (params, moved.stats))

    def log_prior(sizes: Array, count: Array) -> Array:
        joint = context.log_joint(state, sizes, count)
        return joint + log_gamma_function(count_filled(sizes) + 0.0)

    counts = jnp.stack([moved.mixing.num_components, state.mixing.num_components])
    new, old = jax.vmap(log_prior)(jnp.stack([packed, state.sizes]), counts)
    moved = moved._replace(labels=labels, sizes=packed, stats=stats, params=params)
    rounding = jnp.finfo(terms.dtype).eps * jnp.abs(terms).max()
    return moved, jnp.sum(terms[:, 0] - terms[:, 1]) + (new - old), rounding
