"""Hand-written models with many global parameters: CPU time a sweep, and whether the chains agree.

python -m benchmarks.many_globals [--only ordinal] [--ratings election.csv]

`--ratings` takes a table whose first twelve columns are rated 1 to 4, such as poLCA's `election`.
Without it the ratings are simulated.
"""

import argparse
import time

import arviz as az
import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd

import nlpmix_jax as nm

ROWS, ITEMS, LEVELS, COVARIATES, CAP = 600, 12, 4, 100, 20


def mixing_weights():
    return numpyro.sample("weights", nm.StaticMFM(nm.Shifted(dist.Poisson(3.0)), 1.0, CAP))


def cutpoints_and_locations():
    free = dist.Normal(0.0, 2.0).expand([ITEMS, LEVELS - 1]).to_event(1)
    ordered = dist.TransformedDistribution(free, dist.transforms.OrderedTransform())
    cutpoints = numpyro.sample("globals", ordered.to_event(1))
    with numpyro.plate("component", CAP):
        return cutpoints, numpyro.sample("loc", dist.Normal(0.0, 2.0).expand([ITEMS]).to_event(1))


def ordinal(y):
    weights, (cutpoints, loc) = mixing_weights(), cutpoints_and_locations()
    with numpyro.plate("row", len(y)):
        z = numpyro.sample("z", dist.Categorical(weights))
        numpyro.sample("y", dist.OrderedLogistic(loc[z], cutpoints).to_event(1), obs=y)


def ordinal_mixture(y):
    weights, (cutpoints, loc) = mixing_weights(), cutpoints_and_locations()
    components = dist.OrderedLogistic(loc, cutpoints).to_event(1)
    with numpyro.plate("row", len(y)):
        numpyro.sample("y", nm.ComponentMixture(weights, components), obs=y)


def regression(x, y):
    weights = mixing_weights()
    slopes = numpyro.sample("globals", dist.Normal(0.0, 0.1).expand([COVARIATES]).to_event(1))
    with numpyro.plate("component", CAP):
        loc = numpyro.sample("loc", dist.Normal(2.0, 2.0))
    with numpyro.plate("row", len(y)):
        z = numpyro.sample("z", dist.Categorical(weights))
        numpyro.sample("y", dist.Poisson(jax.numpy.exp(loc[z] + x @ slopes)), obs=y)


def arguments_of(model, ratings):
    rng, groups = np.random.default_rng(0), np.arange(ROWS) % 4
    if model is regression:
        x = rng.normal(size=(ROWS, COVARIATES))
        return x, rng.poisson(np.exp(2.0 + groups + x @ rng.normal(0.0, 0.02, COVARIATES)))
    if ratings:
        return (pd.read_csv(ratings).iloc[:, :ITEMS].dropna().to_numpy(int)[:ROWS] - 1,)
    latent = rng.logistic(rng.normal(0.0, 1.5, (4, ITEMS))[groups])
    return (np.digitize(latent, [-2.0, 0.0, 2.0]),)


def measure(model, arguments, chains, warmup, samples):
    kernel, start = nm.Telescoping(model), time.process_time()
    states = [kernel.init(jax.random.key(c), warmup, None, arguments, {}) for c in range(chains)]
    step = jax.jit(lambda state: kernel.sample(state, arguments, {})).lower(states[0]).compile()
    compiling = time.process_time() - start
    seconds, draws = np.zeros((chains, warmup + samples)), []
    for chain, state in enumerate(states):
        for sweep in range(warmup + samples):
            start = time.process_time()
            state = jax.block_until_ready(step(state))
            seconds[chain, sweep] = time.process_time() - start
            draws.append((state.z["num_clusters"], state.record.log_likelihood, state.z["globals"]))
    print(
        f"{model.__name__}: {compiling:.0f} s to compile, {1e3 * seconds[:, :warmup].mean():.1f} ms"
        f" a sweep of warm-up, {1e3 * seconds[:, warmup:].mean():.1f} ms a kept sweep"
    )
    for name, values in zip(
        ("K+", "log likelihood", "globals"), zip(*draws, strict=True), strict=True
    ):
        kept = np.reshape(values, (chains, warmup + samples, -1))[:, warmup:].astype(float)
        columns = np.moveaxis(kept, -1, 0)
        size, rhat = np.min(list(map(az.ess, columns))), np.max(list(map(az.rhat, columns)))
        print(f"  {name}: mean {kept.mean():.1f}, least ESS {size:.0f}, largest R-hat {rhat:.2f}")


def main():
    models = {model.__name__: model for model in (ordinal, ordinal_mixture, regression)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=models, default=list(models))
    parser.add_argument("--ratings")
    for name, default in {"chains": 4, "warmup": 500, "samples": 1000}.items():
        parser.add_argument(f"--{name}", type=int, default=default)
    options = parser.parse_args()
    for model in map(models.get, options.only):
        arguments = arguments_of(model, options.ratings)
        measure(model, arguments, options.chains, options.warmup, options.samples)


if __name__ == "__main__":
    main()
