"""From a finished `MCMC` run to a `Posterior`."""

import functools

import jax
import numpy as np
import pandas as pd
from jaxtyping import Float, Int
from numpyro.infer import MCMC
from scipy.special import softmax

from nlpmix_jax.families.base import Family
from nlpmix_jax.infer.kernels.built_in import BuiltIn
from nlpmix_jax.infer.kernels.digests import CheckedCall
from nlpmix_jax.infer.kernels.hand_written import HandWritten
from nlpmix_jax.infer.kernels.kernel_state import raise_if_failed
from nlpmix_jax.infer.kernels.known_sites import slope_names
from nlpmix_jax.infer.kernels.model_likelihood import ModelLikelihood, varies_by_row
from nlpmix_jax.infer.kernels.target import Target
from nlpmix_jax.posterior.components import Components
from nlpmix_jax.posterior.diagnostics import warn_unless_mixed, watched_sweeps
from nlpmix_jax.posterior.family_likelihood import FamilyLikelihood
from nlpmix_jax.posterior.fit import PROCESS
from nlpmix_jax.posterior.known.coding import PREFIX, Coding, about_means
from nlpmix_jax.posterior.likelihood import Likelihood
from nlpmix_jax.posterior.posterior import Posterior

# How many draws get allocations when the run collected none.
_REDRAWN = 400


def to_posterior(mcmc: MCMC, target: Target, checked: CheckedCall, sampler: str) -> Posterior:
    """The posterior of a run whose arguments gave `target`."""
    record = mcmc.get_extra_fields(group_by_chain=True)["record"]
    record = record._make([*jax.device_get(record[:-1]), record.watch])
    raise_if_failed(record.status)
    if not record.num_components.all():
        raise ValueError("This MCMC has only warmed up. Call mcmc.run first.")
    samples = jax.device_get(mcmc.get_samples(group_by_chain=True))
    if absent := [n for n in (target.survey.weights, *_parameters(target)) if n not in samples]:
        raise ValueError(f"The run did not keep the sites {absent}, and a Posterior needs them.")

    def read(name: str) -> np.ndarray:
        return np.array(samples[name], np.float64)

    counts, data = record.num_components, target.data
    present = np.arange(target.weights.max_components) < counts[..., None]
    draws = {name: read(name) for name, _ in target.weights.recipe.sites}
    log_likelihood = record.log_likelihood.astype(np.float64)
    warmup = _watched(mcmc, len(counts))
    attrs = {"sampler": sampler, "num_warmup": mcmc.num_warmup, "thinning": mcmc.thinning}
    attrs |= {"weights": PROCESS} if target.weights.is_process else {}
    family: Family | None = None
    likelihood: Likelihood
    if isinstance(target, BuiltIn):
        family, prefix = target.family, target.survey.mixing
        parameters = {name: read(f"{prefix}_{name}")[present] for name in family.parameter_dims}
        draws |= {name: read(f"{prefix}_{name}") for name in family.shared_dims}
        log_jacobian = family.log_jacobian(data).sum()
        log_likelihood += log_jacobian
        if warmup is not None:
            warmup["data_log_likelihood"] = warmup["data_log_likelihood"] + log_jacobian
        attrs |= {} if target.repulsion is None else {"repulsion": target.repulsion.kind}
        likelihood = FamilyLikelihood(family, data)
    else:
        assert isinstance(target, HandWritten)
        layout = target.layout
        parameters = {
            name: np.moveaxis(read(name), 2 + axis, 2)[present]
            for name, axis in _slot_axes(target, samples, varies_by_row(target)).items()
        }
        shared = {site.name: read(site.name) for site in layout.shared}
        draws |= shared
        flat = {name: value.reshape(-1, *value.shape[2:]) for name, value in shared.items()}
        likelihood = ModelLikelihood(target, checked, flat)

    weights = read(target.survey.weights)
    weights /= weights.sum(axis=-1, keepdims=True)
    components = Components(counts, weights[present], record.sizes[present], parameters)
    labels = covariates = None
    if isinstance(target, HandWritten) and target.codes is not None:
        levels = pd.Index(range(target.codes.max() + 1), np.int64)
        labels = pd.Series(
            pd.Categorical.from_codes(target.codes, levels), data.index, name="label"
        )
    if isinstance(target, HandWritten) and target.slopes is not None:
        sites, attrs[PREFIX] = target.layout.plain.slopes, "membership_"
        covariates = pd.DataFrame(target.slopes.covariates, data.index, slope_names(sites))
        pieces = (np.moveaxis(read(site.name), 2 + (site.axis or 0), 2)[present] for site in sites)
        slopes = np.hstack([each.reshape(len(each), -1) for each in pieces])
        components = _with_slopes(components, Coding(covariates, attrs[PREFIX]), slopes)
    allocations, stride = record.labels, 1
    if allocations.shape[-1] == 0:
        stride = min(-(-counts.size // _REDRAWN), counts.shape[1])
        allocations = _redraw_allocations(components, likelihood, stride, len(data))
    filled = np.add.reduceat(components.sizes > 0, components.starts.ravel(), dtype=np.int32)
    summary = {"num_clusters": filled.reshape(counts.shape), "num_components": counts}
    posterior = Posterior(
        draws=summary | draws | {"data_log_likelihood": log_likelihood},
        components=components,
        allocations=allocations,
        allocation_stride=stride,
        data=data,
        labels=labels,
        covariates=covariates,
        family=family,
        likelihood=likelihood,
        weights=functools.partial(target.weights.recipe.build, None),
        attrs=attrs,
        warmup=warmup,
    )
    warn_unless_mixed(posterior)
    return posterior


def _with_slopes(
    components: Components, coding: Coding, slopes: Float[np.ndarray, "total slopes"]
) -> Components:
    """As `sample` gives them: with the rows' mean weights, and coefficients about their means."""
    both = np.column_stack([np.log(components.weights), slopes])
    points, counts = np.unique(coding.fitted, axis=0, return_counts=True)
    by_draw = np.split(both, components.starts.ravel()[1:])
    shares = [softmax(own[:, :1] + own[:, 1:] @ points.T, axis=0) @ counts for own in by_draw]
    weights = np.concatenate(shares) / counts.sum()
    both = about_means(both, weights, components.owners)
    parameters = {coding.intercept: both[:, 0], coding.coefficient: both[:, 1:]}
    return Components(
        components.counts, weights, components.sizes, components.parameters | parameters
    )


def _watched(mcmc: MCMC, chains: int) -> dict[str, np.ndarray] | None:
    """Where the chains stood late in warm-up, if they had one."""
    state = mcmc.last_state
    if state.warmup is None or watched_sweeps(np.min(state.num_warmup)) == 0:
        return None
    lead = np.ndim(state.num_warmup)
    return {
        name: np.asarray(value).reshape(chains, *value.shape[lead:])
        for name, value in state.warmup.items()
    }


def _parameters(target: Target) -> list[str]:
    """The latent sites that are not a row's own."""
    if not isinstance(target, HandWritten):
        return list(target.survey.latent())
    sites = target.layout.shared + target.layout.slot + target.layout.plain.slopes
    return [*target.hyperparameters, *(site.name for site in sites)]


def _slot_axes(target: HandWritten, samples: dict[str, np.ndarray], varies: bool) -> dict[str, int]:
    """The slot axis of each site in the component plate, deterministic ones included."""
    layout = target.layout
    axes = {site.name: site.axis or 0 for site in layout.slot}
    for name, frames in target.survey.deterministic.items():
        in_plate = len(frames) == 1 and frames[0].name in layout.component_plates
        # A deterministic site declares no event axes, so take it only if its shape leaves no doubt.
        shape = samples[name].shape[2:] if name in samples else ()
        by_row = varies and len(target.data) in shape
        if in_plate and not by_row and shape.count(layout.max_components) == 1:
            axes[name] = shape.index(layout.max_components)
    return axes


def _redraw_allocations(
    components: Components, likelihood: Likelihood, stride: int, num_rows: int
) -> Int[np.ndarray, "chain kept n"]:
    """New labels for every `stride`-th draw, given all its K components: one more Gibbs step.

    Those draws' sizes are replaced to match, in place, and their filled components moved first.
    """
    generator = np.random.default_rng(0)
    starts, counts = components.starts[:, ::stride], components.counts[:, ::stride]
    labels = np.empty((*counts.shape, num_rows), np.min_scalar_type(-int(counts.max())))
    for at in np.ndindex(counts.shape):
        own = starts[at] + np.arange(int(counts[at]))
        parameters = {name: value[own] for name, value in components.parameters.items()}
        logits = likelihood.log_density(parameters, components.owners[own])
        logits += np.log(components.weights[own])[:, None] + generator.gumbel(size=logits.shape)
        drawn = np.argmax(logits, axis=0)
        components.sizes[own] = np.bincount(drawn, minlength=len(own))
        order = np.argsort(components.sizes[own] == 0, kind="stable")
        for array in (components.weights, components.sizes, *components.parameters.values()):
            array[own] = array[own[order]]
        labels[at] = np.argsort(order)[drawn]
    return labels
