"""Distributions for the jumps of a Norm-IFPP, one file each."""

import jax
import jax.numpy as jnp
import numpyro.distributions as dist

from nlpmix_jax.distributions.arguments import check_range
from nlpmix_jax.distributions.jumps.bessel import Bessel
from nlpmix_jax.distributions.jumps.gamma import GammaJumps
from nlpmix_jax.distributions.jumps.gamma_mixture import GammaMixtureJumps
from nlpmix_jax.distributions.jumps.inverse_gaussian import InverseGaussian
from nlpmix_jax.distributions.jumps.law import JumpLaw
from nlpmix_jax.distributions.jumps.stable import PositiveStable
from nlpmix_jax.distributions.jumps.uniform import UniformJumps

__all__ = ["Bessel", "GammaJumps", "InverseGaussian", "JumpLaw", "PositiveStable", "as_jump_law"]


def as_jump_law(jumps: object) -> JumpLaw:
    """The `JumpLaw` of what a user passed as `jumps`."""
    if isinstance(jumps, JumpLaw):
        return jumps
    if isinstance(jumps, dist.Gamma):
        return GammaJumps(jumps.concentration, jumps.rate)
    if isinstance(jumps, dist.Uniform):
        check_range("The lower end of Uniform jumps", jumps.low, "0", lambda low: low == 0)
        return UniformJumps(jnp.where(jumps.low == 0, jumps.high, jnp.nan))
    if isinstance(jumps, dist.MixtureSameFamily):
        terms = jumps.component_distribution
        if isinstance(terms, dist.Gamma):
            log_weights = jax.nn.log_softmax(jumps.mixing_distribution.logits)
            return GammaMixtureJumps(log_weights, GammaJumps(terms.concentration, terms.rate))
    raise TypeError(
        "jumps must be dist.Gamma, dist.Uniform(0, b), a dist.MixtureSameFamily of Gammas, "
        f"PositiveStable, InverseGaussian, Bessel or your own JumpLaw; got {type(jumps).__name__}."
    )
