"""Checkpoints of format 1, which held hashes of their settings and leaves by position."""

import hashlib
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from nlpmix_jax.families import Family, Product
from nlpmix_jax.families.counts.categorical import CodedRows
from nlpmix_jax.infer.checkpoints import settings
from nlpmix_jax.infer.checkpoints.fields import Fields
from nlpmix_jax.infer.plan import Plan
from nlpmix_jax.samplers.model import released_rows

_STATE = "labels sizes stats params shared mixing num_live num_sweeps status"
_RECORD = (
    "draws.num_clusters draws.num_components draws.num_live draws.hyperparameters "
    "draws.concentration draws.log_likelihood draws.shared draws.status live live_chain labels"
)


def first_difference(saved: Fields, plan: Plan, frame: pd.DataFrame, sampler: str) -> str | None:
    """The first setting whose hash differs."""
    model, family = plan.model, plan.model.family
    static = [getattr(family, name) for name in family.static_fields]
    leaves = jax.tree.leaves((family, _as_indicators(family, released_rows(model))))
    table = pd.util.hash_pandas_object(frame, index=False).to_numpy()
    kind = "Repulsive" if model.repulsion is not None and sampler == "telescoping" else sampler
    # The options did not change the target, and their defaults have changed since.
    samplers = [
        _digest_text(f"{kind.title()}Sampler(split_merge={splits}, skip_dormant={skips})")
        for splits in (False, True)
        for skips in (False, True)
    ]
    current = {
        "precision": np.array([jnp.result_type(float).itemsize]),
        "data": _digest(list(frame.columns), table),
        "devices": np.array([1, 1] if plan.mesh is None else plan.mesh.devices.shape),
        "family": _digest(type(family).__name__, static, *leaves),
        "repulsion": _digest(getattr(model.repulsion, "kind", None)),
        "weights": np.asarray(settings.probe(model.weights), float),
        "hyperparameters": _digest(model.weights.recipe.sites),
        "sampler": max(samplers, key=lambda own: np.array_equal(own, saved["identity_sampler"])),
        "num_chains": np.array([len(plan.words)]),
        "seed": _digest(plan.words),
        "init_clusters": _digest(plan.init_clusters),
        "num_warmup": _digest(plan.num_warmup),
        "thinning": _digest(plan.thinning),
    }
    return settings.first_difference({name: saved[f"identity_{name}"] for name in current}, current)


def counts(saved: Fields) -> Fields:
    """The three counts, by name."""
    return dict(zip(("sweeps", "batch_size", "label_stride"), saved["counts"], strict=True))


def name_leaves(saved: Fields, names: list[str], batches: int) -> Fields:
    """The leaves, under today's `names`. Within a field, a family's leaves keep their order."""
    fields = [f"state.{batch}.{field}" for batch in range(batches) for field in _STATE.split()]
    fields += [f"record.{field}" for field in _RECORD.split()]
    ordered = [name for field in fields for name in names if f"{name}.".startswith(f"{field}.")]
    leaves = [saved[f"leaf_{at}"] for at in range(sum(name.startswith("leaf_") for name in saved))]
    return dict(zip(ordered, leaves, strict=True))


def _as_indicators(family: Family, rows: Any) -> Any:
    """The rows as the first release held them."""
    if isinstance(family, Product):
        return tuple(map(_as_indicators, family.prior, rows))
    if not isinstance(rows, CodedRows):
        return rows
    cells, count = len(family.prior.concentration), rows.codes.shape[-1]
    indicators = np.zeros((cells + 1, count), np.uint8)
    indicators[rows.codes, np.arange(count)] = 1
    return indicators[:-1], np.zeros(count, jnp.result_type(float))


def _digest(*parts: object) -> np.ndarray:
    digest = hashlib.sha256()
    for part in parts:
        is_array = isinstance(part, np.ndarray | jax.Array)
        digest.update(np.asarray(part).tobytes() if is_array else repr(part).encode())
    return np.frombuffer(digest.digest(), np.uint8)


def _digest_text(text: str) -> np.ndarray:
    return np.frombuffer(hashlib.sha256(text.encode()).digest(), np.uint8)
