"""The support of mixture weights whose number is random."""

from typing import Any, NoReturn

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int
from numpyro.distributions import biject_to, constraints, transforms


class PaddedSimplex(constraints.ParameterFreeConstraint):
    """Simplices whose positive entries come first, followed by exact zeros."""

    event_dim = 1

    def __call__(self, value: Float[Array, "*batch slots"]) -> Bool[Array, "*batch"]:
        positive = value > 0
        ordered = (positive[..., 1:] <= positive[..., :-1]).all(axis=-1)
        return ordered & (value >= 0).all(axis=-1) & (abs(value.sum(axis=-1) - 1) < 1e-5)

    def feasible_like(
        self, prototype: Float[Array, "*batch slots"]
    ) -> Float[Array, "*batch slots"]:
        return jnp.full_like(prototype, 1 / prototype.shape[-1])


padded_simplex = PaddedSimplex()


def _refuse_gradient_methods(*_: Any) -> NoReturn:
    raise NotImplementedError(
        "These weights have a random number of components, which NUTS and SVI would silently fix "
        "at max_components. Use nlpmix_jax.Telescoping, Conditional or Marginal as the kernel, or "
        "give num_components as an int."
    )


@jax.custom_jvp
def _normalize(weights: Float[Array, "*batch slots"]) -> Float[Array, "*batch slots"]:
    return weights / weights.sum(axis=-1, keepdims=True)


_normalize.defjvp(_refuse_gradient_methods)


class _RoundTrip(transforms.ParameterFreeTransform):
    """Stands in for a bijection, since `render_model` unconstrains a draw of every site.

    There is no unconstrained form, so it refuses a shape, a Jacobian and a derivative.
    """

    domain = codomain = padded_simplex
    inverse_shape = log_abs_det_jacobian = _refuse_gradient_methods

    def __call__(self, x: Any) -> Float[Array, "*batch slots"]:
        return _normalize(jnp.asarray(x))

    def _inverse(self, y: Any) -> Float[Array, "*batch slots"]:
        return y


biject_to.register(PaddedSimplex, lambda _: _RoundTrip())


def normalize_jumps(
    log_jumps: Float[Array, "*batch slots"], num_components: Int[Array, "*batch"]
) -> Float[Array, "*batch slots"]:
    """Weights from the first `num_components` log jumps: at least `tiny` there, 0 beyond."""
    present = jnp.arange(log_jumps.shape[-1]) < jnp.asarray(num_components)[..., None]
    weights = jax.nn.softmax(jnp.where(present, log_jumps, -jnp.inf), axis=-1)
    return jnp.where(present, jnp.maximum(weights, jnp.finfo(weights.dtype).tiny), 0.0)
