"""Hamiltonian Monte Carlo for many global coordinates, with a dense metric from warm-up.

A Newton step needs a Hessian column for each coordinate, and is seldom accepted in many dimensions.
A trajectory needs a few gradients, however many the coordinates.

It also shifts all the clusters' params by one vector, which has a Jacobian of 1. The data often fix
only the difference between a global site and the clusters, as between cutpoints and locations, and
updates of each given the other crawl along that ridge.
"""

import dataclasses

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from nlpmix_jax.infer.kernels.program import Layout, size_of
from nlpmix_jax.infer.kernels.slot_family import Metric
from nlpmix_jax.infer.kernels.updates.conditionals import Conditional
from nlpmix_jax.numerics import linalg
from nlpmix_jax.numerics.batching import tree_where
from nlpmix_jax.numerics.noise import Noise

# A step of the global sites, followed by the clusters' common shift.
Offset = Float[Array, " size"]
Number = Float[Array, ""]


@dataclasses.dataclass(frozen=True)
class Hamiltonian:
    """The settings of the move. Lengths are in standard deviations, as the metric has them."""

    # A quarter of an orbit, pi / 2, ends independently of its start under a Normal density.
    length: float = 1.5
    first_step: float = 0.5
    most_steps: int = 16
    target_acceptance: float = 0.8
    # How fast the log step size adapts: while the metric is still being measured, and afterwards.
    rates: tuple[float, float] = (0.3, 0.1)
    # The metric is measured once in this many sweeps for each coordinate, a Hessian column each.
    sweeps_per_column: int = 1
    # Hessian columns are computed this many at a time, to bound the memory.
    columns_at_once: int = 16

    def first_metric(self, layout: Layout) -> Metric:
        """A placeholder of the right size. The first sweep measures it."""
        # A shift would cross hard edges, and a penalty need not have a derivative.
        shift = () if layout.repelled or layout.has_edges else layout.slot
        return Metric(jnp.eye(size_of(layout.shared + shift)), jnp.asarray(self.first_step))

    def move(self, noise: Noise, at: Conditional, metric: Metric) -> tuple[Conditional, Number]:
        """One trajectory. Also returns its acceptance probability."""
        # A random step size avoids periodic orbits, and sometimes suits a narrower region.
        step = metric.step * (0.5 + noise.uniform())
        count = jnp.clip(jnp.round(self.length / metric.step), 1, self.most_steps).astype(jnp.int32)

        def leapfrog(turn: Array, carry: tuple[Array, ...]) -> tuple[Array, ...]:
            offset, momentum, first, _ = carry
            value, gradient = _value_and_gradient(at, offset)
            # Leapfrog is reversible and keeps volume under any force that reads only the position.
            force = linalg.dot(metric.root, jnp.where(jnp.isfinite(gradient), gradient, 0.0))
            momentum += jnp.where((turn == 0) | (turn == count), 0.5, 1.0) * step * force
            offset += jnp.where(turn < count, step * linalg.dot(metric.root.T, momentum), 0.0)
            return offset, momentum, jnp.where(turn == 0, value, first), value

        momentum, zero = noise.normal(metric.root.shape[:1]), jnp.zeros(())
        start = (jnp.zeros_like(momentum), momentum, zero, zero)
        offset, final, before, after = lax.fori_loop(jnp.int32(0), count + 1, leapfrog, start)
        log_ratio = jnp.where(jnp.isfinite(after), after - before, -jnp.inf)
        log_ratio += 0.5 * jnp.sum(momentum**2 - final**2)
        moved = _displaced(at, jnp.where(log_ratio + noise.exponential() > 0, offset, 0.0))
        return moved, jnp.nan_to_num(jnp.exp(jnp.minimum(log_ratio, 0.0)))

    def reach(self, metric: Metric) -> Number:
        """The share of `length` that a trajectory covers."""
        return jnp.minimum(self.most_steps * metric.step / self.length, 1.0)

    def measure(
        self, at: Conditional, metric: Metric, sweep: Int[Array, ""], num_warmup: Int[Array, ""]
    ) -> Metric:
        """The metric from the present Hessian if that is due, as it often is early in warm-up."""
        is_power_of_two = (sweep & (sweep - 1)) == 0
        is_due = is_power_of_two | (sweep % (self.sweeps_per_column * len(metric.root)) == 0)
        is_due &= _is_measuring(sweep, num_warmup)
        return metric._replace(
            root=lax.cond(is_due, lambda: self._root(at, metric.root), lambda: metric.root)
        )

    def tune(
        self, metric: Metric, acceptance: Number, sweep: Int[Array, ""], num_warmup: Int[Array, ""]
    ) -> Metric:
        """In warm-up, a Robbins-Monro update of the step size."""
        rate = jnp.where(_is_measuring(sweep, num_warmup), *self.rates)
        step = metric.step * jnp.exp(rate * (acceptance - self.target_acceptance))
        step = jnp.clip(step, 1e-3, self.length)
        return metric._replace(step=jnp.where(sweep < num_warmup, step, metric.step))

    def _root(self, at: Conditional, last: Float[Array, "size size"]) -> Float[Array, "size size"]:
        """The whitener of minus the Hessian, damped as in Levenberg-Marquardt if not positive."""
        identity, adaptation = jnp.eye(len(last)), at.family.prior.adaptation
        spreads = jnp.concatenate([adaptation.spreads, adaptation.slot_spreads])[: len(last)]

        def column(direction: Offset) -> Offset:
            origin = jnp.zeros_like(direction)
            return -jax.jvp(lambda own: _value_and_gradient(at, own)[1], (origin,), (direction,))[1]

        # Whole batches only, or the last one would be compiled apart.
        directions = jnp.pad(identity, [(0, -len(last) % self.columns_at_once), (0, 0)])
        curvature = lax.map(column, directions, batch_size=self.columns_at_once)[: len(last)]
        # The priors' spreads bound the steps where the density is flat.
        curvature = jnp.where(jnp.isfinite(curvature), curvature, 0.0) + identity / spreads**2

        def damped(damping: Number) -> Float[Array, "size size"]:
            return linalg.whitener(curvature + damping * identity * jnp.abs(curvature))

        def is_too_little(damping: Number) -> Bool[Array, ""]:
            return ~jnp.isfinite(damped(damping)).all() & (damping < 100.0)

        least = lax.while_loop(is_too_little, lambda own: 4.0 * own + 1e-4, jnp.zeros(()))
        # The least damping that works leaves the matrix nearly singular.
        root = damped(2.0 * least)
        return jnp.where(jnp.isfinite(root).all(), root, last)


def _is_measuring(sweep: Int[Array, ""], num_warmup: Int[Array, ""]) -> Bool[Array, ""]:
    """The last eighth of warm-up is left for the step size to settle."""
    return (sweep == 0) | (sweep < num_warmup - num_warmup // 8)


def _displaced(at: Conditional, offset: Offset) -> Conditional:
    step, shift = jnp.split(offset, [at.family.prior.position.size])
    params = tree_where(at.active, at.params + shift, at.params) if shift.size else at.params
    return at._replace(params=params).given(position=at.family.prior.position + step)


def _value_and_gradient(at: Conditional, offset: Offset) -> tuple[Number, Offset]:
    """Of the log joint density. Each slot is differentiated alone, as their loop cannot be."""

    def log_prior(own: Offset) -> Number:
        moved = _displaced(at, own)
        return moved.log_global_prior(moved.family.prior.position)

    def of_slot(slot: Array, members: Array) -> tuple[Number, Offset]:
        def log_density(own: Offset) -> Number:
            step, shift = jnp.split(own, [at.family.prior.position.size])
            family = at.family.given(position=at.family.prior.position + step)
            return family.log_density(slot + shift if shift.size else slot, members)

        return jax.value_and_grad(log_density)(offset)

    return jax.tree.map(jnp.add, jax.value_and_grad(log_prior)(offset), at.total(of_slot))
