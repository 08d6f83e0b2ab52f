"""The conditional sampler for a Norm-IFPP (AD Figure 2)."""

import dataclasses

from nlpmix_jax.samplers.pure import pure_functions
from nlpmix_jax.samplers.sampler import Sampler
from nlpmix_jax.samplers.weights.normalized_jumps import NormalizedJumps

__all__ = ["init", "step"]


@dataclasses.dataclass(frozen=True)
class ConditionalSampler(Sampler):
    """Draws M given the partition and a latent u, with the jumps integrated out."""

    def finite_weights(self, skips_dormant: bool) -> NormalizedJumps:
        return NormalizedJumps(skips_dormant)


init, step = pure_functions(ConditionalSampler())
