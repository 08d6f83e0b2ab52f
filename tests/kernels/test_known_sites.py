"""Known labels and covariates in a NumPyro model."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from numpyro import handlers, plate, sample
from scipy import special, stats

import nlpmix_jax as nm
from tests.support.enumeration import exact_posterior
from tests.support.kernels import assert_matches, draws_of, run
from tests.support.logit_prior import partition_prior
from tests.support.moves import PRIOR

ROWS, CAP = np.array([-1.6, -0.9, 0.1, 0.4, 1.9, 2.6]), 4
X = np.array([1.9, -1.2, 1.9, -1.2, 0.3, 0.3])[:, None] / 2
CODES = np.array([1, -1, -1, 1, 0, -1])


def model(y, x=None, codes=None, prior=None, link=lambda each: each, mask=None):
    weights = sample("weights", nm.StaticMFM(dist.DiscreteUniform(1, CAP), 0.7, CAP))
    logits = jnp.log(weights)
    with plate("component", CAP):
        scale = jnp.sqrt(sample("variance", dist.InverseGamma(PRIOR["df"] / 2, PRIOR["scale"] / 2)))
        loc = sample("loc", dist.Normal(PRIOR["loc"], PRIOR["g"] ** 0.5 * scale))
        if x is not None:
            b = sample("b", (prior or dist.Normal(0.5, 2.0)).expand([x.shape[1]]).to_event(1))
            logits += link(x @ b.T)
    with plate("row", len(y)), handlers.mask(mask=True if mask is None else mask):
        known = {} if codes is None else {"obs": codes, "obs_mask": codes >= 0}
        z = sample("z", dist.Categorical(logits=logits), **known)
        sample("y", dist.Normal(loc[z], scale[z]), obs=y)


@pytest.mark.parametrize(
    ("x", "codes"),
    [
        pytest.param(X, CODES, marks=pytest.mark.exhaustive),
        pytest.param(None, CODES, marks=pytest.mark.exhaustive),
    ],
)
def test_a_class_site_is_exact(x, codes):
    effect = np.zeros(6) if x is None else 2.0 * x[:, 0]
    prior = partition_prior(effect, lambda _, at: np.log(stats.gamma.ppf(at, 0.7)), CAP)

    def factor(own):
        return (own[0] == own[3] != own[4]) * prior(own)

    result = exact_posterior(ROWS, np.ones(CAP), lambda sizes: 1.0, **PRIOR, factor=factor)
    mcmc = run(nm.Telescoping(model), ROWS, x, codes, num_samples=2000)
    assert_matches(mcmc, result)
    draws = draws_of(mcmc)
    np.testing.assert_array_equal(draws["z"], draws["z_unobserved"])
    posterior = nm.Posterior.from_mcmc(mcmc)
    assert list(posterior.partition()[[0, 3, 4]]) == [1, 1, 0]
    assert np.isfinite(posterior.lpml(thinning=50))
    settings = {"codes": -1} | ({} if x is None else {"x_": x[:2]})
    assert posterior.predict_proba([-2.0, 3.0], **settings)[0].diff()[1] > 0.3


@pytest.mark.exhaustive
def test_a_mixture_site_gives_the_coefficients_and_predicts():
    from sklearn.linear_model import LogisticRegression

    rng = np.random.default_rng(0)
    x = rng.normal(1.0, size=(300, 2))
    is_high = rng.random(300) < special.expit(x @ [1.0, -0.5])

    def regression(y, covariates):
        weights = sample("weights", nm.StaticMFM(2, 1.0))
        with plate("component", 2):
            loc = sample("intercept", dist.Normal(4.0, 5.0))
            b = sample("b", dist.Normal(0.0, 3.0).expand([2]).to_event(1))
        classes = dist.Categorical(logits=jnp.log(weights) + covariates @ b.T)
        with plate("row", len(y)):
            sample("y", dist.MixtureSameFamily(classes, dist.Normal(loc, 1.0)), obs=y)

    y = 8.0 * is_high + rng.normal(size=300)
    mcmc = run(nm.Conditional(regression), y, x, num_chains=4, num_samples=500)
    best, draws = LogisticRegression(C=1e9).fit(x, is_high), draws_of(mcmc)
    gaps = np.diff(draws["b"], axis=2)[:, :, 0] * np.sign(np.diff(draws["intercept"]))
    assert np.all(np.abs(gaps.mean((0, 1)) - best.coef_[0]) < 0.3 * gaps.std((0, 1)))
    posterior, expected = nm.Posterior.from_mcmc(mcmc), best.predict_proba(x[:3])[:, 1]
    high = posterior.partition()[is_high.argmax()]
    np.testing.assert_allclose(posterior.cluster_weights(x[:3])[high], expected, atol=0.015)
    found = posterior.density([8.0] * 3, covariates=x[:3])["density"]
    np.testing.assert_allclose(found, expected * stats.norm.pdf(0), rtol=0.05)
    table = posterior.summary().clusters
    np.testing.assert_allclose(table["weight"], table["size"] / 300, atol=0.01)
    assert "membership_coefficient[b[1]]" in table
    assert np.corrcoef(posterior.predictive()["y"], x @ [1.0, -0.5])[0, 1] > 0.2
    assert len(posterior.predictive(covariates=x[:7])) == 7
    with pytest.raises(ValueError, match="pass the covariates of all 3 new rows"):
        posterior.predict_proba([8.0] * 3)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"codes": 2 * CODES}, r"'z' has the labels \[0.0, 2.0\]"),
        ({"codes": CODES, "mask": ROWS < 2}, "'z' has a mask besides its obs_mask"),
        ({"x": X, "prior": dist.Cauchy()}, "'b' sets the rows' weights, and has no fixed Normal"),
        ({"x": X, "link": jnp.tanh}, "not log.weights. plus a linear function"),
        ({"x": X, "link": lambda each: each + np.arange(CAP)}, "plus a linear function"),
        ({"x": np.where(X > 0, X, np.nan)}, "NaN or infinite logit in row 1"),
    ],
)
@pytest.mark.stack
def test_what_is_not_of_these_forms_is_refused(arguments, message):
    with pytest.raises(ValueError, match=message):
        nm.Telescoping(model).init(jax.random.key(0), 0, None, (ROWS,), arguments)
