"""The interface of the weights lets them differ by row."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import nlpmix_jax as nm
from nlpmix_jax.families.table import as_frame
from nlpmix_jax.numerics.noise import Noise
from nlpmix_jax.samplers.model import assemble
from nlpmix_jax.samplers.state import State
from nlpmix_jax.samplers.weights.interface import WeightsUpdates
from nlpmix_jax.samplers.weights_prior import weights_prior
from tests.support.accelerator import on
from tests.support.chains import FALSE_ALARM

SLOTS, ROWS = 10, 9000
# A column for each of three kinds of row.
SHARES = np.random.default_rng(0).dirichlet(np.full(SLOTS, 3.0), 3).T


class ByRow(WeightsUpdates):
    def log_weights(self, log_jumps, row_numbers):
        return jnp.log(SHARES)[:, row_numbers % 3]


@pytest.mark.parametrize("device", ["cpu", "accelerator long"])
def test_each_row_draws_its_label_by_its_own_weights(device):
    frame = as_frame(np.zeros(ROWS))
    family = nm.families.Normal(loc=0.0, scale=1.0).bind(frame)
    params = family.restore({"loc": np.zeros((SLOTS, 1)), "covariance": np.ones((SLOTS, 1, 1))})
    state = State(np.zeros(ROWS, np.int32), *[None] * 8)._replace(params=params, num_live=SLOTS)
    with on(device):
        # A chunk is no multiple of three, so a row's kind needs its number in the whole table.
        model = assemble(frame, family, weights_prior(nm.StaticMFM(SLOTS, 1.0)), chunk_size=1000)
        draw = jax.jit(lambda *at: ByRow().draw_labels(Noise(np.uint32([0, 1])), *at, None))
        labels = np.asarray(draw(state, model).labels)
    counts = np.array([np.bincount(labels[kind::3], minlength=SLOTS) for kind in range(3)]).T
    assert stats.chisquare(counts, ROWS / 3 * SHARES).pvalue.min() > FALSE_ALARM / 3
