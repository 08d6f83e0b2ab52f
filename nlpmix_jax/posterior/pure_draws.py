"""From the draws of the pure `step` functions to a posterior."""

import functools
import warnings
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import numpy as np
import pandas as pd
from scipy.special import softmax

from nlpmix_jax.families import origin
from nlpmix_jax.families.base import Family
from nlpmix_jax.numerics.host import in_float64
from nlpmix_jax.posterior.components import Components
from nlpmix_jax.posterior.diagnostics import ConvergenceWarning, problem
from nlpmix_jax.posterior.fit import PROCESS, Fit
from nlpmix_jax.samplers import check
from nlpmix_jax.samplers.model import Model, largest_count
from nlpmix_jax.samplers.moves.split_merge import SplitMerge
from nlpmix_jax.samplers.state import Draw

Result = TypeVar("Result", bound=Fit)
# The share of draws at `max_components` that is worth a warning.
_MOST_AT_CAP = 0.02


def from_draws(build: Callable[..., Result], draws: Any, model: Any) -> Result:
    """The posterior in the data's own units."""
    family, frame = _origin(model)
    raw, prior = _by_chain(draws, model), model.weights
    present = np.arange(raw.sizes.shape[-1]) < raw.num_components[..., None]
    params = in_float64(jax.tree.map(lambda leaf: leaf[present], raw.params))
    weights = softmax(in_float64(raw.log_jumps), axis=-1)[present].clip(np.finfo(float).tiny)
    log_jacobian = family.log_jacobian(frame).sum()
    attrs = {"weights": PROCESS} if prior.is_process else {}
    attrs |= {} if model.repulsion is None else {"repulsion": model.repulsion.kind}
    recipe = functools.partial(prior.recipe.build, prior.context)
    posterior = build(
        draws={
            "num_clusters": raw.num_clusters,
            "num_components": raw.num_components,
            **in_float64(raw.hyperparameters),
            **family.decode_shared(in_float64(raw.shared)),
            "data_log_likelihood": in_float64(raw.log_likelihood) + log_jacobian,
        },
        components=Components(
            raw.num_components, weights, raw.sizes[present], family.decode(params)
        ),
        allocations=raw.labels[..., : len(frame)].astype(np.min_scalar_type(-present.shape[-1])),
        allocation_stride=1,
        data=frame,
        family=family,
        weights=recipe if prior.recipe.sites else recipe(),
        attrs=attrs,
        sample_stats={
            f"{move}_{name}": counts
            for move, info in raw.moves.items()
            for name, counts in info._asdict().items()
        },
    )
    _warn(posterior, raw, model, family)
    return posterior


def _origin(model: Any) -> tuple[Family, pd.DataFrame]:
    if not isinstance(model, Model):
        raise TypeError(f"model must come from samplers.prepare; got {type(model).__name__}.")
    if np.ndim(model.packed) > 1:
        raise ValueError(
            "model is a stack of models. Take one data set's model and its draws, each with "
            "jax.tree.map(lambda leaf: leaf[i], ...)."
        )
    found = getattr(model, "_origin", None) or origin.unpack(model.packed, 2)
    if len(found) < 2:
        raise ValueError(
            "This copy of the model has lost its table, as happens with very long text or a family "
            "that does not pickle. Pass the model that samplers.prepare returned, outside jit."
        )
    return found[0], found[1].copy()


def _by_chain(draws: Any, model: Model) -> Any:
    """Valid draws of this model, as (chain, draw, ...) arrays on the host."""
    if not isinstance(draws, Draw):
        raise TypeError(
            "draws must be the second result of step, stacked as jax.lax.scan does; got "
            f"{type(draws).__name__}."
        )
    shape = np.shape(draws.status)
    if len(shape) not in (1, 2) or 0 in shape:
        raise ValueError(
            f"draws must have the leading axes (chain, draw) or (draw,), not {shape}. If they were "
            "mapped over data sets, take one with jax.tree.map(lambda leaf: leaf[i], draws)."
        )
    raw = jax.tree.map(lambda leaf: np.array(leaf if len(shape) == 2 else leaf[None]), draws)
    check(raw)
    rows, slots = int(raw.sizes[0, 0].sum()), raw.sizes.shape[-1]
    if (rows, slots) != (model.num_rows, model.weights.max_components):
        raise ValueError(
            f"These draws are of {rows} rows and up to {slots} components, but the model has "
            f"{model.num_rows} and {model.weights.max_components}. Pass the model that step took."
        )
    return raw


def _warn(posterior: Fit, raw: Draw, model: Model, family: Family) -> None:
    prior = model.weights
    can_split = family.can_split and model.num_rows > 1 and largest_count(prior) > 1
    if can_split and SplitMerge.name not in raw.moves:
        message = (
            "These draws were made without splits and merges, so every chain may have kept the "
            "wrong number of clusters. Call step with split_merge=True."
        )
        warnings.warn(message, ConvergenceWarning, stacklevel=4)
    counts = raw.num_clusters if prior.is_process else raw.num_components
    at_cap = np.mean(counts == prior.max_components)
    if at_cap > _MOST_AT_CAP and (prior.is_process or prior.outline().cut_off_odds > _MOST_AT_CAP):
        warnings.warn(
            f"The cap max_components={prior.max_components} binds in {at_cap:.1%} of the draws. "
            "Raise max_components.",
            stacklevel=4,
        )
    if (trouble := problem(posterior)) is not None:
        advice = "For pure functions, that means more calls of step, and dropping the first ones."
        warnings.warn(f"{trouble} {advice}", ConvergenceWarning, stacklevel=4)
