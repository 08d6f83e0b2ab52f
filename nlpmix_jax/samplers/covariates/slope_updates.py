"""Moving the coefficients given the labels, with u integrated out."""

import dataclasses
import math

import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.nn import logsumexp
from jaxtyping import Array, Float, Int

from nlpmix_jax.numerics import linalg
from nlpmix_jax.numerics.noise import Noise
from nlpmix_jax.samplers.covariates import logits
from nlpmix_jax.samplers.covariates.logits import Coefficients
from nlpmix_jax.samplers.known import Design


@dataclasses.dataclass(frozen=True)
class Hamiltonian:
    """One trajectory for all the clusters. It needs no tuning.

    A cluster's mass matrix is the sum of x x' over its rows. That depends on the labels alone, and
    near the mode it bounds the curvature.

    Attributes:
        step_sizes: a step's size is log-uniform on this.
        cautious_sizes: or on this, since far from the mode the bound fails.
        cautious_share: how often it is.
        steps: a trajectory's fewest and most leapfrog steps.
        patterns_a_trajectory: it takes as many steps as visit this many patterns.
        ridge: added to the slopes' mass. A cluster with no rows of some category has none there,
            yet its slope meets a wall where it would have some.
    """

    step_sizes: tuple[float, float] = (0.25, 0.75)
    cautious_sizes: tuple[float, float] = (0.003, 0.25)
    cautious_share: float = 0.15
    steps: tuple[int, int] = (3, 16)
    patterns_a_trajectory: int = 2**14
    ridge: float = 4.0

    def step(
        self,
        noise: Noise,
        design: Design,
        start: Coefficients,
        labels: Int[Array, " n"],
        count: Int[Array, ""],
        concentration: Float[Array, ""] | None,
    ) -> Coefficients:
        """The jumps move too if they are Dirichlet, with this `concentration`."""
        (slots, terms), clusters = start.shape, labels.max() + 1
        moments, is_slope = logits.moments(design, labels, slots), np.arange(terms) > 0
        moves = (jnp.arange(slots)[:, None] < clusters) & (is_slope | (concentration is not None))
        gamma, sums = 0.0 if concentration is None else concentration, moments[:, 0]
        prior_mass = gamma * (1.0 + count * sums[:, :1] / design.counts.sum())
        # The last term keeps the matrix positive definite in float32.
        ridge = jnp.where(is_slope, self.ridge, 1.0 + prior_mass) + 1e-5 * linalg.diagonal(moments)
        mass = moments * linalg.outer(moves + 0.0) + ridge[..., None] * np.eye(terms, dtype=bool)
        root = linalg.whitener(mass)

        reference = logits.log_normalizers(design, start, count)
        empty = logits.relative_sum(
            design, jnp.roll(start, -clusters, 0), count - clusters, reference
        )

        def slope(shift: Coefficients) -> tuple[Array, Array]:
            """The log density up to a constant, and its gradient in the whitened coordinates."""
            at = start + shift
            growth = jnp.log(empty + logits.relative_sum(design, at, clusters, reference))
            log_total = logsumexp(at[:, 0], where=jnp.arange(slots) < count)
            value = jnp.sum((sums + jnp.where(is_slope, -start - shift / 2, gamma)) * shift)
            value -= linalg.dot(growth, design.counts) + count * gamma * log_total
            pull = jnp.where(is_slope, -at, gamma * (1.0 - count * jnp.exp(at[:, :1] - log_total)))
            pull += sums - logits.expected_sums(design, at, clusters, reference + growth)
            return value, linalg.apply(root, jnp.where(moves, pull, 0.0))

        kind, position = noise.uniform((2,))
        low, high = jnp.where(
            kind < self.cautious_share, *jnp.log(jnp.array([self.cautious_sizes, self.step_sizes]))
        )
        size = jnp.exp(low + (high - low) * position)
        steps = int(np.clip(self.patterns_a_trajectory // design.counts.size, *self.steps))

        def leap(carry: tuple[Array, Array], kick: Array) -> tuple[tuple, tuple]:
            shift, momentum = carry
            value, gradient = slope(shift)
            momentum += kick * size * gradient
            return (shift + size * linalg.apply(root.mT, momentum), momentum), (value, shift)

        first = jnp.where(moves, noise.normal(start.shape), 0.0)
        kicks = jnp.array([0.5, *[1.0] * (steps - 1), 0.5])
        (_, last), (values, shifts) = lax.scan(leap, (jnp.zeros_like(start), first), kicks)
        gain = values[-1] - values[0] + 0.5 * jnp.sum(first**2 - last**2)
        accepted = (gain + noise.exponential() > 0) & (gain < math.inf)
        return start + jnp.where(accepted, shifts[-1], 0.0)


def shift_together(noise: Noise, coefficients: Coefficients, count: Int[Array, ""]) -> Coefficients:
    """A Gibbs draw of the mean of all the components' slopes, which only their prior sets."""
    slopes = coefficients[:, 1:]
    mean = jnp.mean(slopes, axis=0, where=jnp.arange(len(slopes))[:, None] < count)
    return coefficients.at[:, 1:].add(noise.normal(mean.shape) * lax.rsqrt(count + 0.0) - mean)
