"""Priors that push components apart, their normalising constants and their default scales."""

from nlpmix_jax.distributions.repulsive.beta import MOMBeta
from nlpmix_jax.distributions.repulsive.general import Repulsive
from nlpmix_jax.distributions.repulsive.means import EMOMNormal, MOMNormal

__all__ = ["EMOMNormal", "MOMBeta", "MOMNormal", "Repulsive"]
