"""The steps of a sweep that depend on the prior of the weights."""

import dataclasses
import functools

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from nlpmix_jax.numerics.batching import tree_where
from nlpmix_jax.numerics.draws import log_softmax
from nlpmix_jax.numerics.noise import Noise
from nlpmix_jax.samplers.allocation import Allocation, allocate
from nlpmix_jax.samplers.model import Model
from nlpmix_jax.samplers.restaurant import Predictive
from nlpmix_jax.samplers.state import BAD_WEIGHTS, Mixing, State, flag
from nlpmix_jax.samplers.weights.mixing import update_coordinates, update_count
from nlpmix_jax.samplers.weights_prior import Realized

# Unnormalised log weights, -inf for a slot that no row may join.
LogJumps = Float[Array, " slots"]


@dataclasses.dataclass(frozen=True)
class WeightsUpdates:
    """Every label is drawn through one of these. A new prior needs `log_joint` and `draw_jumps`.

    Blocked sweeps call `draw_labels`, marginal ones `predictive`, and the moves `log_joint`.

    Attributes:
        skips_dormant: whether the lightest empty components are left out (see `dormant.py`).
    """

    skips_dormant: bool = False

    def check(self, model: Model) -> None:
        """Raise if these steps are not exact for the model."""

    def start(self, state: State) -> State:
        """A first state, from one in which all K components are live."""
        return state

    def log_joint(
        self,
        prior: Realized,
        sizes: Int[Array, " slots"],
        counts: Int[Array, "*shape"],
        log_u: Float[Array, ""],
    ) -> Float[Array, "*shape"]:
        """log p(partition, K = counts), less log(Gamma(k) prod Gamma(sizes)) and a constant."""
        raise NotImplementedError

    def draw_jumps(self, noise: Noise, state: State, model: Model) -> tuple[LogJumps, Mixing]:
        """Log jumps for every slot given the partition, and whatever is drawn along with them."""
        raise NotImplementedError

    def log_weights(
        self, log_jumps: LogJumps, row_numbers: Int[Array, " n"]
    ) -> Float[Array, "slots #n"]:
        """The log weights of these rows: a column for each, or one that they share."""
        return log_softmax(log_jumps)[:, None]

    def propose_labels(
        self,
        noise: Noise,
        state: State,
        model: Model,
        log_jumps: LogJumps,
        inverse_temperature: Float[Array, ""] | float = 1.0,
    ) -> Allocation:
        """Each row's label, in proportion to weight times likelihood."""
        log_weights = functools.partial(self.log_weights, log_jumps)
        return allocate(
            noise,
            model,
            state.params,
            log_weights,
            state.num_live,
            state.labels,
            inverse_temperature,
        )

    def accepts_labels(
        self,
        noise: Noise,
        state: State,
        model: Model,
        log_jumps: LogJumps,
        sizes: Int[Array, " slots"],
    ) -> Bool[Array, ""] | None:
        """Whether to accept proposed labels of these sizes, or None if they are a Gibbs draw."""
        return None

    def draw_labels(
        self, noise: Noise, state: State, model: Model, log_jumps: LogJumps
    ) -> Allocation:
        """FMG step 1; AD step 2."""
        proposed = self.propose_labels(noise, state, model, log_jumps)
        accepted = self.accepts_labels(noise, state, model, log_jumps, proposed.sizes)
        return labels_if(accepted, proposed, state)

    def predictive(self, state: State, model: Model) -> Predictive:
        """The prior of one more row's label, with K and the weights integrated out."""
        raise NotImplementedError

    def update(self, noise: Noise, state: State, model: Model) -> State:
        """K and the hyperparameters given the partition: FMG step 3; AD steps 3 to 5."""
        mixing, usable = self.update_mixing(noise, state, model)
        status = flag(state.status, ~usable, BAD_WEIGHTS)
        return state._replace(mixing=mixing, num_live=mixing.num_components, status=status)

    def update_mixing(
        self, noise: Noise, state: State, model: Model
    ) -> tuple[Mixing, Bool[Array, ""]]:
        """The draws of `update`, and whether their probabilities were usable."""
        position, count, log_u = state.mixing
        log_joint = functools.partial(self.log_joint, sizes=state.sizes, log_u=log_u)

        # FMG step 3(a).
        prior = model.weights.realize(position)
        count, usable = update_count(
            noise, model.weights, lambda counts: log_joint(prior, counts=counts), count
        )

        # Step 3(b), on the unconstrained scale and so with the Jacobian that FMG leave unstated.
        def log_density(position: Array) -> Array:
            prior = model.weights.realize(position)
            return prior.log_hyperprior + log_joint(prior, counts=count)

        return Mixing(update_coordinates(noise, log_density, position), count, log_u), usable

    def update_given_count(self, noise: Noise, state: State, model: Model) -> State:
        """The hyperparameters given K too. Unless the jumps are Gamma, u is updated with them."""
        (position, count, log_u), size = state.mixing, model.weights.size

        def split(free: Array) -> tuple[Array, Array]:
            return free[:size], log_u if model.weights.is_dirichlet else free[size]

        def log_density(free: Array) -> Array:
            position, log_u = split(free)
            prior = model.weights.realize(position)
            return prior.log_hyperprior + self.log_joint(prior, state.sizes, count, log_u)

        free = position if model.weights.is_dirichlet else jnp.append(position, log_u)
        free = update_coordinates(noise, log_density, free)
        position, new_log_u = split(free)
        return state._replace(
            mixing=Mixing(position, count, new_log_u),
            status=flag(state.status, ~jnp.isfinite(log_density(free)), BAD_WEIGHTS),
        )


def labels_if(accepted: Bool[Array, ""] | None, proposed: Allocation, state: State) -> Allocation:
    """The proposed labels, or the state's own if they were refused."""
    if accepted is None:
        return proposed
    labels, sizes = tree_where(accepted, proposed[:2], (state.labels, state.sizes))
    return proposed._replace(labels=labels, sizes=sizes)
