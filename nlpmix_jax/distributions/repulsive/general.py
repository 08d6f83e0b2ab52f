"""A repulsive prior from any base distribution and pairwise penalty."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Float
from numpyro.distributions import (
    Beta,
    Distribution,
    ExpandedDistribution,
    Independent,
    constraints,
)

from nlpmix_jax.distributions.repulsive import annealing, pairs
from nlpmix_jax.distributions.repulsive.pairs import Location
from nlpmix_jax.distributions.repulsive.points import RepulsivePoints
from nlpmix_jax.numerics.contexts import usual_settings
from nlpmix_jax.numerics.tracing import is_traced

Penalty = Callable[[Location, Location], Float[Array, ""]]


class Repulsive(RepulsivePoints):
    """k draws from `base`, reweighted by prod_{i<j} penalty(x_i, x_j): FSR (2.2).

    The event shape is (k, p). Each draw is the end of its own annealed Markov chain, and is NaN if
    that chain found no state of positive density.

    Args:
        base: the prior of one point: a vector of length p, a batch of p scalars, or one scalar.
        k: the number of points.
        penalty: a symmetric JAX function from two vectors of length p to a number that is not
            negative. It is the penalty itself, not its log.
        log_normalizer: log E prod penalty under `base`. If omitted it is estimated once, with
            standard error `log_normalizer_se`; the base and penalty must then not be traced.
    """

    arg_constraints: dict[str, Any] = {}  # noqa: RUF012
    pytree_data_fields = ("base",)
    pytree_aux_fields = ("penalty",)

    def __init__(
        self,
        base: Distribution,
        k: int,
        penalty: Penalty,
        *,
        log_normalizer: Float[ArrayLike, ""] | None = None,
        validate_args: bool | None = None,
    ) -> None:
        if not isinstance(base, Distribution):
            raise TypeError(f"base must be a NumPyro distribution; got {type(base).__name__}.")
        if not callable(penalty):
            raise TypeError(f"penalty must be a function of two points; got {penalty!r}.")
        if len(base.shape()) > 1:
            raise ValueError(
                f"base must draw one vector or scalar; it draws shape {base.shape()}. For a batch "
                "of priors, use jax.vmap."
            )
        self._set_count(k)
        if self.weights is not None:
            raise TypeError(
                "k must be a fixed int. MOMNormal, EMOMNormal and MOMBeta take weights."
            )
        self.penalty = penalty
        base = _untraced(base)
        base = base if base.shape() else base.expand((1,))
        self.base = base if base.event_shape else base.to_event(1)
        point = jax.ShapeDtypeStruct(self.base.event_shape, jnp.result_type(float))
        shape = jax.eval_shape(lambda x: jnp.asarray(penalty(x, x)), point).shape
        if shape not in ((), (1,)):
            raise ValueError(f"penalty must return one number for two points; got shape {shape}.")
        self.log_normalizer = log_normalizer
        self.log_normalizer_se = 0.0
        if log_normalizer is None:
            self.log_normalizer, self.log_normalizer_se = annealing.log_normalizer(
                self.base, self.k, self._log_penalty
            )
        super().__init__((), (self.k, *self.base.event_shape), validate_args=validate_args)

    @constraints.dependent_property(event_dim=2)
    def support(self) -> constraints.Constraint:
        return constraints.independent(self.base.support, 1)

    def _log_penalty(self, first: Location, second: Location) -> Float[Array, ""]:
        return pairs.log_with_finite_gradient(
            jnp.asarray(self.penalty(first, second), float).reshape(())
        )

    @property
    def has_rsample(self) -> bool:
        return False

    @usual_settings()
    def sample(self, key: Array | None, sample_shape: tuple[int, ...] = ()) -> Float[Array, "..."]:
        return lax.stop_gradient(_draw(key, self, tuple(sample_shape)))


@functools.partial(jax.jit, static_argnums=2)
def _draw(key: Array, prior: Repulsive, shape: tuple[int, ...]) -> Array:
    moves = pairs.BaseMoves(lax.stop_gradient(prior.base), prior._log_penalty)
    return pairs.draw_each(key, shape, lambda noise: moves.sample(noise, prior.k))


def _untraced(base: Distribution) -> Distribution:
    """Under jit, NumPyro's Beta holds traced values even if its arguments are fixed. Rebuild it."""
    if type(base) is Independent:
        return _untraced(base.base_dist).to_event(base.reinterpreted_batch_ndims)
    if type(base) is ExpandedDistribution:
        return _untraced(base.base_dist).expand(base.batch_shape)
    if type(base) is Beta and not is_traced((base.concentration1, base.concentration0)):
        with jax.ensure_compile_time_eval():
            return Beta(base.concentration1, base.concentration0)
    return base
