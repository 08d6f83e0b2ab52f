"""A checked model with its data, ready to be swept."""

import jax
import jax.numpy as jnp
import pandas as pd
from jaxtyping import Array, Float, Int, PyTree

from nlpmix_jax.distributions.padded_simplex import normalize_jumps
from nlpmix_jax.infer.kernels.kernel_state import Identity, KernelState
from nlpmix_jax.infer.kernels.program import Call
from nlpmix_jax.infer.kernels.survey import Survey
from nlpmix_jax.infer.kernels.updates.first_values import Strategy, start_hyperparameters
from nlpmix_jax.numerics.batching import take, tree_where
from nlpmix_jax.numerics.noise import Noise
from nlpmix_jax.samplers.model import Model, largest_count
from nlpmix_jax.samplers.sampler import Sampler
from nlpmix_jax.samplers.state import Draw, State
from nlpmix_jax.samplers.weights_prior import WeightsPrior


class Target:
    """What a kernel needs from a model."""

    call: Call
    survey: Survey
    weights: WeightsPrior
    sampler: Sampler
    identity: Identity
    data: pd.DataFrame
    # Whether every draw's labels are collected, however many the rows.
    keeps_labels = False

    def continues(self, state: KernelState) -> bool:
        """Whether this state is of the same model and data."""
        return state.identity == self.identity

    def start(
        self, noise: Noise, init_clusters: int, strategy: Strategy | None
    ) -> tuple[State, PyTree]:
        """A chain's first state, and whatever else the target carries between sweeps."""
        raise NotImplementedError

    def sweep(
        self, noise: Noise, state: State, extra: PyTree, num_warmup: Int[Array, ""], call: Call
    ) -> tuple[State, PyTree, Draw]:
        """One sweep. `call` differs from the target's own when `MCMC` traces its arguments."""
        raise NotImplementedError

    def model(self, extra: PyTree, call: Call) -> Model:
        """The model that the sweeps take."""
        raise NotImplementedError

    def component_values(
        self, noise: Noise, draw: Draw, weights: Float[Array, " slots"], extra: PyTree, call: Call
    ) -> dict[str, Array]:
        """The latent sites, but for the weights and their hyperparameters."""
        raise NotImplementedError

    def sites(self, noise: Noise, draw: Draw, extra: PyTree, call: Call) -> dict[str, Array]:
        """All that `get_samples` holds, but for the deterministic sites."""
        # Slots beyond K have no weight, but a NaN there would still spoil NumPyro's mixtures.
        leaves = jax.tree.leaves(draw.params)
        finite = [jnp.isfinite(leaf).reshape(len(leaf), -1).all(axis=1) for leaf in leaves]
        is_usable = jnp.stack(finite).all(axis=0) | (
            jnp.arange(draw.sizes.size) < draw.num_components
        )
        draw = draw._replace(
            params=tree_where(is_usable, draw.params, take(draw.params, slice(0, 1)))
        )
        weights = normalize_jumps(draw.log_jumps, draw.num_components)
        return {
            **{name: draw.hyperparameters[name] for name, _ in self.weights.recipe.sites},
            **self.component_values(noise, draw, weights, extra, call),
            self.survey.weights: weights,
            "num_clusters": draw.num_clusters,
            "num_components": draw.num_components,
        }

    def _start(self, noise: Noise, model: Model, clusters: int, strategy: Strategy | None) -> State:
        clusters = min(clusters, largest_count(self.weights))
        state = self.sampler.start(noise, model, clusters, self.weights.max_components)
        if strategy is None:
            return state
        position = start_hyperparameters(noise, self.weights, strategy)
        return state._replace(mixing=state.mixing._replace(position=position))
