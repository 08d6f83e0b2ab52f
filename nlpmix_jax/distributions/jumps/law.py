"""What the samplers need from the distribution of a Norm-IFPP's unnormalised weights."""

import functools
from collections.abc import Iterable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, Num

from nlpmix_jax.distributions.jumps.weights_density import integrate_total
from nlpmix_jax.numerics.noise import Noise

# The scaled cumulant is the density of log(Gamma(n) / S), so at this n it gives that of log S.
HUGE_SIZE = 2.0**40


class JumpLaw:
    """A density h on the positive numbers, seen through its Laplace transform (AD Theorem 4.1).

    Every method broadcasts its arguments against the parameters, and takes u as log u,
    since u overflows when the jumps are small. Beyond any limit of its own, a method returns NaN.

    To add one, subclass this and write `log_laplace`, `log_scaled_cumulant` and
    `sample_log_tilted`; `NormIFPP.log_prob` also needs `log_density`. A subclass is a pytree of its
    attributes, in which Python ints, strings and functions are static.

    Attributes:
        max_cluster_size: the largest cluster that the methods can handle, or None for any.
    """

    max_cluster_size: int | None = None

    def __init_subclass__(cls, **kwargs: Any) -> None:
        super().__init_subclass__(**kwargs)
        jax.tree_util.register_pytree_node(cls, _flatten, functools.partial(_unflatten, cls))

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return ()

    def log_laplace(self, log_u: Float[Array, "..."]) -> Float[Array, "..."]:
        """log psi(u), where psi(u) = E exp(-u S)."""
        raise NotImplementedError

    def log_scaled_cumulant(
        self, size: Num[Array, "..."], log_u: Float[Array, "..."]
    ) -> Float[Array, "..."]:
        """log(u^n kappa(n, u) / Gamma(n)) for n = `size` >= 1; kappa(n, u) = E S^n exp(-u S).

        The scaling removes the terms of order n log n, which float32 cannot cancel.
        """
        raise NotImplementedError

    def sample_log_tilted(
        self, noise: Noise, size: Int[Array, "..."], log_u: Float[Array, "..."]
    ) -> Float[Array, "..."]:
        """log S, for S with density proportional to s^size exp(-u s) h(s), size >= 0."""
        raise NotImplementedError

    def sample_log(self, noise: Noise, shape: tuple[int, ...]) -> Float[Array, "..."]:
        """log S for S ~ h. `shape` ends with the batch shape."""
        return self.sample_log_tilted(noise, jnp.zeros(shape, jnp.int32), jnp.asarray(-jnp.inf))

    def log_density(self, log_jump: Float[Array, "..."]) -> Float[Array, "..."]:
        """The log density of log S, which is log(s h(s)). No sampler calls it."""
        raise NotImplementedError(
            f"NormIFPP.log_prob needs {type(self).__name__} to define log_density."
        )

    def log_weights_density(
        self, weights: Float[Array, "*shape slots"], count: Int[Array, "*shape"]
    ) -> Float[Array, "*shape"]:
        """The log density, on their simplex, of the first `count` normalised jumps."""
        return integrate_total(self.log_density, weights, count)


def _flatten(jump_dist: JumpLaw) -> tuple[list[Any], tuple]:
    fields = dict(sorted(vars(jump_dist).items()))
    # JAX refills a tree with placeholders of any type, so a rebuilt one remembers its leaves.
    known = fields.pop("_traced_fields", ())
    traced = tuple(name for name in fields if name in known or not _is_static(fields[name]))
    static = tuple(item for item in fields.items() if item[0] not in traced)
    return [fields[name] for name in traced], (traced, static)


def _unflatten(cls: type[JumpLaw], layout: tuple, children: Iterable[Any]) -> JumpLaw:
    traced, static = layout
    jump_dist = object.__new__(cls)
    vars(jump_dist).update(
        static, **dict(zip(traced, children, strict=True)), _traced_fields=traced
    )
    return jump_dist


def _is_static(value: object) -> bool:
    return isinstance(value, int | str) or (callable(value) and jax.tree_util.all_leaves([value]))
