"""A model that writes out its components' priors, ready to be swept."""

import dataclasses

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Int

from nlpmix_jax.families.table import as_frame
from nlpmix_jax.infer.kernels import pruning, slot_family
from nlpmix_jax.infer.kernels.kernel_state import BAD_DENSITY, Identity
from nlpmix_jax.infer.kernels.probes import find_layout
from nlpmix_jax.infer.kernels.program import Call, Layout
from nlpmix_jax.infer.kernels.slot_family import Globals, SlotFamily
from nlpmix_jax.infer.kernels.structure import read_structure
from nlpmix_jax.infer.kernels.survey import (
    Survey,
    weights_recipe,
)
from nlpmix_jax.infer.kernels.target import Target
from nlpmix_jax.numerics.batching import batch_max
from nlpmix_jax.numerics.noise import Noise
from nlpmix_jax.samplers.model import Model
from nlpmix_jax.samplers.state import Draw, State, flag
from nlpmix_jax.samplers.sweep import BlockedSampler
from nlpmix_jax.samplers.weights_prior import from_recipe

# Rounds of slice updates that fit the parameters to the k-means split before the first sweep.
_SETTLING_ROUNDS = 80
_SETTLING_RATE, _WARMUP_RATE = 0.5, 0.05
# One sweep in this many has far wider slices, in case warm-up met only narrow clusters.
_STRETCH_PERIOD, _STRETCH = 8, 30.0


class HandWritten(Target):
    """A model with its own priors in the component plate."""

    layout: Layout

    def __init__(self, call: Call, survey: Survey, sampler_type: type[BlockedSampler]) -> None:
        structure = read_structure(call, survey)
        self.call, self.survey, self.sampler = call, survey, sampler_type()
        self.layout, table = find_layout(call, survey, structure)
        self.data = as_frame(table, survey.observed)
        self.hyperparameters, self.varies_by_row = (
            structure.hyperparameters,
            structure.varies_by_row,
        )
        self.weights = from_recipe(weights_recipe(call, survey.weights, self.hyperparameters), None)
        self.identity = Identity((self.layout, len(self.data)))
        self.sampler.check(self.model(Globals._make([None] * 4), call))

    def model(self, extra: Globals, call: Call) -> Model:
        weights, count = self.weights, len(self.data)
        if call is not self.call:
            # The same compiled code will serve other arguments, so it may keep nothing of these.
            recipe = weights_recipe(call, self.survey.weights, self.hyperparameters)
            weights = dataclasses.replace(weights, recipe=recipe, log_pmf=None)
        family = SlotFamily(call, self.layout, extra.position)
        return Model(family, weights, np.arange(count, dtype=np.int32), count, count)

    def start(self, noise: Noise, init_clusters: int) -> tuple[State, Globals]:
        position, widths = slot_family.start_globals(noise, self.call, self.layout)
        extra = Globals(position, widths, widths)
        state = self._start(noise, self.model(extra, self.call), init_clusters)
        family = SlotFamily(self.call, self.layout, position)
        params, slot_widths = slot_family.start_slots(noise, family, state)
        state = state._replace(params=params)
        trial = pruning.no_trial(state, position) if len(self.data) >= pruning.MIN_ROWS else None
        return state, Globals(position, widths, slot_widths, trial)

    def sweep(
        self, noise: Noise, state: State, extra: Globals, num_warmup: Int[Array, ""], call: Call
    ) -> tuple[State, Globals, Draw]:
        count = batch_max(state.num_sweeps)
        if extra.trial is not None:
            state, extra = self._prune(noise.fork(), state, extra, batch_max(num_warmup), call)
        rate = jnp.where(count == 0, _SETTLING_RATE, jnp.where(count < num_warmup, _WARMUP_RATE, 0))
        stretch = jnp.where(count % _STRETCH_PERIOD == 1, _STRETCH, 1.0)

        def refine(
            index: Array, carry: tuple[Array, Globals, Array]
        ) -> tuple[Array, Globals, Array]:
            moved = state._replace(params=carry[0])
            return slot_family.refine(
                noise.fork(index), call, self.layout, moved, carry[1], stretch, rate
            )

        rounds = jnp.where(count == 0, _SETTLING_ROUNDS, 1)
        params, extra, is_finite = lax.fori_loop(
            0, rounds, refine, (state.params, extra, jnp.bool_(True))
        )
        state = state._replace(params=params, status=flag(state.status, ~is_finite, BAD_DENSITY))
        state, draw = self.sampler.sweep(noise, state, self.model(extra, call))
        status = flag(state.status, ~jnp.isfinite(draw.log_likelihood), BAD_DENSITY)
        if extra.trial is not None:
            extra = extra._replace(trial=extra.trial._replace(latest=draw.log_likelihood))
        return state._replace(status=status), extra, draw

    def _prune(
        self, noise: Noise, state: State, extra: Globals, num_warmup: Int[Array, ""], call: Call
    ) -> tuple[State, Globals]:
        """End one trial and begin the next, if it is time to."""
        count, period = batch_max(state.num_sweeps), pruning.TRIAL_SWEEPS

        def turn() -> tuple[State, Globals]:
            assert extra.trial is not None
            trial = pruning.conclude(state, extra.position, extra.trial)
            family = SlotFamily(call, self.layout, trial.shared)
            has_time = 2 * (count + period) <= num_warmup
            pruned, is_done = pruning.dissolve(noise, family, trial.state, has_time)
            trial = trial._replace(required=jnp.where(is_done, trial.required, -jnp.inf))
            return pruned, extra._replace(position=trial.shared, trial=trial)

        is_time = (count > 0) & (count % period == 0) & (2 * count <= num_warmup)
        return lax.cond(is_time, turn, lambda: (state, extra))

    def component_values(self, draw: Draw, extra: Globals, call: Call) -> dict[str, Array]:
        return SlotFamily(call, self.layout, extra.position).values(draw.params)
