"""Moving rows between the clusters with the clusters' parameters integrated out.

With many columns, a row pulls its cluster's covariance towards itself, and an allocation given that
covariance leaves it there. Here a random share of the rows choose at once, each as if it alone were
taken out, and one Metropolis-Hastings step corrects for their choosing together.
"""

import dataclasses

import jax
import jax.numpy as jnp
from jaxtyping import Array, Int

from nlpmix_jax.families.base import Rows
from nlpmix_jax.numerics.batching import tree_where
from nlpmix_jax.numerics.noise import Noise
from nlpmix_jax.samplers.model import Model
from nlpmix_jax.samplers.moves import collapsed
from nlpmix_jax.samplers.moves.move import Context, Move, move_info
from nlpmix_jax.samplers.rows import map_rows
from nlpmix_jax.samplers.state import MoveInfo, State


@dataclasses.dataclass(frozen=True)
class CollapsedReallocation(Move):
    """One attempt in a step. It keeps the number of clusters.

    Attributes:
        least_share: the share of the rows that choose is log-uniform from this to 1.
        rows_per_square: a row's pull is about columns^2 / size nats, so the move is made only on up
            to this many rows times columns^2.
    """

    name = "reseat"
    is_costly = True
    least_share: float = 1 / 8
    rows_per_square: int = 16

    def suits(self, model: Model) -> bool:
        family = model.family
        # A learned prior on counts is for many columns, where a row's pull on its cluster adds up.
        if not family.can_reseat or (
            family.is_discrete and not jax.tree.leaves(jax.eval_shape(family.initial_shared))
        ):
            return False
        return model.row_limit <= self.rows_per_square * model.num_features**2

    def step(self, noise: Noise, state: State, context: Context) -> tuple[State, MoveInfo]:
        model, share = context.model, self.least_share ** noise.uniform()

        def forwards(chunk: Array, rows: Rows, old: Int[Array, " n"]) -> tuple[tuple, tuple]:
            uniforms = noise.fork(chunk).block((2, old.size))
            is_chosen = (uniforms[1] < share) & (old >= 0)
            if model.known is not None:
                is_chosen &= ~model.known.holds(chunk * old.size + jnp.arange(old.size))
            # A row that is alone stays.
            movers = is_chosen & (state.sizes[old] > 1)
            logits = collapsed.label_logits(noise, state, model, rows, old)
            new, sizes, log_probability = collapsed.draw_labels(
                uniforms[0], logits, state.sizes, old, movers
            )
            return (sizes, log_probability, jnp.sum(new != old)), (new, is_chosen)

        (sizes, there, changes), (labels, chosen) = map_rows(model, forwards, state.labels)
        moved = collapsed.relabel(state, model, labels, sizes)

        def backwards(chunk: Array, rows: Rows, columns: tuple[Array, ...]) -> tuple[Array, None]:
            old, new, is_chosen = columns
            logits = collapsed.label_logits(noise, moved, model, rows, new)
            each = collapsed.log_probabilities(logits, sizes, old)
            each = jnp.where(sizes[new] > 1, each, jnp.where(old == new, 0.0, -jnp.inf))
            return jnp.sum(jnp.where(is_chosen, each, 0.0)), None

        back = map_rows(model, backwards, (state.labels, labels, chosen))[0]
        moved, gain, _ = collapsed.posterior_ratio(noise, state, moved, context, state.sizes > 0)
        keeps_clusters = ((sizes > 0) == (state.sizes > 0)).all()
        # An attempt that moves no row must not count as a success, or the effort would stay high.
        accepted = keeps_clusters & (changes > 0) & (gain + back - there + noise.exponential() > 0)
        return tree_where(accepted, moved, state), move_info(accepted)
