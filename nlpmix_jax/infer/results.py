"""From the record of a run to a `Posterior`."""

import contextlib
import dataclasses
import functools
import math
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np
import pandas as pd
from jaxtyping import Array, Float, Int, PyTree, UInt32

from nlpmix_jax.families.base import Family, Rows, empty_stats
from nlpmix_jax.infer.compiled import streams
from nlpmix_jax.infer.driver import Progress
from nlpmix_jax.infer.plan import Plan
from nlpmix_jax.infer.record import Record
from nlpmix_jax.numerics.batching import take
from nlpmix_jax.numerics.host import in_float64
from nlpmix_jax.numerics.machine import physical_memory
from nlpmix_jax.posterior.components import Components
from nlpmix_jax.posterior.diagnostics import watched_sweeps
from nlpmix_jax.posterior.known.coding import Coding
from nlpmix_jax.posterior.posterior import Posterior
from nlpmix_jax.programs.cached import cached
from nlpmix_jax.programs.fingerprints import fingerprint
from nlpmix_jax.samplers.sampler import Sampler
from nlpmix_jax.samplers.weights import dormant
from nlpmix_jax.samplers.weights_prior import Weights

RESERVED_NAMES = ("num_clusters", "num_components", "data_log_likelihood")
_DORMANT_BATCH = 4096
_DECODED_NUMBERS = 2**20


def to_posterior(
    progress: Progress,
    plan: Plan,
    frame: pd.DataFrame,
    weights: Weights,
    attrs: Mapping[str, Any],
    labels: pd.Series | None = None,
    covariates: pd.DataFrame | None = None,
) -> Posterior:
    """The posterior in the data's own units. Its components are assembled on first use."""
    family, record = plan.model.family, progress.record()
    raw, log_jacobian = record.draws, family.log_jacobian(frame).sum()
    draws = {
        "num_clusters": raw.num_clusters,
        "num_components": raw.num_components,
        **in_float64(raw.hyperparameters),
        **family.decode_shared(in_float64(raw.shared)),
        "data_log_likelihood": in_float64(raw.log_likelihood) + log_jacobian,
    }
    warmup = None
    if progress.watched_labels is not None:
        counts, fits = progress.trace[:2, :, watched_sweeps(plan.num_warmup) - 1]
        warmup = {
            "num_clusters": counts.astype(np.int32),
            "data_log_likelihood": fits + log_jacobian,
            "allocations": progress.watched_labels,
        }
    # The result must pickle, so it keeps none of the run's devices or of the weights' functions.
    row = jax.tree.map(lambda leaf: np.array(leaf[..., :1]), plan.model.rows)
    model = plan.model.replace(weights=None, rows=row, repulsion=None, known=None, design=None)
    remains = dataclasses.replace(plan, model=model, mesh=None, sampler=Sampler())
    coding = None if covariates is None else Coding(covariates)
    posterior = Posterior(
        draws=draws,
        components=functools.partial(_components, record, remains, coding),
        live_components=functools.partial(_live_components, record, remains, coding),
        allocations=record.labels,
        allocation_stride=progress.label_stride,
        warmup=warmup,
        data=frame,
        labels=labels,
        covariates=covariates,
        family=family,
        weights=weights,
        attrs=attrs,
        sample_stats={
            f"{move}_{name}": counts
            for move, info in raw.moves.items()
            for name, counts in info._asdict().items()
        },
    )
    if fingerprint(jax.tree.structure(family)) is None:
        # Dormant components come from the family's prior, and the user's code may later read
        # another. Components that do not fit in memory are refused when they are asked for.
        with contextlib.suppress(ValueError):
            _ = posterior.components
    return posterior


def _components(record: Record, plan: Plan, coding: Coding | None = None) -> Components:
    raw = record.draws
    _check_components_fit(record)
    if coding is not None:
        # No component is dormant.
        return _live_components(record, plan, coding)
    counts = raw.num_components.ravel()
    owners = np.repeat(np.arange(counts.size), counts)
    places = np.arange(owners.size) - (np.cumsum(counts) - counts)[owners]
    is_live = places < raw.num_live.ravel()[owners]
    sizes, log_jumps, params = take(record.live, _by_chain(record))
    weights, rest = _weights(record, plan, log_jumps)
    if not is_live.all():

        def interleave(first: np.ndarray, second: np.ndarray) -> np.ndarray:
            whole = np.empty((owners.size, *first.shape[1:]), first.dtype)
            whole[is_live], whole[~is_live] = first, second
            return whole

        drawn = _dormant_params(record, plan, owners[~is_live], places[~is_live])
        sizes, weights = interleave(sizes, np.zeros(1, np.int32)), interleave(weights, rest)
        params = jax.tree.map(interleave, params, drawn)
    parameters = _decode(plan.model.family, params, np.arange(owners.size))
    return Components(raw.num_components, weights, sizes, parameters)


def _live_components(record: Record, plan: Plan, coding: Coding | None = None) -> Components:
    (sizes, log_jumps, params), order = record.live, _by_chain(record)
    parameters = _decode(plan.model.family, params if coding is None else params.params, order)
    weights = _weights(record, plan, log_jumps[order])[0]
    found = Components(record.draws.num_live, weights, sizes[order], parameters)
    if coding is not None:
        parameters |= coding.decode(params.coefficients[order], weights, found.owners)
    return found


def _by_chain(record: Record) -> Int[np.ndarray, " live"]:
    return np.argsort(record.live_chain, kind="stable")


def _numbers_each(components: PyTree) -> int:
    return sum(math.prod(leaf.shape[1:]) for leaf in jax.tree.leaves(components))


def _decode(family: Family, params: PyTree, order: Int[np.ndarray, " m"]) -> dict[str, Any]:
    """Those components' parameters, in blocks, since decoding makes several float64 copies."""
    size, whole = max(_DECODED_NUMBERS // max(_numbers_each(params), 1), 1), {}
    for first in range(0, order.size, size):
        block = slice(first, first + size)
        for name, part in family.decode(in_float64(take(params, order[block]))).items():
            if name not in whole:
                whole[name] = np.empty((order.size, *part.shape[1:]), part.dtype)
            whole[name][block] = part
    return whole


def _weights(
    record: Record, plan: Plan, log_jumps: Float[np.ndarray, " live"]
) -> tuple[Float[np.ndarray, " live"], Float[np.ndarray, " dormant"]]:
    """The weights of the live components, and of those that the sweeps never had to draw."""
    raw = record.draws
    counts = (raw.num_live, raw.num_components - raw.num_live)
    rest = np.concatenate(list(map(_dormant_log_jumps, plan.words, raw.concentration, counts[1])))
    logs = np.concatenate([log_jumps, rest], dtype=np.float64)
    owners = np.concatenate([np.repeat(np.arange(each.size), each.ravel()) for each in counts])
    peaks = np.full(raw.num_live.size, -np.inf)
    np.maximum.at(peaks, owners, logs)
    jumps = np.exp(logs - peaks[owners])
    weights = np.maximum(jumps / np.bincount(owners, jumps)[owners], np.finfo(float).tiny)
    return weights[: log_jumps.size], weights[log_jumps.size :]


def _dormant_log_jumps(
    words: UInt32[np.ndarray, "2"],
    concentrations: Float[np.ndarray, " draw"],
    counts: Int[np.ndarray, " draw"],
) -> Float[np.ndarray, " dormant"]:
    """A chain's, in NumPy so that printing compiles nothing."""
    shapes = np.repeat(concentrations.astype(np.float64), counts)
    # With a stream for each factor, a longer run begins with the jumps of a shorter one.
    first, second = np.random.default_rng(words).spawn(2)
    boosts = second.standard_exponential(shapes.size) / shapes
    return np.log(first.standard_gamma(shapes + 1.0)) - boosts - math.log1p(dormant.RATE)


def _check_components_fit(record: Record) -> None:
    """A run holds only its live components, so it can be far smaller than all K of each draw."""
    total, memory = int(record.draws.num_components.sum(dtype=np.int64)), physical_memory()
    needed = total * (32 + 16 * _numbers_each(record.live))
    if needed > memory:
        raise ValueError(
            f"The {total:,} components of these draws would take about {needed / 1e9:,.0f} GB, and "
            f"this machine has {memory / 1e9:,.0f} GB. `draws`, the pmfs, coclustering() and "
            "partition() do without them. For the rest, sample with a lower num_samples; thinning "
            "keeps the run as long."
        )


def _dormant_params(
    record: Record, plan: Plan, owners: Int[np.ndarray, " m"], places: Int[np.ndarray, " m"]
) -> PyTree:
    """The params of the components that the sweeps never had to draw."""
    raw, model = record.draws, plan.model
    row = jax.tree.map(lambda leaf: leaf[..., :1], model.rows)
    template = take(record.live[2], slice(0, 1))
    batches, size = [], int(np.clip(2**22 // _numbers_each(template), 1, _DORMANT_BATCH))
    with jax.enable_x64(raw.log_likelihood.dtype == np.float64):
        for first in range(0, owners.size, size):
            index = np.minimum(np.arange(first, first + size), owners.size - 1)
            chain, draw = np.divmod(owners[index], raw.num_live.shape[1])
            address, shared = (
                (plan.words[chain], draw, places[index]),
                take(raw.shared, (chain, draw)),
            )
            batches.append(_draw_dormant(model.family, row, template, *address, shared))
    return jax.tree.map(lambda *leaves: np.concatenate(leaves)[: owners.size], *batches)


@cached()
@functools.partial(jax.vmap, in_axes=(None, None, None, 0, 0, 0, 0))
def _draw_dormant(
    family: Family,
    row: Rows,
    template: PyTree,
    words: UInt32[Array, "2"],
    draw: Int[Array, ""],
    place: Int[Array, ""],
    shared: PyTree,
) -> PyTree:
    noise = streams(words)[2].fork(draw).fork(place)
    return take(family.update(noise, shared, template, empty_stats(family, row, 1)), 0)
