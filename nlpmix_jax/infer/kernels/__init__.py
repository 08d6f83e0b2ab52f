"""Kernels for `numpyro.infer.MCMC`, and the primitive that puts a built-in family in a model."""

from nlpmix_jax.infer.kernels.kernel import Conditional, Marginal, Telescoping
from nlpmix_jax.infer.kernels.primitive import mixture

__all__ = ["Conditional", "Marginal", "Telescoping", "mixture"]
