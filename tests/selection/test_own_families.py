"""Users' families and subclasses in `select` and `mode`."""

import pickle
import re
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from scipy import optimize, special, stats

import nlpmix_jax as nm
from nlpmix_jax.families import Binomial, Categorical, Normal, Poisson, StudentT
from nlpmix_jax.selection import evidence
from nlpmix_jax.selection.finite_mixtures import Mixtures
from tests.support.enumeration import evidence_by_enumeration

PAGE = (Path(__file__).parents[2] / "docs" / "adding-a-family.md").read_text(encoding="utf-8")
manual = {"__name__": __name__}
exec(re.search(r"^## Closed forms.*?```python\n(.*?)^rng =", PAGE, re.M | re.S)[1], manual)
Exponential = manual["Exponential"]

WAITS = np.array([[0.1, 0.3], [0.2, np.nan], [0.05, 0.1], [3.0, 5.0], [7.0, 2.0], [1.0, 0.8]])
SHAPE, RATE, Q = 1.5, 0.7, 2.0


def log_marginal(y):
    shape, rate = SHAPE + np.sum(~np.isnan(y), axis=0), RATE + np.nansum(y, axis=0)
    gain = special.gammaln(shape) - shape * np.log(rate)
    return np.sum(gain - special.gammaln(SHAPE) + SHAPE * np.log(RATE))


def log_posterior(x):
    weights, rates = special.softmax([0.0, x[0]]), np.exp(x[1:]).reshape(2, 2)
    densities = np.nanprod(stats.expon.pdf(WAITS[:, None], scale=1 / rates), axis=-1)
    prior = stats.gamma.logpdf(rates, SHAPE, scale=1 / RATE).sum()
    return np.log(densities @ weights).sum() + prior + stats.beta.logpdf(weights[0], Q, Q)


@pytest.mark.slow
def test_the_manuals_family_has_the_exact_evidence_and_mode():
    family, options = Exponential(SHAPE, RATE), {"repulsion": None, "concentration": Q}
    result = nm.select(WAITS, family, k=[1, 2, 3], progress_bar=False, **options)
    table = result.table.sort_values("k")
    exact = [evidence_by_enumeration(WAITS, log_marginal, k, Q) for k in (1, 2, 3)]
    assert table["reliable"].all() and (table["log_evidence_se"] < 0.05).all()
    # Errors come from 16 chains, and a t with 15 degrees of freedom passes 5 once in 6000.
    assert (abs(table["log_evidence"] - exact) < 5 * table["log_evidence_se"] + 1e-6).all()
    assert table["num_parameters"].tolist() == [2, 5, 8]
    top = np.nansum(stats.expon.logpdf(WAITS, scale=np.nanmean(WAITS, axis=0)))
    assert table["log_likelihood"].iloc[0] == pytest.approx(top, abs=1e-4)
    assert pickle.loads(pickle.dumps(result)).table.equals(result.table)

    fit = nm.mode(WAITS, family, k=2, **options)
    starts = np.random.default_rng(0).normal(size=(4, 5))
    best = min(optimize.minimize(lambda x: -log_posterior(x), start).fun for start in starts)
    found = np.log([fit.weights[1] / fit.weights[0], *fit.parameters["rate"].ravel()])
    assert fit.converged and "rate[y0]" in repr(fit)
    assert fit.log_posterior == pytest.approx(log_posterior(found))
    assert fit.log_posterior == pytest.approx(-best, abs=1e-6)


class Conjugate(Normal):
    """Its mean depends on its covariance, which has fewer free coordinates than entries."""

    def component_posterior(self, name, values, stats):
        stats = type(stats)._make(leaf[None] for leaf in stats)
        if name == "covariance":
            scale = (self.prior.scale + self.spread_about_prior(stats)[0]) * self.units.square
            return dist.InverseWishart(self.df + stats.size[0], scale_matrix=scale)
        mean, factor = self.posterior_loc(stats)
        mean = self.units.center + mean[0] * self.units.spread
        return dist.MultivariateNormal(mean, factor[0] * values["covariance"])


@pytest.mark.exhaustive
def test_derived_laws_agree_with_those_written_out():
    y, plan = nm.datasets.faithful()[:30], evidence.EvidencePlan("bridge", 16, 256, 512)
    fits, found = [], []
    for family in (Conjugate(), Normal()):
        fits.append(nm.mode(y, family, k=2, repulsion=None))
        mixtures = Mixtures.of(y, family, None, None, 2)
        found.append(evidence.estimate(np.random.default_rng(len(fits)), mixtures, 2, plan).total)
    assert fits[0].log_posterior == pytest.approx(fits[1].log_posterior)
    assert abs(found[0].value - found[1].value) < 5 * np.hypot(found[0].se, found[1].se) < 0.5


@pytest.mark.parametrize("parent", [Normal, StudentT, Binomial, Poisson, Categorical])
@pytest.mark.parametrize("method", ["log_likelihood", "update"])
def test_a_subclass_with_another_model_is_refused(parent, method):
    family = type("Other", (parent,), {method: lambda *_: None})()
    for call, k in ((nm.select, [1, 2]), (nm.mode, 2)):
        for repulsion in ("mom", None):
            with pytest.raises(TypeError, match=f"Other overrides {method}, .* {parent.__name__}"):
                call([0, 1, 1, 0], family, k=k, repulsion=repulsion)


def test_a_subclass_with_the_same_model_keeps_its_laws():
    class Logged(Normal):
        def encode(self, frame):
            return super().encode(np.log(frame))

    class Watched(Normal):
        laws_type = Normal.laws_type

        def log_likelihood(self, params, rows):
            return super().log_likelihood(params, rows)

    assert {type(each().conjugate_laws()) for each in (Logged, Watched)} == {Normal.laws_type}


class Slower(Exponential):
    def log_likelihood(self, params, rows):
        return super().log_likelihood({"rate": params["rate"] / 2}, rows)


class OtherPrior(Exponential):
    def component_posterior(self, name, values, stats):
        return dist.Gamma(3.0 + stats["seen"], self.rate + stats["time"])


class Forgetful(Exponential):
    def component_posterior(self, name, values, stats):
        return None


class Sharing(Exponential):
    def initial_shared(self):
        return jnp.ones(())


@pytest.mark.parametrize(
    ("family", "error", "message"),
    [
        (Slower(), ValueError, "not the posterior that its log_likelihood implies"),
        (OtherPrior(), ValueError, "not the posterior that its log_marginal implies"),
        (Forgetful(), TypeError, "must return a continuous NumPyro distribution"),
        (Sharing(), TypeError, "share parameters"),
        (Exponential(0.5), ValueError, "unbounded"),
        (type("Bare", (nm.families.Family,), {})(), TypeError, "component_posterior .* Bare"),
    ],
)
def test_unusable_laws_are_refused(family, error, message):
    with pytest.raises(error, match=message):
        nm.mode(WAITS, family, k=2, repulsion=None)


def test_what_a_users_family_cannot_do_is_named():
    with pytest.raises(ValueError, match=r"got Exponential.*repulsion=None"):
        nm.select(WAITS, Exponential(), repulsion="mom")
    with pytest.raises(ValueError, match="Set is_discrete"):
        nm.select(pd.DataFrame(WAITS), [Exponential(), Normal()], repulsion=None)
