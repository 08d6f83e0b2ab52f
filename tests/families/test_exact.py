"""The enumerated posteriors of discrete data. The marginal sampler's are with its own tests."""

import numpy as np
import pytest

from nlpmix_jax.samplers.conditional import ConditionalSampler
from nlpmix_jax.samplers.model import prepare
from nlpmix_jax.samplers.telescoping import TelescopingSampler
from tests.support.chains import assert_exact_posterior, run_chains
from tests.support.exact import POSTERIORS, family_of, weights_of


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "sampler"),
    [
        ("dynamic_geometric_categorical", TelescopingSampler(split_merge=True, skip_dormant=True)),
        ("sparse_static_poisson", TelescopingSampler(split_merge=True, skip_dormant=True)),
        ("sparse_static_poisson", ConditionalSampler(split_merge=True, skip_dormant=True)),
    ],
    ids=["categorical-telescoping", "poisson-telescoping", "poisson-conditional"],
)
def test_posterior_is_the_enumerated_one(name, sampler):
    case = POSTERIORS[name]
    model = prepare(np.array(case["data"]), family_of(case), weights_of(case))
    draws = run_chains(sampler, model, num_warmup=300, num_samples=2500)
    assert_exact_posterior(case["result"], draws.num_clusters, draws.num_components, draws.labels)
