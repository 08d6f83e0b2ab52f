"""The marginal sampler for a Norm-IFPP (AD Figure 1)."""

import dataclasses

import jax.numpy as jnp
from jaxtyping import Array, Float

from nlpmix_jax.numerics.batching import take
from nlpmix_jax.numerics.noise import Noise
from nlpmix_jax.samplers.allocation import allocate, filled_first
from nlpmix_jax.samplers.conditional import ConditionalSampler, jump_law
from nlpmix_jax.samplers.mixing import update_count
from nlpmix_jax.samplers.model import Model
from nlpmix_jax.samplers.pace import Pace
from nlpmix_jax.samplers.process import ProcessSweep, concentration
from nlpmix_jax.samplers.pure import Variants, pure_functions
from nlpmix_jax.samplers.restaurant import Seating, reseat_auxiliary, reseat_collapsed, seating
from nlpmix_jax.samplers.state import BAD_COMPONENTS, BAD_WEIGHTS, Draw, State, flag
from nlpmix_jax.samplers.sweep import report
from nlpmix_jax.samplers.telescoping import TelescopingSampler
from nlpmix_jax.samplers.weights_prior import Realized

__all__ = ["init", "step"]

# A collapsed step subtracts log marginals of order n, which float32 can do only so far.
_MAX_COLLAPSED_ROWS = 4096


@dataclasses.dataclass(frozen=True)
class MarginalSampler(ConditionalSampler):
    """Reseats one row at a time given u, then draws M, the params and the jumps to report them.

    One pass can open any number of clusters, so the state always has `max_components` slots.
    """

    def check(self, model: Model) -> None:
        if not model.weights.is_process:
            super().check(model)
        if model.repulsion is not None:
            raise ValueError(
                "The marginal sampler needs independent components, so it cannot take a repulsion. "
                "Leave the sampler unset."
            )
        if model.num_shards > 1:
            raise ValueError(
                "The marginal sampler visits the rows in turn, so it cannot split them across "
                "devices. Use the conditional sampler."
            )

    def skips(self, model: Model) -> bool:
        return False

    def initial_slots(self, model: Model, init_clusters: int) -> int:
        return model.weights.max_components

    def collapses(self, model: Model) -> bool:
        """Whether the params are integrated out, rather than offered as auxiliary components."""
        is_precise = jnp.result_type(float) == jnp.float64 or model.row_limit <= _MAX_COLLAPSED_ROWS
        return model.family.is_conjugate and is_precise

    def assign(self, noise: Noise, state: State, model: Model, pace: Pace) -> tuple[State, Draw]:
        if state.sizes.size < model.weights.max_components:
            raise ValueError("The marginal sampler needs a state with max_components slots.")
        prior, log_u = model.weights.realize(state.mixing.position), state.mixing.log_u
        # Steps 1 and 5.
        state = self._reseat(noise, state, model, self.seating(prior, log_u, model.row_limit))

        # M and the jumps were integrated out, so nothing may use them before they are drawn afresh.
        count, usable = update_count(
            noise,
            model.weights,
            lambda counts: self.log_joint(prior, state.sizes, counts, log_u),
            None,
        )
        state = state._replace(
            mixing=state.mixing._replace(num_components=count),
            num_live=count,
            status=flag(state.status, ~usable, BAD_WEIGHTS),
        )
        log_jumps, mixing = self.draw_jumps(noise, prior, state, model)
        log_jumps = jnp.where(jnp.arange(log_jumps.size) < count, log_jumps, -jnp.inf)
        log_likelihood = allocate(noise, model, state.params, log_jumps, count, state.labels)[2]
        draw = report(state, model, log_jumps, log_likelihood)
        # Steps 2 to 4 are those of `condition`.
        return state._replace(mixing=mixing, status=draw.status), draw

    def seating(self, prior: Realized, log_u: Float[Array, ""], num_rows: int) -> Seating:
        return seating(jump_law(prior), prior.log_pmf, log_u, num_rows)

    def _reseat(self, noise: Noise, state: State, model: Model, odds: Seating) -> State:
        """New labels, with params that are jointly from the posterior. `stats` go stale."""
        family = model.family
        state = state._replace(params=family.update(noise, state.shared, state.params, state.stats))
        if self.collapses(model):
            seated, stats = reseat_collapsed(noise, state, model, odds)
            labels, sizes, stats = filled_first(seated.labels, seated.sizes, stats)
            params = family.propose(noise, state.shared, stats)
        else:
            seated = reseat_auxiliary(noise, state, model, odds)
            labels, sizes, params = filled_first(seated.labels, seated.sizes, state.params)
            # Only some empty slots become components, and those just vacated must not come first.
            order = jnp.argsort(jnp.where(sizes > 0, 0.0, noise.uniform(sizes.shape)), stable=True)
            params = take(params, order)
        cause = jnp.where(jnp.isnan(jnp.concatenate(odds)).any(), BAD_WEIGHTS, BAD_COMPONENTS)
        status = flag(state.status, ~seated.usable, cause)
        return state._replace(labels=labels, sizes=sizes, params=params, status=status)


@dataclasses.dataclass(frozen=True)
class MarginalProcessSampler(ProcessSweep, MarginalSampler):
    """The Chinese restaurant of a Dirichlet process."""

    check = MarginalSampler.check
    update_mixing = TelescopingSampler.update_mixing

    def seating(self, prior: Realized, log_u: Float[Array, ""], num_rows: int) -> Seating:
        has_room = jnp.arange(prior.log_pmf.size + 1) < prior.log_pmf.size
        return Seating(jnp.log(jnp.arange(num_rows)), jnp.log(has_room * concentration(prior)))


VARIANTS = Variants(MarginalSampler, process=MarginalProcessSampler)
init, step = pure_functions(*VARIANTS)
