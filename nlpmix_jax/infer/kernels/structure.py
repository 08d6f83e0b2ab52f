"""Which sites of a hand-written model read which, and so what part each plays."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpyro.distributions as dist
from jaxtyping import Array
from numpyro.distributions import biject_to
from numpyro.ops.provenance import eval_provenance
from numpyro.primitives import Messenger

from nlpmix_jax.distributions.component_mixture import component_log_probs
from nlpmix_jax.distributions.repulsive.points import RepulsivePoints
from nlpmix_jax.distributions.wrappers import mask_of, unwrap
from nlpmix_jax.infer.kernels import rules
from nlpmix_jax.infer.kernels.program import (
    Call,
    Layout,
    Message,
    RowPlan,
    RowSite,
    Site,
    components_of,
    mixing_weights,
    placeholder,
    size_of,
)
from nlpmix_jax.infer.kernels.rules import refuse
from nlpmix_jax.infer.kernels.survey import Survey, ancestors
from nlpmix_jax.infer.kernels.updates.hard_edges import LARGEST_SLOT

Parents = dict[str, frozenset[str]]


class Reads(NamedTuple):
    """The latent sites behind each site's density, data, mask, support and mixing weights."""

    sources: dict[str, Parents]
    repelled: tuple[str, ...]


class Structure(NamedTuple):
    """What reads what in a hand-written model."""

    # Without its global and slot sites, which depend on the choice of the component plate.
    layout: Layout
    # The other latent sites that each site's density reads, leaving out the weights where they mix.
    parents: Parents
    hyperparameters: tuple[str, ...]
    # The sites whose densities make up a row's.
    in_rows: tuple[str, ...]
    # The latent sites that the support of the rows' observations depends on.
    in_support: frozenset[str]
    has_fixed_count: bool


class _Dependence(Messenger):
    """Gives each latent site a value that is computed from its input, and collects the results."""

    def __init__(self, survey: Survey, free: dict[str, Array]) -> None:
        super().__init__()
        self.survey, self.free = survey, free
        self.found: dict[str, dict[str, Any]] = {
            kind: {} for kind in ("terms", "data", "masks", "supports", "mixing")
        }
        self.repelled: list[str] = []

    def process_message(self, msg: Message) -> None:
        if msg["type"] != "sample":
            return
        name, fn, inner, survey = msg["name"], msg["fn"], unwrap(msg["fn"]), self.survey
        site, found = survey.sites[name], self.found
        if name == survey.weights:
            msg["value"], found["terms"][name] = self.free[name], jax.tree.leaves(fn)
            return
        if site.is_free:
            msg["value"] = biject_to(fn.support)(self.free[name])
        elif site.is_latent:
            msg["value"] = self.free[name].astype(placeholder(msg).dtype)
        value = jnp.asarray(msg["value"])
        if not site.is_latent and not isinstance(inner, dist.Unit):
            found["data"][name], found["supports"][name] = value, inner.support(value)
        if site.is_masked and (site.is_latent or name == survey.mixing):
            found["masks"][name] = mask_of(fn, jnp.broadcast_shapes(value.shape, fn.shape()))
        if name == survey.mixing:
            found["mixing"][name] = probs = jnp.asarray(mixing_weights(inner))
            if probs.shape[-1] != survey.max_components:
                problem = f"does not have the {survey.max_components} components of the weights"
                refuse(name, problem, rules.MIXING_ONLY)
            found["terms"][name] = (
                () if _is_class(inner) else component_log_probs(components_of(inner), value)
            )
        elif site.is_latent and self._repels(name, fn):
            self.repelled.append(name)
            found["terms"][name] = inner.base.log_prob(value)
        else:
            found["terms"][name] = fn.log_prob(value)

    def _repels(self, name: str, fn: Any) -> bool:
        """Whether this is a repulsive prior on the slots, and not on some other points."""
        inner, survey = unwrap(fn), self.survey
        if not isinstance(inner, RepulsivePoints):
            return False
        if inner.weights is None and (inner.k != survey.max_components or fn.batch_shape):
            return False
        if fn is not inner or fn.batch_shape:
            refuse(name, "is batched or masked", rules.REPULSION)
        if inner.weights is not None and inner.weights is not self.free[survey.weights]:
            refuse(name, f"does not take {survey.weights!r} itself", rules.REPULSION)
        if inner.weights is None and not _has_fixed_count(survey):
            refuse(name, "has a fixed k, but the number of components is unknown", rules.REPULSION)
        return True


def _is_class(fn: Any) -> bool:
    return isinstance(fn, dist.CategoricalProbs | dist.CategoricalLogits)


def _has_fixed_count(survey: Survey) -> bool:
    return isinstance(survey.sites[survey.weights].fn.num_components, int)


def trace_reads(call: Call, survey: Survey) -> Reads:
    """Trace what each site depends on."""
    repelled = []

    def trace(**free: Array) -> dict[str, dict[str, list[Array]]]:
        call.run(run := _Dependence(survey, free), survey.plain)
        repelled.extend(run.repelled)
        return {
            kind: {name: list(map(jnp.asarray, jax.tree.leaves(v))) for name, v in each.items()}
            for kind, each in run.found.items()
        }

    latent = {name: site.shape for name, site in survey.sites.items() if site.is_latent}
    inputs = {name: jax.ShapeDtypeStruct(s, jnp.result_type(float)) for name, s in latent.items()}
    reads = {
        kind: {name: frozenset().union(*leaves) for name, leaves in each.items()}
        for kind, each in eval_provenance(trace, **inputs).items()
    }
    return Reads(reads, tuple(repelled))


def read_structure(survey: Survey, traced: Reads) -> Structure:
    """Check the rules that need no numbers."""
    weights, mixing, reads = survey.weights, survey.mixing, traced.sources
    parents = {name: reads["terms"][name] - {name} for name in survey.sites}
    predicted = _predicted(survey, parents)
    parents = {name: each for name, each in parents.items() if name not in predicted}
    if (mixed_by := reads["mixing"][mixing]) != {weights}:
        problem = f"has mixing weights computed from {sorted(mixed_by)}, not from {weights!r} alone"
        refuse(mixing, problem, rules.MIXING_ONLY)
    hyperparameters = ancestors(parents, weights)
    plan = dataclasses.replace(_plan_rows(survey, parents), predicted=predicted)
    in_rows = (mixing, *(site.name for site in plan.latent + plan.observed + plan.factors))
    for name in parents:
        site = survey.sites[name]
        if name in in_rows and (sources := reads["data"].get(name)):
            refuse(name, f"has observations computed from {sorted(sources)}", rules.FIXED_DATA)
        if (site.is_masked and site.is_latent and name not in in_rows) or reads["masks"].get(name):
            refuse(name, "is masked", rules.MASKS)
        is_class = name == mixing and plan.classes is not None
        if site.is_latent and not (site.is_free or is_class or name == weights):
            _refuse_unmovable(name, site.fn)
        if weights in parents[name]:
            is_second = name != mixing and mixing_weights(site.fn) is not None
            rule = rules.ONE_MIXTURE if is_second else rules.MIXING_ONLY
            refuse(name, f"has parameters that depend on the weights {weights!r}", rule)
        fed = [each for each in hyperparameters if each in parents[name]]
        if fed and name not in (weights, *hyperparameters):
            problem = f"feeds both the weights {weights!r} and the site {name!r}"
            refuse(fed[0], problem, rules.SEPARATE)
    plates = tuple(frame.name for frame in survey.sites[mixing].frames)
    layout = Layout(weights, mixing, survey.max_components, (), row_plates=plates, rows=plan)
    layout = dataclasses.replace(layout, repelled=traced.repelled, plain=survey.plain)
    bounds = frozenset().union(*(reads["supports"].get(name, ()) for name in in_rows))
    return Structure(layout, parents, hyperparameters, in_rows, bounds, _has_fixed_count(survey))


def _refuse_unmovable(name: str, fn: Any) -> None:
    if isinstance(fn, dist.Delta):
        refuse(name, "is a point mass", rules.CONTINUOUS)
    if fn.support.is_discrete:
        refuse(name, "is discrete", rules.CONTINUOUS)
    refuse(name, f"has the support {fn.support}, which biject_to lacks", rules.CONTINUOUS)


def _is_in_row_plates(survey: Survey, name: str) -> bool:
    plates = {frame.name for frame in survey.sites[survey.mixing].frames}
    return bool(plates) and plates <= {frame.name for frame in survey.sites[name].frames}


def _predicted(survey: Survey, parents: Parents) -> tuple[str, ...]:
    """The latent sites after the mixture's parameters that no density reads: missing data, say."""
    found: list[str] = []
    read: set[str] = set()
    for name, site in reversed(survey.sites.items()):
        is_leaf = site.is_latent and name not in read and name != survey.weights
        if is_leaf and name == survey.mixing:
            refuse(name, "is a mixture with no obs", rules.ONE_MIXTURE)
        is_new_data = site.is_masked or bool(parents[name] & {survey.weights, survey.mixing})
        is_new_data = is_new_data and not isinstance(site.fn, RepulsivePoints)
        if is_leaf and (is_new_data or _is_in_row_plates(survey, name)):
            found.append(name)
        else:
            read |= parents[name]
    return tuple(reversed(found))


def _plan_rows(survey: Survey, parents: Parents) -> RowPlan:
    """The class, the rows' latents, and the sites that read either."""
    mixing = survey.sites[survey.mixing]
    shape = mixing.shape[: mixing.batch_rank]
    if mixing.is_latent and mixing.is_free:
        # `to_event` does not join a mixture's draws: each has its own class.
        shape = mixing.shape[: len(mixing.shape) - mixing.fn.event_dim]
    plated = {frame.dim for frame in mixing.frames}
    dims = [dim for dim in range(-len(shape), 0) if shape[dim] > 1 or dim in plated]

    def row_site(name: str) -> RowSite:
        site = survey.sites[name]
        rank = len(shape) if name == survey.mixing else site.batch_rank
        axes = tuple(rank + dim for dim in dims)
        if not axes or axes[0] < 0 or [site.shape[at] for at in axes] != [shape[at] for at in dims]:
            refuse(name, f"does not have a part for each row of {survey.mixing!r}", rules.OWN_ROW)
        return RowSite(name, site.shape, axes)

    classes = row_site(survey.mixing) if _is_class(mixing.fn) else None
    by_row = {survey.mixing}
    latent: list[RowSite] = []
    observed: list[RowSite] = []
    factors: list[RowSite] = []
    for name, site in survey.sites.items():
        if name not in parents or (name == survey.mixing and not site.is_free):
            continue
        is_plated = site.is_latent and _is_in_row_plates(survey, name)
        if not (is_plated or name in by_row or parents[name] & by_row):
            continue
        if site.is_latent:
            by_row.add(name)
        kind = latent if site.is_latent else factors if isinstance(site.fn, dist.Unit) else observed
        kind.append(row_site(name))
    return RowPlan(classes, tuple(latent), tuple(observed), tuple(factors))


def with_plates(survey: Survey, structure: Structure, plates: tuple[str, ...]) -> Layout:
    """The layout in which `plates` are the component plate."""
    shared, slot, layout = [], [], structure.layout
    for name in structure.parents:
        site = survey.sites[name]
        frames = [frame for frame in site.frames if frame.name in plates]
        if len(frames) > 1:
            refuse(name, "has a value for each pair of slots", rules.IID_SLOTS)
        if frames and name in structure.hyperparameters:
            problem = f"is in the component plate and feeds {survey.weights!r}"
            refuse(name, problem, rules.SEPARATE)
        if frames and not site.is_latent:
            refuse(
                name, "is an observation or a factor in the component plate", rules.NO_SLOT_FACTOR
            )
        if frames and name in structure.in_rows:
            refuse(name, "has a value for each row and slot", rules.IN_PLATE)
        if name not in survey.latent() or name in structure.hyperparameters + structure.in_rows:
            continue
        if frames or name in layout.repelled:
            axis = site.batch_rank + frames[0].dim if frames else 0
            slot.append(Site(name, site.shape[:axis] + site.shape[axis + 1 :], axis))
        else:
            shared.append(Site(name, site.shape))
    in_slots = {site.name for site in slot}
    may_read = structure.in_rows if layout.rows.classes else (survey.mixing,)
    for name, parents in structure.parents.items():
        if (tied := sorted(parents & in_slots)) and name not in (*in_slots, *may_read):
            if not survey.sites[name].is_latent:
                refuse(name, f"adds to the prior of {tied[0]!r}", rules.NO_SLOT_FACTOR)
            problem = f"ties the slots together, since it depends on {tied[0]!r}"
            refuse(name, problem, rules.IID_SLOTS)
    if not slot:
        refuse(survey.mixing, "has no parameter that is drawn in a plate", rules.IN_PLATE)
    read = frozenset().union(*(structure.parents[name] for name in structure.in_rows))
    return dataclasses.replace(
        layout,
        shared=tuple(shared),
        slot=tuple(slot),
        component_plates=plates,
        in_likelihood=tuple(site.name for site in shared if site.name in read),
        has_edges=bool(structure.in_support & in_slots) and size_of(tuple(slot)) <= LARGEST_SLOT,
    )
