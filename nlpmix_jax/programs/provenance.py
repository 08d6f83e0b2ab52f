"""Telling a program that XLA has just compiled from one that came out of JAX's own cache.

XLA saves a program that it has loaded without its machine code, and fails only on running it.
"""

import threading
from typing import Any

import jax
from jax.stages import Compiled, Lowered

_THREAD = threading.local()


def compile_watched(lowered: Lowered, options: dict[str, Any]) -> tuple[Compiled, bool]:
    """The program, and whether it is sure to be fresh."""
    events: set[str] = set()
    _THREAD.events = events
    try:
        compiled = lowered.compile(options)
    finally:
        del _THREAD.events
    values = jax.config.values
    has_cache = values["jax_enable_compilation_cache"] and values["jax_compilation_cache_dir"]
    # Silence proves nothing, since JAX also remembers what it has loaded before.
    is_known = not has_cache or "compile_requests_use_cache" in events
    return compiled, is_known and "cache_hits" not in events


def _note(event: str, **details: Any) -> None:
    if hasattr(_THREAD, "events"):
        _THREAD.events.add(event.removeprefix("/jax/compilation_cache/"))


# For good, since removing a listener while another thread calls them could skip one.
jax.monitoring.register_event_listener(_note)
