"""Repulsion between the success probabilities of Binomial components (FSR 2.6)."""

from typing import Any

import jax.numpy as jnp
import pandas as pd
from jaxtyping import ArrayLike

from nlpmix_jax.distributions.repulsive import elicitation, normalizers, penalties
from nlpmix_jax.distributions.repulsive.sequential import LogNormalizers
from nlpmix_jax.families.core import Params
from nlpmix_jax.families.repeller import Mask, Pairs, Repeller, Slots, squared_distances


class BetaRepeller(Repeller):
    parameter = "probability"

    def bind(self, frame: pd.DataFrame) -> Any:
        if self.kind == "hellinger":
            raise ValueError(
                "Hellinger repulsion is for Normal and StudentT components. With Binomial, use "
                "repulsion='mom' or 'emom'."
            )
        return self.family.or_else(g=elicitation.binomial_g(self.kind, frame.shape[1])).bind(frame)

    def log_normalizers(self, max_components: int) -> LogNormalizers:
        constants = normalizers.mom_beta if self.kind == "mom" else normalizers.emom_beta
        return constants(max_components, *self.family.prior)

    def separation(self, params: Params, present: Mask, around: Slots) -> tuple[Pairs, ArrayLike]:
        success = jnp.exp(jnp.where(present[:, None], params.log_success, 0.0))
        unit = 1.0 if self.kind == "mom" else penalties.beta_variance(*self.family.prior)
        return squared_distances(success, around) / unit, 0.0
