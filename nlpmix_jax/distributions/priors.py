"""Inspect and choose a prior on the weights by what it implies for the clusters."""

from nlpmix_jax.distributions.dirichlet_process import DirichletProcess
from nlpmix_jax.distributions.induced.queries import (
    elicit,
    log_conditional_eppf,
    log_eppf,
    new_cluster_probability,
    num_clusters_pmf,
    num_components_pmf,
    partition_balance,
)

__all__ = [
    "DirichletProcess",
    "elicit",
    "log_conditional_eppf",
    "log_eppf",
    "new_cluster_probability",
    "num_clusters_pmf",
    "num_components_pmf",
    "partition_balance",
]
