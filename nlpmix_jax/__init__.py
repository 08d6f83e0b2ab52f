"""Bayesian mixtures with an unknown number of components, for NumPyro."""

from nlpmix_jax import datasets, families, renamed, samplers
from nlpmix_jax.distributions import priors
from nlpmix_jax.distributions.component_mixture import ComponentMixture
from nlpmix_jax.distributions.dirichlet_process import DirichletProcess
from nlpmix_jax.distributions.fisher_snedecor import FisherSnedecor
from nlpmix_jax.distributions.jumps import Bessel, InverseGaussian, JumpLaw, PositiveStable
from nlpmix_jax.distributions.repulsive import EMOMNormal, MOMBeta, MOMNormal, Repulsive
from nlpmix_jax.distributions.shifted import Shifted
from nlpmix_jax.distributions.weights import DynamicMFM, NormIFPP, StaticMFM
from nlpmix_jax.infer.kernels import Conditional, Marginal, Telescoping, mixture
from nlpmix_jax.infer.sample import sample
from nlpmix_jax.posterior import plots
from nlpmix_jax.posterior.diagnostics import ConvergenceWarning
from nlpmix_jax.posterior.posterior import Posterior, load
from nlpmix_jax.selection import Mode, Selection, mode, select

renamed.register()

__version__ = "0.1.0"

__all__ = [
    "Bessel",
    "ComponentMixture",
    "Conditional",
    "ConvergenceWarning",
    "DirichletProcess",
    "DynamicMFM",
    "EMOMNormal",
    "FisherSnedecor",
    "InverseGaussian",
    "JumpLaw",
    "MOMBeta",
    "MOMNormal",
    "Marginal",
    "Mode",
    "NormIFPP",
    "PositiveStable",
    "Posterior",
    "Repulsive",
    "Selection",
    "Shifted",
    "StaticMFM",
    "Telescoping",
    "datasets",
    "families",
    "load",
    "mixture",
    "mode",
    "plots",
    "priors",
    "sample",
    "samplers",
    "select",
]
