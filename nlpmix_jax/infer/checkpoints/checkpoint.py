"""The file of a run in progress. docs/saved-format.md describes its layout."""

import os
import time
import warnings
from collections.abc import Callable
from pathlib import Path

import jax
import numpy as np
import pandas as pd
from jax.experimental.multihost_utils import broadcast_one_to_all
from jaxtyping import Int

from nlpmix_jax.infer import sharding
from nlpmix_jax.infer.checkpoints import first_format, settings
from nlpmix_jax.infer.checkpoints.fields import Fields, from_fields, to_fields
from nlpmix_jax.infer.driver import Driver, Progress
from nlpmix_jax.infer.plan import Plan
from nlpmix_jax.infer.record import Record
from nlpmix_jax.numerics.machine import current_device
from nlpmix_jax.posterior.posterior import Posterior
from nlpmix_jax.posterior.storage import files
from nlpmix_jax.samplers.state import State

# Any exact sweep can continue a chain, so a change to the sweeps alone needs no new format.
# Earlier releases would continue a run without its labels or covariates, so those have their own.
_FORMAT, _KNOWN_ROWS_FORMAT = 3, 4
_ADVICE = "Use another path, or delete the file to start again."
_SHORTEST_INTERVAL_SECONDS = 2.0
# Writing takes at most about a twentieth of a run.
_INTERVAL_OVER_WRITE = 20.0
_FAILURES_TO_WARN = 3


def begun_on(path: str | os.PathLike[str] | None) -> str | None:
    """The platform of the run to continue, if any. Before format 3, runs took JAX's default."""
    if path is None or not Path(path).expanduser().is_file():
        return None
    return str((files.read_extra(path) or {}).get("platform", jax.default_backend()))


class Checkpoint:
    """A posterior file that also holds the chains' states and raw draws."""

    def __init__(
        self,
        path: str | os.PathLike[str],
        plan: Plan,
        frame: pd.DataFrame,
        sampler: str,
        to_posterior: Callable[[Progress], Posterior],
    ) -> None:
        self.path, self._plan, self._to_posterior = Path(path).expanduser(), plan, to_posterior
        if not self.path.parent.is_dir() or not os.access(self.path.parent, os.W_OK):
            raise ValueError(f"checkpoint: {self.path.parent} is not a folder that can be written.")
        self._run = (plan, frame, sampler)
        self._settings = settings.describe(*self._run)
        self._due = time.monotonic() + _SHORTEST_INTERVAL_SECONDS
        self._written = self._failures = 0
        # A write in mid-run leaves out the priors, so it cannot stand as the last one.
        self._is_whole = True

    def resume(self) -> tuple[Driver, Progress] | None:
        """The saved run, or None if there is no file yet."""
        if not self.path.exists():
            return None
        saved, plan = files.read_extra(self.path), self._plan
        if saved is None:
            raise ValueError(f"{self.path} is a saved posterior, not a checkpoint. {_ADVICE}")
        is_first_format = "format" not in saved
        old = {name.removeprefix("settings."): value for name, value in saved.items()}
        if is_first_format:
            difference = first_format.first_difference(saved, *self._run)
            saved |= first_format.counts(saved)
        elif saved["format"] > _KNOWN_ROWS_FORMAT:
            raise ValueError(f"{self.path} is a checkpoint of a later release. Upgrade nlpmix_jax.")
        else:
            difference = settings.first_difference(old, self._settings)
        if difference := difference or settings.first_unshared(old, self._settings):
            raise ValueError(f"The checkpoint {self.path} differs in its {difference}. {_ADVICE}")
        sweeps, size, stride = (int(saved[at]) for at in ("sweeps", "batch_size", "label_stride"))
        if sweeps > plan.num_sweeps or stride > plan.label_stride:
            raise ValueError(
                f"The checkpoint {self.path} is longer than num_samples={plan.num_samples}. "
                "Raise num_samples, or read it with nlpmix_jax.load."
            )
        driver = Driver(plan, size)
        batches = -(-len(plan.words) // size)
        states, raw = (driver.blank_state(),) * batches, driver.blank_record()
        if is_first_format:
            saved = first_format.name_leaves(saved, list(_fields(states, raw)), batches)
        # A move that the saved run did not have was never tried in it.
        never = np.zeros_like(saved["record.draws.num_clusters"])
        saved = dict.fromkeys(to_fields("record.draws.moves", raw.draws.moves), never) | saved
        for name in (f"state.{batch}.labels" for batch in range(batches)):
            saved[name] = _with_width(saved[name], states[0].labels.shape[-1])
        states, raw = from_fields("state", states, saved), from_fields("record", raw, saved)
        self._written = sweeps
        progress = driver.from_states(sweeps, states, raw)._replace(label_stride=stride)
        if is_first_format:
            return driver, progress
        # Format 2 has one effort for all the moves, and does not trace them.
        progress.efforts[:], progress.trace[: len(saved["trace"])] = saved["effort"], saved["trace"]
        return driver, progress._replace(watched_labels=saved.get("watched_labels"))

    def write_if_due(self, progress: Progress) -> None:
        # Gathering the states takes every host, and their clocks differ.
        is_due = time.monotonic() >= self._due
        if broadcast_one_to_all(is_due) if jax.process_count() > 1 else is_due:
            self.write(progress, is_last=False)

    def write(self, progress: Progress, is_last: bool = True, is_finished: bool = False) -> None:
        """Save the run. A file that cannot be written is no reason to lose the draws."""
        began, states = time.monotonic(), sharding.fetch(progress.states, self._plan.mesh)
        if jax.process_index() > 0 or (progress.sweeps == self._written and self._is_whole):
            return
        raw = progress.record()
        counts = {
            "format": _KNOWN_ROWS_FORMAT
            if settings.first_unshared({}, self._settings)
            else _FORMAT,
            "sweeps": progress.sweeps,
            "platform": current_device().platform,
            "effort": progress.efforts,
            "trace": progress.trace,
            "batch_size": len(progress.states[0].status),
            "label_stride": progress.label_stride,
            "watched_labels": progress.watched_labels,
        }
        arrays = {name: np.asarray(count) for name, count in counts.items() if count is not None}
        arrays |= to_fields("settings", self._settings) | _fields(states, raw)
        has_draws = raw.draws.num_clusters.size > 0
        posterior = self._to_posterior(progress._replace(records=(raw,))) if has_draws else None
        try:
            files.write(self.path, posterior, arrays, priors=is_finished)
            self._written, self._failures, self._is_whole = progress.sweeps, 0, is_last
        except (OSError, RuntimeError) as error:
            # HDF5 reports a full disk as either. Windows refuses while a reader has the file open.
            self._failures += 1
            if is_last or self._failures == _FAILURES_TO_WARN:
                advice = "Keep the result with save()" if is_last else "The run will try again"
                message = f"The checkpoint {self.path} was not updated ({error}). {advice}."
                warnings.warn(message, stacklevel=4 if is_last else 5)
        now = time.monotonic()
        self._due = now + max(_SHORTEST_INTERVAL_SECONDS, _INTERVAL_OVER_WRITE * (now - began))


def _with_width(labels: Int[np.ndarray, "chains n"], width: int) -> Int[np.ndarray, "chains _"]:
    """Another release or device may have padded the rows differently."""
    padding = [(0, 0), (0, max(width - labels.shape[1], 0))]
    return np.pad(labels[:, :width], padding, constant_values=-1)


def _fields(states: tuple[State, ...], raw: Record) -> Fields:
    return to_fields("state", states) | to_fields("record", raw)
