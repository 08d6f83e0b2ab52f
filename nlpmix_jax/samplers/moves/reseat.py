"""Moving rows between the clusters with the clusters' parameters integrated out.

With many columns, a row pulls its cluster's covariance towards itself, and an allocation given that
covariance leaves it there. Here a random share of the rows choose at once, each as if it alone were
taken out, and one Metropolis-Hastings step corrects for their choosing together.
"""

import jax.numpy as jnp
from jaxtyping import Array, Int

from nlpmix_jax.families.base import Rows
from nlpmix_jax.numerics.batching import tree_where
from nlpmix_jax.numerics.noise import Noise
from nlpmix_jax.samplers.model import Model
from nlpmix_jax.samplers.moves import collapsed
from nlpmix_jax.samplers.moves.move import Context, only_if, tally
from nlpmix_jax.samplers.rows import map_rows
from nlpmix_jax.samplers.state import State, Tally

_SMALLEST_SHARE = 1 / 8
# A row's pull is about columns^2 / size, in nats.
_ROWS_PER_SQUARED_COLUMN = 16


def pays(model: Model) -> bool:
    """Whether the family has the move, and rows are few enough to pull on a covariance."""
    if not model.family.can_reseat or model.family.is_discrete:
        return False
    return model.row_limit <= _ROWS_PER_SQUARED_COLUMN * model.num_features**2


def reseat(noise: Noise, state: State, context: Context) -> tuple[State, Tally]:
    """One attempt, which keeps the number of clusters."""
    return only_if(context.pace.makes("reseat"), _attempt, noise, state, context)


def _attempt(noise: Noise, state: State, context: Context) -> tuple[State, Tally]:
    model, share = context.model.replace(rows=context.rows), _SMALLEST_SHARE ** noise.uniform()

    def forwards(chunk: Array, rows: Rows, old: Int[Array, " n"]) -> tuple[tuple, tuple]:
        uniforms = noise.fork(chunk).block((2, old.size))
        is_chosen = (uniforms[1] < share) & (old >= 0)
        # A row that is alone stays.
        movers = is_chosen & (state.sizes[old] > 1)
        seats = collapsed.log_seats(noise, state, context, rows, old)
        new, sizes, log_chance = collapsed.draw_seats(uniforms[0], seats, state.sizes, old, movers)
        return (sizes, log_chance, jnp.sum(new != old)), (new, is_chosen)

    (sizes, there, changes), (labels, chosen) = map_rows(model, forwards, state.labels)
    moved = collapsed.relabel(state, context, labels, sizes)

    def backwards(chunk: Array, rows: Rows, columns: tuple[Array, ...]) -> tuple[Array, None]:
        old, new, is_chosen = columns
        seats = collapsed.log_seats(noise, moved, context, rows, new)
        chances = collapsed.log_chances(seats, sizes, old)
        chances = jnp.where(sizes[new] > 1, chances, jnp.where(old == new, 0.0, -jnp.inf))
        return jnp.sum(jnp.where(is_chosen, chances, 0.0)), None

    back = map_rows(model, backwards, (state.labels, labels, chosen))[0]
    moved, gain, _ = collapsed.weigh(noise, state, moved, context, state.sizes > 0)
    keeps_clusters = ((sizes > 0) == (state.sizes > 0)).all()
    # An attempt that moves no row must not count as a find.
    accepted = keeps_clusters & (changes > 0) & (gain + back - there + noise.exponential() > 0)
    return tree_where(accepted, moved, state), tally(accepted)
