"""Hand-written models beside a built-in family and NUTS: effective draws a second, once compiled.

python -m benchmarks.hand_written [--write]
"""

import argparse

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro.infer import NUTS
from numpyro.infer.reparam import LocScaleReparam
from numpyro.infer.util import log_likelihood

import nlpmix_jax as nm
from benchmarks import pages, workloads
from benchmarks.measure import effective_size, timed

CAP, CHAINS, WARMUP = 30, 4, 1000


def measure(kernel, arguments, quantity, num_samples):
    """The ESS of `quantity(samples)`, and the seconds to compile and to run.

    `MCMC` compiles its loop anew for each run, so this is the same loop, compiled once.
    """
    keys = jax.random.split(jax.random.key(0), CHAINS)
    start = kernel.init(keys, WARMUP, None, arguments, {})
    complete = jax.vmap(jax.vmap(kernel.postprocess_fn(arguments, {})))

    def sweep(state, _):
        state = kernel.sample(state, arguments, {})
        return state, state.z

    def run(state):
        draws = jax.lax.scan(sweep, state, length=WARMUP + num_samples)[1]
        return complete(jax.tree.map(lambda leaf: leaf[WARMUP:].swapaxes(0, 1), draws))

    compiled, _, first = timed(lambda: jax.jit(run).lower(start).compile())
    samples, _, cpu = timed(lambda: jax.device_get(compiled(start)))
    values = np.asarray(quantity(samples))
    print(f"chain means {values.mean(axis=1).round(2)}", flush=True)
    # Each chain alone, so that one that is stuck in a poor mode does not count against its kernel.
    return sum(map(effective_size, values)), first, cpu


def galaxy_weights():
    return numpyro.sample("weights", nm.StaticMFM(nm.Shifted(dist.Poisson(4.0)), 1.0, CAP))


def galaxy_built_in(y):
    nm.mixture("y", galaxy_weights(), nm.families.Normal(**workloads.GALAXY_PRIOR), obs=y)


def galaxy_by_hand(y):
    weights, prior = galaxy_weights(), workloads.GALAXY_PRIOR
    with numpyro.plate("component", CAP):
        law = dist.InverseGamma(prior["df"] / 2, prior["scale"] / 2)
        scale = jnp.sqrt(numpyro.sample("variance", law))
        loc = numpyro.sample("loc", dist.Normal(prior["loc"], prior["g"] ** 0.5 * scale))
    with numpyro.plate("row", len(y)):
        z = numpyro.sample("z", dist.Categorical(weights))
        numpyro.sample("y", dist.Normal(loc[z], scale[z]), obs=y)


def galaxy():
    y = nm.datasets.galaxy().to_numpy().ravel()
    return [
        measure(nm.Telescoping(model), (y,), lambda draws: draws["num_clusters"], 10_000)
        for model in (galaxy_by_hand, galaxy_built_in)
    ]


def lines(x, y):
    weights = numpyro.sample("weights", nm.StaticMFM(4, 1.0))
    noise = numpyro.sample("noise", dist.HalfNormal(5.0))
    with numpyro.plate("component", 4):
        beta = numpyro.sample("beta", dist.Normal(0.0, 10.0).expand([8]).to_event(1))
    law = dist.MixtureSameFamily(dist.Categorical(weights), dist.Normal(x @ beta.T, noise))
    numpyro.sample("y", law, obs=y)


def regression():
    rng = np.random.default_rng(0)
    x, beta = rng.normal(size=(300, 8)), rng.normal(0.0, 3.0, (4, 8))
    y = rng.normal(np.sum(x * beta[np.arange(300) % 4], axis=1), 0.3)

    def fit(draws):
        sites = {name: draws[name] for name in ("weights", "noise", "beta")}
        return log_likelihood(lines, sites, x, y, batch_ndims=2)["y"].sum(axis=-1)

    return [measure(kernel(lines), (x, y), fit, 4000) for kernel in (nm.Telescoping, NUTS)]


def centred(y):
    weights = galaxy_weights()
    centre = numpyro.sample("centre", dist.Normal(0.0, 10.0))
    spread = numpyro.sample("spread", dist.HalfNormal(10.0))
    with numpyro.plate("component", CAP):
        loc = numpyro.sample("loc", dist.Normal(centre, spread))
    numpyro.sample("y", nm.ComponentMixture(weights, dist.Normal(loc, 1.0)), obs=y)


def non_centred():
    y = np.random.default_rng(0).normal(8.0 * (np.arange(300) % 4))
    moved = numpyro.handlers.reparam(centred, config={"loc": LocScaleReparam(0.0)})
    return [
        measure(nm.Telescoping(model), (y,), lambda draws: draws["spread"], 4000)
        for model in (moved, centred)
    ]


JOBS = {
    galaxy: ("Galaxy, Normal components", "K+", "the built-in family"),
    regression: ("4 regressions on 8 covariates, 300 rows", "log likelihood", "NUTS"),
    non_centred: ("4 groups under `LocScaleReparam(0)`", "the prior's spread", "the centred model"),
}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", default=[job.__name__ for job in JOBS])
    parser.add_argument("--write", action="store_true", help="update performance.md")
    options, rows = parser.parse_args(), []
    for job, names in JOBS.items():
        if job.__name__ in options.only:
            (size, first, cpu), (other, other_first, other_cpu) = job()
            pairs = (
                f"{size:,.0f} / {other:,.0f}",
                f"{cpu:.1f} / {other_cpu:.1f}",
                f"{first:.0f} / {other_first:.0f}",
            )
            rows.append([*names, *pairs, f"{size / cpu / (other / other_cpu):.2f}x"])
    header = ["Model", "ESS of", "Against", "ESS", "Run, s", "Compile, s", "ESS a second"]
    print(text := pages.table(header, rows))
    if options.write:
        pages.write(pages.DOCS / "performance.md", "hand_written", text)


if __name__ == "__main__":
    main()
