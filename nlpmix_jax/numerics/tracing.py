"""Questions about values while JAX traces them."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.custom_batching import custom_vmap
from jaxtyping import Array, PyTree


def is_traced(tree: Any) -> bool:
    """Whether any leaf is a tracer."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def depends_on(function: Callable[[PyTree], PyTree], argument: PyTree) -> PyTree:
    """For each output leaf, whether it is computed from `argument`. Nothing is run."""
    found = []

    @custom_vmap
    def probe(outputs: PyTree, marker: PyTree) -> Array:
        return jnp.zeros(())

    @probe.def_vmap
    def record(
        size: int, batched: list[Any], outputs: PyTree, marker: PyTree
    ) -> tuple[Array, bool]:
        found.append(batched[0])
        return jnp.zeros(()), False

    def traced(value: PyTree) -> None:
        pair = (jax.tree.map(lambda leaf: jnp.asarray(leaf)[None], value), jnp.zeros(1))
        jax.vmap(lambda inner, marker: probe(function(inner), marker))(*pair)

    jax.eval_shape(traced, argument)
    return found[0]
