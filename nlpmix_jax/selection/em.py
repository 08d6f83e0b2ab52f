"""EM for the posterior mode and the MLE (FSR 3.3), in float64.

By Fisher's identity, the M-step is one gradient step in the coordinates of `Laws.move`. The
gradient of log omega is added, which is FSR's first-order treatment of the penalty. A step that
would lower the objective is shortened, and Optax's L-BFGS finishes what EM leaves.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float, Int, PyTree

from nlpmix_jax.families.base import Rows
from nlpmix_jax.families.conjugate_laws import Laws
from nlpmix_jax.families.counts.count_laws import move_on_simplex
from nlpmix_jax.families.repulsion import Repulsion
from nlpmix_jax.numerics.batching import take, tree_where
from nlpmix_jax.numerics.blocks import Blocks
from nlpmix_jax.numerics.host import double_precision
from nlpmix_jax.programs.cached import cached
from nlpmix_jax.selection.finite_mixtures import (
    Mixtures,
    Point,
    on_device,
    scaled_densities,
    sum_of_logs,
)
from nlpmix_jax.selection.restarts import starting_points

# EM runs this many restarts at a time. After a first round of steps, only the best continue.
_WIDTH = 4
_STRETCH = 25
_MAX_STRETCHES = 20
# Bounds on the squared gradient, which is about twice what one more EM step would gain.
_EM_TOLERANCE = 1e-5
_FINAL_TOLERANCE = 1e-10
_LONGEST_STEP, _SHORTEST_STEP = 16.0, 1e-4


class Objective(NamedTuple):
    """The log likelihood, plus `pull` times the log prior without its Dirichlet constant."""

    conjugates: Laws
    repulsion: Repulsion | None
    rows: Rows
    natural_prior: Float[Any, "slots features"]
    concentration: float
    pull: Float[Any, ""]
    k: Int[Any, ""]

    @classmethod
    def of(cls, mixtures: Mixtures, k: int, prior: bool) -> "Objective":
        natural = np.pad(mixtures.natural_prior(k), [(0, mixtures.slots - k), (0, 0)])
        repulsion = mixtures.repulsion if prior else None
        settings = (mixtures.concentration, float(prior), np.int32(k))
        return cls(mixtures.conjugates, repulsion, mixtures.rows, natural, *settings)

    @property
    def present(self) -> Array:
        return jnp.arange(len(self.natural_prior)) < self.k

    def evaluate(self, point: Point) -> tuple[Float[Array, ""], Float[Array, "slots n"]]:
        """The objective and the responsibilities."""
        masked = Point(jnp.where(self.present, point.log_weights, -jnp.inf), point.params)
        scaled, total, peak = scaled_densities(self.conjugates.family, self.rows, masked)
        each = self.conjugates.log_density(
            self.conjugates.features(point.params), self.natural_prior
        )
        prior = jnp.sum(each, where=self.present)
        prior += (self.concentration - 1) * jnp.sum(point.log_weights, where=self.present)
        if self.repulsion is not None:
            prior += self.repulsion.log_weight(self.conjugates.family, point.params, self.present)
        return sum_of_logs(total) + peak.sum() + self.pull * prior, scaled / total

    def information(self, point: Point, responsibilities: Float[Array, "slots n"]) -> PyTree:
        return self.conjugates.information(point.params, self.rows, responsibilities, self.pull)

    def move(self, point: Point, step: Point, information: PyTree) -> Point:
        n = jax.tree.leaves(self.rows)[0].shape[-1]
        total = n + self.pull * self.k * (self.concentration - 1)
        # Spare slots stay far below any weight that a sum could notice.
        logs = jnp.where(self.present, point.log_weights, -200.0)
        change = jnp.where(self.present, step.log_weights, 0.0)
        log_weights = move_on_simplex(logs, change, total, Blocks((0,) * logs.size))
        return Point(log_weights, self.conjugates.move(point.params, step.params, information))


class Iterate(NamedTuple):
    point: Point
    value: Float[Any, "*batch"]
    # The squared gradient in the coordinates of `move`: 0 at a stationary point.
    slope: Float[Any, "*batch"]
    responsibilities: Float[Any, "*batch k n"]


def maximize(
    rng: np.random.Generator,
    mixtures: Mixtures,
    k: int,
    *,
    prior: bool,
    num_restarts: int,
    finish: bool,
) -> Iterate | None:
    """The highest fit from scattered starts, or None if every one is degenerate."""

    def usable(fit: Iterate) -> bool:
        if not np.isfinite(fit.value + fit.slope):
            return False
        params, sizes = take(fit.point.params, np.s_[:k]), fit.responsibilities[:k].sum(axis=1)
        return prior or not mixtures.conjugates.is_degenerate(params, sizes)

    def ranked(fits: list[Iterate]) -> list[Iterate]:
        return sorted(filter(usable, fits), key=lambda fit: -fit.value)

    def stretch(points: list[Point]) -> list[Iterate]:
        filled = [points[index % len(points)] for index in range(_WIDTH)]
        stacked = jax.tree.map(lambda *leaves: np.stack(leaves), *filled)
        fits = jax.device_get(climb(objective, stacked, np.int32(_STRETCH), _EM_TOLERANCE))
        return [take(fits, index) for index in range(len(points))]

    count = 1 if k == 1 else num_restarts
    starts = mixtures.pad(starting_points(rng, mixtures, k, count))
    points = [take(starts, index) for index in range(count)]
    points = [point._replace(log_weights=np.maximum(point.log_weights, -200)) for point in points]
    with double_precision():
        objective = on_device(Objective.of(mixtures, k, prior))
        fits = ranked(
            [f for at in range(0, count, _WIDTH) for f in stretch(points[at : at + _WIDTH])]
        )
        for _ in range(_MAX_STRETCHES):
            if all(fit.slope < _EM_TOLERANCE for fit in fits[:_WIDTH]):
                break
            fits = ranked(stretch([fit.point for fit in fits[:_WIDTH]]) + fits[_WIDTH:])
        if finish:
            # Further steps may make a fit degenerate, and then the next best takes its place.
            finished: list[Iterate] = []
            for fit in fits:
                if len(finished) < _WIDTH:
                    finished += ranked([_finish(objective, fit)])
            fits = ranked(finished)
    if not fits:
        return None
    point, value, slope, responsibilities = fits[0]
    return Iterate(take(point, np.s_[:k]), value, slope, responsibilities[:k])


def _finish(objective: Objective, fit: Iterate) -> Iterate:
    """More EM, and L-BFGS only if that stalls or crawls: it is slow to compile."""
    for attempt in range(5):
        point = jax.device_get(polish(objective, fit.point)) if attempt else fit.point
        copies = jax.tree.map(lambda leaf: np.stack([leaf] * _WIDTH), point)
        new = climb(objective, copies, np.int32(_MAX_STRETCHES * _STRETCH), _FINAL_TOLERANCE)
        new = take(jax.device_get(new), 0)
        fit = new if new.value >= fit.value else fit
        # A gain below the objective's own rounding error cannot be seen.
        if fit.slope < max(_FINAL_TOLERANCE, 1e-14 * abs(fit.value)):
            break
    return fit


class _Ascent(NamedTuple):
    point: Point
    value: Float[Array, ""]
    step: Point
    information: PyTree


@cached()
def climb(
    objective: Objective, starts: Point, iterations: Int[Array, ""], tolerance: float
) -> Iterate:
    """Run EM from each start. Steps lengthen while they succeed, and one that fails is undone."""

    @jax.jit
    def survey(point: Point) -> _Ascent:
        (value, responsibilities), gradient = jax.value_and_grad(objective.evaluate, has_aux=True)(
            point
        )
        information = objective.information(point, responsibilities)
        pull_back = jax.vjp(lambda step: objective.move(point, step, information), _zeros(point))[1]
        return _Ascent(point, value, pull_back(gradient)[0], information)

    def iterate(carry: tuple[Array, Array, _Ascent]) -> tuple[Array, Array, _Ascent]:
        count, length, old = carry
        step = jax.tree.map(lambda leaf: length * leaf, old.step)
        new = survey(objective.move(old.point, step, old.information))
        rose = (new.value >= old.value) & jnp.isfinite(new.value + _squared_norm(new.step))
        longer = jnp.minimum(1.5 * length, _LONGEST_STEP)
        length = jnp.where(rose, longer, jnp.minimum(length / 2, 1.0))
        return count + 1, jnp.where(count < 0, 1.0, length), tree_where(rose, new, old)

    def unfinished(carry: tuple[Array, Array, _Ascent]) -> Array:
        count, length, climber = carry
        moving = (length > _SHORTEST_STEP) & (_squared_norm(climber.step) > tolerance)
        return (count < 0) | ((count < iterations) & moving)

    def run(start: Point) -> Iterate:
        # A first step of length 0 evaluates the start, so that the gradient is compiled only once.
        ones = jax.tree.map(jnp.ones_like, survey.eval_shape(start).information)
        first = _Ascent(start, jnp.asarray(-jnp.inf), _zeros(start), ones)
        top = lax.while_loop(unfinished, iterate, (jnp.int32(-1), jnp.zeros(()), first))[2]
        return Iterate(
            top.point, top.value, _squared_norm(top.step), objective.evaluate(top.point)[1]
        )

    return jax.vmap(run)(starts)


@cached()
def polish(objective: Objective, point: Point) -> Point:
    """The highest point that L-BFGS reaches, which is never lower than the start."""
    import optax

    height, responsibilities = objective.evaluate(point)
    information = objective.information(point, responsibilities)
    flat, unravel = ravel_pytree(point)

    def loss(step: Array) -> Array:
        value = objective.evaluate(objective.move(point, unravel(step), information))[0]
        return jnp.where(jnp.isfinite(value), height - value, jnp.inf)

    solver = optax.lbfgs()

    def iterate(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        count, step, state, best, lowest, _ = carry
        value, gradient = jax.value_and_grad(loss)(step)
        best, lowest = tree_where(value <= lowest, (step, value), (best, lowest))
        change, state = solver.update(
            gradient, state, step, value=value, grad=gradient, value_fn=loss
        )
        going = (
            (gradient @ gradient > _FINAL_TOLERANCE / 100)
            & (change @ change > 0)
            & (value <= lowest)
        )
        return count + 1, step + change, state, best, lowest, going

    zero = jnp.zeros_like(flat)
    first = (0, zero, solver.init(zero), zero, jnp.asarray(jnp.inf), jnp.asarray(True))
    best = lax.while_loop(lambda carry: carry[5] & (carry[0] < 300), iterate, first)[3]
    return objective.move(point, unravel(best), information)


def _zeros(point: Point) -> Point:
    return jax.tree.map(jnp.zeros_like, point)


def _squared_norm(step: Point) -> Float[Array, ""]:
    return jnp.asarray(sum(jnp.sum(leaf**2) for leaf in jax.tree.leaves(step)))
