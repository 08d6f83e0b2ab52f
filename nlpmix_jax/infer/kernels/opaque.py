"""Lets ArviZ trace a model whose sites have no unconstrained form.

ArviZ finds a model's observations by running it under `init_to_sample`, which calls `biject_to` on
every continuous latent site. Weights with a random K refuse that, to keep NUTS and SVI off them.
"""

from typing import Any

from jaxtyping import Array, ArrayLike
from numpyro.distributions import Distribution, constraints
from numpyro.primitives import Messenger

from nlpmix_jax.distributions.padded_simplex import PaddedSimplex


class _NoBijection(PaddedSimplex):
    """K is discrete, and NumPyro draws a discrete site without transforming it."""

    is_discrete = True


class _Opaque(Distribution):
    pytree_data_fields = ("base",)
    support: constraints.Constraint = _NoBijection()

    def __init__(self, base: Distribution) -> None:
        self.base = base
        super().__init__(base.batch_shape, base.event_shape)

    def sample(self, key: Array | None, sample_shape: tuple[int, ...] = ()) -> ArrayLike:
        return self.base.sample(key, sample_shape)

    def log_prob(self, value: ArrayLike, intermediates: Any = None) -> ArrayLike:
        return self.base.log_prob(value)


class OpaqueSupports(Messenger):
    """The same model, with the same draws and density, but its padded weights look discrete."""

    def process_message(self, msg: dict[str, Any]) -> None:
        if msg["type"] == "sample" and isinstance(msg["fn"].support, PaddedSimplex):
            msg["fn"] = _Opaque(msg["fn"])
