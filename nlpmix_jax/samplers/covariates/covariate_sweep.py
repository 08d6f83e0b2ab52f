"""The blocked sweep when a row's weights depend on its covariates."""

import dataclasses
import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool

from nlpmix_jax.families.base import Params
from nlpmix_jax.numerics.batching import batch_max, take, tree_where
from nlpmix_jax.numerics.linalg import dot
from nlpmix_jax.numerics.noise import Noise
from nlpmix_jax.samplers.allocation import filled_first
from nlpmix_jax.samplers.covariates import logits
from nlpmix_jax.samplers.covariates.logits import ByPattern, Coefficients, coefficients_of
from nlpmix_jax.samplers.covariates.regrouping import with_new_slopes
from nlpmix_jax.samplers.covariates.slope_updates import Hamiltonian, shift_together
from nlpmix_jax.samplers.covariates.tilted_weights import TiltedWeights
from nlpmix_jax.samplers.known import Design
from nlpmix_jax.samplers.moves.move import Context, Move
from nlpmix_jax.samplers.rows import join_shards, refresh_stats
from nlpmix_jax.samplers.state import Draw, MoveInfo, State
from nlpmix_jax.samplers.sweep import Sweep, report
from nlpmix_jax.samplers.weights.interface import WeightsUpdates

# With no dormant components K ranges widely, and running out of slots means compiling again. So a
# run starts with many, unless it has so many rows that spare ones are dear.
_INITIAL_SLOTS, _MANY_ROWS = (128, 44), 4096


class WithCoefficients(NamedTuple):
    """The `params` of a `Draw`. Its `log_jumps` are then the logs of the rows' mean weights."""

    params: Params
    coefficients: Coefficients


@dataclasses.dataclass(frozen=True, kw_only=True)
class CovariateSweep(Sweep):
    """All K components' coefficients stay in the state. Every move must be reversible.

    Attributes:
        plain: the sampler's steps without covariates, which say what weights it takes.
        is_early: in early warm-up the labels and moves ignore the covariates. Otherwise clusters
            that are alike could divide the rows by their covariates, and then never merge.
    """

    weights: TiltedWeights
    plain: WeightsUpdates
    hamiltonian: Hamiltonian = dataclasses.field(default_factory=Hamiltonian)
    is_early: Bool[Array, ""] | bool = False

    @property
    def design(self) -> Design:
        assert self.model.design is not None
        return self.model.design

    def step(self, noise: Noise, state: State) -> tuple[State, Draw]:
        model, design = self.model, self.design
        state = self.update_coefficients(noise, self.update_components(noise, state))
        normalizers = logits.log_normalizers(
            design, coefficients_of(state)[: state.sizes.size], state.num_live
        )
        state, draw = self.draw_rows(noise, state, normalizers)
        state, rows = refresh_stats(noise, state, model)
        state, log_shares = self.weights.draw_u(noise, state, model, design, normalizers)
        context = Context(model.replace(rows=rows), self.weights)
        state, infos = self.regroup(noise, state, context, log_shares)
        shared = model.family.update_shared(
            noise, state.shared, state.params, state.stats, state.sizes > 0
        )
        state = self.weights.update_given_u(noise, state, model, design, log_shares)
        return state._replace(shared=shared, num_sweeps=state.num_sweeps + 1), draw._replace(
            moves=infos
        )

    def update_coefficients(self, noise: Noise, state: State) -> State:
        model, slots, count = self.model, state.sizes.size, state.num_live
        gamma = model.weights.realize(state.mixing.position).weights.dirichlet_concentration(count)
        labels, own = join_shards(model, state.labels), coefficients_of(state)[:slots]
        own = shift_together(
            noise, self.hamiltonian.step(noise, self.design, own, labels, count, gamma), count
        )
        if gamma is not None:
            own = own.at[:, 0].add(-jax.nn.logsumexp(own[:, 0], where=jnp.arange(slots) < count))
        return state._replace(coefficients=coefficients_of(state).at[:slots].set(own))

    def draw_rows(self, noise: Noise, state: State, normalizers: ByPattern) -> tuple[State, Draw]:
        """`reallocate`, with each row's own weights."""
        model, design, slots = self.model, self.design, state.sizes.size
        own, is_live = coefficients_of(state)[:slots], jnp.arange(slots) < state.num_live
        log_jumps = jnp.where(
            self.is_early, jnp.log(state.sizes), jnp.where(is_live, own[:, 0], -jnp.inf)
        )
        given = state._replace(coefficients=jnp.where(self.is_early, 0.0, own))
        labels, sizes, fit = self.draw_labels(self.weights, noise, given, model, log_jumps)
        fit -= jnp.where(
            self.is_early, 0.0, dot(normalizers - jax.nn.logsumexp(log_jumps), design.counts)
        )
        labels, sizes, both = filled_first(labels, sizes, WithCoefficients(state.params, own))
        # Later steps drop the last empty components, so their order must not show their past.
        keys = jnp.where(sizes > 0, 0.0, jnp.where(is_live, noise.uniform((slots,)), 2.0))
        both = take(both, jnp.argsort(keys, stable=True))
        coefficients = coefficients_of(state).at[:slots].set(both.coefficients)
        state = state._replace(
            labels=labels, sizes=sizes, params=both.params, coefficients=coefficients
        )
        expected = logits.expected_sums(design, both.coefficients, state.num_live, normalizers)
        draw = report(state, model, jnp.log(expected[:, 0] / design.counts.sum()), fit)
        return state._replace(status=draw.status), draw._replace(params=both)

    def regroup(
        self, noise: Noise, state: State, context: Context, log_shares: ByPattern
    ) -> tuple[State, dict[str, MoveInfo]]:
        """`run_moves`, each with its second step. A loop lets them share that step's code."""
        moves, second = self.suited_moves, noise.fork()
        if not moves:
            return state, {}

        def make(move: Move, state: State) -> tuple[State, MoveInfo]:
            return move.step_if(self.due.get(move.name, True), noise.fork(), state, context)

        def turn(old: State, index: Array) -> tuple[State, MoveInfo]:
            new, info = lax.switch(index, [functools.partial(make, move) for move in moves], old)

            def decide() -> tuple[State, Array]:
                stream = second.fork(index)
                moved, log_ratio = with_new_slopes(
                    stream, old, new, self.model, self.design, log_shares
                )
                accepted = (log_ratio + stream.exponential() > 0) | (
                    self.is_early & ~jnp.isnan(log_ratio)
                )
                accepted &= info.accepted > 0
                return tree_where(accepted, moved, old), accepted

            state, accepted = lax.cond(
                batch_max(info.accepted) > 0, decide, lambda: (old, jnp.bool_(False))
            )
            return state, info._replace(accepted=info.accepted * accepted)

        state, infos = lax.scan(turn, state, jnp.arange(len(moves)))
        return state, {move.name: take(infos, at) for at, move in enumerate(moves)}

    def check(self) -> None:
        if self.model.weights.is_process:
            raise ValueError(
                "A DirichletProcess cannot be combined with covariates, since each of its "
                "infinitely many components would need coefficients. Use a DynamicMFM."
            )
        self.plain.check(self.model)
        super().check()

    def in_warmup(self, is_early: Bool[Array, ""]) -> "CovariateSweep":
        return dataclasses.replace(self, is_early=is_early)

    def start(self, noise: Noise, init_clusters: int, slots: int) -> State:
        state = super().start(noise, init_clusters, slots)
        zeros = jnp.zeros((self.model.weights.max_components, len(self.design.points)))
        log_weights = jnp.log((state.sizes + 0.5) / self.model.num_rows)
        return state._replace(coefficients=zeros.at[:slots, 0].set(log_weights))

    def initial_slots(self, init_clusters: int) -> int:
        wanted = _INITIAL_SLOTS[self.model.row_limit > _MANY_ROWS]
        return min(
            self.model.weights.max_components, max(super().initial_slots(init_clusters), wanted)
        )
