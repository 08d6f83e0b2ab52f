"""What `measure.run_python` times. Each job has a process to itself, so it starts cold."""

import json
import sys
import warnings
from pathlib import Path

import numpy as np

from benchmarks import workloads
from benchmarks.measure import timed

FIXED_COMPONENTS = 5


def cold_then_warm(run, values, sweeps=None):
    """`run(seed)` twice: the first call compiles."""
    cold = timed(lambda: run(0))[1]
    result, wall, cpu = timed(lambda: run(1))
    return {"cold": cold, "wall": wall, "cpu": cpu, "sweeps": sweeps, "values": values(result)}


def once(run):
    values, wall, cpu = timed(run)
    return {"wall": wall, "cpu": cpu, "values": values}


def sampling(y, chains, draws, values=None, **options):
    import nlpmix_jax as nm

    def run(seed):
        return nm.sample(
            y, num_chains=chains, num_samples=draws, seed=seed, progress_bar=False, **options
        )

    values = values or (lambda posterior: posterior.draws["num_clusters"])
    return cold_then_warm(run, values, chains * (1000 + draws))


def norm_ifpp(rate, shape, cap):
    import numpyro.distributions as dist

    import nlpmix_jax as nm

    weights = nm.NormIFPP(nm.Shifted(dist.Poisson(rate)), dist.Gamma(shape), cap)
    family = nm.families.Normal(**workloads.GALAXY_PRIOR)
    return sampling(nm.datasets.galaxy(), 32, 20000, family=family, weights=weights)


def hierarchical(name, chains, draws):
    import nlpmix_jax as nm

    family = nm.families.HierarchicalNormal()
    return sampling(getattr(nm.datasets, name)(), chains, draws, family=family)


def simulation(n, columns, draws, cap):
    return sampling(workloads.eight_clusters(n, columns), 4, draws, max_components=cap)


def default_calls(n, columns, count):
    """Default runs on several data sets of one shape, after a call that compiles."""
    import nlpmix_jax as nm

    def run(seed):
        y = workloads.eight_clusters(n, columns, seed)
        posterior, wall, cpu = timed(lambda: nm.sample(y, seed=seed, progress_bar=False))
        chains, draws = posterior.draws["num_clusters"].shape
        return chains * (1000 + draws), wall, cpu

    cold = run(0)[1]
    sweeps, walls, cpus = np.transpose([run(seed) for seed in range(count)])
    totals = {"sweeps": sweeps.sum(), "wall": walls.sum(), "cpu": cpus.sum()}
    return totals | {"cold": cold, "values": sweeps / walls}


def warm_calls(name, options):
    """The mean seconds of a warm call, over three seeds."""
    import nlpmix_jax as nm

    def run(seed):
        return nm.sample(getattr(nm.datasets, name)(), seed=seed, progress_bar=False, **options)

    run(0)
    seconds = [timed(lambda seed=seed: run(seed))[1:] for seed in range(3)]
    wall, cpu = np.mean(seconds, axis=0)
    return {"wall": wall, "cpu": cpu, "values": seconds}


def printed(data, lengths):
    """A default run through to its printed summary, twice with one seed so the work is the same."""
    import nlpmix_jax as nm
    from benchmarks import labelled

    named = {
        "iris": nm.datasets.iris(),
        "iris less three": nm.datasets.iris()[:-3],
        "43 by 12": workloads.groups(43, 12, 2),
    }
    y = named[data[0]] if len(data) == 1 else labelled.read(*data)[0]
    return cold_then_warm(lambda _: repr(nm.sample(y, progress_bar=False, **lengths)), len)


def sweep_compilations(lengths):
    import jax

    import nlpmix_jax as nm

    events = []
    jax.monitoring.register_event_duration_secs_listener(
        lambda event, _, fun_name="", **others: events.append((event, fun_name))
    )

    def run():
        for seed, rows in enumerate(np.linspace(100, 200, 20).astype(int)):
            y = workloads.groups(rows, 4, 3, seed)
            nm.sample(y, progress_bar=False, **{"num_samples": 1000} | lengths)
        return events.count(("/jax/core/compile/backend_compile_duration", "jit(advance)"))

    return once(run)


def whole_process(name, lengths=None):
    import nlpmix_jax as nm

    y = nm.datasets.galaxy() if name == "galaxy" else workloads.eight_clusters(10000, 12)
    options = {"progress_bar": False} | (lengths or {})
    return once(lambda: nm.sample(y, **options).num_clusters_pmf().idxmax())


def many_rows(n):
    """Four short chains and a partition, after a shorter run that compiles."""
    import nlpmix_jax as nm

    y = workloads.eight_clusters(n, 8)

    def run(warmup, draws):
        return nm.sample(y, num_warmup=warmup, num_samples=draws, progress_bar=False)

    run(1, 1)
    return once(lambda: run(200, 100).partition().nunique()) | {"sweeps": 4 * 300}


def many_columns(columns):
    """A default call on 1,000 rows in three groups, through to its printed summary."""
    import nlpmix_jax as nm

    def run():
        posterior = nm.sample(workloads.groups(1000, columns, 3), progress_bar=False)
        repr(posterior)
        return posterior.partition().nunique()

    return once(run)


def predictions(n, calls):
    """The median seconds of `predict_proba` on n rows, after a default run on Iris."""
    import nlpmix_jax as nm

    y = nm.datasets.iris()
    posterior, rows = nm.sample(y, progress_bar=False), y.sample(n, replace=True, random_state=0)
    posterior.predict_proba(rows[:1])
    seconds = [timed(lambda: posterior.predict_proba(rows))[1:] for _ in range(calls)]
    wall, cpu = np.median(seconds, axis=0)
    return {"wall": wall, "cpu": cpu, "values": seconds}


def matmul_rate():
    """GFLOP/s of a large float32 product."""
    import jax

    matrix = jax.numpy.ones((2048, 2048))
    multiply = jax.jit(lambda left: jax.numpy.matmul(left, left, precision="highest"))
    best = min(timed(lambda: multiply(matrix).block_until_ready())[1] for _ in range(8))
    return {"wall": best, "cpu": 0.0, "values": 2 * 2048**3 / best / 1e9}


def fixed_components():
    import nlpmix_jax as nm

    family = nm.families.Normal(**workloads.GALAXY_PRIOR)
    weights = nm.StaticMFM(FIXED_COMPONENTS, 1.0)
    return sampling(
        nm.datasets.galaxy(),
        16,
        20000,
        lambda posterior: posterior.draws["data_log_likelihood"],
        family=family,
        weights=weights,
    )


def nuts_model():
    """The model of `fixed_components`, written for NUTS."""
    import numpyro
    import numpyro.distributions as dist

    y = np.loadtxt(Path(__file__).parents[1] / "nlpmix_jax/datasets/galaxy.csv", skiprows=1)
    loc, g, df, scale = workloads.GALAXY_PRIOR.values()

    def model():
        weights = numpyro.sample("weights", dist.Dirichlet(np.ones(FIXED_COMPONENTS)))
        with numpyro.plate("component", FIXED_COMPONENTS):
            variance = numpyro.sample("variance", dist.InverseGamma(df / 2, scale / 2))
            mean = numpyro.sample("mean", dist.Normal(loc, (g * variance) ** 0.5))
        mixture = dist.MixtureSameFamily(
            dist.Categorical(weights), dist.Normal(mean, variance**0.5)
        )
        numpyro.factor("y", numpyro.deterministic("log_likelihood", mixture.log_prob(y).sum()))

    return model


def nuts_warm():
    """A chain on each of two cores, compiled as one program so that the second call is warm."""
    import jax
    from numpyro.infer import MCMC, NUTS

    jax.config.update("jax_num_cpu_devices", 2)

    @jax.pmap
    def chain(key):
        mcmc = MCMC(NUTS(nuts_model()), num_warmup=1000, num_samples=2000, progress_bar=False)
        mcmc.run(key)
        return mcmc.get_samples()["log_likelihood"]

    def run(seed):
        return np.asarray(chain(jax.random.split(jax.random.key(seed), jax.local_device_count())))

    return cold_then_warm(run, np.asarray)


def nuts_whole_process():
    import jax
    from numpyro.infer import MCMC, NUTS

    def run():
        lengths = {"num_warmup": 1000, "num_samples": 1000, "num_chains": 4}
        mcmc = MCMC(NUTS(nuts_model()), **lengths, chain_method="vectorized", progress_bar=False)
        mcmc.run(jax.random.key(0))
        return float(mcmc.get_samples()["log_likelihood"].mean())

    return once(run)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    output, job, arguments = sys.argv[1:]
    result = globals()[job](*json.loads(arguments))
    Path(output).write_text(json.dumps(result | {"values": np.asarray(result["values"]).tolist()}))
