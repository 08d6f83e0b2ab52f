"""NumPyro's count distributions, with draws that stay right when the counts are large."""

from typing import Any

import jax.numpy as jnp
import numpyro.distributions as dist
from jaxtyping import Array, Int

from nlpmix_jax.numerics import count_draws


class LargePoisson(dist.Poisson):
    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> Int[Array, "..."]:
        return count_draws.poisson(key, jnp.broadcast_to(self.rate, self.shape(sample_shape)))


class LargeBinomial(dist.BinomialProbs):
    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> Int[Array, "..."]:
        trials = jnp.broadcast_to(self.total_count, self.shape(sample_shape))
        return count_draws.binomial(key, trials, self.probs)
