"""Which abilities a family has, and which of them a subclass keeps."""

import re

import numpy as np
import pandas as pd
import pytest
from scipy import special

import nlpmix_jax as nm
from nlpmix_jax import families
from nlpmix_jax.infer.choices import choose_sampler
from tests.support.chains import assert_means

pytestmark = pytest.mark.filterwarnings("error:.* overrides ")
FLAGS = ("is_conjugate", "can_split", "can_reseat")
DECLARED = {
    families.Normal: (True, True, True),
    families.ScaledNormal: (True, True, True),
    families.StudentT: (False, True, False),
    families.HierarchicalNormal: (False, True, True),
    families.AdaptiveNormal: (False, True, True),
    families.AdaptiveT: (False, True, True),
    families.FactorNormal: (False, True, True),
    families.Categorical: (True, True, True),
    families.Multinomial: (True, True, True),
    families.Poisson: (True, True, True),
    families.Binomial: (True, True, True),
}


def flags(kind, *arguments):
    return tuple(getattr(kind(*arguments), flag) for flag in FLAGS)


def subclass(parent, *methods, **members):
    return type("Child", (parent,), {name: lambda *_: None for name in methods} | members)


@pytest.mark.parametrize("parent", DECLARED)
def test_a_subclass_with_the_same_model_keeps_every_ability(parent):
    child = subclass(parent, "bind", "encode", "model_label", "decode", "embed")
    assert flags(parent) == flags(child) == flags(subclass(child)) == DECLARED[parent]


@pytest.mark.parametrize("parent", DECLARED)
@pytest.mark.parametrize("method", ["log_likelihood", "update", "complete"])
def test_another_model_loses_them_and_is_told_once_how_to_declare_them(parent, method):
    child = subclass(parent, method)
    with pytest.warns(UserWarning, match=f"Child overrides {method}, .* {parent.__name__}") as told:
        assert flags(child) == flags(child) == (False, False, False)
    assert len(told) == 1
    advice = {}
    exec(re.search("its class: (.*)\\. If not", str(told[0].message))[1], vars(families), advice)
    assert flags(subclass(parent, method, **advice)) == DECLARED[parent]
    assert not any(flags(subclass(parent, method, **dict.fromkeys(advice, False))))


def test_restating_the_parents_evidence_declares_the_same_model():
    child = subclass(families.Normal, "update", laws_type=families.Normal.laws_type)
    assert flags(child) == (True, True, True)
    assert flags(child, "shared") == (True, True, False)


def test_a_proposal_of_its_own_costs_a_subclass_only_the_collapsed_moves():
    with pytest.warns(UserWarning, match="overrides log_guide, .* need can_reseat,"):
        assert flags(subclass(families.Normal, "log_guide")) == (True, True, False)


def test_closed_forms_that_come_with_the_model_are_trusted():
    own = subclass(families.Family, "log_likelihood", "summarize", "update", "log_marginal")
    changed = subclass(own, "update")
    abstract = subclass(families.Family, "summarize", "update", "log_marginal")
    for kind in own, subclass(changed, "log_marginal"), subclass(abstract, "log_likelihood"):
        assert flags(kind) == (True, True, False)
    with pytest.warns(UserWarning, match="overrides update"):
        assert flags(subclass(changed)) == (False, False, False)
    # Poisson's splits do not go through log_marginal.
    with pytest.warns(UserWarning, match="overrides update"):
        assert not subclass(families.Poisson, "update", "log_marginal")().can_split


def test_a_subclass_that_is_not_conjugate_does_not_split():
    assert flags(subclass(families.Binomial, is_conjugate=False))[:2] == (False, False)


def test_a_mixin_counts_as_an_override():
    mixin = type("Mixin", (), {"update": lambda *_: None})
    with pytest.warns(UserWarning, match="Mixed overrides update, .* from Normal"):
        assert not any(flags(type("Mixed", (mixin, families.Normal), {})))


def test_a_subclass_that_only_sets_defaults_keeps_the_special_cases():
    class Independent(families.Normal):
        def __init__(self):
            super().__init__("diagonal", g=2.0)

    frame = pd.DataFrame({"a": np.arange(1200) % 600, "b": np.arange(1200) % 2})
    assert repr(Independent().bind(frame)) == repr(families.Normal("diagonal", g=2.0).bind(frame))
    assert subclass(families.Categorical)().bind(frame).encode(frame).codes.shape == (2, 1200)


@pytest.mark.slow
def test_a_subclass_with_another_prior_gets_its_own_posterior():
    class Tight(families.Poisson):
        def update(self, noise, shared, params, stats):
            stats = stats._replace(events=stats.events + 29.0, exposure=stats.exposure + 9.0)
            return super().update(noise, shared, params, stats)

    y = np.array([0, 9])
    with pytest.warns(UserWarning, match="Tight overrides update"):
        draws = nm.sample(
            y, Tight(1.0, 1.0), nm.StaticMFM(2, 1.0), num_chains=16, progress_bar=False
        )

    def log_marginal(rows):
        shape = 30.0 + np.array([rows.sum(), 0.0])
        return -np.diff(special.gammaln(shape) - shape * np.log([10.0 + len(rows), 10.0]))[0]

    # Two rows share one of two components with prior probability 2/3.
    odds = np.exp(log_marginal(y[:1]) + log_marginal(y[1:]) - log_marginal(y)) / 2
    apart = (draws.draws["num_clusters"] == 2).mean(axis=1)
    assert_means(apart, odds / (1 + odds), largest_error=0.01)


@pytest.mark.parametrize("is_grouped", [False, True])
def test_a_subclass_that_lost_its_splits_still_takes_the_argument(is_grouped):
    class Floored(families.Normal):
        def log_likelihood(self, params, rows):
            return super().log_likelihood(params, rows).clip(-1e4)

    family = families.Product([(Floored(), 0)]) if is_grouped else Floored()
    model = nm.samplers.prepare([0.0, 1.0, 3.0], family, nm.StaticMFM(3, 1.0))
    with pytest.warns(UserWarning, match="Floored overrides log_likelihood"):
        samplers = [choose_sampler(model, None, given)[1] for given in (True, None)]
    # Checkpoints record the setting, so it must be what it was.
    assert [sampler.split_merge for sampler in samplers] == [True, True]
    assert samplers[0].bind(model).suited_moves == []
