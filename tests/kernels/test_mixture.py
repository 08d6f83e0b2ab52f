"""`nlpmix_jax.mixture`: built-in families inside a NumPyro model."""

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
from numpyro.infer import Predictive
from numpyro.infer.util import log_density
from scipy import special, stats

import nlpmix_jax as nm
from tests.support.accelerator import on
from tests.support.chains import assert_pmf
from tests.support.exact import EXACT, POSTERIORS, family_of, weights_of
from tests.support.kernels import assert_matches, draws_of, run

CASE = POSTERIORS["static_bnb_normal"]
EVIDENCES = {case["name"]: case for case in EXACT["evidence"]}


def model_of(weights, family, repulsion=None):
    def model(y=None, rows=None):
        drawn = numpyro.sample("weights", weights())
        nm.mixture("y", drawn, family, repulsion=repulsion, obs=y, num_observations=rows)

    return model


def small_weights():
    return nm.StaticMFM(dist.DiscreteUniform(1, 4), 2.0, 4)


def thin(mcmc, step):
    return {name: value[::step] for name, value in jax.device_get(mcmc.get_samples()).items()}


@pytest.fixture(scope="module")
def normal():
    model = model_of(weights_of(CASE), family_of(CASE))
    return model, run(nm.Telescoping(model), np.array(CASE["data"]), num_samples=6000, thinning=6)


@pytest.mark.slow
def test_normal_case(normal):
    assert_matches(normal[1], CASE["result"])


@pytest.mark.slow
def test_sites_are_in_the_units_of_the_data(normal):
    posterior, draws = nm.Posterior.from_mcmc(normal[1]), thin(normal[1], 1000)
    y, scales = np.array(CASE["data"])[..., None], np.sqrt(draws["y_covariance"][..., 0, 0])
    densities = stats.norm.pdf(y, draws["y_loc"][..., 0], scales) * draws["weights"]
    expected = np.log(densities.sum(axis=-1)).sum(axis=0)
    np.testing.assert_allclose(posterior.draws["data_log_likelihood"][:, 0], expected, atol=1e-3)
    assert isinstance(posterior.family, nm.families.Normal)
    assert set(posterior.components.parameters) == {"loc", "covariance"}


@pytest.mark.slow
def test_posterior_predictive_needs_no_data(normal):
    draws = thin(normal[1], 32)
    model = model_of(weights_of(CASE), nm.families.Normal())
    rows = Predictive(model, draws)(jax.random.key(0), rows=20)["y"]
    assert rows.shape == (2000, 20, 1)
    gaps = rows.mean(axis=(1, 2)) - np.sum(draws["weights"] * draws["y_loc"][..., 0], axis=1)
    assert abs(gaps.mean()) < 4 * stats.sem(gaps)


def test_prior_predictive_needs_a_prior_free_of_the_data():
    def draw(family, **arguments):
        return Predictive(model_of(small_weights, family), num_samples=2000)(
            jax.random.key(0), **arguments
        )

    means = draw(nm.families.Poisson([2.0, 6.0], 0.5), rows=5)["y"].mean(axis=1)
    assert np.all(np.abs(means.mean(axis=0) - np.array([4.0, 12.0])) < 4 * stats.sem(means))
    with pytest.raises(ValueError, match="sets its hyperparameters from the data"):
        draw(nm.families.Normal(), rows=5)
    with pytest.raises(ValueError, match=r"family\.bind"):
        draw(nm.families.Categorical(), rows=5)
    with pytest.raises(ValueError, match="num_observations"):
        draw(nm.families.Poisson(1.0, 1.0))


def test_joint_density_includes_the_penalty():
    case = EVIDENCES["normal_common"]
    values = {
        "weights": np.array([0.4, 0.6, 0.0, 0.0]),
        "y_shared_covariance": np.array([[0.7]]),
        "y_loc": np.array([[-1.0], [1.5], [1.5], [0.0]]),
    }

    def joint(repulsion):
        model = model_of(small_weights, family_of(case), repulsion)
        return jax.jit(lambda at: log_density(model, (case["data"],), {}, at)[0])(values)

    # For two means in one dimension the MOM constant is 2, and the slots beyond K do not count.
    penalty = np.log(2.5**2 / (case["family"]["g"] * 0.7) / 2)
    np.testing.assert_allclose(joint("mom") - joint(None), penalty, atol=1e-4)


@pytest.mark.parametrize(
    ("name", "kernel"),
    [
        pytest.param("normal_common", nm.Telescoping, marks=pytest.mark.slow),
        pytest.param("binomial2", nm.Conditional, marks=pytest.mark.exhaustive),
    ],
)
def test_repulsion_matches_the_exact_evidences(name, kernel):
    case = EVIDENCES[name]
    with on("accelerator"):
        mcmc = run(kernel(model_of(small_weights, family_of(case), "mom")), case["data"])
    assert case["q"] == 2.0
    assert_pmf(draws_of(mcmc)["num_components"], special.softmax(case["result"]["log_mom"]))
    assert nm.Posterior.from_mcmc(mcmc).attrs["repulsion"] == "mom"


def tables():
    generator, groups = np.random.default_rng(0), np.repeat([0, 1], 15)
    real = pd.DataFrame(generator.normal(8.0 * groups[:, None], size=(30, 2)), columns=["a", "b"])
    real.iloc[3, 1] = np.nan
    counts = pd.DataFrame(generator.binomial(10, 0.1 + 0.7 * groups[:, None], (30, 2)) * 1.0)
    labels = pd.DataFrame({"colour": np.array(["red", "blue"])[groups], "size": groups + 1})
    labels.iloc[4, 0] = None
    families = nm.families
    return {
        "shared": (families.Normal("shared"), real, None),
        "repelled": (families.Normal(), real.dropna(), "mom"),
        "hierarchical": (families.HierarchicalNormal(), real, None),
        "adaptive": (families.AdaptiveNormal(), real, None),
        "adaptive_t": (families.AdaptiveT(), real, None),
        "scaled": (families.ScaledNormal(), real.dropna(), "mom"),
        "student": (families.StudentT(), real, None),
        "binomial": (families.Binomial(10), counts.mask(real.isna().to_numpy()), None),
        "poisson": (families.Poisson(exposure=1 + np.arange(30) / 30), counts, None),
        "categorical": (families.Categorical(), labels, None),
        "multinomial": (families.Multinomial(), counts + 1, None),
        "product": (families.Product(), real.assign(colour=labels["colour"]), None),
    }


@pytest.mark.exhaustive
@pytest.mark.parametrize("name", tables())
def test_every_family_reaches_arviz_and_predictive(name):
    import arviz as az

    family, frame, repulsion = tables()[name]
    model = model_of(small_weights, family, repulsion)
    mcmc = run(nm.Telescoping(model), frame, num_chains=2, num_warmup=20, num_samples=10)
    posterior = nm.Posterior.from_mcmc(mcmc)
    pointwise = az.from_numpyro(mcmc, log_likelihood=True).log_likelihood
    assert list(pointwise.data_vars) == ["y"]
    totals = pointwise["y"].to_numpy().sum(axis=-1)
    np.testing.assert_allclose(totals, posterior.draws["data_log_likelihood"], rtol=1e-4)
    bound = model_of(small_weights, posterior.family, repulsion)
    rows = Predictive(bound, mcmc.get_samples())(jax.random.key(0), rows=len(frame))["y"]
    assert rows.shape == (20, *frame.shape)
    assert np.isfinite(rows).all()


@pytest.mark.exhaustive
def test_traced_arguments_never_reuse_old_data():
    model, y = model_of(small_weights, nm.families.Poisson(1.0, 0.01)), np.arange(8)
    settings = {"jit_model_args": True, "progress_bar": True}
    mcmc = run(nm.Conditional(model), y, num_chains=1, num_samples=50, **settings)
    mcmc.run(jax.random.key(1), y + 100)
    assert np.min(draws_of(mcmc)["y_rate"][..., 0, 0]) > 50
    mcmc.post_warmup_state = mcmc.last_state
    with pytest.raises(ValueError, match="other data"):
        mcmc.run(jax.random.key(2), y)
