"""The blocked Gibbs sweep of the telescoping and conditional samplers. It is always exact."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import ClassVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from nlpmix_jax.families.base import Params, Stats
from nlpmix_jax.numerics.batching import map_first
from nlpmix_jax.numerics.noise import Noise
from nlpmix_jax.samplers.allocation import Allocation, count_filled, filled_first
from nlpmix_jax.samplers.model import Model, largest_count
from nlpmix_jax.samplers.moves.move import Context, Move
from nlpmix_jax.samplers.rows import refresh_stats
from nlpmix_jax.samplers.start import start_state
from nlpmix_jax.samplers.state import BAD_COMPONENTS, BAD_WEIGHTS, Draw, MoveInfo, State
from nlpmix_jax.samplers.weights.interface import LogJumps, WeightsUpdates

# A run starts with this many slots, and with a margin over its first clusters and for splits.
_INITIAL_SLOTS, _MARGIN = 24, 8
# Params of more than this many numbers are drawn a block of slots at a time.
_LARGE_PARAMS = 100

DrawLabels = Callable[[WeightsUpdates, Noise, State, Model, LogJumps], Allocation]


@dataclasses.dataclass(frozen=True)
class Sweep:
    """The steps for one model. With no moves it is the papers' sweep, entered at the components.

    The chain's distribution does not depend on the number of slots, so long as it `has_room`.

    Attributes:
        moves: those that follow the allocation, in order, if they suit the model.
        due: whether each costly move runs, by its name; by default it does. This must not depend
            on the state, and is the same for all the chains of a batch.
    """

    model: Model
    weights: WeightsUpdates
    moves: tuple[Move, ...] = ()
    due: Mapping[str, Bool[Array, ""]] = dataclasses.field(default_factory=dict)
    draw_labels: DrawLabels = WeightsUpdates.draw_labels
    # Whether the components are independent a priori.
    is_local: ClassVar[bool] = True

    def step(self, noise: Noise, state: State) -> tuple[State, Draw]:
        """The next state, and the joint draw that the sweep passed through."""
        state, draw = self.assign(noise, state)
        state, rows = refresh_stats(noise, state, self.model)
        context = Context(self.model.replace(rows=rows), self.weights)
        state, infos = self.run_moves(noise, state, context)
        state = self.condition(noise, state)
        draw = draw._replace(moves=draw.moves | infos)
        return state._replace(num_sweeps=state.num_sweeps + 1), draw

    def assign(self, noise: Noise, state: State) -> tuple[State, Draw]:
        """Draw the components and their weights, then the labels. `stats` go stale."""
        state = self.update_components(noise, state)
        log_jumps, mixing = self.weights.draw_jumps(noise, state, self.model)
        return self.reallocate(noise, state._replace(mixing=mixing), log_jumps)

    def update_components(self, noise: Noise, state: State) -> State:
        """FMG steps 2(a) and 4(a); AD steps 7 and 9."""
        family, shared, params, stats = self.model.family, state.shared, state.params, state.stats
        numbers = sum(leaf.size for leaf in jax.tree.leaves(params))
        if not (self.weights.skips_dormant and numbers > state.sizes.size * _LARGE_PARAMS):
            return state._replace(params=family.update(noise, shared, params, stats))

        # No one reads the slots beyond the live ones, so they need not be drawn.
        def update(block: Array, params: Params, stats: Stats) -> Params:
            return family.update(noise.fork(block), shared, params, stats)

        return state._replace(params=map_first(state.num_live, update, params, params, stats))

    def reallocate(self, noise: Noise, state: State, log_jumps: LogJumps) -> tuple[State, Draw]:
        """Draw the labels, put the filled components first, and report the draw."""
        log_jumps = jnp.where(jnp.arange(log_jumps.size) < state.num_live, log_jumps, -jnp.inf)
        labels, sizes, fit = self.draw_labels(self.weights, noise, state, self.model, log_jumps)
        labels, sizes, (params, log_jumps) = filled_first(labels, sizes, (state.params, log_jumps))
        state = state._replace(labels=labels, sizes=sizes, params=params)
        draw = report(state, self.model, log_jumps, fit)
        return state._replace(status=draw.status), draw

    def run_moves(
        self, noise: Noise, state: State, context: Context
    ) -> tuple[State, dict[str, MoveInfo]]:
        """Each move in turn, with the weights integrated out."""
        infos = {}
        for move in self.suited_moves:
            if move.is_costly:
                is_due = self.due.get(move.name, True)
                state, infos[move.name] = move.step_if(is_due, noise.fork(), state, context)
            else:
                state, infos[move.name] = move.step(noise.fork(), state, context)
        return state, infos

    def condition(self, noise: Noise, state: State) -> State:
        """Update what depends only on the partition and the filled components."""
        # FMG step 2(b).
        shared = self.model.family.update_shared(
            noise, state.shared, state.params, state.stats, state.sizes > 0
        )
        return self.weights.update(noise, state._replace(shared=shared), self.model)

    def check(self) -> None:
        """Raise if the sweep is not exact for the model."""
        self.weights.check(self.model)
        known, weights = self.model.known, self.model.weights
        if known is not None and known.num_labels > (most := largest_count(weights)):
            raise ValueError(
                f"There are {known.num_labels} different labels, each of which needs a component, "
                f"and the weights allow at most {most}. Raise max_components or the number of "
                "components, or join some labels."
            )

    def refuse_known_rows(self, by: str, advice: str) -> None:
        """Raise if the model has labels or covariates, for a sweep that would ignore them."""
        for name, given in (("known labels", self.model.known), ("covariates", self.model.design)):
            if given is not None:
                raise ValueError(f"{by} cannot be combined with {name}. {advice}.")

    def in_warmup(self, is_early: Bool[Array, ""]) -> "Sweep":
        """The sweep, with weights that ignore any covariates if it `is_early` in warm-up."""
        return self

    def start(self, noise: Noise, init_clusters: int, slots: int) -> State:
        """A first state."""
        return self.weights.start(start_state(noise, self.model, init_clusters, slots))

    @property
    def suited_moves(self) -> list[Move]:
        return [move for move in self.moves if move.suits(self.model)]

    @property
    def spare_slots(self) -> int:
        """How many slots a sweep may need beyond the live ones."""
        return max(sum(move.new_clusters(self.model) for move in self.suited_moves), 1)

    def has_room(self, state: State) -> Bool[Array, "*chains"]:
        """Whether `step` may be called. If not, the state needs more slots first."""
        slots, cap = state.sizes.shape[-1], self.model.weights.max_components
        return (state.num_live + self.spare_slots <= slots) | (slots >= cap)

    def initial_slots(self, init_clusters: int) -> int:
        """How many slots a run should start with. Running out means compiling again."""
        cap = self.model.weights.max_components
        if self.model.weights.is_fixed and not self.weights.skips_dormant:
            return cap
        if self.model.known is not None:
            init_clusters = max(init_clusters, self.model.known.num_labels + _MARGIN)
        slots = max(_INITIAL_SLOTS + _MARGIN * bool(self.suited_moves), init_clusters + _MARGIN)
        return cap if cap <= slots + _MARGIN else slots


def report(
    state: State, model: Model, log_jumps: Float[Array, " slots"], log_likelihood: Float[Array, ""]
) -> Draw:
    """The `Draw` of a state whose labels, params and these jumps are jointly from the posterior."""
    prior, count = model.weights.realize(state.mixing.position), state.mixing.num_components
    concentration = prior.weights.dirichlet_concentration(count)
    failure = jnp.where(jnp.isfinite(log_likelihood), 0, BAD_COMPONENTS)
    failure = jnp.where(jnp.isnan(log_jumps).any(), BAD_WEIGHTS, failure)
    return Draw(
        num_clusters=count_filled(state.sizes),
        num_components=count,
        num_live=state.num_live,
        hyperparameters=prior.hyperparameters,
        concentration=jnp.zeros(()) if concentration is None else concentration,
        log_likelihood=log_likelihood,
        shared=state.shared,
        sizes=state.sizes,
        log_jumps=log_jumps,
        params=state.params,
        labels=state.labels,
        status=jnp.where(state.status > 0, state.status, failure).astype(jnp.int32),
    )
