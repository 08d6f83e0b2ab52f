"""Warnings about a finished run's number of components."""

import warnings

import numpy as np
from jaxtyping import Float, Int

from nlpmix_jax.posterior.diagnostics import ConvergenceWarning
from nlpmix_jax.samplers.weights_prior import WeightsPrior

_TOLERATED_MASS = 0.02
# In fewer draws, K can stand still by chance.
_FEWEST_DRAWS = 400


def warn_about_count(
    num_clusters: Int[np.ndarray, "*draws"],
    num_components: Int[np.ndarray, "*draws"],
    weights: WeightsPrior,
    position: Float[np.ndarray, " size"],
    splits: bool = False,
) -> None:
    """Warn if K is held back by `max_components`, or is free and yet never moves.

    A sampler that `splits` keeps proposing other values, so there a constant K is an answer.
    """
    if weights.is_process:
        if (at_cap := np.mean(num_clusters == weights.max_components)) > _TOLERATED_MASS / 2:
            warnings.warn(
                f"The cap max_components={weights.max_components} binds: the Dirichlet process has "
                f"that many clusters in {at_cap:.1%} of the draws. Raise max_components.",
                stacklevel=3,
            )
        return
    at_cap = np.mean(num_components == weights.max_components)
    is_frozen = num_components.size >= _FEWEST_DRAWS and np.ptp(num_components) == 0
    # The mass beyond the cap is estimated by extending the posterior along the prior's tail.
    if at_cap > 0 and at_cap * weights.outline(position).cut_off_odds > _TOLERATED_MASS:
        warnings.warn(
            f"The cap max_components={weights.max_components} binds: K equals it in {at_cap:.1%} "
            "of the draws, and the prior allows more. Raise max_components.",
            stacklevel=3,
        )
    elif is_frozen and not splits and np.isfinite(weights.outline(position).log_pmf).sum() > 1:
        warnings.warn(
            f"K is {num_components.max()} in every draw, so the run cannot tell how probable its "
            "other values are. K moves slowly on many rows when the prior keeps weights away from "
            "0. Use split_merge=True if the family has it, or compare each k with select().",
            ConvergenceWarning,
            stacklevel=3,
        )
