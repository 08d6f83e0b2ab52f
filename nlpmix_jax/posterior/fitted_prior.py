"""The prior on the weights as it was when a model was fitted, whatever its code reads later."""

import copy
import logging
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from jax.extend.core import jaxpr_as_fun
from jaxtyping import Array, ArrayLike, Float, Num
from numpyro.distributions import Distribution, constraints

from nlpmix_jax.distributions.jumps import JumpLaw
from nlpmix_jax.distributions.weights import MixingWeights
from nlpmix_jax.numerics.contexts import usual_settings
from nlpmix_jax.numerics.host import double_precision
from nlpmix_jax.programs.captured import snapshot
from nlpmix_jax.programs.fingerprints import fingerprint
from nlpmix_jax.samplers.weights_prior import Recipe, Weights, find_sites, run_recipe


def as_fitted(weights: Weights) -> Weights | None:
    """Weights that induce the same priors on K and K+, and read nothing that could change."""
    if isinstance(weights, TracedPrior):
        return weights
    if fingerprint(weights) is not None:
        return copy.deepcopy(weights)
    try:
        # JAX would go on giving an array in float64 once it has traced it so.
        return TracedPrior(snapshot(weights))
    except Exception as error:  # The user's code has not run in float64 before.
        logging.getLogger("nlpmix_jax").warning("The result will not hold its prior: %r", error)
        return None


class TracedPrior:
    """A weights function that replays the float64 trace of another. It cannot be pickled."""

    @usual_settings()
    def __init__(self, weights: Weights) -> None:
        def build(_: None) -> MixingWeights:
            return weights if isinstance(weights, MixingWeights) else weights()

        def read(position: Float[Array, " size"]) -> tuple[Any, ...]:
            jump_dist, log_hyperprior, _ = run_recipe(recipe, None, position)
            self.is_process = jump_dist.is_process
            counts = jnp.arange(1.0, jump_dist.max_components + 1)
            shapes = jump_dist.dirichlet_concentration(counts)
            jumps = jump_dist.jump_law() if shapes is None else None
            return log_hyperprior, jump_dist.num_components_log_pmf(), shapes, jumps

        with double_precision():
            recipe = Recipe(build, None, find_sites(build, None))
            self.size = recipe.size
            traced, like = jax.make_jaxpr(read, return_shape=True)(np.zeros(self.size))
        self._jaxpr, self._outputs = traced, jax.tree.structure(like)

    def __call__(self) -> MixingWeights:
        position: Any = jnp.zeros(0)
        if self.size:
            hyperprior = _Hyperprior(lambda at: self._replay(at)[0], self.size)
            position = numpyro.sample("position", hyperprior)
        _, log_pmf, concentrations, jumps = self._replay(position)
        return _Tabulated(log_pmf, concentrations, jumps, self.is_process)

    def _replay(self, position: Float[Array, " size"]) -> tuple[Any, ...]:
        return jax.tree.unflatten(self._outputs, jaxpr_as_fun(self._jaxpr)(position))


class _Hyperprior(Distribution):
    """The density of all the hyperparameters, on the unconstrained scale."""

    support = constraints.real_vector

    def __init__(self, log_density: Callable[[Any], Array], size: int) -> None:
        self._log_density = log_density
        super().__init__((), (size,))

    def log_prob(self, value: ArrayLike, intermediates: Any = None) -> Float[Array, ""]:
        return self._log_density(value)


class _Tabulated(MixingWeights):
    """Weights given by their values at each K, which is all that the induced priors read."""

    def __init__(
        self,
        log_pmf: Float[Array, " max_components"],
        concentrations: Float[Array, " max_components"] | None,
        jumps: JumpLaw | None,
        is_process: bool,
    ) -> None:
        self._log_pmf, self._concentrations, self._jumps = log_pmf, concentrations, jumps
        self.is_process = is_process
        super().__init__(len(log_pmf), len(log_pmf), (), False)

    def num_components_log_pmf(self) -> Float[Array, " max_components"]:
        return self._log_pmf

    def dirichlet_concentration(self, count: Num[ArrayLike, "..."]) -> Float[Array, "..."] | None:
        if self._concentrations is None:
            return None
        return self._concentrations[jnp.asarray(count, int) - 1]

    def jump_law(self) -> JumpLaw | None:
        return self._jumps
