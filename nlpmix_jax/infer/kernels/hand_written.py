"""A model that writes out its components' priors, ready to be swept."""

import dataclasses
import math

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Float, Int

from nlpmix_jax.families.table import as_frame
from nlpmix_jax.infer.kernels import known_sites, rules
from nlpmix_jax.infer.kernels.digests import digest
from nlpmix_jax.infer.kernels.kernel_state import BAD_DENSITY, Identity
from nlpmix_jax.infer.kernels.probes import Probe, find_layout
from nlpmix_jax.infer.kernels.program import Call, Layout, Plain, size_of
from nlpmix_jax.infer.kernels.slot_family import Globals, SlotFamily
from nlpmix_jax.infer.kernels.structure import read_structure
from nlpmix_jax.infer.kernels.survey import Survey, weights_recipe
from nlpmix_jax.infer.kernels.target import Target
from nlpmix_jax.infer.kernels.updates import first_values
from nlpmix_jax.infer.kernels.updates.conditionals import Conditional
from nlpmix_jax.infer.kernels.updates.refinement import Refinement
from nlpmix_jax.infer.kernels.updates.slot_repeller import SiteRepulsion
from nlpmix_jax.numerics.batching import batch_max
from nlpmix_jax.numerics.noise import Noise
from nlpmix_jax.samplers.allocation import count_filled
from nlpmix_jax.samplers.known import Design, KnownLabels
from nlpmix_jax.samplers.marginal import MarginalSampler
from nlpmix_jax.samplers.model import Model
from nlpmix_jax.samplers.sampler import Sampler
from nlpmix_jax.samplers.schedule import Schedule, is_due
from nlpmix_jax.samplers.state import Draw, State, flag
from nlpmix_jax.samplers.warmup import Biases
from nlpmix_jax.samplers.weights_prior import from_recipe


class HandWritten(Target):
    """A model with its own priors in the component plate."""

    layout: Layout
    refinement = Refinement()

    def __init__(self, call: Call, survey: Survey, sampler_type: type[Sampler]) -> None:
        survey, reads = known_sites.as_plain(call, survey)
        self.codes = known_sites.read_labels(call, survey)
        self.slopes = known_sites.read_slopes(call, survey)
        structure = read_structure(survey, reads)
        self.call, self.survey, self.hyperparameters = call, survey, structure.hyperparameters
        self.layout, probe = find_layout(call, survey, structure)
        self.data = _as_table(probe)
        self.weights = from_recipe(weights_recipe(call, survey.weights, self.hyperparameters), None)
        if self.layout.repelled and sampler_type is MarginalSampler:
            rules.refuse(self.layout.repelled[0], "has a repulsion", rules.REPULSION)
        if self.layout.rows.is_gaussian and not self._has_derivatives():
            plan = dataclasses.replace(self.layout.rows, is_gaussian=False)
            self.layout = dataclasses.replace(self.layout, rows=plan)
        is_small = size_of(self.layout.slot) <= self.refinement.largest_block
        self.uses_gradients = is_small and self._has_derivatives()
        self.keeps_labels = self.layout.rows.classes is not None or bool(self.layout.rows.latent)
        self.identity = Identity((self.layout, len(self.data)))
        self._known = None if self.codes is None else KnownLabels.of(self.codes, len(self.data))
        self._design = None
        if self.slopes is not None:
            if len(self.slopes.covariates) != len(probe.is_counted):
                rules.refuse(survey.mixing, "does not have logits for each row", rules.COVARIATES)
            counted = self.slopes.covariates[probe.is_counted]
            self.slopes, self.keeps_labels = self.slopes._replace(covariates=counted), True
            self._design = Design.of(counted * self.slopes.scale, int)
        if self.layout.plain != Plain():
            # These are constants of a compiled loop, so other ones must give it another state.
            self.identity = Identity((self.identity.facts, digest((self.codes, self.slopes))))
        model = self.model(Globals._make([None] * len(Globals._fields)), call)
        self.sampler = sampler_type(split_merge=True)
        self.sampler.check(model)

    def _has_derivatives(self) -> bool:
        """Whether JAX can differentiate the density twice, forwards and in reverse."""
        layout, count = self.layout, len(self.data)

        def log_density(free: Array) -> Array:
            position, slot = jnp.split(free, [size_of(layout.shared)])
            held = jnp.zeros((count, layout.rows.latent_size)) if layout.rows.latent else None
            family = SlotFamily(self.call, layout, Globals(position, position, slot, None, held))
            terms = family.evaluate(slot).shared_terms.values()
            return sum(terms, family.log_density(slot, jnp.ones(count, bool)))

        def derivatives(free: Array) -> tuple[Array, ...]:
            first = jax.jvp(log_density, (free,), (free,))
            return *first, *jax.jvp(jax.grad(log_density), (free,), (free,))

        try:
            jax.eval_shape(lambda: derivatives(jnp.zeros(size_of(layout.shared + layout.slot))))
        except (NotImplementedError, TypeError, ValueError):
            return False
        return True

    def model(self, extra: Globals, call: Call) -> Model:
        weights, count = self.weights, len(self.data)
        if call is not self.call:
            # The same compiled code will serve other arguments, so it must not close over these.
            recipe = weights_recipe(call, self.survey.weights, self.hyperparameters)
            weights = dataclasses.replace(weights, recipe=recipe, log_pmf=None)
        repulsion = SiteRepulsion.of(weights.max_components) if self.layout.repelled else None
        family, rows = SlotFamily(call, self.layout, extra), np.arange(count, dtype=np.int32)
        model = Model(family, weights, rows, count, count, repulsion=repulsion)
        return model.replace(known=self._known, design=self._design)

    def start(
        self, noise: Noise, init_clusters: int, strategy: first_values.Strategy | None
    ) -> tuple[State, Globals]:
        layout, count = self.layout, len(self.data)
        position, widths = first_values.start_globals(noise, self.call, layout, strategy)
        extra = Globals(position, widths, jnp.zeros(size_of(layout.slot)))
        if self.uses_gradients:
            extra = self.refinement.with_first_adaptation(extra, layout, count)
        if size := layout.rows.latent_size:
            extra = extra._replace(
                latents=noise.normal((count, size)), latent_widths=jnp.ones(size)
            )
        state = self._start(noise, self.model(extra, self.call), init_clusters, strategy)
        params, spreads = first_values.start_slots(
            noise, SlotFamily(self.call, layout, extra), state
        )
        if extra.adaptation is not None:
            extra = extra._replace(adaptation=extra.adaptation._replace(slot_spreads=spreads))
        return state._replace(params=params), extra._replace(slot_widths=spreads)

    def sweep(
        self, noise: Noise, state: State, extra: Globals, num_warmup: Int[Array, ""], call: Call
    ) -> tuple[State, Globals, Draw]:
        sweep, num_warmup = batch_max(state.num_sweeps), batch_max(num_warmup)
        schedule = self._schedule()
        effort = schedule.fixed_effort(sweep, num_warmup, len(self.data))
        moving = state.num_live if self.layout.repelled else count_filled(state.sizes)
        at = Conditional(self.model(extra, call), state.params, state.labels, moving)
        splits = is_due(sweep, effort)
        params, extra, is_lost = self.refinement(noise.fork(), at, sweep, num_warmup, splits)
        state = state._replace(params=params, status=flag(state.status, is_lost, BAD_DENSITY))
        model = self.model(extra, call)
        state, draw = schedule.sweep(self.sampler, noise, state, model, sweep, num_warmup, effort)
        status = flag(state.status, ~jnp.isfinite(draw.log_likelihood), BAD_DENSITY)
        return state._replace(status=status), extra, draw

    def _schedule(self) -> Schedule:
        """An attempt to split runs the whole model many times, so later sweeps make few."""
        count = len(self.data)
        if self.layout.has_edges:
            # Two clusters that meet at an edge fit as well as their union, and seldom merge. Most
            # proposals leave a row outside the support, so growing takes longer too.
            biases = Biases(cluster_cost=2.0 * math.log(count))
            return Schedule(biases, growth_divisor=6, effort_divisor=16)
        # A shared scale grows to cover the groups in a cluster, and then every split is rejected.
        # So splits are forced up to 32 clusters, if there are ten rows for each.
        biases = Biases(forced_clusters=int(np.clip(count // 10, Biases.forced_clusters, 32)))
        # An attempt's cost grows with a slot's size.
        schedule = Schedule(
            biases, effort_divisor=int(np.clip(2 * size_of(self.layout.slot), 4, 16))
        )
        if self.layout.in_likelihood and not self.weights.is_fixed:
            # Those splits may all miss the one column that matters.
            return dataclasses.replace(schedule, num_growths=3)
        return dataclasses.replace(schedule, search_divisor=4)

    def sites(self, noise: Noise, draw: Draw, extra: Globals, call: Call) -> dict[str, Array]:
        if self.slopes is None:
            return super().sites(noise, draw, extra, call)
        params, coefficients = draw.params
        plain = draw._replace(params=params, log_jumps=coefficients[:, 0])
        slopes = self.slopes.loc + self.slopes.scale * coefficients[:, 1:]
        values = known_sites.slope_values(self.layout.plain.slopes, slopes)
        return super().sites(noise, plain, extra, call) | values

    def component_values(
        self, noise: Noise, draw: Draw, weights: Float[Array, " slots"], extra: Globals, call: Call
    ) -> dict[str, Array]:
        at = Conditional(self.model(extra, call), draw.params, draw.labels, draw.num_clusters)
        latents = extra.latents
        if self.layout.rows.is_gaussian:
            latents = at.by_own_slot(lambda slot: at.family.place(draw.params[slot]).latents)
        rows = {"labels": draw.labels, "latents": latents, "noise": noise}
        values = at.family.evaluate_all(draw.params, weights, **rows).values
        return values | {
            site.name: jnp.moveaxis(values[site.name], 0, site.axis or 0)
            for site in self.layout.slot
        }


def _as_table(probe: Probe) -> pd.DataFrame:
    """The observations of the rows that count, under their numbers, with NaN where masked."""
    frames = [
        as_frame(values if is_seen.all() else np.where(is_seen, values, np.nan), name)
        for name, (values, is_seen, _) in probe.observations.items()
    ]
    numbers = pd.DataFrame({"row": np.arange(len(probe.is_counted))})
    table = pd.concat(frames, axis=1) if frames else numbers
    return table if probe.is_counted.all() else table[probe.is_counted]
