"""Which updates a sweep makes. Warm-up scores the gradient-based ones, and the choice stays."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Int, PyTree

from nlpmix_jax.infer.kernels.slot_family import Globals, SlotVectors
from nlpmix_jax.infer.kernels.updates import newton_moves, slice_moves
from nlpmix_jax.infer.kernels.updates.conditionals import Conditional
from nlpmix_jax.numerics.batching import batch_max, tree_where
from nlpmix_jax.numerics.noise import Noise

# A block with more coordinates than this is not worth its Hessian.
LARGEST_BLOCK = 64
# Rounds of slice updates that fit the parameters to the k-means split before the first sweep.
_SETTLING_ROUNDS = 80
_SETTLING_RATE, _WARMUP_RATE = 0.5, 0.05
# One sweep in this many has slices whatever the scores, and wide ones: a Newton step far out in a
# tail is always refused, and warm-up may have met only narrow clusters.
_PERIOD, _STRETCH = 16, 30.0
# Below this chance of acceptance, slices join the Newton steps in every sweep.
_LEAST_CHANCE = 0.5

Flag = Bool[Array, ""]
Values = tuple[SlotVectors, Globals]


def refine(
    noise: Noise,
    at: Conditional,
    sweep: Int[Array, ""],
    num_warmup: Int[Array, ""],
    splits: Flag | bool,
) -> tuple[SlotVectors, Globals, Flag]:
    """New params and `Globals`, and whether the density was found to be 0 or NaN."""
    given, is_first, is_warm = at.family.prior, sweep == 0, sweep >= num_warmup
    rate = jnp.where(is_first, _SETTLING_RATE, jnp.where(is_warm, 0.0, _WARMUP_RATE))
    is_turn = sweep % _PERIOD == 1
    stretch = jnp.where(is_turn, _STRETCH, 1.0)
    scores = jnp.zeros(3) if given.guides is None else given.guides.scores
    wants = is_first | is_turn | (scores < _LEAST_CHANCE)

    def slices(turn: Array, carry: tuple[Values, Flag]) -> tuple[Values, Flag]:
        stream, now = noise.rooted_fork(turn), _resume(at, carry[0])
        if given.latents is not None:
            now = slice_moves.move_latents(stream.fork(), now, stretch, rate)
        is_lost = jnp.bool_(False)
        moves = [slice_moves.slice_slots] + [slice_moves.slice_globals] * (given.position.size > 0)
        for index, move in enumerate(moves):
            now, lost = _when(
                wants[index],
                now,
                lambda now, move=move, index=index: move(  # type: ignore[misc]
                    stream.fork(), now, wants[index], stretch, rate
                ),
                jnp.bool_(False),
            )
            is_lost |= lost
        return _values(now), is_lost

    rounds = jnp.where(is_first, _SETTLING_ROUNDS, 1)
    values, is_lost = lax.fori_loop(0, rounds, slices, (_values(at), jnp.bool_(False)))
    if given.guides is None:
        return *values, is_lost

    at, slots, roots = newton_moves.move_slots(noise.fork(), _resume(at, values))
    shared = together = jnp.zeros(())
    if 0 < given.position.size <= LARGEST_BLOCK:
        at, shared = newton_moves.move_globals(noise.fork(), at)
    is_tried = is_turn | ~wants[2]
    if at.family.layout.in_likelihood and at.model.repulsion is None:
        at, together = _when(
            is_tried, at, lambda now: newton_moves.move_together(noise.fork(), now), together
        )
    memory = _WARMUP_RATE * ~is_warm * jnp.stack([True, True, is_tried])
    scores += memory * (jnp.stack([slots, shared, together]) - scores)
    homes, pulls = lax.cond(
        is_first | (~is_warm & splits),
        lambda: newton_moves.find_homes(at, roots),
        lambda: (given.guides.homes, given.guides.pulls),
    )
    guides = given.guides._replace(homes=homes, pulls=pulls, scores=scores)
    return *_values(at.given(guides=guides)), is_lost


def _values(at: Conditional) -> Values:
    return at.params, at.family.prior


def _resume(at: Conditional, values: Values) -> Conditional:
    return at._replace(params=values[0]).given(**values[1]._asdict())


def _when(
    is_wanted: Flag,
    at: Conditional,
    move: Callable[[Conditional], tuple[Conditional, PyTree]],
    otherwise: PyTree,
) -> tuple[Conditional, PyTree]:
    """A move and what it reports, which costs nothing unless some chain of the batch wants it."""
    old = (_values(at), otherwise)

    def run() -> tuple[Values, PyTree]:
        moved, found = move(at)
        return tree_where(is_wanted, (_values(moved), found), old)

    values, found = lax.cond(batch_max(is_wanted.astype(jnp.int32)) > 0, run, lambda: old)
    return _resume(at, values), found
