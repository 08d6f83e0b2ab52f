"""A hand-written model's repulsive sites, as the sweep under repulsion takes them."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from nlpmix_jax.families.base import Params, Shared, Stats
from nlpmix_jax.families.penalty import Repulsion
from nlpmix_jax.families.repeller import Mask, Repeller, Slots, Step
from nlpmix_jax.numerics.batching import put, take
from nlpmix_jax.numerics.noise import Noise


class SiteRepulsion(Repulsion):
    """The penalty, read from the sites themselves, which hold their normalising constants."""

    @classmethod
    def of(cls, max_components: int) -> "SiteRepulsion":
        return cls("site", np.zeros(max_components + 1), np.zeros(max_components + 1))

    def log_weight(
        self, family: Any, params: Params, present: Mask, around: Slots | None = None
    ) -> Float[Array, ""]:
        return family.log_repulsion(params, present)


class _FromPrior(Repeller):
    def renew(
        self, noise: Noise, shared: Shared, params: Params, present: Mask, few: Slots, stats: Stats
    ) -> Params:
        return put(params, few, self.family.draw(noise, len(few)))


class SlotRepeller(Repeller):
    """New clusters come from the family's Normal approximations, and empty ones from the base."""

    @property
    def for_empty(self) -> Repeller:
        return _FromPrior(self.family, self.kind)

    def steps(self) -> tuple[Step, ...]:
        # `refinement.py` moves the components.
        return ()

    def log_excess(
        self, params: Params, present: Mask, few: Slots, stats: Stats
    ) -> Float[Array, ""]:
        return jnp.sum(self.family.log_excess(take(params, few), stats), where=present[few])
