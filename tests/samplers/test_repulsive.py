"""The sampler under repulsion, against exact evidences and an independent computation."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
from scipy import special

from nlpmix_jax.distributions.weights import DynamicMFM, NormIFPP, StaticMFM
from nlpmix_jax.families.repulsion import bind_repulsion
from nlpmix_jax.samplers.model import assemble
from nlpmix_jax.samplers.repulsive import RepulsiveSampler
from nlpmix_jax.samplers.weights_prior import weights_prior
from tests.support.chains import assert_means, assert_pmf, run_chains
from tests.support.exact import family_of
from tests.support.repulsive import EVIDENCES, reference_evidence

slow = pytest.mark.slow


def model_of(case, kind, weights, family=None):
    frame, prior = pd.DataFrame(case["data"]), weights_prior(weights)
    bound, repulsion = bind_repulsion(family or family_of(case), frame, kind, prior.max_components)
    return assemble(frame, bound, prior, repulsion=repulsion)


def uniform(case, cap):
    return StaticMFM(dist.DiscreteUniform(1, cap), case["q"], cap)


def counts(model, split_merge=True):
    sampler = RepulsiveSampler(split_merge=split_merge)
    return run_chains(sampler, model, num_samples=600, keep=lambda draw: draw.num_components)


@pytest.mark.parametrize(
    "name",
    [pytest.param(name, marks=[] if name == "normal_separate" else [slow]) for name in EVIDENCES],
)
def test_components_follow_the_exact_mom_evidences(name):
    case = EVIDENCES[name]
    draws = counts(model_of(case, "mom", uniform(case, 4)))
    assert_pmf(draws, special.softmax(case["result"]["log_mom"]), largest_error=0.008)


def test_the_reference_reproduces_exact_evidences():
    for name in ("normal_separate", "binomial"):
        value, error = reference_evidence(EVIDENCES[name], "mom", 3, size=50_000)
        assert abs(value - EVIDENCES[name]["result"]["log_mom"][2]) < 4 * error < 0.25


def separate(case):
    return {**case, "family": {**case["family"], "covariance": "separate"}}


def assert_follows_reference(case, kind, family=None, **options):
    case = {**case, "data": case["data"][::2]}
    model = model_of(case, kind, uniform(case, 3), family)
    logs, errors = np.array([reference_evidence(case, kind, k, **options) for k in (1, 2, 3)]).T
    expected = special.softmax(logs)
    errors = np.hypot(errors, model.repulsion.log_normalizers_se[1:])
    spread = np.linalg.norm((np.diag(expected) - np.outer(expected, expected)) * errors, axis=1)
    shares = (counts(model)[..., None] == [1, 2, 3]).mean(axis=1)
    assert_means(shares, expected, expected_error=spread, largest_error=0.008)


@slow
@pytest.mark.parametrize(
    ("case", "kind"),
    [
        pytest.param(separate(EVIDENCES["normal2_common"]), "emom", id="emom-separate"),
        pytest.param(separate(EVIDENCES["normal2_common"]), "hellinger", id="hellinger-separate"),
        pytest.param(EVIDENCES["normal_common"], "hellinger", id="hellinger-shared"),
        pytest.param(EVIDENCES["binomial"], "emom", id="emom-binomial"),
    ],
)
def test_other_penalties_follow_an_independent_computation(case, kind):
    assert_follows_reference(case, kind)
