"""Refusing to work in a process that was forked after JAX had started. It would hang there."""

import os
from typing import Any

import jax

# The process in which XLA is known to have started its threads. A fork copies none of them.
_started_in: int | None = None


def refuse_if_forked() -> None:
    """Raise if XLA's threads belong to another process. The caller is about to need them."""
    if _started_in not in (None, os.getpid()):
        raise RuntimeError(
            "This process was forked after JAX had started, so JAX would hang in it. Start workers "
            "with 'spawn': use multiprocessing.get_context('spawn'), which ProcessPoolExecutor "
            "takes as mp_context=."
        )


def note_start() -> None:
    """Record that XLA has run in this process, unless it had in an ancestor."""
    global _started_in
    _started_in = _started_in or os.getpid()


def _note_compilation(event: str, duration_secs: float, **details: Any) -> None:
    if event.endswith("backend_compile_duration"):
        note_start()


# The user's own JAX code starts the threads too.
jax.monitoring.register_event_duration_secs_listener(_note_compilation)
