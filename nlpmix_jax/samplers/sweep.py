"""The blocked Gibbs sweep that the telescoping and conditional samplers share."""

import dataclasses

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from nlpmix_jax.families.base import Params, Stats
from nlpmix_jax.numerics.batching import map_first, tree_where
from nlpmix_jax.numerics.noise import Noise
from nlpmix_jax.samplers import dormant
from nlpmix_jax.samplers.allocation import allocate, count_filled, filled_first
from nlpmix_jax.samplers.model import Model
from nlpmix_jax.samplers.moves import regrow, reseat
from nlpmix_jax.samplers.moves.move import Context, Move
from nlpmix_jax.samplers.moves.split_merge import num_attempts, split_merge
from nlpmix_jax.samplers.pace import STEADY, Pace, drain, greed, is_early
from nlpmix_jax.samplers.rows import refresh_stats
from nlpmix_jax.samplers.start import start_state
from nlpmix_jax.samplers.state import BAD_COMPONENTS, BAD_WEIGHTS, Draw, Mixing, State, flag
from nlpmix_jax.samplers.weights_prior import Realized

_INITIAL_SLOTS = 24
# Params of more than this many numbers are drawn a block of slots at a time.
_LARGE_PARAMS = 100


@dataclasses.dataclass(frozen=True)
class BlockedSampler:
    """With both options off, a sweep is the paper's, entered at its parameter updates.

    Attributes:
        split_merge: also try to split or merge clusters, if the family can.
        skip_dormant: leave out the lightest empty components, if the weights are Dirichlet.
    """

    split_merge: bool = False
    skip_dormant: bool = False

    def check(self, model: Model) -> None:
        raise NotImplementedError

    def log_joint(
        self,
        prior: Realized,
        sizes: Int[Array, " slots"],
        counts: Int[Array, "*shape"],
        log_u: Array,
    ) -> Float[Array, "*shape"]:
        """log p(partition, K = counts), less log(Gamma(k) prod Gamma(sizes)) and a constant."""
        raise NotImplementedError

    def draw_jumps(
        self, noise: Noise, prior: Realized, state: State, model: Model
    ) -> tuple[Float[Array, " slots"], Mixing]:
        """Log jumps for every slot, with whatever is drawn along with them."""
        raise NotImplementedError

    def update_mixing(self, noise: Noise, state: State, model: Model) -> tuple[Mixing, Array]:
        """K and the hyperparameters given the partition, and whether the update was usable."""
        raise NotImplementedError

    def skips(self, model: Model) -> bool:
        return self.skip_dormant and model.weights.is_dirichlet

    def splits(self, model: Model) -> bool:
        return self.split_merge and model.family.can_split and model.row_limit > 1

    def moves(self, model: Model) -> dict[str, Move]:
        """The moves that follow the allocation, in order, by the name that their rates go under."""
        if not self.splits(model):
            return {}
        moves: dict[str, Move] = {"split_merge": split_merge}
        if regrow.pays(model):
            moves["regrow"] = regrow.regrow
        if reseat.pays(model):
            moves["reseat"] = reseat.reseat
        return moves

    def spare_slots(self, model: Model) -> int:
        return num_attempts(model) + regrow.pays(model) if self.splits(model) else 1

    def initial_slots(self, model: Model, init_clusters: int) -> int:
        cap = model.weights.max_components
        if model.weights.is_fixed and not self.skips(model):
            return cap
        # Splits need spare slots, and running out of them means compiling again.
        slots = max(_INITIAL_SLOTS + 8 * self.splits(model), init_clusters + 8)
        return cap if cap <= slots + 8 else slots

    def start(self, noise: Noise, model: Model, init_clusters: int, slots: int) -> State:
        state = start_state(noise, model, init_clusters, slots)
        return state._replace(num_live=count_filled(state.sizes)) if self.skips(model) else state

    def sweep(
        self, noise: Noise, state: State, model: Model, pace: Pace = STEADY
    ) -> tuple[State, Draw]:
        state, draw = self.assign(noise, state, model, pace)
        state, rows = refresh_stats(noise, state, model)
        context, tallies = Context(model, rows, self.log_joint, pace), dict(draw.moves)
        for name, move in self.moves(model).items():
            state, tallies[name] = move(noise.fork(), state, context)
        state = self.condition(noise, state, model)
        loose = model.family.loosen_shared(state.shared)
        if self.split_merge and loose is not state.shared:
            state = state._replace(shared=tree_where(is_early(pace), loose, state.shared))
        return state._replace(num_sweeps=state.num_sweeps + 1), draw._replace(moves=tallies)

    def assign(self, noise: Noise, state: State, model: Model, pace: Pace) -> tuple[State, Draw]:
        """Draw the components and their weights, then the allocations. `stats` go stale."""
        prior = model.weights.realize(state.mixing.position)
        # FMG steps 2(a) and 4(a); AD steps 7 and 9.
        params = self._update_params(noise, state, model)
        # FMG step 4(b); AD steps 6, 8 and 1.
        log_jumps, mixing = self.draw_jumps(noise, prior, state, model)
        return self.reallocate(
            noise, state._replace(params=params, mixing=mixing), model, log_jumps, pace
        )

    def reallocate(
        self,
        noise: Noise,
        state: State,
        model: Model,
        log_jumps: Float[Array, " slots"],
        pace: Pace,
    ) -> tuple[State, Draw]:
        """FMG step 1; AD step 2."""
        log_jumps = jnp.where(jnp.arange(log_jumps.size) < state.num_live, log_jumps, -jnp.inf)
        power: Float[Array, ""] | float = 1.0
        if self.split_merge:
            log_jumps, power = drain(pace, log_jumps, state.sizes), greed(pace)
        labels, sizes, log_likelihood = allocate(
            noise, model, state.params, log_jumps, state.num_live, state.labels, power
        )
        if (accepted := self.keeps(noise, state, model, log_jumps, sizes)) is not None:
            labels, sizes = tree_where(accepted, (labels, sizes), (state.labels, state.sizes))
        labels, sizes, (params, log_jumps) = filled_first(labels, sizes, (state.params, log_jumps))
        state = state._replace(labels=labels, sizes=sizes, params=params)
        draw = report(state, model, log_jumps, log_likelihood)
        return state._replace(status=draw.status), draw

    def keeps(
        self,
        noise: Noise,
        state: State,
        model: Model,
        log_jumps: Float[Array, " slots"],
        sizes: Int[Array, " slots"],
    ) -> Bool[Array, ""] | None:
        """Whether to keep new labels of these sizes, or None if they are a Gibbs draw."""
        if not self.skips(model):
            return None
        return dormant.accept_allocation(noise, log_jumps, state.sizes, sizes)

    def condition(self, noise: Noise, state: State, model: Model) -> State:
        """Update everything that depends on the partition alone or on the filled components."""
        # FMG step 2(b).
        shared = model.family.update_shared(
            noise, state.shared, state.params, state.stats, state.sizes > 0
        )
        # FMG step 3; AD steps 3 to 5.
        mixing, usable = self.update_mixing(noise, state, model)
        return state._replace(
            shared=shared,
            mixing=mixing,
            num_live=self._count_live(noise, model, mixing, count_filled(state.sizes)),
            status=flag(state.status, ~usable, BAD_WEIGHTS),
        )

    def dirichlet_jumps(
        self,
        noise: Noise,
        prior: Realized,
        state: State,
        model: Model,
        extra: tuple[Array, ...] = (),
    ) -> Float[Array, " slots+extra"]:
        """Log Gamma(gamma_K + size, 1) jumps, followed by a draw for each `extra` shape."""
        concentration = prior.weights.dirichlet_concentration(state.mixing.num_components)
        assert concentration is not None
        share = dormant.live_probability(concentration) if self.skips(model) else 1.0
        shares = jnp.pad(jnp.where(state.sizes > 0, 1.0, share), (0, len(extra)), constant_values=1)
        shapes = jnp.concatenate([concentration + state.sizes, jnp.array(extra, shares.dtype)])
        return dormant.draw_log_jumps(noise, shapes, shares)

    def _update_params(self, noise: Noise, state: State, model: Model) -> Params:
        """Each slot's params. Large ones are drawn only for the live, if no one reads the rest."""
        family, slots = model.family, state.sizes.size
        is_large = sum(leaf.size for leaf in jax.tree.leaves(state.params)) > slots * _LARGE_PARAMS
        if not (is_large and self.skips(model)):
            return family.update(noise, state.shared, state.params, state.stats)

        def update(block: Array, params: Params, stats: Stats) -> Params:
            return family.update(noise.fork(block), state.shared, params, stats)

        return map_first(state.num_live, update, state.params, state.params, state.stats)

    def _count_live(
        self, noise: Noise, model: Model, mixing: Mixing, num_clusters: Int[Array, ""]
    ) -> Int[Array, ""]:
        count = mixing.num_components
        if not self.skips(model):
            return count
        concentration = model.weights.realize(mixing.position).weights.dirichlet_concentration(
            count
        )
        assert concentration is not None
        cap = model.weights.max_components
        return num_clusters + dormant.count_live(noise, concentration, count - num_clusters, cap)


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
