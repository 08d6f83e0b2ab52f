"""What evidence and EM need from a family beyond its sampler: its conjugate distributions."""

from typing import Any, TypeAlias

import jax
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PyTree

from nlpmix_jax.families.core import Params, Rows, Stats

# Those of one conjugate distribution for each slot. The last leading axis is the slot.
Hyperparameters: TypeAlias = Any


class Laws:
    """A family's prior and conditional posteriors as one exponential family.

    The log density of some components is the sum over slots of their sufficient statistics,
    `features`, times the `natural` parameters. A shared parameter's term is divided equally among
    the slots. `features`, `log_density`, `information` and `move` can be traced, and this object is
    a pytree. The rest run in NumPy, in float64.
    """

    # The share of the complete data's information left once a row's latent values are unknown.
    observed_share = 1.0

    def __init__(self, family: Any) -> None:
        self.family = family

    def __init_subclass__(cls) -> None:
        jax.tree_util.register_pytree_node_class(cls)

    def tree_flatten(self) -> tuple[tuple[Any, ...], Any]:
        return (self.family,), None

    @classmethod
    def tree_unflatten(cls, static: Any, children: tuple[Any, ...]) -> "Laws":
        return cls(*children)

    @property
    def is_exact(self) -> bool:
        """Whether `posterior` is the exact full conditional of every parameter."""
        return True

    def for_rows(self, rows: Rows) -> "Laws":
        """A version ready for these rows. Raises if it disagrees with the family's model."""
        return self

    def has_latent_values(self, rows: Rows) -> bool:
        """Whether anything but its component is unknown about a row."""
        return False

    def posterior(
        self, stats: Stats, share: Float[ArrayLike, "*batch k"] = 1.0, near: Params = None
    ) -> Hyperparameters:
        """The posterior given `stats`, with the same centre but a `share` of their information.

        `near` holds draws from which to place any parameter that is not conjugate.
        """
        raise NotImplementedError

    def repelled(self, hyper: Hyperparameters) -> Hyperparameters:
        """That posterior, widened to cover the components as a penalty pushes them apart."""
        return hyper

    def natural(self, hyper: Hyperparameters) -> Float[np.ndarray, "*batch k features"]:
        raise NotImplementedError

    def features(self, params: Params) -> Float[Array, "*batch k features"]:
        raise NotImplementedError

    def log_density(
        self, features: Float[Any, "*batch k features"], natural: Float[Any, "*#batch k natural"]
    ) -> Float[Any, "*batch k"]:
        """Of each component under its own natural parameters."""
        return (features * natural).sum(axis=-1)

    def log_density_table(
        self,
        features: Float[np.ndarray, "k points features"],
        natural: Float[np.ndarray, "k natural posteriors"],
        extra: int,
    ) -> Float[np.ndarray, "k k points posteriors"]:
        """Of every component under every posterior. The first `extra` entries add a dot product."""
        return features[:, None] @ natural

    def sample(self, rng: np.random.Generator, hyper: Hyperparameters) -> Params:
        raise NotImplementedError

    def num_parameters(self) -> tuple[int, int]:
        """How many free parameters a component has of its own, and how many all share."""
        raise NotImplementedError

    def log_units(self, k: int) -> float:
        """The log Jacobian that takes a density of k components to the data's own units."""
        return 0.0

    def has_mode(self) -> bool:
        """Whether the prior density is bounded."""
        return True

    def is_degenerate(self, params: Params, sizes: Float[np.ndarray, " k"]) -> bool:
        """Whether a maximum likelihood fit owes its likelihood to a collapsed component."""
        return False

    def information(
        self, params: Params, rows: Rows, responsibilities: Float[Array, "slots n"], pull: Array
    ) -> PyTree:
        """The denominators of the M-step. `pull` is 1 to count the prior and 0 to ignore it."""
        raise NotImplementedError

    def move(self, params: Params, step: Params, information: PyTree) -> Params:
        """Coordinates about `params` in which the gradient of the log posterior is EM's step."""
        raise NotImplementedError
