"""Numerical checks that a model's slots are exchangeable and its rows independent.

A slot is one entry of the component plate. The sampler evaluates one slot at a time and reorders
them freely, which is right only if they are identically distributed and none reads another's
values. So at random points the model is run twice: with all its slots, and with each slot alone. A
slot's log prior and log likelihood must be the same both ways. Likewise a row's density must stay
as it is when other rows' classes and latents change.
"""

import contextlib
import dataclasses
import gc
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from nlpmix_jax.distributions.component_mixture import component_log_probs, mix
from nlpmix_jax.infer.kernels import rules
from nlpmix_jax.infer.kernels.evaluation import Evaluation, Observation, RowValues, evaluate
from nlpmix_jax.infer.kernels.program import MISFITS, Call, Layout, components_of, size_of
from nlpmix_jax.infer.kernels.rules import refuse
from nlpmix_jax.infer.kernels.structure import Structure, with_plates
from nlpmix_jax.infer.kernels.survey import Survey
from nlpmix_jax.numerics.host import double_precision

# One probe for each entry. Every other slot is made extreme, with values this many times larger,
# because a dependence between slots may show only when one of them is as large as the data.
_SPREADS = (1.0, 1.0, 1.0, 5.0, 5.0, 30.0, 30.0, 1e3, 1e3, 1e6, 1e6)
# A row with more latents than this is not worth a Cholesky factor of its own.
_MOST_GAUSSIAN = 6


class Point(NamedTuple):
    """Unconstrained values for every site, with two sets for the rows."""

    shared: Float[Any, " shared"]
    slots: Float[Any, "slots size"]
    weights: Float[Any, " slots"]
    labels: Int[Any, "2 n"]
    latents: Float[Any, "2 n size"]


class Probe(NamedTuple):
    """Each slot's terms by site: from the whole model, and from the model of that slot alone."""

    # Log priors, and under the mixing site's name the log likelihood of each row.
    together: dict[str, Float[np.ndarray, "slots ..."]]
    alone: dict[str, Float[np.ndarray, "slots ..."]]
    # The global sites' log density: with all the slots, and with the first alone.
    shared: Float[np.ndarray, "2"]
    mixing_weights: Float[np.ndarray, "*rows slots"]
    # The mixture's own log density, and the weighted sum of its components'.
    densities: Float[np.ndarray, "2 n"]
    observations: dict[str, Observation]
    is_counted: Bool[np.ndarray, " n"]
    row_terms: dict[str, Float[np.ndarray, " n"]]
    # Each row site's terms, with the second values in the rows of each of `_subsets`.
    changed: dict[str, Float[np.ndarray, "subsets n"]]
    # A row's log density before and after its masked latents change, less their own.
    unmasked: Float[np.ndarray, "2 n"]
    # A row's log density at four evenly spaced values of its latents.
    line: Float[np.ndarray, "4 n"]


def find_layout(call: Call, survey: Survey, structure: Structure) -> tuple[Layout, Probe]:
    """The layout under which the slots pass every probe, and the first probe."""
    if structure.layout.repelled and not survey.has_plate_of_full_size():
        choices: list[tuple[str, ...]] = [()]
    else:
        # The component plate is known only by its size, which another plate may share by chance.
        # So try each plate of that size, then all of them as one.
        plates = survey.plates_of_full_size()
        choices = [(name,) for name in plates] + ([tuple(plates)] if len(plates) > 1 else [])
        choices += [()] if structure.layout.repelled else []
    refusals = []
    for choice in choices:
        try:
            layout = with_plates(survey, structure, choice)
        except ValueError as error:
            refusals.append(str(error))
            continue
        # The cheapest form comes first. A model may need a class for each row, and one that
        # hard-codes the number of slots needs the whole plate.
        forms = [layout, dataclasses.replace(layout, width=layout.max_components)]
        if layout.rows.classes:
            rows = dataclasses.replace(layout.rows, class_broadcasts=True)
            forms.insert(0, dataclasses.replace(layout, rows=rows))
        for form in forms:
            try:
                return _check(call, form, structure)
            except MISFITS as error:
                if form is forms[-1]:
                    if not rules.is_refusal(error):
                        raise
                    refusals.append(str(error))
            # The caught error's traceback keeps JAX tracers alive until it is collected.
            gc.collect()
    raise ValueError(refusals[0])


def _subsets(count: int) -> Bool[np.ndarray, "subsets n"]:
    """No rows, and then sets such that each row is in one that any other row is not in."""
    bits = (np.arange(count) >> np.arange(max(count - 1, 1).bit_length())[:, None]) % 2 == 1
    return np.vstack([np.zeros(count, bool), bits, ~bits])


def _measure(call: Call, layout: Layout, point: Point) -> Probe:
    plan, mixing, (first, second) = layout.rows, layout.observed, point.latents

    def whole(labels: Array, latents: Array) -> Evaluation:
        options = {"width": len(point.slots), "weights": point.weights}
        rows = RowValues(labels, latents)
        return evaluate(call, layout, point.shared, point.slots, rows=rows, **options)

    def terms(run: Evaluation, fits: Array) -> tuple[dict[str, Array], Array]:
        return run.slot_terms | {mixing: fits}, sum(run.shared_terms.values(), jnp.zeros(()))

    def single(slot: Array) -> tuple[dict[str, Array], Array]:
        run = evaluate(call, layout, point.shared, slot[None], rows=RowValues(latents=first))
        found, total = terms(run, run.log_likelihood())
        return {name: term[0] for name, term in found.items()}, total

    def in_slot(slot: Array) -> Array:
        return whole(jnp.full_like(point.labels[0], slot), first).log_likelihood()[0]

    def change(subset: Array) -> dict[str, Array]:
        labels = jnp.where(subset, point.labels[1], point.labels[0])
        run = whole(labels, jnp.where(subset[:, None], second, first))
        return run.row_terms | ({} if plan.classes else {mixing: run.log_likelihood()[0]})

    run, nothing = whole(point.labels[0], first), jnp.zeros((2, 0))
    fits, densities, changed, unmasked, line = run.log_likelihood(), nothing, {}, nothing, nothing
    if plan.classes:
        fits = lax.map(in_slot, jnp.arange(len(point.slots)))
    else:
        each = component_log_probs(components_of(run.mixture), run.mixed)
        densities = jnp.stack([run.mixture.log_prob(run.mixed), mix(point.weights, each)])
    if plan.classes or plan.latent:
        changed = lax.map(change, _subsets(len(first)))
    if plan.latent:

        def fit(latents: Array) -> Array:
            return whole(point.labels[0], latents).log_likelihood()[0]

        hidden = jnp.where(jnp.hstack(run.unused), second, first)
        steps = [first + step * (second - first) for step in (0.0, 1.0, 2.0, 3.0)]
        *along, masked = lax.map(fit, jnp.stack([*steps, hidden]))
        filler = 0.5 * jnp.sum(hidden**2 - first**2, axis=1)
        unmasked, line = jnp.stack([along[0], masked + filler]), jnp.stack(along)
    (together, total), (alone, totals) = terms(run, fits), lax.map(single, point.slots)
    fields = (together, alone, jnp.stack([total, totals[0]]), run.mixing_weights)
    rows = (run.observations, run.is_counted, run.row_terms, changed, unmasked, line)
    return Probe._make((*fields, densities.reshape(2, -1), *rows))


def _check(call: Call, layout: Layout, structure: Structure) -> tuple[Layout, Probe]:
    """Raise unless the model passes the probes. Returns the layout with what they showed."""

    def count_rows() -> Array:
        slot = jnp.zeros((1, size_of(layout.slot)))
        return evaluate(call, layout, jnp.zeros(size_of(layout.shared)), slot).is_counted

    count = len(jax.eval_shape(count_rows))
    # Float64 tells a weak dependence between slots from rounding error.
    for is_double in (True, False):
        # JAX keeps an array at the precision of its first use, so the probes get copies.
        own = call._replace(args=_copied(call.args), kwargs=_copied(call.kwargs))
        compiled: Any = jax.jit(lambda point, own=own: _measure(own, layout, point))
        try:
            with double_precision() if is_double else contextlib.nullcontext():
                return _compare(compiled, layout, structure, count, 1e-7 if is_double else 1e-4)
        except (TypeError, ValueError) as error:
            # The model hard-codes float32, or closes over an array that JAX has seen as one.
            if not is_double or rules.is_refusal(error):
                raise
        finally:
            compiled.clear_cache()
    raise AssertionError


def _copied(tree: Any) -> Any:
    return jax.tree.map(
        lambda leaf: leaf.copy() if isinstance(leaf, np.ndarray) else leaf,
        tree,
        is_leaf=lambda node: not isinstance(node, tuple | list | dict),
    )


def _compare(
    measure: Any, layout: Layout, structure: Structure, num_rows: int, tolerance: float
) -> tuple[Layout, Probe]:
    """Compare the two sides of a `Probe` at each random point, and name the site that differs."""
    generator, cap, plan = np.random.default_rng(0), layout.max_components, layout.rows
    is_gaussian = 0 < plan.latent_size <= _MOST_GAUSSIAN

    def agree(first: np.ndarray, second: np.ndarray) -> bool:
        return first.shape == second.shape and np.allclose(
            first, second, tolerance, tolerance, equal_nan=True
        )

    for turn, spread in enumerate(_SPREADS):
        is_extreme = (np.arange(cap) % 2 == turn % 2) & (spread > 1)
        slots = generator.normal(size=(cap, size_of(layout.slot)))
        slots[is_extreme] *= spread
        # K halves with each probe and the weights grow more uneven, to expose any clipping or
        # smoothing of the weights on their way to the mixture.
        count = cap if structure.has_fixed_count else max(cap >> turn, 1)
        weights = np.exp(-min(spread, 30.0) * generator.random(cap)) * (np.arange(cap) < count)
        point = Point(
            generator.normal(size=size_of(layout.shared)),
            slots,
            weights / weights.sum(),
            generator.integers(cap, size=(2, num_rows)),
            generator.normal(size=(2, num_rows, plan.latent_size)),
        )
        probe = Probe._make(jax.device_get(measure(point)))
        if turn == 0:
            first = probe
            _check_observations(layout, structure, probe)
        if not np.allclose(probe.mixing_weights, point.weights, 100 * tolerance, 0.0):
            refuse(layout.observed, f"mixes by a function of {layout.weights!r}", rules.MIXING_ONLY)
        for name, terms in probe.changed.items():
            is_same = ~_subsets(num_rows) & probe.is_counted
            if not agree(terms[is_same], np.broadcast_to(terms[0], terms.shape)[is_same]):
                refuse(name, "reads another row's class or latent", rules.OWN_ROW)
        # Extreme slots may overflow, so only the others are compared.
        for name in (*(site.name for site in layout.slot), layout.observed):
            if not agree(probe.together[name][~is_extreme], probe.alone[name][~is_extreme]):
                # Give all slots one value: if their terms still differ, the index is the cause.
                same = measure(point._replace(slots=np.repeat(slots[~is_extreme][:1], cap, axis=0)))
                terms = np.asarray(same.together[name])
                _refuse_tie(layout, name, not agree(terms, np.repeat(terms[:1], cap, axis=0)))
        if spread > 1:
            continue
        if not agree(*probe.shared):
            refuse(layout.shared[0].name, "or another global site reads the slots", rules.IID_SLOTS)
        if not agree(*probe.densities[:, np.isfinite(probe.densities).all(0)]):
            problem = "has a density other than its components' mixture"
            refuse(layout.observed, problem, rules.ONE_MIXTURE)
        if plan.latent:
            if not agree(*probe.unmasked[:, probe.is_counted]):
                refuse(plan.latent[0].name, "or another masked latent is still read", rules.MASKS)
            # A quadratic has no third difference.
            line = probe.line[:, probe.is_counted]
            is_gaussian &= bool(np.isfinite(line).all()) and bool(
                np.all(np.abs(np.diff(line, 3, axis=0)) <= 10 * tolerance * np.abs(line).sum(0))
            )
    mask = None if first.is_counted.all() else first.is_counted.tobytes()
    plan = dataclasses.replace(plan, mask=mask, is_gaussian=is_gaussian)
    return dataclasses.replace(layout, rows=plan), first


def _refuse_tie(layout: Layout, name: str, varies: bool) -> None:
    """Say why a slot's terms differ: they depend on its index if `varies`, else on other slots."""
    what = "likelihood" if name == layout.observed else "prior"
    if not varies:
        refuse(name, f"has a {what} in which one slot reads other slots' values", rules.IID_SLOTS)
    suspects = [site.name for site in layout.shared if layout.max_components in site.shape]
    if suspects:
        problem = f"is outside the component plate, and the {what} of {name!r} varies by slot"
        refuse(suspects[0], problem, rules.IN_PLATE)
    refuse(name, f"has a {what} that varies with the slot's index", rules.IID_SLOTS)


def _check_observations(layout: Layout, structure: Structure, probe: Probe) -> None:
    def refuse_rows(name: str, bad: Any, problem: str, rule: rules.Rule) -> None:
        if bad.any():
            row, found = int(np.argmax(bad)), probe.observations.get(name)
            value = "" if found is None else f" (observed {np.squeeze(found.values[row])})"
            refuse(name, f"has {problem} in row {row}{value}", rule)

    if not probe.is_counted.any():
        refuse(layout.observed, "is masked in every row", rules.ONE_MIXTURE)
    for name, (values, is_seen, in_support) in probe.observations.items():
        is_bad = (is_seen & ~np.isfinite(values)).any(axis=1)
        refuse_rows(name, is_bad, "NaN or inf", rules.VALID_DATA)
        if not structure.in_support:
            refuse_rows(name, ~in_support, "a value outside the support", rules.VALID_DATA)
    for site in layout.rows.observed + layout.rows.factors:
        is_left = ~probe.is_counted & (probe.row_terms[site.name] != 0)
        refuse_rows(site.name, is_left, f"a density, but {layout.observed!r} a mask,", rules.MASKS)
    # A row that is NaN under every valid slot, while other rows are not, has a bad covariate.
    is_possible = np.all([np.isfinite(probe.together[site.name]) for site in layout.slot], axis=0)
    undefined = np.isnan(probe.together[layout.observed][is_possible]).all(axis=0)
    if is_possible.any() and not undefined.all():
        bad = undefined & probe.is_counted
        refuse_rows(layout.observed, bad, "a NaN likelihood", rules.VALID_DATA)
