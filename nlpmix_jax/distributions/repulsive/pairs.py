"""What the repulsive distributions share: sums over pairs, and Markov moves of single points."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float
from numpyro.distributions import Distribution, biject_to

from nlpmix_jax.distributions.repulsive import penalties
from nlpmix_jax.numerics.noise import Noise

Location = Float[Array, " p"]
Points = Float[Array, "k p"]
LogPenalty = Callable[[Location, Location], Float[Array, ""]]
# New points, with each one's log acceptance ratio under the base distribution alone.
NewPoints = tuple[Points, Float[Array, " k"]]
# Which points repel each other; None for all.
Present = Bool[Array, " k"] | None

# Stands for log 0 in a Markov chain, so that a state with fewer forbidden pairs is preferred.
FORBIDDEN = -1e6


def check_event(value: Any, event_shape: tuple[int, ...]) -> None:
    """Refuse to broadcast over points or columns: the constant would be that of another shape."""
    if jnp.shape(value)[-2:] != event_shape:
        raise ValueError(
            f"The value must end in the shape (k, p) = {event_shape}; got {jnp.shape(value)}."
        )


def log_with_finite_gradient(value: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """The log, with a gradient of 0 rather than NaN at 0."""
    return jnp.where(value == 0, -jnp.inf, jnp.log(jnp.where(value == 0, 1.0, value)))


def _between(profile: penalties.Profile, first: Location, second: Location) -> Float[Array, ""]:
    squared = jnp.sum((first - second) ** 2)
    return jnp.where(squared == 0, -jnp.inf, profile(jnp.where(squared == 0, 1.0, squared)))


log_mom = functools.partial(_between, penalties.mom)
log_emom = functools.partial(_between, penalties.emom)


def over_pairs(
    log_penalty: LogPenalty, points: Float[Array, "*batch k p"]
) -> Float[Array, "*batch pairs"]:
    """The log penalty of each pair i < j."""
    first, second = np.triu_indices(points.shape[-2], 1)
    pairwise = jnp.vectorize(log_penalty, signature="(p),(p)->()")
    return pairwise(points[..., first, :], points[..., second, :])


def draw_each(key: Array, shape: tuple[int, ...], draw: Callable[[Noise], Points]) -> Array:
    """Independent results of `draw`, in an array with leading axes `shape`."""
    noise = Noise.from_key(key)
    draws = jax.vmap(lambda index: draw(noise.fork(index)))(jnp.arange(math.prod(shape)))
    return draws.reshape(shape + draws.shape[1:])


def accept_each(
    noise: Noise,
    log_penalty: LogPenalty,
    points: Points,
    proposal: NewPoints,
    power: Any = 1.0,
    present: Present = None,
) -> Points:
    """Metropolis-Hastings on each point in turn, for the base times the penalty to `power`."""
    proposed, log_ratios = proposal
    margins = log_ratios + noise.exponential(log_ratios.shape)

    def visit(index: Array, points: Points) -> Points:
        def field(point: Location) -> Array:
            return jnp.maximum(jax.vmap(log_penalty, (None, 0))(point, points), FORBIDDEN)

        change = field(proposed[index]) - field(points[index])
        others = jnp.arange(len(points)) != index
        others = others if present is None else others & present & present[index]
        change = jnp.sum(change, where=others)
        accepted = power * change + margins[index] > 0
        return points.at[index].set(jnp.where(accepted, proposed[index], points[index]))

    return lax.fori_loop(0, len(points), visit, points)


class BaseMoves:
    """Markov moves for any base distribution of event shape (p,): fresh draws, and random walks."""

    _WALKS = 3

    def __init__(
        self, base: Distribution, log_penalty: LogPenalty, present: Present = None
    ) -> None:
        self.base, self.log_penalty, self.present = base, log_penalty, present
        support = base.support
        assert support is not None
        self.transform = None if support.is_discrete else biject_to(support)
        if self.transform is not None:
            pilot = self.transform.inv(base.sample(jax.random.key(0), (64,)))
            self.spread = jnp.median(jnp.abs(pilot[:32] - pilot[32:]), axis=0)

    def sweep(self, noise: Noise, points: Points, power: Any) -> Points:
        """An independence proposal for every point, and then a few random-walk steps."""
        fresh = self.base.sample(noise.key(), (len(points),)).astype(points.dtype)
        points = accept_each(
            noise, self.log_penalty, points, (fresh, jnp.zeros(len(points))), power, self.present
        )

        def walk(index: Array, points: Points) -> Points:
            inner = noise.fork(index)
            proposal = self._step(inner, points)
            return accept_each(inner, self.log_penalty, points, proposal, power, self.present)

        return points if self.transform is None else lax.fori_loop(0, self._WALKS, walk, points)

    def sample(self, noise: Noise, k: int) -> Points:
        """Anneal draws from the base to the repulsive prior, then run as many sweeps there."""
        rounds = 30 + 5 * k
        powers = jnp.minimum(2.0 * jnp.arange(1, rounds + 1) / rounds, 1.0) ** 3
        points = lax.fori_loop(
            0,
            rounds,
            lambda index, points: self.sweep(noise.fork(index), points, powers[index]),
            self.base.sample(noise.key(), (k,)),
        )
        if self.transform is None or self.present is not None:
            return points
        return jnp.where(jnp.all(over_pairs(self.log_penalty, points) > FORBIDDEN), points, jnp.nan)

    def _step(self, noise: Noise, points: Points) -> NewPoints:
        transform = self.transform
        assert transform is not None
        free = transform.inv(points)
        sizes = 0.1 * 30.0 ** noise.uniform((len(points), 1)) / math.sqrt(free.shape[-1])
        moved = free + sizes * self.spread * noise.normal(free.shape)
        proposed = transform(moved).astype(points.dtype)

        def log_density(free: Array, value: Points) -> Array:
            return self.base.log_prob(value) + transform.log_abs_det_jacobian(free, value)

        log_ratios = log_density(moved, proposed) - log_density(free, points)
        return proposed, jnp.where(jnp.isfinite(log_ratios), log_ratios, -jnp.inf)
