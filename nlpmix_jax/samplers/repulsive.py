"""The pure functions of the telescoping sampler, for a model that must have a repulsion."""

from nlpmix_jax.samplers.pure import pure_functions
from nlpmix_jax.samplers.telescoping import RepulsiveSampler

__all__ = ["init", "step"]

init, step = pure_functions(RepulsiveSampler)
