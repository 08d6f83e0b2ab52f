"""Run every comparison against the peers that are installed, and print or write the tables.

python -m benchmarks.run [--write] [--only NAME ...]
"""

import argparse
import functools
import os
import subprocess
import sys

import jax
import numpy as np

import nlpmix_jax as nm
from benchmarks import measure, pages, workloads
from benchmarks.measure import effective_size

PAGE = pages.DOCS / "performance.md"
DETAILS = {}


def ours(label, job, *arguments):
    if label not in DETAILS:
        DETAILS[label] = measure.run_python(job, *arguments)
    return DETAILS[label]


def peer(label, package, y, *numbers):
    if label not in DETAILS and measure.is_installed(package):
        DETAILS[label] = measure.run_r(package, y, *numbers)
    return DETAILS.get(label)


def ess_rate(run):
    return effective_size(run.values) / run.wall


def sweep_rate(run):
    return run.sweeps / run.wall


def process_seconds(run):
    return run.process_wall


def row(work, against, score, first, second):
    if second is None:
        return f"| {work} | {against} | {score(first):,.4g} | not installed | |"
    mine, theirs = score(first), score(second)
    top, bottom = (theirs, mine) if score is process_seconds else (mine, theirs)
    ratio = f"{top / bottom:.1f}x" if bottom else "peer frozen"
    figures = " | ".join(f"{value:,.{0 if value >= 100 else 1}f}" for value in (mine, theirs))
    return f"| {work} | {against} | {figures} | **{ratio}** |"


def antman():
    for rate, shape, cap, draws in (
        (10, 0.143, 50, 200000),
        (100, 0.01, 200, 50000),
    ):
        name = f"Galaxy, (Lambda, gamma) = ({rate}, {shape})"
        first = ours(name, "norm_ifpp", float(rate), shape, cap)
        second = peer(f"{name}: AntMAN", "AntMAN", nm.datasets.galaxy(), rate, shape, draws)
        if rate == 10:
            yield row(f"{name}, sweeps/s", "AntMAN's C++ core", sweep_rate, first, second)
        yield row(f"{name}, ESS of K+/s", "AntMAN's C++ core", ess_rate, first, second)


def telescope():
    for name, chains, draws in ("galaxy", 32, 20000), ("thyroid", 8, 20000):
        label = f"{name.title()}, FMG's priors"
        first = ours(label, "hierarchical", name, chains, draws)
        second = peer(f"{label}: telescope", "telescope", getattr(nm.datasets, name)(), 20000)
        yield row(f"{label}, ESS of K+/s", "telescope", ess_rate, first, second)


def bayesm():
    label = "N = 4000, r = 8"
    first = ours(label, "default_calls", 4000, 8, 3)
    second = peer(f"{label}: bayesm", "bayesm", workloads.eight_clusters(4000, 8), 8, 3000)
    yield row(f"{label}, default sweeps/s", "bayesm at k = 8", sweep_rate, first, second)


def cap():
    large, small = (
        ours(f"N = 4000, r = 8, cap {cap}", "simulation", 4000, 8, 1000, cap) for cap in (1000, 30)
    )
    yield row("N = 4000, r = 8, cap 1000, sweeps/s", "itself at cap 30", sweep_rate, large, small)


def nuts():
    label = "Galaxy, K = 5"
    first, second = ours(label, "fixed_components"), ours(f"{label}: NUTS", "nuts_warm")
    yield row(f"{label}, ESS of the log likelihood/s", "NUTS", ess_rate, first, second)
    first = ours("`nm.sample(galaxy)`", "whole_process", "galaxy")
    second = ours("Galaxy, K = 5, 4 x 2000 steps: NUTS", "nuts_whole_process")
    work = "`nm.sample(galaxy)`, seconds for the whole process"
    yield row(work, "NUTS, K = 5", process_seconds, first, second)


def scale():
    small, large = (
        ours(f"n = {n:,}, p = 8, to `partition()`", "many_rows", n) for n in (10**5, 10**6)
    )
    peak = measure.run_python("matmul_rate").values.item()
    # For each row: a triangular product and a sum of squares for 8 clusters, and one outer product.
    rate = sweep_rate(large) * 10**6 * (8 * (8 * 9 + 3 * 8) + 2 * 8 * 8) / 1e9
    return (
        f"Four chains of 300 sweeps on 1,000,000 rows by 8, through to `partition()`, take "
        f"{large.wall:.0f} s and {gigabytes(large)} GB, and find {large.values} "
        f"clusters. That is {large.wall / small.wall:.1f} times as long as 100,000 rows. Counting "
        f"densities and moments only, it runs at {rate:.1f} GFLOP/s, {rate / peak:.0%} of this "
        f"machine's float32 matrix product rate of {peak:.0f} GFLOP/s."
    )


def wide():
    runs = {columns: measure.run_python("many_columns", columns) for columns in (200, 2000)}
    return pages.table(
        ["1,000 rows in 3 groups", "Default call and printout, s", "Peak memory, GB", "Clusters"],
        [
            [f"{columns:,} columns", f"{run.wall:.0f}", gigabytes(run), run.values]
            for columns, run in runs.items()
        ],
    )


def prediction():
    sizes = (1, 300), (10**5, 1), (10**6, 1)
    runs = {n: measure.run_python("predictions", n, calls) for n, calls in sizes}
    return pages.table(
        ["Rows", "`predict_proba` of Iris's default run, ms", "Peak memory with the fit, GB"],
        [[f"{n:,}", f"{1000 * run.wall:,.1f}", gigabytes(run)] for n, run in runs.items()],
    )


def gigabytes(run):
    return f"{run.peak_megabytes / 1024:.1f}"


def script(module):
    command = [sys.executable, "-m", f"benchmarks.{module}"]
    output = subprocess.run(
        command,
        cwd=measure.ROOT,
        env=measure.environment(),
        stdout=subprocess.PIPE,
        text=True,
        check=True,
    )
    is_table = output.stdout.startswith("|")
    return output.stdout.strip() if is_table else f"```text\n{output.stdout.strip()}\n```"


def details():
    yield "| Run | Cold, s | Wall, s | CPU, s | Whole process, s | Peak memory, MB |"
    yield "|---|---|---|---|---|---|"
    for label, run in DETAILS.items():
        cold = "" if run.cold is None else f"{run.cold:.1f}"
        seconds = " | ".join(f"{value:.1f}" for value in (run.wall, run.cpu, run.process_wall))
        yield f"| {label} | {cold} | {seconds} | {run.peak_megabytes:,.0f} |"


COMPARISONS = {job.__name__: job for job in (antman, telescope, bayesm, cap, nuts)}
SECTIONS = {job.__name__: job for job in (scale, wide, prediction)} | {
    name: functools.partial(script, name)
    for name in ("first_call", "select_speed", "induced_prior", "primitives")
}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--write", action="store_true", help=f"update {PAGE.name}")
    parser.add_argument("--only", nargs="+", choices=[*COMPARISONS, *SECTIONS])
    options = parser.parse_args()
    # Otherwise this process would take most of a GPU's memory from the jobs that it starts.
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
    chosen = options.only or [*COMPARISONS, *SECTIONS]
    lines = [
        f"JAX {jax.__version__} on {jax.default_backend()}, {os.cpu_count()} cores, "
        f"{np.dtype(jax.numpy.result_type(float))}.\n",
        "| Work | Against | nlpmix_jax | Peer | Speed-up |",
        "|---|---|---|---|---|",
    ]
    print(*lines, sep="\n")
    for name in filter(COMPARISONS.__contains__, chosen):
        for line in COMPARISONS[name]():
            print(line, flush=True)
            lines.append(line)
    # A partial table would pass for a whole one.
    if set(COMPARISONS) <= set(chosen) and options.write:
        pages.write(PAGE, "comparisons", "\n".join([*lines, "", *details()]))
    print("", *details(), sep="\n")
    for name in filter(SECTIONS.__contains__, chosen):
        text = SECTIONS[name]()
        print(f"\n{text}", flush=True)
        if options.write:
            pages.write(PAGE, name, text)


if __name__ == "__main__":
    main()
