"""`jax.jit`, with what it compiles kept for the next process.

A program made of this package's code alone is named by its arguments' types, and is loaded without
tracing. One that runs the user's code is traced each time, and named by what it lowers to.
"""

import contextlib
import functools
import pickle
import re
import threading
from collections.abc import Callable
from typing import Any

import jax
from jax.stages import Compiled
from jaxtyping import PyTree

from nlpmix_jax.numerics.machine import current_device
from nlpmix_jax.numerics.tracing import is_traced
from nlpmix_jax.programs import identity, store
from nlpmix_jax.programs.contents import digest_of
from nlpmix_jax.programs.provenance import compile_watched
from nlpmix_jax.programs.tuning import hasty_options

# Of one function, in memory. Each holds memory maps, and a process may have only so many.
_MOST_PROGRAMS = 12
_CUSTOM_CALL = re.compile(r'custom_call @"?([\w.$]+)')
# Importing JAX readies these custom calls. Only lowering readies others, such as LAPACK's.
_READY_CALLS = ("_lgamma_ffi", "_digamma_ffi", "_threefry2x32_ffi")


class Program:
    """A function for one set of static arguments, types and settings."""

    def __init__(self, jitted: Any, label: str, static: tuple, like: tuple, is_brief: bool) -> None:
        self._options = hasty_options() if is_brief else {}
        self._trace = functools.partial(jitted.trace, *static, *like)
        self._types, self._inputs = jax.tree.flatten((like, {}))
        self._function = (label, static, self._inputs)
        # A program for several devices is tied to this process's own.
        self._is_portable = (
            all(leaf.sharding is None for leaf in self._types)
            and jax.sharding.get_abstract_mesh().empty
            and jax.process_count() == 1
        )
        self._executable: Compiled | None = None
        # Threads that want the same program wait for one compilation.
        self._lock = threading.RLock()

    def is_ready(self) -> bool:
        """Whether it can run without being traced. This loads it, if it is in the cache."""
        with self._lock:
            if self._executable is None:
                self._executable = self._load(self._name(self._function))
            return self._executable is not None

    def shapes(self) -> PyTree:
        """The shapes and types of its results. Nothing is compiled."""
        return (self.executable() if self.is_ready() else self._trace()).out_info

    def executable(self) -> Compiled:
        """It takes the arguments that are not static."""
        with self._lock:
            if not self.is_ready():
                self._executable = self._compile()
            assert self._executable is not None
            return self._executable

    def _is_kept(self) -> bool:
        return self._is_portable and store.folder() is not None

    def _name(self, code: Any) -> str | None:
        return identity.name_of(code, self._types, self._options) if self._is_kept() else None

    def _compile(self) -> Compiled:
        traced = self._trace()
        lowered = traced.lower()
        text = lowered.as_text() if self._is_kept() else ""
        name, outputs = self._name(self._function), lowered.out_tree
        calls = [call for call in _CUSTOM_CALL.findall(text) if not call.endswith(_READY_CALLS)]
        if not text or any("callback" in call for call in calls):
            # A callback points at Python objects of this process.
            name = None
        elif calls or name is None:
            digest = digest_of(traced)
            name = digest and self._name(digest)
            if loaded := self._load(name, outputs):
                return loaded
            outputs = None
        compiled, is_fresh = compile_watched(lowered, self._options)
        if is_fresh:
            self._save(name, compiled, outputs)
        return compiled

    def _load(self, name: str | None, outputs: Any = None) -> Compiled | None:
        if name is None or (content := store.read(name)) is None:
            return None
        # Whatever goes wrong here or in saving, as it may on a later JAX, compiling still works.
        with contextlib.suppress(Exception):
            from jax.experimental.serialize_executable import deserialize_and_load

            code, saved = pickle.loads(content)
            device, outputs = current_device(), saved if outputs is None else outputs
            return deserialize_and_load(code, self._inputs, outputs, device.client, [device])
        return None

    def _save(self, name: str | None, compiled: Compiled, outputs: Any) -> None:
        if name is not None:
            with contextlib.suppress(Exception):
                from jax.experimental.serialize_executable import serialize

                store.write(name, pickle.dumps((serialize(compiled)[0], outputs)))


class Kept:
    """A function of this package, compiled. Its first `num_static` arguments are static."""

    def __init__(
        self, function: Callable[..., PyTree], num_static: int, is_brief: Callable[..., bool]
    ) -> None:
        functools.update_wrapper(self, function)
        self._is_brief = is_brief
        self._label, self._num_static = f"{function.__module__}.{function.__name__}", num_static
        # The lowered text would not say which arguments had been dropped.
        self._jitted = jax.jit(function, static_argnums=range(num_static), keep_unused=True)
        self._find = functools.lru_cache(_MOST_PROGRAMS)(self._new_program)
        self._lock = threading.Lock()

    def __call__(self, *arguments: Any) -> Any:
        dynamic = arguments[self._num_static :]
        if is_traced(dynamic) or jax.config.jax_disable_jit:  # type: ignore[attr-defined]
            return self._jitted(*arguments)
        return self.program(*arguments).executable()(*dynamic)

    def program(self, *arguments: Any) -> Program:
        """The program for arguments of these types. It is compiled only when it is needed."""
        leaves, structure = jax.tree.flatten(arguments[self._num_static :])
        here = jax.sharding.make_single_device_sharding(current_device())
        places = (getattr(leaf, "sharding", None) for leaf in leaves)
        elsewhere = tuple(None if place == here else place for place in places)
        types, static = tuple(map(jax.typeof, leaves)), arguments[: self._num_static]
        with self._lock:
            return self._find(static, structure, types, elsewhere, identity.settings())

    def _new_program(
        self, static: tuple, structure: Any, types: tuple, places: tuple, settings: tuple
    ) -> Program:
        like = structure.unflatten(
            jax.ShapeDtypeStruct(each.shape, each.dtype, sharding=place, weak_type=each.weak_type)
            for each, place in zip(types, places, strict=True)
        )
        return Program(self._jitted, self._label, static, like, self._is_brief(*static, *like))


def kept(
    num_static: int = 0, is_brief: Callable[..., bool] = lambda *_: False
) -> Callable[[Callable[..., PyTree]], Kept]:
    """Decorates a function that reads only its arguments and this package's constants.

    `is_brief` says, from the arguments' shapes, whether compiling soon beats running fast.
    """
    return functools.partial(Kept, num_static=num_static, is_brief=is_brief)
