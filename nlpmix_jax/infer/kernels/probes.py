"""Numerical checks that a model's slots are exchangeable and its weights only mix them.

A slot is one entry of the component plate. The sampler evaluates one slot at a time and reorders
them freely, which is right only if they all have the same law and none reads another's values.
So at random points the model is run twice: with all its slots, and with each slot alone. A slot's
log prior and log likelihood must be the same both ways.
"""

import dataclasses
import gc
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from nlpmix_jax.distributions.component_mixture import mix
from nlpmix_jax.infer.kernels.program import MISFITS, Call, Layout, evaluate, size_of
from nlpmix_jax.infer.kernels.structure import Structure, with_plates
from nlpmix_jax.infer.kernels.survey import (
    IID_SLOTS,
    IN_PLATE,
    MIXING_ONLY,
    ONE_MIXTURE,
    Survey,
    refuse,
)

# One probe for each entry. Every other slot is made "wild", with values this many times larger,
# because a dependence between slots may show only when one of them is as large as the data.
_SPREADS = (1.0, 1.0, 1.0, 5.0, 5.0, 30.0, 30.0, 1e3, 1e3, 1e6, 1e6)


class Probe(NamedTuple):
    """Each slot's terms by site: from the whole model, and from the model of that slot alone."""

    # Log priors, and under the observed site's name the log likelihood of each row.
    together: dict[str, Float[np.ndarray, "slots ..."]]
    alone: dict[str, Float[np.ndarray, "slots ..."]]
    # The global sites' log density: with all the slots, and with the first alone.
    shared: Float[np.ndarray, "2"]
    mixing_weights: Float[np.ndarray, "*rows slots"]
    # The mixture's own log density, and the weighted sum of its components'.
    densities: Float[np.ndarray, "2 n"]
    in_support: Bool[np.ndarray, " n"]
    table: Float[np.ndarray, "n columns"]


def find_layout(call: Call, survey: Survey, structure: Structure) -> tuple[Layout, np.ndarray]:
    """The layout under which the slots pass every probe, and the observations as a table."""
    plates = survey.plates_of_full_size()
    # The component plate is known only by its size, which another plate may share by chance.
    # So try each plate of that size, then all of them as one.
    choices = [(name,) for name in plates] + ([tuple(plates)] if len(plates) > 1 else [])
    # The probes run in float64. JAX caches an array's float64 conversion and would reuse it in the
    # float32 sampler, so the probes get copies.
    call = call._replace(args=_copied(call.args), kwargs=_copied(call.kwargs))
    refusals = []
    for choice in choices:
        try:
            layout = with_plates(survey, structure, choice)
        except ValueError as error:
            refusals.append(str(error))
            continue
        # A plate of one slot is cheaper, but a model that hard-codes its size needs the full one.
        for width in (1, layout.max_components):
            try:
                layout = dataclasses.replace(layout, width=width)
                return layout, _check(call, layout, structure)
            except MISFITS as error:
                if width == layout.max_components:
                    # Only `refuse` writes "Rule: ". Anything else is the model's own error.
                    if "Rule: " not in str(error):
                        raise
                    refusals.append(str(error))
            # The caught error's traceback keeps JAX tracers alive until it is collected.
            gc.collect()
    raise ValueError(refusals[0])


def _copied(tree: Any) -> Any:
    return jax.tree.map(
        lambda leaf: leaf.copy() if isinstance(leaf, np.ndarray) else leaf,
        tree,
        is_leaf=lambda node: not isinstance(node, tuple | list | dict),
    )


def _check(call: Call, layout: Layout, structure: Structure) -> np.ndarray:
    """Raise unless the model passes the probes. Returns the observations as a table."""

    def measure(shared: Array, slots: Array, weights: Array) -> Probe:
        def terms(run: Any) -> tuple[dict[str, Array], Array]:
            total = sum(run.shared_terms.values(), jnp.zeros(()))
            return run.slot_terms | {layout.observed: run.log_likelihood()}, total

        def single(slot: Array) -> tuple[dict[str, Array], Array]:
            found, total = terms(evaluate(call, layout, shared, slot[None]))
            return {name: term[0] for name, term in found.items()}, total

        run = evaluate(call, layout, shared, slots, width=len(slots), weights=weights)
        (together, total), (alone, totals) = terms(run), lax.map(single, slots)
        own = run.mixture.log_prob(run.observed).ravel()
        fields = (
            together,
            alone,
            jnp.stack([total, totals[0]]),
            run.mixing_weights,
            jnp.stack([own, mix(weights, together[layout.observed].T)]),
            run.mixture.support(run.observed).ravel(),
            run.table,
        )
        return Probe._make(fields)

    def judge(tolerance: float) -> np.ndarray:
        compiled: Any = jax.jit(measure)
        try:
            return _judge(compiled, layout, structure, tolerance)
        finally:
            # Arrays that the model closes over were not copied, so drop their cached conversions.
            compiled.clear_cache()

    try:
        # Float64 tells a weak dependence between slots from rounding error.
        with jax.enable_x64(True):
            return judge(1e-7)
    except TypeError:
        # The model hard-codes float32 somewhere.
        return judge(1e-4)


def _judge(measure: Any, layout: Layout, structure: Structure, tolerance: float) -> np.ndarray:
    """Compare the two sides of a `Probe` at each random point, and name the site that differs."""
    generator, cap = np.random.default_rng(0), layout.max_components

    def agree(first: np.ndarray, second: np.ndarray) -> bool:
        return first.shape == second.shape and np.allclose(
            first, second, tolerance, tolerance, equal_nan=True
        )

    for turn, spread in enumerate(_SPREADS):
        shared = generator.normal(size=size_of(layout.shared))
        is_wild = (np.arange(cap) % 2 == turn % 2) & (spread > 1)
        slots = generator.normal(size=(cap, size_of(layout.slot)))
        slots[is_wild] *= spread
        # K halves with each probe and the weights grow more uneven, to expose any clipping or
        # smoothing of the weights on their way to the mixture.
        is_fixed = structure.has_fixed_count
        count = cap if is_fixed else max(cap >> turn, 1)
        weights = np.exp(-min(spread, 30.0) * generator.random(cap)) * (np.arange(cap) < count)
        weights /= weights.sum()
        probe = Probe._make(jax.device_get(measure(shared, slots, weights)))
        if turn == 0:
            _check_observations(layout, structure, probe)
        if not np.allclose(probe.mixing_weights, weights, 100 * tolerance, 0.0):
            refuse(layout.observed, f"mixes by a function of {layout.weights!r}", MIXING_ONLY)
        # Wild slots may overflow, so only the others are compared.
        for name in (*(site.name for site in layout.slot), layout.observed):
            if not agree(probe.together[name][~is_wild], probe.alone[name][~is_wild]):
                # Give all slots one value: if their terms still differ, the index is the cause.
                same = measure(shared, np.repeat(slots[~is_wild][:1], cap, axis=0), weights)
                terms = np.asarray(same.together[name])
                _refuse_tie(layout, name, not agree(terms, np.repeat(terms[:1], cap, axis=0)))
        if spread == 1 and not agree(*probe.shared):
            refuse(layout.shared[0].name, "or another global site reads the slots", IID_SLOTS)
        if spread == 1 and not agree(*probe.densities[:, np.isfinite(probe.densities).all(0)]):
            refuse(layout.observed, "has a density other than its components' mixture", ONE_MIXTURE)
    return probe.table


def _refuse_tie(layout: Layout, name: str, varies: bool) -> None:
    """Say why a slot's terms differ: they depend on its index if `varies`, else on other slots."""
    what = "likelihood" if name == layout.observed else "prior"
    if not varies:
        refuse(name, f"has a {what} in which one slot reads other slots' values", IID_SLOTS)
    suspects = [site.name for site in layout.shared if layout.max_components in site.shape]
    if suspects:
        problem = f"is outside the component plate, and the {what} of {name!r} varies by slot"
        refuse(suspects[0], problem, f"{IN_PLATE}, and {IID_SLOTS}")
    refuse(name, f"has a {what} that varies with the slot's index", IID_SLOTS)


def _check_observations(layout: Layout, structure: Structure, probe: Probe) -> None:
    def refuse_rows(bad: np.ndarray, problem: str, rule: str) -> None:
        if bad.any():
            row = int(np.argmax(bad))
            value = np.squeeze(probe.table[row])
            refuse(layout.observed, f"has {problem} in row {row} (observed {value})", rule)

    rule = (
        "observations must be finite; drop those rows, or use nlpmix_jax.mixture for missing cells"
    )
    refuse_rows(~np.isfinite(probe.table).all(axis=1), "NaN or inf", rule)
    if structure.has_fixed_support:
        rule = "observations must lie in the support of the components"
        refuse_rows(~probe.in_support, "a value outside the support", rule)
    # A row that is NaN under every valid slot, while other rows are not, has a bad covariate.
    is_possible = np.all([np.isfinite(probe.together[site.name]) for site in layout.slot], axis=0)
    undefined = np.isnan(probe.together[layout.observed][is_possible]).all(axis=0)
    if is_possible.any() and undefined.any() and not undefined.all():
        refuse_rows(undefined, "a NaN likelihood", "covariates must be finite")
