"""A checked model with its data, ready to be swept: hand-written, or with a built-in family."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import lax
from jaxtyping import Array, Int, PyTree
from numpyro.ops.provenance import eval_provenance
from numpyro.primitives import Messenger

from nlpmix_jax.distributions.padded_simplex import normalize_jumps
from nlpmix_jax.families.table import as_frame
from nlpmix_jax.infer.choices import largest_count
from nlpmix_jax.infer.kernels import pruning, slot_family
from nlpmix_jax.infer.kernels.arguments import digest
from nlpmix_jax.infer.kernels.family_mixture import Binding
from nlpmix_jax.infer.kernels.probes import find_layout
from nlpmix_jax.infer.kernels.program import Call, Layout, Message, placeholder, unwrap
from nlpmix_jax.infer.kernels.slot_family import Globals, SlotFamily
from nlpmix_jax.infer.kernels.state import BAD_DENSITY, OTHER_DATA, Identity
from nlpmix_jax.infer.kernels.survey import (
    IID_SLOTS,
    MIXING_ONLY,
    Survey,
    ancestors,
    read_structure,
    refuse,
    weights_recipe,
)
from nlpmix_jax.numerics.batching import batch_max, select, take
from nlpmix_jax.numerics.noise import Noise
from nlpmix_jax.samplers.model import Model, assemble
from nlpmix_jax.samplers.repulsive import RepulsiveSampler
from nlpmix_jax.samplers.state import Draw, State
from nlpmix_jax.samplers.sweep import BlockedSampler
from nlpmix_jax.samplers.telescoping import TelescopingSampler
from nlpmix_jax.samplers.warmup import stage_at
from nlpmix_jax.samplers.weights_prior import WeightsPrior, from_recipe

# Rounds of slice updates that fit the parameters to the k-means split before the first sweep.
_SETTLING_ROUNDS = 80
_SETTLING_RATE, _WARMUP_RATE = 0.5, 0.05
# One sweep in this many has far wider slices, in case warm-up met only narrow clusters.
_STRETCH_PERIOD, _STRETCH = 8, 30.0


class Target:
    """What a kernel needs from a model."""

    call: Call
    survey: Survey
    weights: WeightsPrior
    sampler: BlockedSampler
    identity: Identity
    data: pd.DataFrame

    def start(self, noise: Noise, init_clusters: int) -> tuple[State, PyTree]:
        """A chain's first state, and whatever else the target carries between sweeps."""
        raise NotImplementedError

    def sweep(
        self, noise: Noise, state: State, extra: PyTree, num_warmup: Int[Array, ""], call: Call
    ) -> tuple[State, PyTree, Draw]:
        """One sweep. `call` differs from the target's own when `MCMC` traces its arguments."""
        raise NotImplementedError

    def model(self, extra: PyTree, call: Call) -> Model:
        """The model that the sweeps take."""
        raise NotImplementedError

    def component_values(self, draw: Draw, extra: PyTree, call: Call) -> dict[str, Array]:
        """The latent sites, but for the weights and their hyperparameters."""
        raise NotImplementedError

    def sites(self, draw: Draw, extra: PyTree, call: Call) -> dict[str, Array]:
        """All that `get_samples` holds, but for the deterministic sites."""
        # Slots beyond K have no weight, but a NaN there would still spoil NumPyro's mixtures.
        leaves = jax.tree.leaves(draw.params)
        finite = [jnp.isfinite(leaf).reshape(len(leaf), -1).all(axis=1) for leaf in leaves]
        kept = jnp.stack(finite).all(axis=0) | (jnp.arange(draw.sizes.size) < draw.num_components)
        draw = draw._replace(params=select(kept, draw.params, take(draw.params, slice(0, 1))))
        return {
            **{name: draw.hyperparameters[name] for name, _ in self.weights.recipe.sites},
            **self.component_values(draw, extra, call),
            self.survey.weights: normalize_jumps(draw.log_jumps, draw.num_components),
            "num_clusters": draw.num_clusters,
            "num_components": draw.num_components,
        }

    def _start(self, noise: Noise, model: Model, init_clusters: int) -> State:
        clusters = min(init_clusters, largest_count(self.weights))
        return self.sampler.start(noise, model, clusters, self.weights.max_components)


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
        state = state._replace(params=params, status=_flag(state.status, ~is_finite, BAD_DENSITY))
        state, draw = self.sampler.sweep(noise, state, self.model(extra, call))
        status = _flag(state.status, ~jnp.isfinite(draw.log_likelihood), BAD_DENSITY)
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


class BuiltIn(Target):
    """A model whose components come from `nlpmix_jax.mixture`. Its arguments are never traced."""

    def __init__(self, call: Call, survey: Survey, sampler_type: type[BlockedSampler]) -> None:
        self.call, self.survey = call, survey
        binding: Binding = survey.sites[survey.observed].fn.binding
        if binding.frame is None:
            refuse(survey.observed, "is conditioned on from outside", "pass the data as its obs")
        self.family, self.data, self.repulsion = binding.family, binding.frame, binding.repulsion
        self.names = {s.parameter: n for n, s in survey.sites.items() if s.parameter is not None}
        recipe = weights_recipe(call, survey.weights, self._hyperparameters())
        self.weights = from_recipe(recipe, None)
        self._model = assemble(self.data, self.family, self.weights, repulsion=self.repulsion)
        if self.repulsion is not None and sampler_type is not TelescopingSampler:
            refuse(survey.observed, "has a repulsion", "only the Telescoping kernel takes one")
        sampler_type = sampler_type if self.repulsion is None else RepulsiveSampler
        self.sampler = sampler_type(split_merge=bool(self.family.can_split))
        self.sampler.check(self._model)
        fixed = (call.args, call.kwargs, self._model.rows, self.family.prior)
        self.identity = Identity(digest(fixed))

    def _hyperparameters(self) -> tuple[str, ...]:
        """Check that the model holds nothing but the weights' prior and the mixture."""
        survey = self.survey

        def terms(**free: Array) -> dict[str, list[Array]]:
            reader = _Reader(survey, free)
            self.call.run(reader)
            return reader.leaves

        scalar = jax.ShapeDtypeStruct((), jnp.result_type(float))
        inputs = {name: scalar for name, site in survey.sites.items() if site.is_latent}
        found = eval_provenance(terms, **inputs)
        parents = {name: frozenset().union(*found[name]) for name in survey.sites if name in found}
        hyperparameters = ancestors(parents, survey.weights)
        rule = "beside nlpmix_jax.mixture, a model may only draw the weights and their hyperpriors"
        for name, site in survey.sites.items():
            if site.parameter is not None and not site.is_latent:
                refuse(name, "is conditioned on", "fix a family's parameters through its arguments")
            if site.parameter is not None or name == survey.observed:
                if len(site.frames) > 1:
                    refuse(name, "is inside another plate", IID_SLOTS)
            elif name not in (survey.weights, *hyperparameters) and parents[name]:
                refuse(name, "is not a hyperparameter of the weights", rule)
        return hyperparameters

    def model(self, extra: PyTree, call: Call) -> Model:
        return self._model

    def start(self, noise: Noise, init_clusters: int) -> tuple[State, PyTree]:
        return self._start(noise, self._on_device(), init_clusters), ()

    def sweep(
        self, noise: Noise, state: State, extra: PyTree, num_warmup: Int[Array, ""], call: Call
    ) -> tuple[State, PyTree, Draw]:
        if call is not self.call:
            pairs = zip(jax.tree.leaves(call[1:]), jax.tree.leaves(self.call[1:]), strict=True)
            same = jnp.array([jnp.array_equal(*pair, equal_nan=True) for pair in pairs]).all()
            state = state._replace(status=_flag(state.status, ~same, OTHER_DATA))
        count = batch_max(state.num_sweeps)
        stage = stage_at(count, batch_max(num_warmup))
        state, draw = self.sampler.sweep(noise, state, self._on_device(), stage)
        return state, extra, draw

    def component_values(self, draw: Draw, extra: PyTree, call: Call) -> dict[str, Array]:
        values = self.family.decode(draw.params) | self.family.decode_shared(draw.shared)
        return {site: values[parameter] for parameter, site in self.names.items()}

    def _on_device(self) -> Model:
        return jax.tree.map(jnp.asarray, self._model)


class _Reader(Messenger):
    """Collects what each site outside `nlpmix_jax.mixture` is computed from."""

    def __init__(self, survey: Survey, free: dict[str, Array]) -> None:
        super().__init__()
        self.survey, self.free = survey, free
        self.weights: Array | None = None
        self.leaves: dict[str, list[Array]] = {}

    def process_message(self, msg: Message) -> None:
        if msg["type"] != "sample":
            return
        name, survey = msg["name"], self.survey
        if name == survey.observed:
            if unwrap(msg["fn"]).weights is not self.weights:
                refuse(name, f"does not mix by {survey.weights!r} itself", MIXING_ONLY)
            return
        if msg["value"] is None:
            # Only the dependence matters, so any arithmetic that involves the input will do.
            msg["value"] = placeholder(msg) + self.free[name]
        if name == survey.weights:
            self.weights = msg["value"]
            self.leaves[name] = list(map(jnp.asarray, jax.tree.leaves(msg["fn"])))
        elif survey.sites[name].parameter is None:
            self.leaves[name] = [msg["fn"].log_prob(msg["value"])]


def _flag(status: Int[Array, ""], failed: Array, bit: int) -> Int[Array, ""]:
    return status | jnp.where(failed, bit, 0).astype(jnp.int32)
