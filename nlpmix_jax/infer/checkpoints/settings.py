"""What a run must share with a checkpoint to continue it."""

import dataclasses
import hashlib
import json
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Float

from nlpmix_jax.families.counts.categorical import CodedRows
from nlpmix_jax.infer.checkpoints.fields import Fields, to_fields
from nlpmix_jax.infer.plan import Plan
from nlpmix_jax.samplers.model import released_rows
from nlpmix_jax.samplers.weights_prior import WeightsPrior


def describe(plan: Plan, frame: pd.DataFrame, sampler: str) -> Fields:
    """The settings by name. A name starts with the argument of `sample` that decides it."""
    model, family = plan.model, plan.model.family
    table = pd.util.hash_pandas_object(frame, index=False).to_numpy()
    settings = {
        "precision": jnp.result_type(float).name,
        "data.columns": _text(list(frame.columns)),
        "data.sha256": hashlib.sha256(table.tobytes()).hexdigest(),
        "devices": (1, 1) if plan.mesh is None else plan.mesh.devices.shape,
        "family.name": type(family).__name__,
        **{f"family.{name}": _text(getattr(family, name)) for name in family.static_fields},
        **to_fields("family.prior", family.prior),
        # Settings such as a Binomial's trials show only in the encoded rows.
        **to_fields("family.rows", jax.tree.map(_checksum, _without_codes(released_rows(model)))),
        "repulsion": getattr(model.repulsion, "kind", "none"),
        "weights.hyperparameters": _text(model.weights.recipe.sites),
        # A Dirichlet process probes like a DynamicMFM of fixed K.
        "weights.probes": probe(model.weights) + model.weights.is_process,
        "sampler.name": sampler,
        "sampler.split_merge": plan.sampler.split_merge,
        "num_chains": len(plan.words),
        "seed": plan.words,
        "init_clusters": plan.init_clusters,
        "num_warmup": plan.num_warmup,
        "thinning": plan.thinning,
    }
    if model.known is not None:
        slots = model.known.slots[: len(frame)]
        settings["labels"] = hashlib.sha256(slots.astype("<i4").tobytes()).hexdigest()
    if model.design is not None:
        points = model.design.points[:, model.design.patterns[: len(frame)]]
        settings["covariates"] = np.hstack(
            [_checksum(row - row.min()) for row in np.asarray(points)]
        )
    return {name: np.asarray(value) for name, value in settings.items()}


def first_unshared(saved: Fields, current: Fields) -> str | None:
    """What only one of the two runs knows about its rows, if anything."""
    names = ("labels", "covariates")
    return next((name for name in names if (name in saved) != (name in current)), None)


def first_difference(saved: Fields, current: Fields) -> str | None:
    """The first setting that differs, with both values if they are short."""
    is_double = jnp.result_type(float) == jnp.float64
    for name, new in current.items():
        old = saved.get(name)
        if old is None or old.shape != new.shape:
            return name
        if not _agree(name, old, new, is_double):
            is_short = new.ndim == 0 and len(str(new)) < 40
            return f"{name} ({old} there, {new} here)" if is_short else name
    return None


def _agree(name: str, old: np.ndarray, new: np.ndarray, is_double: bool) -> bool:
    """Another processor, or another version of a library, may round a prior differently."""
    if not old.dtype.kind == new.dtype.kind == "f":
        return bool((old == new).all())
    if is_double or name not in ("weights", "weights.probes"):
        return np.allclose(old, new, 1e-6, 1e-12, True)
    # A float32 log density is a difference of terms in the hundreds or thousands, so its error
    # is absolute. The last three values of each probe are no such difference.
    old, new = old.reshape(3, -1), new.reshape(3, -1)
    logs_agree = np.allclose(old[:, :-3], new[:, :-3], 1e-5, 4e-3, True)
    return logs_agree and np.allclose(old[:, -3:], new[:, -3:], 2e-5, 1e-12, True)


@jax.jit
def probe(weights: WeightsPrior) -> Float[Array, " size"]:
    """The prior at a few points. A function cannot be compared across processes; its values can."""

    def at(position: Array) -> Array:
        prior = weights.realize(position)
        jumps, probes = prior.weights.jump_law(), jnp.arange(1, 4)
        if jumps is None:
            shape = prior.weights.dirichlet_concentration(probes)
        else:
            shape = jumps.log_laplace(probes - 2.0)
        assert shape is not None
        return jnp.hstack([prior.log_hyperprior, prior.log_pmf, shape])

    offsets = jnp.array([-1.3, 0.2, 1.7])[:, None] + 0.1 * jnp.arange(weights.size)
    return jax.vmap(at)(offsets).ravel()


def _without_codes(rows: Any) -> Any:
    """Earlier releases held these as indicators. The data and the layout determine them."""
    return jax.tree.map(
        lambda part: None if isinstance(part, CodedRows) else part,
        rows,
        is_leaf=lambda part: isinstance(part, CodedRows),
    )


def _checksum(rows: np.ndarray) -> Float[np.ndarray, " 1"]:
    """A weighted sum, which unlike a hash survives rounding."""
    flat = np.nan_to_num(np.ravel(rows).astype(np.float64))
    return np.dot(np.abs(flat), 2.0 + np.sin(np.arange(flat.size)))[None]


def _text(value: Any) -> str:
    def plain(item: Any) -> Any:
        if dataclasses.is_dataclass(item) and not isinstance(item, type):
            return dataclasses.astuple(item)
        return getattr(item, "__qualname__", None) or str(item)

    return json.dumps(value, default=plain)
