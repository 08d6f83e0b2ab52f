"""Every family leaves the joint distribution of parameters and data alone, under every sampler."""

import pytest

from nlpmix_jax import families
from nlpmix_jax.numerics import batching
from nlpmix_jax.samplers import sweep
from nlpmix_jax.samplers.conditional import ConditionalSampler
from nlpmix_jax.samplers.marginal import MarginalSampler
from nlpmix_jax.samplers.telescoping import TelescopingSampler
from tests.support.accelerator import on
from tests.support.family_cases import CASES
from tests.support.joint import assert_joint

SAMPLERS = {
    "telescoping": TelescopingSampler(split_merge=True, skip_dormant=True),
    "conditional": ConditionalSampler(split_merge=True, skip_dormant=True),
    "marginal": MarginalSampler(split_merge=True),
}
# Each pair costs a compilation. These reach every family and every sampler; the rest is exhaustive.
ROUTINE = {
    ("hierarchical_1", "telescoping"),
    ("hierarchical_1_floor", "telescoping"),
    ("hierarchical_2_floor_missing", "conditional"),
    ("product_conjugate", "marginal"),
    ("product_latent", "telescoping"),
    ("adaptive", "telescoping"),
    ("adaptive_t_3", "telescoping"),
    ("factor", "telescoping"),
    ("scaled", "telescoping"),
    ("negative_binomial", "marginal"),
    ("ordinal", "telescoping"),
}


def cross():
    for name in CASES:
        for sampler in SAMPLERS:
            mark = pytest.mark.slow if (name, sampler) in ROUTINE else pytest.mark.exhaustive
            yield pytest.param(name, sampler, marks=mark)


def test_the_routine_pairs_reach_every_family_and_sampler():
    reached = [CASES[name].example()[0] for name, _ in ROUTINE]
    products = [each for each in reached if isinstance(each, families.Product)]
    reached += [part for product in products for _, part in product.parts()]
    exported = set(families.__all__) - {"Family", "allele_counts"}
    assert exported <= {type(each).__name__ for each in reached}
    assert {sampler for _, sampler in ROUTINE} == set(SAMPLERS)


@pytest.mark.parametrize(("name", "sampler"), list(cross()))
def test_sampler_keeps_the_joint_distribution(name, sampler, monkeypatch):
    if name.startswith(("factor", "product")):
        # Only live slots get params, as with many columns. The others keep stale shared values.
        monkeypatch.setattr(sweep, "_LARGE_PARAMS", 0)
        monkeypatch.setattr(batching, "_BLOCK", 3)
    # A family serves every sampler alike, so one of them can check its other branches.
    with on("accelerator" if sampler == "conditional" else "cpu"):
        assert_joint(CASES[name], SAMPLERS[sampler])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "setting", "factor"),
    [
        ("hierarchical_1", "hyper_concentration", 1.1),
        ("hierarchical_1_floor", "resolution", 0.97),
    ],
)
def test_a_slightly_wrong_sampler_is_caught(name, setting, factor):
    family = CASES[name].family
    wrong = family.replace(**{setting: factor * getattr(family, setting)})
    with pytest.raises(AssertionError, match="off by"):
        assert_joint(CASES[name], SAMPLERS["telescoping"], wrong)
