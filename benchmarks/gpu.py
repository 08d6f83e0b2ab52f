"""A GPU beside the CPU, in under ten minutes. With no GPU, the launches of a dry compile.

python -m benchmarks.gpu [--dry | --timed]

Each figure is from a new process with an empty cache. The GPU's jobs run in turn on half of the
cores, while the CPU's run on the other half.
"""

import argparse
import contextlib
import json
import os
import subprocess
import sys
import time
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np

from benchmarks import measure, workloads

SECONDS_IN_ALL, SECONDS_A_JOB, SECONDS_OF_SWEEPS = 570, 200, 15
DRY = [(150, 4, "plain"), (150, 4, "moves"), (10_000, 12, "moves"), (2**20, 8, "plain")]
TIMED = {
    "Iris, moves in every sweep, 4 chains: ms a sweep": ("sweeps", "iris", 4, True),
    "Iris, moves in every sweep, 512 chains: ms a sweep": ("sweeps", "iris", 512, True),
    "1,000,000 by 8, 4 chains: ms a sweep": ("sweeps", [10**6, 8], 4, False),
    "200,000 by 32, 4 chains: ms a sweep": ("sweeps", [200_000, 32], 4, False),
    "10,000 by 12, the first call: s": ("first_call",),
    "The README's model, 1,024 chains of 500 + 500 sweeps, the second run: s": ("many_chains",),
    "10,000,000 by 8, 500 + 200 sweeps, through to `partition()`: s": ("long_table",),
}


def sweeps(data, chains, is_thorough):
    """Milliseconds for a kept sweep of all the chains, or for one of warm-up if time runs out."""
    import nlpmix_jax as nm
    from nlpmix_jax.infer import driver, effort

    y = nm.datasets.iris() if data == "iris" else workloads.eight_clusters(*data)
    warmup, stretches, marks = 200, driver.Driver.run, []
    if is_thorough:
        effort.revise = lambda efforts, *_: efforts

    def watched(self, progress):
        for later in stretches(self, progress):
            marks.append((later.sweeps, time.perf_counter()))
            if len(marks) > 1 and marks[-1][1] - marks[0][1] > SECONDS_OF_SWEEPS:
                raise TimeoutError
            yield later

    driver.Driver.run = watched
    with contextlib.suppress(TimeoutError):
        nm.sample(y, num_chains=chains, num_warmup=warmup, num_samples=600, progress_bar=False)
    kept = [mark for mark in marks if mark[0] >= warmup]
    done, seconds = np.ptp(kept if len(kept) > 1 else marks, axis=0)
    return f"{1000 * seconds / done:,.2f}" + ("" if len(kept) > 1 else " (in warm-up)")


def first_call():
    import nlpmix_jax as nm

    y = workloads.eight_clusters(10_000, 12)
    return f"{measure.timed(lambda: nm.sample(y, progress_bar=False))[1]:.0f}"


def long_table():
    import nlpmix_jax as nm

    y, lengths = workloads.eight_clusters(10**7, 8), {"num_warmup": 500, "num_samples": 200}
    labels, seconds, _ = measure.timed(
        lambda: nm.sample(y, progress_bar=False, **lengths).partition()
    )
    return f"{seconds:.0f} ({labels.nunique()} clusters)"


def readme_model(counts):
    import numpyro
    import numpyro.distributions as dist

    import nlpmix_jax as nm

    alpha = numpyro.sample("alpha", nm.FisherSnedecor(6, 3))
    prior = nm.DynamicMFM(nm.Shifted(dist.Poisson(4.0)), alpha, max_components=40)
    weights = numpyro.sample("weights", prior)
    with numpyro.plate("component", 40):
        rate = numpyro.sample("rate", dist.Gamma(1.5, 0.1))
    with numpyro.plate("obs", len(counts)):
        z = numpyro.sample("z", dist.Categorical(weights))
        numpyro.sample("y", dist.Poisson(rate[z]), obs=counts)


def many_chains(chains=1024):
    import jax
    from numpyro.infer import MCMC

    import nlpmix_jax as nm

    counts = np.random.default_rng(0).poisson(np.repeat([2, 12, 35], 40))
    lengths = {"num_warmup": 500, "num_samples": 500, "num_chains": chains}
    kernel = nm.Telescoping(readme_model)
    mcmc = MCMC(kernel, **lengths, chain_method="vectorized", progress_bar=False)

    def run(seed):
        mcmc.run(jax.random.key(seed), counts)
        jax.block_until_ready(mcmc.get_samples())

    run(0)
    seconds = measure.timed(lambda: run(1))[1]
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", nm.ConvergenceWarning)
        nm.Posterior.from_mcmc(mcmc)
    is_alarmed = any(each.category is nm.ConvergenceWarning for each in caught)
    return f"{seconds:.1f}, {'with an' if is_alarmed else 'no'} alarm"


def last_line(module, *arguments, seconds=None):
    """What a new process prints last, or why it printed nothing."""
    command = [sys.executable, "-m", f"benchmarks.{module}", *map(str, arguments)]
    options = {"cwd": measure.ROOT, "env": measure.environment(), "text": True}
    try:
        done = subprocess.run(command, capture_output=True, timeout=seconds, **options)
    except subprocess.TimeoutExpired:
        return f"over {seconds:.0f} s"
    if done.returncode:
        print(done.stderr[-2000:], file=sys.stderr)
    return "failed" if done.returncode else done.stdout.splitlines()[-1]


def dry_table():
    yield "| Dry compile for an H100, 4 chains | Kernels | Launches | Waits | XLA's CPU seconds |"
    yield "|---|---|---|---|---|"
    for rows, columns, kind in DRY:
        line = last_line("launches", rows, columns, kind)
        if line == "failed":
            sys.exit("A dry compile needs JAX's CUDA plugin, which `make benchmark-gpu` installs.")
        found = map(json.loads(line).get, ("kernels", "launches", "waits", "seconds"))
        yield f"| {rows:,} by {columns}, {kind} | {' | '.join(map(str, found))} |"


def timed_table(gpu):
    cores, end = sorted(os.sched_getaffinity(0)), time.monotonic() + SECONDS_IN_ALL
    half = len(cores) // 2 if gpu else 0

    def column(platform, own):
        for job in TIMED.values():
            left = min(end - time.monotonic(), SECONDS_A_JOB)
            if (platform, job[0]) == ("cpu", "long_table") or not own or left < 1:
                yield "not run"
            else:
                yield last_line("gpu", "--job", json.dumps([platform, own, *job]), seconds=left)

    with ThreadPoolExecutor(2) as pool:
        columns = pool.map(list, (column("cuda", cores[:half]), column("cpu", cores[half:])))
    yield f"| Work | {gpu or 'No GPU'} | CPU, {len(cores) - half} cores |"
    yield "|---|---|---|"
    yield from (f"| {' | '.join(row)} |" for row in zip(TIMED, *columns, strict=True))


def gpu_kind():
    import jax

    return jax.devices()[0].device_kind if jax.default_backend() == "gpu" else "none"


def run_job(platform, cores, name, *arguments):
    os.sched_setaffinity(0, cores)
    os.environ["JAX_PLATFORMS"] = platform
    warnings.simplefilter("ignore")
    print(globals()[name](*arguments))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--dry", action="store_true", help="the dry compiles, even with a GPU")
    parser.add_argument("--timed", action="store_true", help="the timed table, even with no GPU")
    parser.add_argument("--job", help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.job:
        return run_job(*json.loads(options.job))
    kind = last_line("gpu", "--job", json.dumps(["", [*os.sched_getaffinity(0)], "gpu_kind"]))
    gpu = None if kind in ("none", "failed") else kind
    is_timed = options.timed or (gpu and not options.dry)
    for line in timed_table(gpu) if is_timed else dry_table():
        print(line, flush=True)


if __name__ == "__main__":
    main()
