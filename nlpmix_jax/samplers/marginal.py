"""The marginal sampler for a Norm-IFPP (AD Figure 1)."""

import dataclasses

import jax.numpy as jnp

from nlpmix_jax.numerics.batching import take
from nlpmix_jax.numerics.noise import Noise
from nlpmix_jax.samplers.allocation import filled_first
from nlpmix_jax.samplers.conditional import ConditionalSampler
from nlpmix_jax.samplers.model import Model
from nlpmix_jax.samplers.pure import pure_functions
from nlpmix_jax.samplers.restaurant import reallocate_auxiliary, reallocate_collapsed
from nlpmix_jax.samplers.state import BAD_COMPONENTS, BAD_WEIGHTS, Draw, State, flag
from nlpmix_jax.samplers.sweep import Sweep, report
from nlpmix_jax.samplers.weights.mixing import update_count

__all__ = ["init", "step"]

# A collapsed step subtracts log marginals of order n, which float32 can do only so far.
_MAX_COLLAPSED_ROWS = 4096


@dataclasses.dataclass(frozen=True)
class MarginalSampler(ConditionalSampler):
    """Reallocates one row at a time given u, then draws M, the params and the jumps to report."""

    def bind(self, model: Model) -> "MarginalSweep":
        blocked = ConditionalSampler(self.split_merge, moves=self.moves).bind(model)
        return MarginalSweep(model, blocked.weights, blocked.moves)


@dataclasses.dataclass(frozen=True)
class MarginalSweep(Sweep):
    """AD's steps 1 and 5 take the place of `assign`. Steps 2 to 4 are those of `condition`."""

    def check(self) -> None:
        if self.model.repulsion is not None:
            raise ValueError(
                "The marginal sampler needs independent components, so it cannot take a repulsion. "
                "Leave the sampler unset."
            )
        self.refuse_known_rows("The marginal sampler", "Use the conditional sampler")
        super().check()
        if self.model.num_shards > 1:
            raise ValueError(
                "The marginal sampler visits the rows in turn, so it cannot split them across "
                "devices. Use the conditional sampler."
            )

    def initial_slots(self, init_clusters: int) -> int:
        # One pass can open any number of clusters.
        return self.model.weights.max_components

    @property
    def collapses(self) -> bool:
        """Whether the params are integrated out. If not, empty slots are auxiliary components."""
        model = self.model
        is_precise = jnp.result_type(float) == jnp.float64 or model.row_limit <= _MAX_COLLAPSED_ROWS
        return model.family.is_conjugate and is_precise

    def assign(self, noise: Noise, state: State) -> tuple[State, Draw]:
        model, weights = self.model, self.weights
        if state.sizes.size < model.weights.max_components:
            raise ValueError("The marginal sampler needs a state with max_components slots.")
        state = self._visit_rows(noise, self.update_components(noise, state))

        # M and the jumps were integrated out, so nothing may use them before they are drawn afresh.
        prior, log_u = model.weights.realize(state.mixing.position), state.mixing.log_u
        count, usable = update_count(
            noise,
            model.weights,
            lambda counts: weights.log_joint(prior, state.sizes, counts, log_u),
            None,
        )
        state = state._replace(
            mixing=state.mixing._replace(num_components=count),
            num_live=count,
            status=flag(state.status, ~usable, BAD_WEIGHTS),
        )
        log_jumps, mixing = weights.draw_jumps(noise, state, model)
        log_jumps = jnp.where(jnp.arange(log_jumps.size) < count, log_jumps, -jnp.inf)
        log_likelihood = weights.propose_labels(noise, state, model, log_jumps).log_likelihood
        draw = report(state, model, log_jumps, log_likelihood)
        return state._replace(mixing=mixing, status=draw.status), draw

    def _visit_rows(self, noise: Noise, state: State) -> State:
        """New labels, with params that are jointly from the posterior. `stats` go stale."""
        model, prior = self.model, self.weights.predictive(state, self.model)
        if self.collapses:
            drawn, stats = reallocate_collapsed(noise, state, model, prior)
            labels, sizes, stats = filled_first(drawn.labels, drawn.sizes, stats)
            params = model.family.propose(noise, state.shared, stats)
        else:
            drawn = reallocate_auxiliary(noise, state, model, prior)
            labels, sizes, params = filled_first(drawn.labels, drawn.sizes, state.params)
            # Only some empty slots become components, and those just vacated must not come first.
            order = jnp.argsort(jnp.where(sizes > 0, 0.0, noise.uniform(sizes.shape)), stable=True)
            params = take(params, order)
        cause = jnp.where(jnp.isnan(jnp.concatenate(prior)).any(), BAD_WEIGHTS, BAD_COMPONENTS)
        status = flag(state.status, ~drawn.usable, cause)
        return state._replace(labels=labels, sizes=sizes, params=params, status=status)


init, step = pure_functions(MarginalSampler())
