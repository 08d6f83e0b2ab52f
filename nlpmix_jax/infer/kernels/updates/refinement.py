"""Which updates a sweep makes. Warm-up scores the gradient-based ones, then fixes the choice."""

import dataclasses
import functools
from collections.abc import Callable

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Int, PyTree

from nlpmix_jax.infer.kernels.program import Layout, size_of
from nlpmix_jax.infer.kernels.slot_family import Adaptation, Globals, SlotVectors
from nlpmix_jax.infer.kernels.updates import newton_moves, slice_moves
from nlpmix_jax.infer.kernels.updates.conditionals import Conditional
from nlpmix_jax.infer.kernels.updates.hamiltonian import Hamiltonian
from nlpmix_jax.numerics.batching import batch_max, tree_where
from nlpmix_jax.numerics.noise import Noise

Flag = Bool[Array, ""]
Count = Int[Array, ""]
Values = tuple[SlotVectors, Globals]


@dataclasses.dataclass(frozen=True)
class Refinement:
    """The updates of a hand-written model's parameters given the labels, and their settings."""

    # A block with more coordinates than this is not worth its Hessian. Such a slot is only sliced.
    largest_block: int = 64
    # More global coordinates than this move by `hamiltonian`, and not by Newton steps.
    most_newton_globals: int = 12
    # With more than this, its dense metric takes too much memory, and they get slices only.
    most_hamiltonian_globals: int = 2048
    hamiltonian: Hamiltonian = dataclasses.field(default_factory=Hamiltonian)
    # Beside it, a round of slices takes this many global coordinates at random. Each one costs
    # several passes over every slot and row.
    sliced_globals: int = 4
    # Rounds of slices that fit the parameters to the k-means split before the first sweep.
    settling_rounds: int = 80
    # How fast the slice widths adapt in those rounds, and they and the scores in later warm-up.
    settling_rate: float = 0.5
    warmup_rate: float = 0.05
    # One sweep in this many has slices whatever the scores, wider by `stretch`: a Newton step far
    # out in a tail is always rejected, and warm-up may have met only narrow clusters.
    slice_period: int = 16
    stretch: float = 30.0
    # Where a gradient-based update scores less than this, slices join it in every sweep.
    least_score: float = 0.5

    def with_first_adaptation(self, given: Globals, layout: Layout, num_rows: int) -> Globals:
        """The `Globals` before warm-up, for a model that takes gradient-based updates."""
        zeros = jnp.zeros((num_rows, size_of(layout.slot)))
        if self.most_newton_globals < given.position.size <= self.most_hamiltonian_globals:
            given = given._replace(metric=self.hamiltonian.first_metric(layout))
        known = Adaptation(zeros, zeros, given.widths, zeros[0] + 1.0, jnp.zeros(3))
        return given._replace(adaptation=known)

    def __call__(
        self, noise: Noise, at: Conditional, sweep: Count, num_warmup: Count, splits: Flag | bool
    ) -> tuple[SlotVectors, Globals, Flag]:
        """New params and `Globals`, and whether the density was found to be 0 or NaN."""
        known, is_first, is_warm = at.family.prior.adaptation, sweep == 0, sweep >= num_warmup
        is_turn = sweep % self.slice_period == 1
        scores = jnp.zeros(3) if known is None else known.scores
        is_poor = is_first | is_turn | (scores < self.least_score)
        at, is_lost = self._slice(noise, at, is_poor, is_first, is_turn, is_warm)
        if known is None:
            return *_values(at), is_lost

        at, slots, roots = newton_moves.move_slots(noise.fork(), at)
        shared = together = jnp.zeros(())
        if (metric := at.family.prior.metric) is not None:
            metric = self.hamiltonian.measure(at, metric, sweep, num_warmup)
            at, acceptance = self.hamiltonian.move(noise.fork(), at, metric)
            shared = acceptance * self.hamiltonian.reach(metric)
            metric = self.hamiltonian.tune(metric, acceptance, sweep, num_warmup)
        # A state from an earlier release has no metric, and goes on as it was tuned.
        elif 0 < known.spreads.size <= self.largest_block:
            at, shared = newton_moves.move_globals(noise.fork(), at)
        is_tried = is_turn | ~is_poor[2]
        if at.family.layout.in_likelihood and at.model.repulsion is None:
            at, together = _when(
                is_tried, at, lambda now: newton_moves.move_together(noise.fork(), now), together
            )
        memory = self.warmup_rate * ~is_warm * jnp.stack([True, True, is_tried])
        scores += memory * (jnp.stack([slots, shared, together]) - scores)
        cluster_params, influences = lax.cond(
            is_first | (~is_warm & splits),
            lambda: newton_moves.find_influences(at, roots),
            lambda: (known.cluster_params, known.influences),
        )
        known = known._replace(cluster_params=cluster_params, influences=influences, scores=scores)
        return *_values(at.given(adaptation=known, metric=metric)), is_lost

    def _slice(
        self,
        noise: Noise,
        at: Conditional,
        is_wanted: Bool[Array, "3"],
        is_first: Flag,
        is_turn: Flag,
        is_warm: Flag,
    ) -> tuple[Conditional, Flag]:
        """The rows' latents, and then the slots and the global sites where that `is_wanted`."""
        given, stretch = at.family.prior, jnp.where(is_turn, self.stretch, 1.0)
        rate = jnp.where(is_first, self.settling_rate, jnp.where(is_warm, 0.0, self.warmup_rate))
        moves: list[Callable[..., tuple[Conditional, Flag]]] = [slice_moves.slice_slots]
        if given.metric is not None:
            moves.append(functools.partial(slice_moves.slice_globals, most=self.sliced_globals))
        elif given.position.size:
            moves.append(slice_moves.slice_globals)

        def one_round(turn: Array, carry: tuple[Values, Flag]) -> tuple[Values, Flag]:
            stream, now, is_lost = noise.rooted_fork(turn), _resume(at, carry[0]), jnp.bool_(False)
            if given.latents is not None:
                now = slice_moves.move_latents(stream.fork(), now, stretch, rate)
            for move, wanted in zip(moves, is_wanted, strict=False):
                run = functools.partial(
                    move, stream.fork(), is_wanted=wanted, stretch=stretch, rate=rate
                )
                now, lost = _when(wanted, now, run, jnp.bool_(False))
                is_lost |= lost
            return _values(now), is_lost

        rounds = jnp.where(is_first, self.settling_rounds, 1)
        values, is_lost = lax.fori_loop(0, rounds, one_round, (_values(at), jnp.bool_(False)))
        return _resume(at, values), is_lost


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
