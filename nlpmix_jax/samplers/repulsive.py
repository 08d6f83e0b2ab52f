"""Which sampler takes the place of each under a repulsion."""

from nlpmix_jax.samplers.conditional import ConditionalSampler, RepulsiveConditionalSampler
from nlpmix_jax.samplers.pure import pure_functions
from nlpmix_jax.samplers.sweep import BlockedSampler
from nlpmix_jax.samplers.telescoping import RepulsiveSampler, TelescopingSampler

__all__ = ["init", "step"]

UNDER_REPULSION: dict[type[BlockedSampler], type[BlockedSampler]] = {
    TelescopingSampler: RepulsiveSampler,
    ConditionalSampler: RepulsiveConditionalSampler,
}

init, step = pure_functions(RepulsiveSampler)
