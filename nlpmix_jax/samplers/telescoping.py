"""The telescoping sampler for static and dynamic MFMs (FMG Algorithms 2 and 3)."""

import dataclasses

from nlpmix_jax.samplers.pure import pure_functions
from nlpmix_jax.samplers.sampler import Sampler
from nlpmix_jax.samplers.weights.dirichlet import DirichletWeights

__all__ = ["init", "step"]


@dataclasses.dataclass(frozen=True)
class TelescopingSampler(Sampler):
    """Draws K given the partition, with the weights integrated out."""

    def finite_weights(self, skips_dormant: bool) -> DirichletWeights:
        return DirichletWeights(skips_dormant)


init, step = pure_functions(TelescopingSampler())
