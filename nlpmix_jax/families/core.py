"""The few methods that every sweep calls. `generic/` derives them from a likelihood and a prior."""

from collections.abc import Callable, Mapping
from typing import Any, Self, TypeVar

import jax
import jax.numpy as jnp
import pandas as pd
from jaxtyping import Array, Float, Int, PyTree

from nlpmix_jax.numerics.batching import map_first
from nlpmix_jax.numerics.noise import Noise

# Data as a sampler sees them. The last axis of every leaf is the observation.
Rows = Any
# Component parameters, and summaries of the rows in each component. The first axis is the slot.
Params = Any
Stats = Any
# What the components have in common and is itself random; () if nothing is.
Shared = Any
# Parameters as users see them: by name, in the data's own units.
Values = dict[str, Any]
Result = TypeVar("Result")


def takes_row_settings(method: Callable[..., Result]) -> Callable[..., Result]:
    """Tells type checkers that each family names its own keyword arguments here."""
    return method


class Core:
    """What a Gibbs sweep needs. `bind` and `encode` run on the host, the rest in compiled code."""

    # The axes of each decoded parameter after the component's.
    parameter_dims: Mapping[str, tuple[str, ...]] = {}

    prior: PyTree = None
    columns: tuple[str, ...] = ()

    def bind(self, frame: pd.DataFrame) -> Self:
        """Check the data, and return a copy with `columns`, `prior` and omitted settings set."""
        raise NotImplementedError

    @takes_row_settings
    def encode(self, frame: pd.DataFrame, **row_settings: Any) -> Rows:
        """Rows for the sampler. `row_settings` are what new rows bring, such as their trials."""
        raise NotImplementedError

    def encode_fitted(self, frame: pd.DataFrame) -> Rows:
        """`encode`, for the table that the family was bound to, as the sampler is to see it."""
        return self.encode(frame)

    def log_likelihood(self, params: Params, rows: Rows) -> Float[Array, "slots n"]:
        """log f(row | component), with anything latent in a row integrated out."""
        raise NotImplementedError

    def summarize(self, rows: Rows, members: Float[Array, "slots n"]) -> Stats:
        """What the updates need from each slot's rows. A row belongs to one slot at most."""
        raise NotImplementedError

    def merge(self, first: Stats, second: Stats) -> Stats:
        """The stats of two sets of rows together."""
        return jax.tree.map(jnp.add, first, second)

    def update(self, noise: Noise, shared: Shared, params: Params, stats: Stats) -> Params:
        """A Markov update of each slot. An empty slot must get a fresh draw from the prior."""
        raise NotImplementedError


def membership(labels: Int[Array, " n"], slots: int) -> Float[Array, "slots n"]:
    """1 where a row belongs to a slot. A row labelled -1 belongs to none."""
    return (labels == jnp.arange(slots, dtype=labels.dtype)[:, None]).astype(jnp.result_type(float))


def summarize_filled(
    summarize: Callable[[Array, int], Stats], labels: Int[Array, " n"], slots: int
) -> Stats:
    """`summarize(labels, slots)`, a block of slots at a time up to the last filled one."""

    def in_block(block: Array, index: Int[Array, " size"]) -> Stats:
        own = labels - index[0]
        return summarize(jnp.where((own >= 0) & (own < index.size), own, -1), index.size)

    like = jax.eval_shape(lambda labels: summarize(labels, 1), labels)
    blank = jax.tree.map(lambda leaf: jnp.zeros((slots, *leaf.shape[1:]), leaf.dtype), like)
    index = jnp.arange(slots, dtype=labels.dtype)
    return map_first(labels.max() + 1, in_block, blank, index, is_long=True)
