"""What makes a repulsive prior a site that the kernels can sample."""

import operator
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float
from numpyro.distributions import Distribution
from numpyro.distributions.util import validate_sample

from nlpmix_jax.distributions.repulsive import pairs
from nlpmix_jax.numerics.contexts import usual_settings


class RepulsivePoints(Distribution):
    """k draws from `base`, reweighted by a penalty on each pair.

    If `weights` are given in place of k, only the points of positive weight repel each other.
    """

    pytree_data_fields: tuple[str, ...] = ("weights", "log_normalizer", "log_normalizer_se")
    pytree_aux_fields: tuple[str, ...] = ("k",)

    # The distribution of one point, of event shape (p,), as an attribute or a property.
    base: Any
    weights: Float[Array, " k"] | None = None
    log_normalizer: Any
    log_normalizer_se: Any

    def _set_count(self, k: Any) -> None:
        if np.ndim(k) == 1 and jnp.issubdtype(jnp.asarray(k).dtype, jnp.floating):
            self.weights, k = jnp.asarray(k), len(k)
        try:
            self.k = operator.index(k)
        except TypeError as error:
            raise TypeError(
                "k sets the event shape, so it must be a fixed int, or one vector of weights; got "
                f"{k!r}."
            ) from error
        if self.k < 1:
            raise ValueError(f"k must be at least 1; got {self.k}.")

    @property
    def _present(self) -> Bool[Array, " k"] | None:
        return None if self.weights is None else self.weights > 0

    def _in_force(self, table: Float[Any, "*batch k"]) -> Any:
        """Of values for 1, ..., k repelling points, the one that applies."""
        if np.shape(table)[-1:] != (self.k,):
            raise ValueError(
                f"With weights, log_normalizer must hold log C_1, ..., log C_{self.k}; got shape "
                f"{np.shape(table)}."
            )
        if self._present is None:
            return table[..., -1][()]
        return jnp.asarray(table)[..., self._present.sum() - 1]

    def _log_penalty(self, first: pairs.Location, second: pairs.Location) -> Float[Array, ""]:
        raise NotImplementedError

    def _standardize(self, value: Float[Array, "*batch k p"]) -> Float[Array, "*batch k p"]:
        """The points in the units of the penalty."""
        return value

    def log_repulsion(self, value: Float[ArrayLike, "*#batch k p"]) -> Float[Array, "*#batch"]:
        """The log ratio of this density to that of independent draws from `base`."""
        points, counted = jnp.asarray(value), None
        if self._present is not None:
            points = jnp.where(self._present[:, None], points, 0.0)
            first, second = np.triu_indices(self.k, 1)
            counted = self._present[first] & self._present[second]
        terms = pairs.over_pairs(self._log_penalty, self._standardize(points))
        return jnp.sum(terms, axis=-1, where=counted) - self.log_normalizer

    @usual_settings()
    @validate_sample
    def log_prob(self, value: Float[ArrayLike, "*#batch k p"]) -> Float[Array, "*#batch"]:
        pairs.check_event(value, self.event_shape)
        shape = jnp.broadcast_shapes(jnp.shape(value), self.shape())
        each = self.base.log_prob(jnp.moveaxis(jnp.broadcast_to(value, shape), -2, 0))
        return jnp.sum(each, axis=0) + self.log_repulsion(value)
