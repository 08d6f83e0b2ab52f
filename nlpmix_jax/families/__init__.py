"""Component families. Subclass `Family` to add one."""

from nlpmix_jax.families.base import Family
from nlpmix_jax.families.hierarchical_normal import HierarchicalNormal
from nlpmix_jax.families.normal import Normal

__all__ = ["Family", "HierarchicalNormal", "Normal"]
