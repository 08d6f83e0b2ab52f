"""Which sampler takes the place of each under a repulsion or a Dirichlet process."""

from nlpmix_jax.samplers import conditional, marginal, telescoping
from nlpmix_jax.samplers.model import Model
from nlpmix_jax.samplers.sweep import BlockedSampler

_VARIANTS = {
    module.VARIANTS.plain: module.VARIANTS for module in (telescoping, conditional, marginal)
}


def suited(sampler_type: type[BlockedSampler], model: Model) -> type[BlockedSampler]:
    """The form of a sampler that takes this model, if any does."""
    return _VARIANTS[sampler_type].suited(model)
