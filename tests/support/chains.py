"""Running a sampler, and comparing its draws with exact answers by their Monte Carlo error."""

import jax
import jax.numpy as jnp
import numpy as np
from scipy import stats

from nlpmix_jax.numerics.noise import Noise
from nlpmix_jax.samplers import check
from nlpmix_jax.samplers.model import rounded

# The chance that a correct sampler fails one call of `assert_means`.
FALSE_ALARM = 1e-4


def run_chains(sampler, model, *, num_chains=64, num_warmup=100, num_samples=1000, keep=None):
    """(chain, draw, ...) arrays of `keep(draw)`; by default the draws without their parameters.

    The rows are padded and their count is traced, as in `nm.sample`.
    """
    keep = keep or (lambda draw: draw._replace(params=None))
    count, limit = model.num_rows, model.num_rows + 2
    model = rounded(model, limit, model.chunk_size if model.chunk_size < count else limit)

    def chain(words, model):
        noise = Noise(words)
        state = sampler.start(noise.fork(), model, 3, model.weights.max_components)

        def sweep(state, index):
            state, draw = sampler.sweep(noise.fork(index), state, model)
            return state, keep(draw._replace(labels=draw.labels[:count]))

        return jax.lax.scan(sweep, state, jnp.arange(num_warmup + num_samples))

    words = np.random.default_rng(0).integers(2**32, size=(num_chains, 2), dtype=np.uint32)
    state, draws = jax.device_get(jax.jit(jax.vmap(chain, (0, None)))(words, model))
    check(state)
    return jax.tree.map(lambda leaf: leaf[:, num_warmup:], draws)


def assert_means(chain_means, expected, *, expected_error=0.0, largest_error=np.inf):
    """Independent chains' means, (chain, ...), agree with `expected` by a Bonferroni t test.

    `largest_error` bounds the standard error, so that a noisy sampler cannot pass by default.
    """
    chain_means = np.asarray(chain_means, float)
    count = len(chain_means)
    mean = chain_means.mean(axis=0)
    error = chain_means.std(axis=0, ddof=1) / np.sqrt(count)
    assert np.max(error) <= largest_error, f"standard error {np.max(error):.2g} is too large"
    limit = stats.t.isf(FALSE_ALARM / (2 * mean.size), count - 1)
    scores = np.abs(mean - expected) / np.maximum(np.hypot(error, expected_error), 1e-12)
    assert np.max(scores) <= limit, f"off by {np.max(scores):.1f} s.e.:\n{mean}\n{expected}"


def assert_pmf(draws, expected, *, largest_error=0.006):
    """(chain, draw) counts follow a pmf on 1, 2, ... Tails under 1% join their neighbour."""
    cumulative = np.cumsum(expected)
    cuts = 1 + np.flatnonzero((cumulative > 0.01) & (cumulative < 0.99))
    if cuts.size == 0:
        assert np.mean(draws == 1 + np.argmax(expected)) > 0.97
        return
    shares = (draws[..., None] <= cuts).mean(axis=1)
    assert_means(shares, cumulative[cuts - 1], largest_error=largest_error)


def assert_exact_posterior(result, num_clusters, num_components, labels=None):
    """(chain, draw, ...) draws match the `result` of an enumerated case."""
    assert_pmf(num_clusters, result["clusters_pmf"])
    assert_pmf(num_components, result["components_pmf"])
    if labels is not None:
        first, second = np.triu_indices(len(result["coclustering"]), 1)
        together = (labels[..., first] == labels[..., second]).mean(axis=1)
        expected = np.array(result["coclustering"])[first, second]
        # A pair too rare to be seen has no spread between chains, but still has binomial error.
        floor = np.sqrt(np.abs(expected * (1 - expected)) / labels[..., 0].size)
        assert_means(together, expected, expected_error=floor, largest_error=0.006)
