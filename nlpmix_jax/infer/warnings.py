"""Warnings about a finished run's prior."""

import warnings

import numpy as np
from jaxtyping import Float, Int

from nlpmix_jax.samplers.weights_prior import WeightsPrior

_TOLERATED_MASS = 0.02


def warn_if_cap_binds(
    num_components: Int[np.ndarray, "..."],
    weights: WeightsPrior,
    position: Float[np.ndarray, " size"] | None = None,
) -> None:
    """Warn if the posterior of K would put real mass beyond `max_components`.

    That mass is estimated by extending the posterior at the cap along the prior's tail.
    """
    at_cap = np.mean(num_components == weights.max_components)
    if at_cap > 0 and at_cap * weights.outline(position).cut_off_odds > _TOLERATED_MASS:
        warnings.warn(
            f"The cap max_components={weights.max_components} binds: K equals it in {at_cap:.1%} "
            "of the draws, and the prior allows more. Raise max_components.",
            stacklevel=3,
        )
