"""Pictures of a posterior. Each function draws on `ax`, or on a new figure, and returns the axes.

Cluster k has colour "Ck" and the number that `Posterior.partition()` gives it, in every plot. Those
that show clusters take `partition=`: any labels for the fitted rows, in place of that estimate.
"""

from nlpmix_jax.posterior.plots.counts import (
    model_probabilities,
    num_clusters,
    num_components,
    trace,
)
from nlpmix_jax.posterior.plots.curves import density
from nlpmix_jax.posterior.plots.parameters import membership, profiles
from nlpmix_jax.posterior.plots.partitions import clusters, coclustering

__all__ = [
    "clusters",
    "coclustering",
    "density",
    "membership",
    "model_probabilities",
    "num_clusters",
    "num_components",
    "profiles",
    "trace",
]
