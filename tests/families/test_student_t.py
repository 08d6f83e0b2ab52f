"""The learned degrees of freedom of one t component, against quadrature."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import stats

from nlpmix_jax.families import StudentT
from nlpmix_jax.numerics.noise import Noise
from tests.support.chains import assert_means


@pytest.mark.slow
def test_tail_df_follows_its_posterior_and_forgets_its_past():
    y = np.random.default_rng(0).standard_t(10, 300)
    frame, labels = pd.DataFrame({"y": y}), jnp.zeros(len(y), jnp.int32)
    family = StudentT().bind(frame)
    rows = jax.tree.map(jnp.asarray, family.encode(frame))
    values = {
        "loc": np.zeros((1, 1)),
        "covariance": np.ones((1, 1, 1)),
        "tail_df": np.array([21.0]),
    }
    start = jax.tree.map(jnp.asarray, family.restore(values))

    def chain(words):
        def step(carry, index):
            noise = Noise(words).fork(index)
            carry = family.update_collapsed(noise, *carry, lambda term: term(rows, labels))
            return carry, carry[0].tail_df

        return jax.lax.scan(step, (family.initial_shared(), start), jnp.arange(220))[1][20:]

    words = np.random.default_rng(1).integers(2**32, size=(32, 2), dtype=np.uint32)
    logs = np.log(np.asarray(jax.jit(jax.vmap(chain))(words)))
    grid = np.arange(1.05, 200, 0.1)
    log_masses = stats.gamma.logpdf(grid - 1, 2, scale=10) + stats.t.logpdf(y[:, None], grid).sum(0)
    masses = np.exp(log_masses - log_masses.max())
    wanted = np.average(np.log(grid)[:, None] ** [1, 2], axis=0, weights=masses)
    assert_means((logs[..., None] ** [1, 2]).mean(axis=1), wanted, largest_error=0.08)
    assert np.corrcoef(logs[:, :-5].ravel(), logs[:, 5:].ravel())[0, 1] < 0.2
    prior = jax.jit(StudentT.log_tail_prior)(family, grid)
    np.testing.assert_allclose(prior, stats.gamma.logpdf(grid - 1, 2, scale=10), rtol=1e-4)
