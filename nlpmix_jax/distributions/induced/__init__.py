"""The priors that a prior on weights induces on partitions, in float64 on the host."""

from nlpmix_jax.distributions.induced.cases import DirichletProcess, Weights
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
    "Weights",
    "elicit",
    "log_conditional_eppf",
    "log_eppf",
    "new_cluster_probability",
    "num_clusters_pmf",
    "num_components_pmf",
    "partition_balance",
]
