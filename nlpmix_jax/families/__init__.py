"""Component families. Subclass `Family` to add one."""

from nlpmix_jax.families.base import Family
from nlpmix_jax.families.binomial import Binomial
from nlpmix_jax.families.hierarchical_normal import HierarchicalNormal
from nlpmix_jax.families.normal import Normal
from nlpmix_jax.families.poisson import Poisson

__all__ = ["Binomial", "Family", "HierarchicalNormal", "Normal", "Poisson"]
