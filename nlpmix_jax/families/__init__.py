"""Component families. Subclass `Family` to add one."""

from nlpmix_jax.families.base import Family
from nlpmix_jax.families.binomial import Binomial
from nlpmix_jax.families.categorical import Categorical
from nlpmix_jax.families.hierarchical_normal import HierarchicalNormal
from nlpmix_jax.families.multinomial import Multinomial, allele_counts
from nlpmix_jax.families.normal import Normal
from nlpmix_jax.families.poisson import Poisson
from nlpmix_jax.families.product import Product
from nlpmix_jax.families.student_t import StudentT

__all__ = [
    "Binomial",
    "Categorical",
    "Family",
    "HierarchicalNormal",
    "Multinomial",
    "Normal",
    "Poisson",
    "Product",
    "StudentT",
    "allele_counts",
]
