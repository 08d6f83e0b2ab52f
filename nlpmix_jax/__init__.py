"""Bayesian mixtures with an unknown number of components, for NumPyro."""

from nlpmix_jax import datasets, families, samplers
from nlpmix_jax.distributions import priors
from nlpmix_jax.distributions.fisher_snedecor import FisherSnedecor
from nlpmix_jax.distributions.jumps import Bessel, InverseGaussian, JumpLaw, PositiveStable
from nlpmix_jax.distributions.shifted import Shifted
from nlpmix_jax.distributions.weights import DynamicMFM, NormIFPP, StaticMFM
from nlpmix_jax.infer.sample import sample
from nlpmix_jax.posterior.diagnostics import ConvergenceWarning
from nlpmix_jax.posterior.posterior import Posterior
from nlpmix_jax.posterior.storage import load

__version__ = "0.1.0"
