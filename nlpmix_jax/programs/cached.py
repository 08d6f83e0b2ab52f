"""`jax.jit`, with what it compiles cached for the next process.

A program made of this package's code alone is named by its arguments' types, and is loaded without
tracing. One that runs the user's code is traced for each call of the library, and named by what it
lowers to.
"""

import functools
import itertools
import logging
import pickle
import threading
from collections.abc import Callable
from typing import Any

import jax
from jax.stages import Compiled, Traced
from jaxtyping import PyTree

from nlpmix_jax.numerics.machine import current_device
from nlpmix_jax.numerics.tracing import is_traced
from nlpmix_jax.programs import forks, identity, store, tuning
from nlpmix_jax.programs.captured import forget_stale_constants
from nlpmix_jax.programs.contents import custom_calls, digest_of
from nlpmix_jax.programs.fingerprints import fingerprint
from nlpmix_jax.programs.provenance import compile_watched

# Programs of one function in memory. Each holds memory maps, and a process may have only so many.
_MOST_PROGRAMS = 12
# Executables of one program that differ only in the values that the user's code reads.
_MOST_VARIANTS = 2
# Importing JAX readies these custom calls. Only lowering readies others, such as LAPACK's.
_READY_CALLS = ("_lgamma_ffi", "_digamma_ffi", "_threefry2x32_ffi")
_LOG = logging.getLogger("nlpmix_jax")

_GENERATIONS = itertools.count(1)
_generation = 0


def expire_user_code() -> None:
    """Have the user's code traced again when it is next run, as what it reads may have changed."""
    global _generation
    _generation = next(_GENERATIONS)


class Program:
    """A function for one set of static arguments, types and settings."""

    def __init__(self, jitted: Any, label: str, static: tuple, like: tuple, is_brief: bool) -> None:
        self._options = tuning.options(is_brief)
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
        # The executables of earlier traces of the user's code, by digest. `Cached` shares them.
        self.earlier: dict[str, Compiled] = {}
        # Threads that want the same program wait for one compilation.
        self._lock = threading.RLock()

    def is_ready(self) -> bool:
        """Whether it can run without being traced. This loads it, if it is in the cache."""
        with self._lock:
            if self._executable is None:
                forks.refuse_if_forked()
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

    def _is_cached(self) -> bool:
        return self._is_portable and store.folder() is not None

    def _name(self, code: Any) -> str | None:
        return identity.name_of(code, self._types, self._options) if self._is_cached() else None

    def _compile(self) -> Compiled:
        traced = self._trace()
        if fingerprint(self._function) is not None or (digest := digest_of(traced)) is None:
            return self._build(traced)
        compiled = self.earlier.pop(digest, None)
        if compiled is None or compiled.out_tree != traced.lower().out_tree:
            compiled = self._build(traced, digest)
        self.earlier[digest] = compiled
        for oldest in list(self.earlier)[:-_MOST_VARIANTS]:
            self.earlier.pop(oldest, None)
        return compiled

    def _build(self, traced: Traced, digest: str | None = None) -> Compiled:
        lowered = traced.lower()
        text = lowered.as_text() if self._is_cached() else ""
        name, outputs = self._name(self._function), lowered.out_tree
        calls = [call for call in custom_calls(text) if not call.endswith(_READY_CALLS)]
        if text and (calls or name is None):
            digest = digest or digest_of(traced)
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
        try:
            from jax.experimental.serialize_executable import deserialize_and_load

            code, saved = pickle.loads(content)
            device, outputs = current_device(), saved if outputs is None else outputs
            loaded = deserialize_and_load(code, self._inputs, outputs, device.client, [device])
        except Exception as error:
            _LOG.warning("%s is compiled again, as it did not load: %r", self._function[0], error)
            return None
        forks.note_start()
        return loaded

    def _save(self, name: str | None, compiled: Compiled, outputs: Any) -> None:
        if name is None:
            return
        try:
            from jax.experimental.serialize_executable import serialize

            store.write(name, pickle.dumps((serialize(compiled)[0], outputs)))
        except Exception as error:
            _LOG.warning("%s is not cached for the next process: %r", self._function[0], error)


class Cached:
    """A function of this package, compiled. Its first `num_static` arguments are static."""

    def __init__(
        self, function: Callable[..., PyTree], num_static: int, is_brief: Callable[..., bool]
    ) -> None:
        functools.update_wrapper(self, function)
        self._is_brief = is_brief
        self._label, self._num_static = f"{function.__module__}.{function.__name__}", num_static
        self._function, self._jitted = function, self._jit(function)
        self._find = functools.lru_cache(_MOST_PROGRAMS)(_Entry)
        self._lock = threading.Lock()

    def _jit(self, function: Callable[..., PyTree]) -> Any:
        # The lowered text would not say which arguments had been dropped.
        return jax.jit(function, static_argnums=range(self._num_static), keep_unused=True)

    def __call__(self, *arguments: Any) -> Any:
        dynamic = arguments[self._num_static :]
        if is_traced(dynamic) or jax.config.values["jax_disable_jit"]:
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
            entry = self._find(static, structure, types, elsewhere, identity.settings())
            if entry.program is None or (entry.has_user_code and entry.generation != _generation):
                entry.generation = _generation
                entry.program = self._new_program(entry, static, structure, types, elsewhere)
            return entry.program

    def _new_program(
        self, entry: "_Entry", static: tuple, structure: Any, types: tuple, places: tuple
    ) -> Program:
        like = structure.unflatten(
            jax.ShapeDtypeStruct(each.shape, each.dtype, sharding=place, weak_type=each.weak_type)
            for each, place in zip(types, places, strict=True)
        )
        jitted = self._jitted
        if entry.has_user_code:
            forget_stale_constants((static, like))
            # JAX remembers a trace for as long as the function lives, so this takes a new one.
            jitted = self._jit(functools.wraps(self._function)(lambda *own: self._function(*own)))
        program = Program(jitted, self._label, static, like, self._is_brief(*static, *like))
        program.earlier = entry.earlier
        return program


class _Entry:
    """What `Cached` holds for one set of static arguments, types and settings."""

    def __init__(self, static: tuple, structure: Any, *rest: Any) -> None:
        self.has_user_code = fingerprint((static, structure)) is None
        self.program: Program | None = None
        self.generation = _generation
        self.earlier: dict[str, Compiled] = {}


def cached(
    num_static: int = 0, is_brief: Callable[..., bool] = lambda *_: False
) -> Callable[[Callable[..., PyTree]], Cached]:
    """Decorates a function that reads only its arguments and this package's constants.

    `is_brief` says, from the arguments' shapes, whether compiling soon beats running fast.
    """
    return functools.partial(Cached, num_static=num_static, is_brief=is_brief)
