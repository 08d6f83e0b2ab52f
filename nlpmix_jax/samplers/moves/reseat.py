"""Moving rows between the clusters with the clusters' parameters integrated out.

With many columns, a row pulls its cluster's covariance towards itself, and an allocation given that
covariance leaves it there. Here a random share of the rows choose at once, each as if it alone were
taken out, and one Metropolis-Hastings step corrects for their choosing together.
"""

import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.special import gammaln
from jaxtyping import Array, Float, Int

from nlpmix_jax.families.base import Rows, Stats, membership
from nlpmix_jax.numerics.batching import tree_where
from nlpmix_jax.numerics.draws import categorical_columns
from nlpmix_jax.numerics.noise import Noise
from nlpmix_jax.samplers.allocation import count_filled, count_labels
from nlpmix_jax.samplers.model import Model
from nlpmix_jax.samplers.moves.move import Context, tally
from nlpmix_jax.samplers.rows import map_rows, summarize
from nlpmix_jax.samplers.state import State, Tally

_SMALLEST_SHARE = 1 / 8
# A row's pull is about columns^2 / size, in nats.
_ROWS_PER_SQUARED_COLUMN = 16


def pays(model: Model) -> bool:
    """Whether the family has the move, and rows are few enough to pull on their clusters."""
    if not model.family.can_reseat:
        return False
    columns = len(jax.eval_shape(model.family.embed, model.rows))
    return model.row_limit <= _ROWS_PER_SQUARED_COLUMN * columns**2


def reseat(noise: Noise, state: State, context: Context) -> tuple[State, Tally]:
    """One attempt, which keeps the number of clusters."""
    return lax.cond(
        context.pace.is_thorough,
        lambda: _attempt(noise.fork(), state, context),
        lambda: (state, tally(jnp.zeros(0, bool))),
    )


def _attempt(noise: Noise, state: State, context: Context) -> tuple[State, Tally]:
    model, slots = context.model.replace(rows=context.rows), state.sizes.size
    family, share, clusters = model.family, _SMALLEST_SHARE ** noise.uniform(), state.sizes > 0

    def logits(stats: Stats, sizes: Array, rows: Rows, own: Array) -> Float[Array, "slots n"]:
        members = membership(own, slots)
        fits = family.log_guide(noise, state.shared, stats, rows, members)
        fits += jnp.log(sizes[:, None] - members + 0.5)
        # A row that is alone stays.
        is_alone = jnp.sum(members * sizes[:, None], axis=0) == 1
        fits = jnp.where(is_alone, jnp.log(members), fits)
        return jnp.where(clusters[:, None], fits, -jnp.inf)

    def log_chance(fits: Array, totals: Array, labels: Array, movers: Array) -> Float[Array, ""]:
        own = jnp.take_along_axis(fits, labels[None], axis=0)[0]
        return jnp.sum(jnp.where(movers, own - totals, 0.0))

    def forwards(chunk: Array, rows: Rows, old: Int[Array, " n"]) -> tuple[tuple, tuple]:
        uniforms = noise.fork(chunk).block((2, old.size))
        fits = logits(state.stats, state.sizes, rows, old)
        new, totals = categorical_columns(uniforms[0], fits, count_filled(state.sizes))
        movers = (uniforms[1] < share) & (old >= 0)
        new = jnp.where(movers, new, old)
        return (count_labels(new, slots), log_chance(fits, totals, new, movers)), (new, movers)

    (sizes, there), (labels, movers) = map_rows(model, forwards, state.labels)
    stats = summarize(model, model.rows, labels, slots)

    def backwards(chunk: Array, rows: Rows, columns: tuple[Array, ...]) -> tuple[Array, None]:
        old, new, movers = columns
        fits = logits(stats, sizes, rows, new)
        return log_chance(fits, jax.nn.logsumexp(fits, axis=0), old, movers), None

    back = map_rows(model, backwards, (state.labels, labels, movers))[0]
    params = tree_where(clusters, family.propose(noise, state.shared, stats), state.params)
    prior, (_, count, log_u) = model.weights.realize(state.mixing.position), state.mixing

    def log_weights(own: State) -> tuple[Float[Array, " slots"], Float[Array, ""]]:
        each = family.log_importance(state.shared, own.params, own.stats)
        return each, context.log_joint(prior, own.sizes, count, log_u)

    moved = state._replace(labels=labels, sizes=sizes, stats=stats, params=params)
    both = jax.tree.map(lambda *leaves: jnp.stack(leaves), moved, state)
    each, joints = jax.vmap(log_weights)(both)
    gains = each[0] - each[1] + gammaln(sizes + 0.0) - gammaln(state.sizes + 0.0)
    log_ratio = jnp.sum(jnp.where(clusters, gains, 0.0)) + joints[0] - joints[1] + back - there
    accepted = ((sizes > 0) == clusters).all() & (log_ratio + noise.exponential() > 0)
    return tree_where(accepted, moved, state), tally(accepted)
