"""The blocked samplers against posteriors found by enumerating every partition."""

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from scipy import stats

import nlpmix_jax as nm
from nlpmix_jax.numerics import batching
from nlpmix_jax.samplers import sweep
from nlpmix_jax.samplers.conditional import ConditionalSampler
from nlpmix_jax.samplers.telescoping import TelescopingSampler
from nlpmix_jax.samplers.weights import dormant
from tests.support.accelerator import on
from tests.support.chains import assert_exact_posterior, run_chains
from tests.support.enumeration import exact_posterior
from tests.support.exact import POSTERIORS, family_of, weights_of

slow, exhaustive, stack = pytest.mark.slow, pytest.mark.exhaustive, pytest.mark.stack
SAMPLERS = {"telescoping": TelescopingSampler, "conditional": ConditionalSampler}
CASES = [
    (name, sampler)
    for name, case in POSTERIORS.items()
    for sampler in SAMPLERS
    if case["family"]["kind"] == "normal"
    and case["weights"].get("jumps", {"kind": "gamma"})["kind"] == "gamma"
    and (case["weights"]["kind"], sampler) != ("dynamic", "conditional")
]
QUICK = {
    ("dynamic_f_bnb_normal2", "telescoping"),
    ("ifpp_gamma_hyperpriors_normal", "conditional"),
}
TINY = [-2.0, -1.6, 0.1, 0.4, 1.9, 2.6]
PRIOR = {"loc": 0.2, "g": 6.0, "df": 4.0, "scale": 0.8}


def assert_matches(sampler, model, result, num_samples=2000):
    draws = run_chains(
        sampler,
        model,
        num_chains=128,
        num_samples=num_samples,
        keep=lambda draw: (draw.num_clusters, draw.num_components, draw.labels),
    )
    assert_exact_posterior(result, *draws)


def assert_matches_case(sampler, name):
    case = POSTERIORS[name]
    model = nm.samplers.prepare(case["data"], family_of(case), weights_of(case))
    # Plain sweeps mix slowly on this case, so it needs a longer run for the same error.
    is_slow = name == "static_bnb_normal" and not sampler.split_merge
    assert_matches(
        sampler, model, case["result"], 4000 if is_slow else 1000 if sampler.split_merge else 2000
    )


def sweep_case(name, sampler, bits):
    """CI runs every case in single precision, and one for each sampler in double."""
    if (name, sampler) in QUICK:
        return pytest.param(name, sampler, bits, marks=stack if bits == 32 else slow)
    mark = slow if bits == 32 else exhaustive
    return pytest.param(name, sampler, bits, marks=mark)


@pytest.mark.parametrize(
    ("name", "sampler", "bits"), [sweep_case(*case, bits) for case in CASES for bits in (32, 64)]
)
def test_the_papers_sweeps(name, sampler, bits):
    with jax.enable_x64(bits == 64):
        assert_matches_case(SAMPLERS[sampler](), name)


@pytest.mark.parametrize(
    ("name", "sampler", "device"),
    [
        pytest.param("static_bnb_normal", "telescoping", "cpu", marks=stack),
        pytest.param("dynamic_f_bnb_normal2", "telescoping", "accelerator", marks=exhaustive),
        pytest.param("static_uniform_normal2_common", "conditional", "accelerator", marks=slow),
        pytest.param("dynamic_f_bnb_normal2", "telescoping", "accelerator long", marks=slow),
        pytest.param("dynamic_f_bnb_normal2", "telescoping", "cpu", marks=slow),
        pytest.param("static_uniform_normal2_common", "conditional", "cpu", marks=exhaustive),
        *(
            pytest.param(name, sampler, device, marks=pytest.mark.gpu)
            for name, sampler in sorted(QUICK | {("static_uniform_normal2_common", "conditional")})
            for device in ("gpu", "gpu long")
        ),
    ],
)
def test_with_split_merge_and_dormant_components(name, sampler, device, monkeypatch):
    # Far more components are dormant than by default, so that a slip shows.
    monkeypatch.setattr(dormant, "RATE", 1.5)
    # Only the live get params, as with many columns.
    monkeypatch.setattr(sweep, "_LARGE_PARAMS", 0)
    monkeypatch.setattr(batching, "_BLOCK", 2)
    with on(device):
        assert_matches_case(SAMPLERS[sampler](split_merge=True, skip_dormant=True), name)


def test_the_enumeration_here_agrees_with_the_reference():
    case = POSTERIORS["static_poisson_normal"]
    pmf = stats.poisson(2.5).pmf(np.arange(30))
    result = exact_posterior(np.ravel(case["data"]), pmf, 0.8, loc=0.0, g=5.0, df=5.0, scale=1.8)
    for name, value in result.items():
        np.testing.assert_allclose(value, case["result"][name], atol=1e-9)


@pytest.mark.parametrize("sampler", ["conditional", pytest.param("telescoping", marks=slow)])
@pytest.mark.slow
def test_random_rate_under_a_cap_that_binds(sampler):
    def weights():
        rate = numpyro.sample("rate", dist.Gamma(2.0, 0.4))
        return nm.NormIFPP(nm.Shifted(dist.Poisson(rate)), dist.Gamma(0.7), max_components=4)

    def truncated(rate):
        pmf = np.exp(stats.poisson(rate).logpmf(np.arange(4)) + rate)
        return pmf / pmf.sum()

    law = stats.gamma(2.0, scale=2.5)
    pmf = np.array([law.expect(lambda rate, at=at: truncated(rate)[at], ub=200) for at in range(4)])
    result = exact_posterior(TINY, pmf, 0.7, **PRIOR)
    assert result["components_pmf"][-1] > 0.5
    model = nm.samplers.prepare(TINY, nm.families.Normal(**PRIOR), weights)
    assert_matches(SAMPLERS[sampler](), model, result)
