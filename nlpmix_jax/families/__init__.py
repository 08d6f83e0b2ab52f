"""Component families. Subclass `Family` to add one."""

from nlpmix_jax.families.base import Family
from nlpmix_jax.families.counts.binomial import Binomial
from nlpmix_jax.families.counts.categorical import Categorical
from nlpmix_jax.families.counts.multinomial import Multinomial, allele_counts
from nlpmix_jax.families.counts.negative_binomial import NegativeBinomial
from nlpmix_jax.families.counts.ordinal import Ordinal
from nlpmix_jax.families.counts.poisson import Poisson
from nlpmix_jax.families.normals.adaptive_normal import AdaptiveNormal
from nlpmix_jax.families.normals.adaptive_t import AdaptiveT
from nlpmix_jax.families.normals.hierarchical_normal import HierarchicalNormal
from nlpmix_jax.families.normals.normal import Normal
from nlpmix_jax.families.normals.scaled_normal import ScaledNormal
from nlpmix_jax.families.normals.student_t import StudentT
from nlpmix_jax.families.product import Product
from nlpmix_jax.families.wide.factor_normal import FactorNormal

__all__ = [
    "AdaptiveNormal",
    "AdaptiveT",
    "Binomial",
    "Categorical",
    "FactorNormal",
    "Family",
    "HierarchicalNormal",
    "Multinomial",
    "NegativeBinomial",
    "Normal",
    "Ordinal",
    "Poisson",
    "Product",
    "ScaledNormal",
    "StudentT",
    "allele_counts",
]
