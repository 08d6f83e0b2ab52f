"""Models as people write them, each with simulated data and the groups that made them."""

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro import handlers, plate, sample

import nlpmix_jax as nm

CAP = 20
GROUPS = np.repeat([0, 1, 2], [50, 40, 30])
CENTRES = np.array([-8.0, 0.0, 9.0])[GROUPS]


def weights(cap=CAP):
    return sample("w", nm.DynamicMFM(nm.Shifted(dist.Poisson(2.0)), 1.0, cap))


def slots(name="loc", law=None, cap=CAP):
    with plate("component", cap):
        return sample(name, law or dist.Normal(0.0, 10.0))


def tutorial(y):
    w, scale, loc = weights(), sample("scale", dist.LogNormal(0.0, 2.0)), slots()
    with plate("row", len(y)):
        z = sample("z", dist.Categorical(w))
        sample("y", dist.Normal(loc[z], scale), obs=y)


def outcomes(y, passed):
    w, loc, chance = weights(), slots(), slots("chance", dist.Beta(1.0, 1.0))
    with plate("row", len(y)):
        z = sample("z", dist.Categorical(w))
        sample("y", dist.Normal(loc[z], 1.0), obs=y)
        sample("passed", dist.Bernoulli(chance[z]), obs=passed)


def growth(time, y, seen, has_level=False):
    w, noise = weights(), sample("noise", dist.HalfNormal(2.0))
    spread = sample("spread", dist.HalfNormal(2.0)) if has_level else None
    slope = slots("slope", dist.Normal(0.0, 5.0))
    with plate("subject", y.shape[1]):
        z = sample("z", dist.Categorical(w))
        level = sample("level", dist.Normal(0.0, spread)) if has_level else 0.0
        with plate("visit", y.shape[0]), handlers.mask(mask=seen):
            sample("y", dist.Normal(level + slope[z] * time[:, None], noise), obs=y)


def growth_with_level(time, y, seen):
    growth(time, y, seen, True)


def meta_analysis(y, se):
    w, loc, spread = weights(), slots(), sample("spread", dist.HalfNormal(2.0))
    with plate("study", len(y)):
        law = dist.MixtureSameFamily(dist.Categorical(w), dist.Normal(loc, spread))
        sample("y", dist.Normal(sample("effect", law), se), obs=y)


def overdispersed(counts):
    w, loc, spread = weights(), slots(), sample("spread", dist.HalfNormal(0.5))
    with plate("row", len(counts)):
        z = sample("z", dist.Categorical(w))
        log_rate = sample("log_rate", dist.Normal(loc[z], spread))
        sample("counts", dist.Poisson(jnp.exp(log_rate)), obs=counts)


def missing(y, other, seen):
    w, loc, shift = weights(), slots(), slots("shift")
    with plate("row", len(y)):
        z = sample("z", dist.Categorical(w))
        sample("y", dist.Normal(loc[z], 1.0), obs=y, obs_mask=seen)
        sample("other", dist.Normal(shift[z], 1.0), obs=other)


def censored(y, is_censored):
    w, loc = weights(), slots()
    with plate("row", len(y)):
        law = dist.Normal(loc[sample("z", dist.Categorical(w))], 1.0)
        with handlers.mask(mask=~is_censored):
            sample("y", law, obs=y)
        beyond = dist.Normal(-law.loc, 1.0).log_cdf(-y)
        numpyro.factor("beyond", jnp.where(is_censored, beyond, 0.0))


def repulsive(y, k=None):
    count = k or nm.Shifted(dist.Poisson(2.0))
    w = sample("w", nm.StaticMFM(count, 2.0, 10))
    scale = sample("scale", dist.HalfNormal(2.0))
    loc = sample("loc", nm.MOMNormal(k or w, 0.0, 25.0 * scale**2))
    with plate("row", len(y)):
        z = sample("z", dist.Categorical(w))
        sample("y", dist.Normal(loc[z, 0], scale), obs=y)


def repulsive_fixed(y):
    repulsive(y, 3)


def process(y):
    w = sample("w", nm.DirichletProcess(sample("alpha", dist.Gamma(1.0, 4.0)), CAP))
    loc = slots()
    with plate("row", len(y)):
        sample("y", dist.Normal(loc[sample("z", dist.Categorical(w))], 1.0), obs=y)


def everyday(name):
    """The model, its arguments and its groups."""
    rng, n = np.random.default_rng(0), len(GROUPS)
    y, time, se = rng.normal(CENTRES), np.arange(6.0), rng.uniform(0.5, 1.2, n)
    seen = (rng.random((6, n)) < 0.75) | (time == 5)[:, None]
    paths = np.where(seen, rng.normal(CENTRES / 4 * time[:, None], 0.5), np.nan)
    rates = np.exp(rng.normal(np.array([2.0, 4.5, 7.0])[GROUPS], 0.2))
    arguments = {
        outcomes: (y, rng.binomial(1, np.array([0.1, 0.5, 0.9])[GROUPS])),
        growth: (time, paths, seen),
        growth_with_level: (time, paths + rng.normal(size=n), seen),
        meta_analysis: (rng.normal(rng.normal(CENTRES, 0.4), se), se),
        overdispersed: (rng.poisson(rates),),
        missing: (np.where(seen[0], y, np.nan), rng.normal(-CENTRES), seen[0]),
        censored: (np.minimum(y, 9.0), y > 9.0),
    }
    model = globals()[name]
    return model, arguments.get(model, (y,)), GROUPS


EVERYDAY = [
    "tutorial",
    "outcomes",
    "growth",
    "growth_with_level",
    "meta_analysis",
    "overdispersed",
    "missing",
    "censored",
    "repulsive",
    "repulsive_fixed",
    "process",
]


def columns(y):
    w = weights(30)
    with plate("column", y.shape[1]):
        scale = sample("scale", dist.HalfNormal(5.0))
    loc = slots("loc", dist.Normal(0.0, 10.0).expand([y.shape[1]]).to_event(1), 30)
    law = dist.MixtureSameFamily(dist.Categorical(w), dist.Normal(loc, scale).to_event(1))
    sample("y", law, obs=y)


def regression(x, y, k=None):
    w = weights() if k is None else sample("w", nm.StaticMFM(k, 1.0))
    noise = sample("noise", dist.HalfNormal(5.0))
    beta = slots("beta", dist.Normal(0.0, 10.0).expand([x.shape[1]]).to_event(1), k or CAP)
    law = dist.MixtureSameFamily(dist.Categorical(w), dist.Normal(x @ beta.T, noise))
    sample("y", law, obs=y)


def trap(name, seed=0):
    """The model, its arguments and its groups, where one Gibbs step at a time gets stuck."""
    rng = np.random.default_rng(seed)
    if name == "fifteen":
        groups = np.arange(1500) % 15
        return columns, (rng.normal(12.0 * (groups - 7.0))[:, None],), groups
    groups = np.arange(300) % (2 if name == "one_column" else 4)
    if name == "regression":
        x, beta = rng.normal(size=(300, 8)), rng.normal(0.0, 3.0, (4, 8))
        return regression, (x, rng.normal(np.sum(x * beta[groups], axis=1), 0.3)), groups
    y = rng.normal(size=(300, 10 if name == "square" else 15))
    y[:, :2] += 8.0 * np.column_stack([groups % 2, groups // 2])
    return columns, (y,), groups


TRAPS = ["fifteen", "regression", "square", "one_column"]
