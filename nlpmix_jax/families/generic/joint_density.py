"""A family's NumPyro distributions as log densities of unconstrained vectors.

A vector is cut into blocks that are independent in the posterior: one for each column, or one in
all. Each log density comes as one term a block.
"""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jaxtyping import Array, Float

from nlpmix_jax.families.core import Values
from nlpmix_jax.families.generic.distinct_cells import Cells
from nlpmix_jax.numerics.noise import Noise
from nlpmix_jax.programs.fingerprints import fingerprint

Free = Float[Array, "_blocks _size"]
Terms = Float[Array, " blocks"]


@dataclasses.dataclass(frozen=True)
class Constants:
    """Attributes as a static argument: equal if their contents are, or else their identities."""

    kind: type
    key: str | tuple[int, ...]
    attributes: dict[str, Any] = dataclasses.field(compare=False)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Attributes:
    """A family with all its attributes, as a pytree. Arrays are traced, and the rest is static."""

    arrays: dict[str, Any]
    constants: Constants = dataclasses.field(metadata={"static": True})
    # The single numbers among the constants, again: a checkpoint compares only leaves.
    numbers: Any = None

    @classmethod
    def of(cls, kind: type, attributes: dict[str, Any]) -> "Attributes":
        arrays = {
            name: np.array(value)
            for name, value in attributes.items()
            if isinstance(value, np.ndarray | jax.Array) and value.dtype.kind in "biuf"
        }
        others = {name: value for name, value in attributes.items() if name not in arrays}
        key = fingerprint(others) or tuple(map(id, others.values()))
        numbers = [value for value in others.values() if isinstance(value, int | float)]
        return cls(arrays, Constants(kind, key, others), np.array([0.0, *numbers]))

    @property
    def name(self) -> str:
        return self.constants.kind.__name__

    @property
    def family(self) -> Any:
        family: Any = object.__new__(self.constants.kind)
        vars(family).update(self.constants.attributes | self.arrays)
        return family


def elementwise(distribution: dist.Distribution) -> dist.Distribution:
    """The distribution with its `to_event` undone."""
    while isinstance(distribution, dist.Independent):
        distribution = distribution.base_dist
    return distribution


def log_prob(distribution: dist.Distribution, value: Array) -> Array:
    """The terms of a log density, which are -inf outside the support."""
    base = elementwise(distribution)
    assert base.support is not None
    return jnp.where(base.support(value), base.log_prob(value), -jnp.inf)


def log_cells(family: Any, values: Values, cells: Cells) -> Float[Array, "groups n"]:
    """The log density of each cell under one component; of each row, if columns are dependent."""
    observed, settings = jax.tree.map(jnp.transpose, cells)
    terms = log_prob(family.distribution(values, **settings), observed)
    return terms.reshape(len(observed), -1).T


def log_counted(
    family: Any, values: Values, table: Cells, counts: Float[Array, "groups length"], blocks: int
) -> Terms:
    """The log likelihood of a cluster that holds these counts of the table's cells."""
    terms = jnp.where(counts > 0, counts * log_cells(family, values, table), 0.0)
    return terms.reshape(blocks, -1).sum(axis=1)


class Prior(NamedTuple):
    """The prior of one component given the shared values, or with `given=None` that of those."""

    family: Any
    blocks: int
    given: Values | None

    def walk(self, source: Callable[[str, dist.Distribution], Array]) -> Values:
        """The values in order, each from `source(name, prior)` unless its prior is a `Delta`."""
        family, values = self.family, dict(self.given or {})
        is_shared = self.given is None
        names = family.shared_dims if is_shared else family.parameter_dims
        for name in names:
            prior = (family.shared_prior_given if is_shared else family.component_prior)(
                name, values
            )
            if isinstance(base := elementwise(prior), dist.Delta) and not is_shared:
                values[name] = jnp.broadcast_to(base.v, prior.shape()).astype(float)
            else:
                values[name] = source(name, prior)
        return {name: values[name] for name in names}

    def constrain(self, free: Free) -> tuple[Values, Terms]:
        """The values at `free`, and the log density of `free`."""
        rest, total = free, jnp.zeros(self.blocks)

        def source(name: str, prior: dist.Distribution) -> Array:
            nonlocal rest, total
            transform = dist.biject_to(elementwise(prior).support)
            shape = transform.inverse_shape(prior.shape())
            own, rest = jnp.split(rest, [math.prod(shape) // self.blocks], axis=1)
            value = jnp.asarray(transform(own := own.reshape(shape)))
            for terms in (log_prob(prior, value), transform.log_abs_det_jacobian(own, value)):
                total += jnp.reshape(terms, (self.blocks, -1)).sum(axis=1)
            return value

        return self.walk(source), total

    def score(self, values: Values) -> tuple[Values, Terms]:
        """`values` with those of `Delta` priors computed afresh, and their log density."""
        terms = []

        def source(name: str, prior: dist.Distribution) -> Array:
            terms.append(log_prob(prior, values[name]).reshape(self.blocks, -1).sum(axis=1))
            return values[name]

        return self.walk(source), sum(terms, jnp.zeros(self.blocks))

    def unconstrain(self, values: Values) -> Free:
        """The inverse of `constrain`."""
        return self._free(lambda name, prior: values[name])

    def draw(self, noise: Noise) -> Free:
        """A draw from the prior."""
        return self._free(lambda name, prior: prior.sample(noise.key()))

    def _free(self, source: Callable[[str, dist.Distribution], Any]) -> Free:
        pieces = [jnp.zeros((self.blocks, 0))]

        def record(name: str, prior: dist.Distribution) -> Array:
            value = source(name, prior)
            pieces.append(unconstrain(elementwise(prior), value).reshape(self.blocks, -1))
            return value

        self.walk(record)
        return jnp.hstack(pieces)


def unconstrain(distribution: dist.Distribution, value: Any) -> Array:
    """`value` on the real line. One that underflowed to the edge of its support is moved inside."""
    edge = -0.9 * math.log(jnp.finfo(jnp.result_type(float)).tiny)
    free = jnp.asarray(dist.biject_to(distribution.support).inv(value), jnp.result_type(float))
    return jnp.where(jnp.isinf(free), jnp.sign(free) * edge, free)
