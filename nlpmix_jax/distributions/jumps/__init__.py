"""Laws for the jumps of a Norm-IFPP, one file each."""

import numpyro.distributions as dist

from nlpmix_jax.distributions.jumps.base import JumpLaw
from nlpmix_jax.distributions.jumps.gamma import GammaJumps

__all__ = ["GammaJumps", "JumpLaw", "as_jump_law"]


def as_jump_law(jumps: object) -> JumpLaw:
    """The `JumpLaw` of what a user passed as `jumps`."""
    if isinstance(jumps, JumpLaw):
        return jumps
    if isinstance(jumps, dist.Gamma):
        return GammaJumps(jumps.concentration, jumps.rate)
    raise TypeError(f"jumps must be dist.Gamma or a JumpLaw; got {type(jumps).__name__}.")
