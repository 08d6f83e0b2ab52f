"""FSR's omega in (3.1): the ratio of a non-local prior to the family's own, local, prior."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from nlpmix_jax.distributions.repulsive import penalties
from nlpmix_jax.families.base import Family, Params
from nlpmix_jax.families.repeller import Mask, Slots

# Coincident components get a huge finite penalty, so ratios and gradients stay free of NaN.
_FLOOR = 1e-18


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Repulsion:
    """A pairwise penalty, with log C_k and its standard error for k = 0..max_components."""

    kind: str = dataclasses.field(metadata={"static": True})
    log_normalizers: Float[ArrayLike, " count"]
    log_normalizers_se: Float[ArrayLike, " count"]

    def log_weight(
        self, family: Family, params: Params, present: Mask, around: Slots | None = None
    ) -> Float[Array, ""]:
        """log omega of the slots marked `present`. What the other slots hold does not matter.

        Given `around`, it may leave out terms that no change to those slots can affect.
        """
        present, repeller = jnp.asarray(present), family.repeller(self.kind)
        slots = np.arange(len(present))
        if around is None or not repeller.is_pairwise:
            around = slots
        # Count each pair once, in the row of its first member.
        counted = np.tri(len(around), dtype=bool)[:, :, None] & (around[:, None] == slots)
        pairs = ~counted.any(axis=1) & present[around, None] & present
        squared, log_base_ratio = repeller.separation(params, present, around)
        log_penalty = penalties.BY_KIND[self.kind](
            jnp.where(pairs, jnp.maximum(squared, _FLOOR), 1.0)
        )
        table = jnp.asarray(self.log_normalizers)
        constant = table.at[present.sum()].get(mode="fill", fill_value=np.nan)
        return jnp.sum(jnp.where(pairs, log_penalty, 0.0)) + log_base_ratio - constant
