"""Which sites of a hand-written model read which, and so what part each plays."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array
from numpyro.ops.provenance import eval_provenance

from nlpmix_jax.infer.kernels.program import (
    Call,
    Evaluation,
    Layout,
    Site,
)
from nlpmix_jax.infer.kernels.survey import (
    IID_SLOTS,
    MIXING_ONLY,
    SEPARATE,
    Survey,
    ancestors,
    refuse,
)


class Structure(NamedTuple):
    """What reads what in a hand-written model."""

    # With every latent site as a global one.
    layout: Layout
    # The latent sites that each site's density reads. The mixture's leaves out its weights.
    parents: dict[str, frozenset[str]]
    hyperparameters: tuple[str, ...]
    has_fixed_support: bool
    has_fixed_count: bool
    # Whether the components differ from row to row, as they do with covariates.
    varies_by_row: bool


def read_structure(call: Call, survey: Survey) -> Structure:
    """Trace what each site depends on, and check the rules that need no numbers."""
    weights, observed, cap = survey.weights, survey.observed, survey.max_components
    row_plates = tuple(frame.name for frame in survey.sites[observed].frames)
    for name, site in survey.latent().items():
        if any(frame.name in row_plates for frame in site.frames):
            rule = "latent sites must be global or per component; integrate this one out"
            refuse(name, f"is in a plate of the observations {observed!r}", rule)
    sites = tuple(Site(name, site.shape) for name, site in survey.latent().items())
    layout = Layout(weights, observed, cap, sites, row_plates=row_plates, width=cap)

    row_shapes = []

    def terms(**free: Array) -> tuple[Any, ...]:
        run = Evaluation(call, layout, lambda site, *_: free[site.name], weights=free[weights])
        if run.mixing_weights.shape[-1] != cap:
            refuse(observed, f"does not have the {cap} components of {weights!r}", MIXING_ONLY)
        row_shapes.append(run.components.batch_shape[:-1])
        found = {weights: run.weights_prior, observed: run.log_likelihood(), **run.shared_terms}
        return found, run.mixing_weights, run.observed, run.mixture.support(run.observed)

    def union(tree: Any) -> frozenset[str]:
        return frozenset().union(*jax.tree.leaves(tree))

    shapes = {site.name: site.shape for site in sites} | {weights: (cap,)}
    inputs = {name: jax.ShapeDtypeStruct(s, jnp.result_type(float)) for name, s in shapes.items()}
    flat = eval_provenance(lambda **free: _as_arrays(terms(**free)), **inputs)
    found, mixing, values, support = flat
    parents = {name: union(found[name]) for name in survey.sites}
    if values:
        rule = "observations must be fixed data"
        refuse(observed, f"has observations that are computed from {sorted(values)}", rule)
    if mixing != {weights}:
        problem = f"has mixing weights computed from {sorted(mixing)}, not from {weights!r} alone"
        refuse(observed, problem, MIXING_ONLY)
    hyperparameters = ancestors(parents, weights)
    for name in survey.sites:
        if weights in parents[name]:
            refuse(name, f"has parameters that depend on the weights {weights!r}", MIXING_ONLY)
        fed = [each for each in hyperparameters if each in parents[name]]
        if fed and name not in (weights, *hyperparameters):
            refuse(fed[0], f"feeds both the weights {weights!r} and the site {name!r}", SEPARATE)
    is_fixed = isinstance(survey.sites[weights].fn.num_components, int)
    varies = any(size > 1 for size in row_shapes[0])
    return Structure(layout, parents, hyperparameters, not support, is_fixed, varies)


def _as_arrays(terms: tuple[Any, ...]) -> tuple[Any, ...]:
    found, *rest = terms
    return {name: list(map(jnp.asarray, jax.tree.leaves(v))) for name, v in found.items()}, *rest


def with_plates(survey: Survey, structure: Structure, plates: tuple[str, ...]) -> Layout:
    """The layout in which `plates` are the component plate."""
    shared, slot = [], []
    for name, site in survey.sites.items():
        frames = [frame for frame in site.frames if frame.name in plates]
        if len(frames) > 1:
            refuse(name, "has a value for each pair of slots", IID_SLOTS)
        if frames and name in structure.hyperparameters:
            refuse(name, f"is in the component plate and feeds {survey.weights!r}", SEPARATE)
        if frames and not site.is_latent:
            refuse(name, "is an observation or a factor in the component plate", IID_SLOTS)
        if name not in survey.latent() or name in structure.hyperparameters:
            continue
        if frames:
            axis = site.batch_rank + frames[0].dim
            slot.append(Site(name, site.shape[:axis] + site.shape[axis + 1 :], axis))
        else:
            shared.append(Site(name, site.shape))
    in_slots = {site.name for site in slot}
    for name in survey.sites:
        tied = sorted(structure.parents[name] & in_slots)
        if tied and name not in in_slots and name != survey.observed:
            refuse(name, f"ties the slots together, since it depends on {tied[0]!r}", IID_SLOTS)
    read = structure.parents[survey.observed]
    return dataclasses.replace(
        structure.layout,
        shared=tuple(shared),
        slot=tuple(slot),
        component_plates=plates,
        in_likelihood=tuple(site.name for site in shared if site.name in read),
    )
