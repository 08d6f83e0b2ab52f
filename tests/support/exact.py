"""The enumerated cases of tests/data/exact.json, as nlpmix_jax objects."""

import json
from pathlib import Path

import numpy as np
import numpyro
import numpyro.distributions as dist

from nlpmix_jax import families
from nlpmix_jax.distributions import jumps
from nlpmix_jax.distributions.fisher_snedecor import FisherSnedecor
from nlpmix_jax.distributions.shifted import Shifted
from nlpmix_jax.distributions.weights import DynamicMFM, NormIFPP, StaticMFM

EXACT = json.loads((Path(__file__).parents[1] / "data" / "exact.json").read_text())
POSTERIORS = {case["name"]: case for case in EXACT["posterior"]}


def family_of(case):
    spec = case["family"]
    match spec["kind"]:
        case "normal":
            covariance = "shared" if spec["covariance"] == "common" else "separate"
            return families.Normal(covariance, spec["loc"], spec["g"], spec["df"], spec["scale"])
        case "binomial":
            return families.Binomial(spec["trials"], spec["a"], spec["g"])
        case "poisson":
            return families.Poisson(spec["concentration"], spec["rate"])
        case "categorical":
            return families.Categorical(spec["concentration"], spec["num_categories"])


def _number(name, spec):
    if not isinstance(spec, dict):
        return spec
    if spec["kind"] == "f":
        return numpyro.sample(name, FisherSnedecor(spec["df1"], spec["df2"]))
    return numpyro.sample(name, dist.Gamma(spec["concentration"], spec["rate"]))


def _count_prior(case):
    spec = case["components"]
    match spec["kind"]:
        case "bnb":
            shapes = spec["b_pi"], spec["a_pi"], spec["alpha_lambda"]
            return Shifted(dist.BetaNegativeBinomial(*shapes))
        case "poisson":
            return Shifted(dist.Poisson(_number("count_rate", spec["rate"])))
        case "geometric":
            return Shifted(dist.Geometric(spec["probability"]))
        case "uniform":
            return dist.DiscreteUniform(1, case["max_components"])


def _jumps(spec):
    match spec["kind"]:
        case "gamma":
            return dist.Gamma(_number("gamma", spec["gamma"]))
        case "uniform":
            return dist.Uniform(0.0, 1.0)
        case "stable":
            return jumps.PositiveStable(spec["sigma"])
        case "inverse_gaussian":
            return jumps.InverseGaussian(spec["a"], spec["a"] ** 2)
        case "bessel":
            return jumps.Bessel(spec["a"], spec["w"])
        case "gamma_mixture":
            gammas = dist.Gamma(np.array(spec["concentrations"]), np.array(spec["rates"]))
            return dist.MixtureSameFamily(dist.Categorical(np.array(spec["weights"])), gammas)


def weights_of(case):
    """The case's weights, as a function that draws any hyperparameters."""
    spec, cap = case["weights"], case["max_components"]

    def weights():
        match spec["kind"]:
            case "static":
                return StaticMFM(_count_prior(case), _number("gamma", spec["gamma"]), cap)
            case "dynamic":
                return DynamicMFM(_count_prior(case), _number("alpha", spec["alpha"]), cap)
            case "norm_ifpp":
                return NormIFPP(_count_prior(case), _jumps(spec["jumps"]), cap)

    return weights
