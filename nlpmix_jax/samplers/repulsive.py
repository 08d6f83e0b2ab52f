"""The pure functions of the telescoping sampler, for a model that must have a repulsion."""

import dataclasses

from nlpmix_jax.samplers.model import Model
from nlpmix_jax.samplers.pure import pure_functions
from nlpmix_jax.samplers.telescoping import TelescopingSampler

__all__ = ["init", "step"]


@dataclasses.dataclass(frozen=True)
class RepulsiveSampler(TelescopingSampler):
    """Refuses a model with no repulsion."""

    def check(self, model: Model) -> None:
        if model.repulsion is None:
            raise ValueError("The repulsive sampler needs a model with a repulsion.")
        super().check(model)


init, step = pure_functions(RepulsiveSampler())
