"""The protocol between a component family and the samplers."""

from __future__ import annotations

import copy
import inspect
from collections.abc import Callable, Mapping
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Bool, Float, Int, PyTree
from numpyro.distributions import Distribution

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


class Family:
    """The law of an observation given its component, with a prior on that component.

    `bind` sets `prior`. A family is a pytree, and inside compiled code it holds only `prior` and
    the attributes named in `static_fields`, so new data of the same shape compile nothing.

    A conjugate family needs `bind`, `encode`, `log_likelihood`, `summarize`, `update`,
    `log_marginal` and `parameter_dims`. If its params are a dict in the data's units, and its
    stats are sums over rows, the other methods are right as they stand.
    """

    static_fields: ClassVar[tuple[str, ...]] = ()
    # The axes of each decoded parameter after the component's, and of each shared one.
    parameter_dims: Mapping[str, tuple[str, ...]] = {}
    shared_dims: Mapping[str, tuple[str, ...]] = {}
    # How many components `log_likelihood` is given at a time on a CPU; None for all slots.
    block_size: int | None = 8

    prior: PyTree = None
    columns: tuple[str, ...] = ()

    def __init_subclass__(cls) -> None:
        jax.tree_util.register_pytree_node(cls, cls._flatten, cls._unflatten)

    def _flatten(self) -> tuple[tuple[PyTree], tuple[Any, ...]]:
        return (self.prior,), tuple(getattr(self, name) for name in self.static_fields)

    @classmethod
    def _unflatten(cls, static: tuple[Any, ...], children: tuple[PyTree]) -> Self:
        family = object.__new__(cls)
        vars(family).update(zip(cls.static_fields, static, strict=True), prior=children[0])
        return family

    def __repr__(self) -> str:
        given = (
            f"{name}={value!r}" for name, value in self.settings().items() if value is not None
        )
        return f"{type(self).__name__}({', '.join(given)})"

    # On the host, in NumPy.

    def bind(self, frame: pd.DataFrame) -> Self:
        """Check the data, and return a copy with `columns`, `prior` and omitted settings set."""
        raise NotImplementedError

    def replace(self, **attributes: Any) -> Self:
        """A copy with some attributes changed."""
        family = copy.copy(self)
        vars(family).update(attributes)
        return family

    def settings(self) -> dict[str, Any]:
        """The constructor's arguments. After `bind`, they rebuild this family from a saved file."""
        names = inspect.signature(type(self)).parameters
        return {name: vars(self)[name] for name in names if name in vars(self)}

    def encode(self, frame: pd.DataFrame, **row_settings: Any) -> Rows:
        """Rows for the sampler. `row_settings` are what new rows bring, such as their trials."""
        raise NotImplementedError

    def log_jacobian(self, frame: pd.DataFrame) -> Float[np.ndarray, " n"]:
        """What to add to `log_likelihood` for a density in the data's own units."""
        return np.zeros(len(frame))

    def coords(self) -> dict[str, list[Any]]:
        """Labels for the axes named in `parameter_dims` and `shared_dims`."""
        return {"column": list(self.columns)}

    # On the host or traced, in NumPy or JAX, with any leading axes.

    def decode(self, params: Params) -> Values:
        """Parameters as users see them."""
        return dict(params)

    def restore(self, values: Values) -> Params:
        """The inverse of `decode`."""
        return dict(values)

    def decode_shared(self, shared: Shared) -> Values:
        """Shared parameters as users see them."""
        return {}

    def shared_prior(self, name: str) -> Distribution:
        """The prior of one of `shared_dims`, for `nm.mixture`."""
        raise NotImplementedError

    def component_prior(self, name: str, values: Values) -> Distribution:
        """The prior of a parameter given the shared and earlier ones, for `nm.mixture`."""
        raise NotImplementedError(f"{type(self).__name__} has no component_prior method.")

    def distribution(self, values: Values, **row_settings: Any) -> Distribution:
        """The law of a row, of event shape (columns,), for predictive draws."""
        raise NotImplementedError(f"{type(self).__name__} has no distribution method.")

    # In compiled code.

    @property
    def is_conjugate(self) -> bool:
        """Whether `log_marginal` exists and `update` ignores the current params."""
        return type(self).log_marginal is not Family.log_marginal

    @property
    def can_split(self) -> bool:
        """Whether `propose` and `log_split_ratio` are right for this family."""
        return self.is_conjugate

    def embed(self, rows: Rows) -> Float[Array, "features n"]:
        """Coordinates for the k-means start."""
        leaf = jax.tree.leaves(rows)[0]
        return jnp.reshape(leaf, (-1, leaf.shape[-1])).astype(jnp.result_type(float))

    def log_likelihood(self, params: Params, rows: Rows) -> Float[Array, "slots n"]:
        """log f(row | component), with anything latent in a row integrated out."""
        raise NotImplementedError

    def complete(self, noise: Noise, params: Params, rows: Rows, labels: Int[Array, " n"]) -> Rows:
        """Draw what is latent in each row, given its component. Label -1 marks padding."""
        return rows

    def summarize(self, rows: Rows, members: Float[Array, "slots n"]) -> Stats:
        """What the updates need from each slot's rows. A row has a 1 in one slot at most."""
        raise NotImplementedError

    def summarize_labels(self, rows: Rows, labels: Int[Array, " n"], slots: int) -> Stats:
        """`summarize`, for a family that has a faster way from the labels themselves."""
        return self.summarize(rows, membership(labels, slots))

    def merge(self, first: Stats, second: Stats) -> Stats:
        """The stats of two sets of rows together."""
        return jax.tree.map(jnp.add, first, second)

    def initial_shared(self) -> Shared:
        """Where the shared parameters start."""
        return ()

    def estimate(self, noise: Noise, shared: Shared, stats: Stats) -> Params:
        """Any parameters that fit the stats well, to start a chain or guide a split."""
        return self.propose(noise, shared, stats)

    def update_collapsed(
        self, noise: Noise, shared: Shared, params: Params, total: Callable[[Callable], PyTree]
    ) -> tuple[Shared, Params]:
        """An optional Markov update with the rows' latent values integrated out.

        `total(term)` sums `term(rows, labels)` over all the data.
        """
        return shared, params

    def update_shared(
        self,
        noise: Noise,
        shared: Shared,
        params: Params,
        stats: Stats,
        filled: Bool[Array, " slots"],
    ) -> Shared:
        """A Markov update of the shared parameters, given the filled slots only (FMG 5.2)."""
        return shared

    def update(self, noise: Noise, shared: Shared, params: Params, stats: Stats) -> Params:
        """A Markov update of each slot. An empty slot must get a fresh draw from the prior."""
        raise NotImplementedError

    def log_marginal(self, shared: Shared, stats: Stats) -> Float[Array, " slots"]:
        """log p(each slot's rows | shared), 0 if empty. Factors of single rows may be left out."""
        raise NotImplementedError

    def log_predictive(self, shared: Shared, stats: Stats, row: Stats) -> Float[Array, " slots"]:
        """log p(row | each slot's rows), up to a term that all slots share.

        `row` holds one row's stats, repeated for each slot.
        """
        return self.log_marginal(shared, self.merge(stats, row)) - self.log_marginal(shared, stats)

    def propose(self, noise: Noise, shared: Shared, stats: Stats) -> Params:
        """Parameters for new clusters, drawn without reference to any current ones."""
        return self.update(noise, shared, None, stats)

    def log_split_ratio(
        self, shared: Shared, params: Params, trio: Stats, others: Stats
    ) -> Float[Array, ""]:
        """The family's part of the log acceptance ratio for splitting slot 2 into slots 0 and 1.

        Each slot counts likelihood times prior over the density of `propose`. `others` holds the
        stats of every other cluster.
        """
        first, second, whole = self.log_marginal(shared, trio)
        return first + second - whole


def membership(labels: Int[Array, " n"], slots: int) -> Float[Array, "slots n"]:
    """1 where a row belongs to a slot. A row labelled -1 belongs to none."""
    return (labels == jnp.arange(slots, dtype=labels.dtype)[:, None]).astype(jnp.result_type(float))


def empty_stats(family: Family, rows: Rows, slots: int) -> Stats:
    """The stats of `slots` slots with no rows."""
    first_row = jax.tree.map(lambda leaf: leaf[..., :1], rows)
    return family.summarize(first_row, jnp.zeros((slots, 1)))
