"""Saving a run so that the same call can continue it."""

import hashlib
import os
import time
from collections.abc import Callable
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Float, PyTree

from nlpmix_jax.infer import record
from nlpmix_jax.infer.driver import Driver, Plan, Progress
from nlpmix_jax.infer.record import Record
from nlpmix_jax.posterior.posterior import Posterior
from nlpmix_jax.posterior.storage import files
from nlpmix_jax.samplers.weights_prior import WeightsPrior

# The layout of the saved state. Any exact sweep can continue a chain, so a change to the sweeps
# alone leaves it be; a change to the layout needs a migration.
_STATE_VERSION = 1
_SHORTEST_INTERVAL_SECONDS = 2.0
# Writing takes at most about a twentieth of a run.
_INTERVAL_OVER_WRITE = 20.0


class Checkpoint:
    """A posterior file that also holds the chains' states and raw draws."""

    def __init__(
        self,
        path: str | os.PathLike[str],
        plan: Plan,
        frame: pd.DataFrame,
        to_posterior: Callable[[Record], Posterior],
    ) -> None:
        self.path, self._plan, self._to_posterior = Path(path), plan, to_posterior
        if not self.path.parent.is_dir() or not os.access(self.path.parent, os.W_OK):
            raise ValueError(f"checkpoint: {self.path.parent} is not a folder that can be written.")
        self._identity = _identity(plan, frame)
        self._due = time.monotonic() + _SHORTEST_INTERVAL_SECONDS
        self._written = 0

    def resume(self) -> tuple[Driver, Progress] | None:
        """The saved run, or None if there is no file yet."""
        if not self.path.exists():
            return None
        saved, plan = files.read_extra(self.path), self._plan
        advice = "Use another path, or delete the file to start again."
        if saved is None:
            raise ValueError(f"{self.path} is a saved posterior, not a checkpoint. {advice}")
        for name, value in self._identity.items():
            old = saved.get(f"identity_{name}")
            if (
                old is None
                or old.shape != value.shape
                or not np.allclose(old, value, 1e-6, 0, True)
            ):
                raise ValueError(f"The checkpoint {self.path} differs in its {name}. {advice}")
        sweeps, size, stride = saved["counts"].tolist()
        if sweeps > plan.num_sweeps or stride > plan.label_stride:
            raise ValueError(
                f"The checkpoint {self.path} is longer than num_samples={plan.num_samples}. "
                "Raise num_samples, or read it with nlpmix_jax.load."
            )
        driver = Driver(plan, size)
        batches = -(-len(plan.words) // size)
        states, raw = _unflatten(saved, ((driver.blank_state(),) * batches, driver.blank_record()))
        raw = raw._replace(labels=raw.labels[:, :: plan.label_stride // stride])
        self._written = sweeps
        return driver, Progress(sweeps, states, (raw,))

    def write_if_due(self, progress: Progress) -> None:
        if time.monotonic() >= self._due:
            self.write(progress)

    def write(self, progress: Progress) -> None:
        if jax.process_index() > 0 or progress.sweeps == self._written:
            return
        began, raw = time.monotonic(), record.join(progress.records, axis=1)
        counts = [progress.sweeps, len(progress.states[0].status), self._plan.label_stride]
        arrays = {f"identity_{name}": value for name, value in self._identity.items()}
        arrays["counts"] = np.array(counts)
        leaves = jax.tree.leaves((progress.states, raw))
        arrays |= {f"leaf_{index}": leaf for index, leaf in enumerate(leaves)}
        has_draws = raw.draws.num_clusters.size > 0
        posterior = self._to_posterior(raw) if has_draws else None
        files.write(self.path, posterior, arrays, priors=progress.sweeps == self._plan.num_sweeps)
        self._written, now = progress.sweeps, time.monotonic()
        self._due = now + max(_SHORTEST_INTERVAL_SECONDS, _INTERVAL_OVER_WRITE * (now - began))


def _unflatten(saved: dict[str, np.ndarray], template: PyTree) -> PyTree:
    leaves, structure = jax.tree.flatten(template)
    return jax.tree.unflatten(structure, [saved[f"leaf_{at}"] for at in range(len(leaves))])


def _identity(plan: Plan, frame: pd.DataFrame) -> dict[str, np.ndarray]:
    """What a run must share with a checkpoint to continue it, by the name that an error gives."""
    model, family = plan.model, plan.model.family
    static = [getattr(family, name) for name in family.static_fields]
    table = pd.util.hash_pandas_object(frame, index=False).to_numpy()
    return {
        "version": np.array([_STATE_VERSION]),
        "precision": np.array([jnp.result_type(float).itemsize]),
        "data": _digest(list(frame.columns), table),
        "devices": np.array([1, 1] if plan.mesh is None else plan.mesh.devices.shape),
        "family": _digest(type(family).__name__, static, *jax.tree.leaves((family, model.rows))),
        "repulsion": _digest(getattr(model.repulsion, "kind", None)),
        "weights": np.asarray(_weights_signature(model.weights), float),
        "hyperparameters": _digest(model.weights.recipe.sites),
        "sampler": _digest(plan.sampler),
        "num_chains": np.array([len(plan.words)]),
        "seed": _digest(plan.words),
        "init_clusters": _digest(plan.init_clusters),
        "num_warmup": _digest(plan.num_warmup),
        "thinning": _digest(plan.thinning),
    }


def _digest(*parts: object) -> np.ndarray:
    digest = hashlib.sha256()
    for part in parts:
        is_array = isinstance(part, np.ndarray | jax.Array)
        digest.update(np.asarray(part).tobytes() if is_array else repr(part).encode())
    return np.frombuffer(digest.digest(), np.uint8)


@jax.jit
def _weights_signature(weights: WeightsPrior) -> Float[Array, " size"]:
    """The prior at a few points. A function cannot be compared across processes; its values can."""

    def at(position: Array) -> Array:
        prior = weights.realize(position)
        law, probes = prior.weights.jump_law(), jnp.arange(1, 4)
        if law is None:
            shape = prior.weights.dirichlet_concentration(probes)
        else:
            shape = law.log_laplace(probes - 2.0)
        assert shape is not None
        return jnp.hstack([prior.log_hyperprior, prior.log_pmf, shape])

    offsets = jnp.array([-1.3, 0.2, 1.7])[:, None] + 0.1 * jnp.arange(weights.size)
    return jax.vmap(at)(offsets).ravel()
