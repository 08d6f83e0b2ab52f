"""Time `select` against mombf's `bfnormmix` for k = 1..3, n = 1000 and p = 2.

    python -m benchmarks.select_speed [--seeds 10]

Both get the same standardised data (FSR's cases 5 and 7) and mombf's default prior: separate
covariances, inverse Wishart scale I / 6 and q = 3. mombf runs for its default length. So does
`select`, and also for a fifth of that, which brings its error nearer to mombf's. Times are medians
of warm calls; the first call, which compiles, is shown apart. mombf uses one core.
"""

import argparse
import io
import os
import shutil
import subprocess
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd

import nlpmix_jax as nm

COLUMNS = ["wall", "cpu", "p1", "p2", "p3", "bf1", "bf2", "bf3"]
LENGTHS = {"default": {}, "short": {"num_chains": 8, "num_warmup": 64, "num_samples": 256}}
R_SCRIPT = """
if (!suppressMessages(require(mombf, quietly = TRUE))) quit(status = 3)
arguments <- commandArgs(TRUE)
x <- as.matrix(read.csv(arguments[1]))
for (run in 0:as.integer(arguments[2])) {
  spent <- system.time(found <- bfnormmix(x = x, k = 1:3, verbose = FALSE)@postprob)
  cat(spent[3], spent[1] + spent[2], found$pp.momiw, found$logbf.momiw, "\\n")
}
"""


def cases():
    rng = np.random.default_rng(0)
    noise = rng.multivariate_normal([0, 0], [[1, -0.5], [-0.5, 1]], 1000)
    centres = np.outer(rng.choice([-1, 1], 1000), [0.65, 0.85])
    for name, y in {"one component": noise, "two components": noise + centres}.items():
        yield name, pd.DataFrame((y - y.mean(axis=0)) / y.std(axis=0, ddof=1))


def run_select(y, seeds, length):
    family, rows = nm.families.Normal("separate", loc=0, scale=1 / 6), []
    for seed in range(seeds + 1):
        wall, cpu = time.perf_counter(), time.process_time()
        result = nm.select(
            y, family, k=[1, 2, 3], concentration=3, seed=seed, progress_bar=False, **length
        )
        spent = [time.perf_counter() - wall, time.process_time() - cpu]
        table = result.table.set_index("k").sort_index()
        rows.append([*spent, *table["prob"], *(table["log_evidence"] - table["log_evidence"][1])])
    return pd.DataFrame(rows, columns=COLUMNS)


def run_mombf(y, seeds):
    """None if R or mombf is not installed."""
    if shutil.which("Rscript") is None:
        return None
    with tempfile.TemporaryDirectory() as folder:
        script, data = Path(folder, "run.R"), Path(folder, "y.csv")
        script.write_text(R_SCRIPT)
        y.to_csv(data, index=False)
        done = subprocess.run(["Rscript", script, data, str(seeds)], capture_output=True, text=True)
    if done.returncode == 3:
        return None
    if done.returncode:
        raise SystemExit(f"mombf failed:\n{done.stderr}")
    return pd.read_csv(io.StringIO(done.stdout), sep=r"\s+", names=COLUMNS)


def summary(runs):
    warm = runs[1:]
    factors = [warm["bf2"], warm["bf3"] - warm["bf2"]]
    return [
        f"{runs['wall'][0]:.2f}",
        f"{warm['wall'].median():.2f}",
        f"{warm['cpu'].median():.2f}",
        *(f"{factor.mean():.2f} ({factor.std():.2f})" for factor in factors),
        f"{warm[['p1', 'p2', 'p3']].std().max():.1e}",
    ]


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--seeds", type=int, default=10)
    seeds = max(parser.parse_args().seeds, 2)
    # The first call must compile.
    os.environ["NLPMIX_JAX_CACHE"] = "off"
    print(
        "| Data | Program | First call (s) | Warm (s) | Warm CPU (s) | log BF 2:1 (sd) "
        "| log BF 3:2 (sd) | Largest sd of P(k) |\n" + "|---" * 8 + "|"
    )
    verdicts = []
    for name, y in cases():
        ours = {label: run_select(y, seeds, length) for label, length in LENGTHS.items()}
        for label, runs in ours.items():
            print(f"| {name} | nlpmix_jax, {label} | {' | '.join(summary(runs))} |", flush=True)
        theirs = run_mombf(y, seeds)
        if theirs is None:
            verdicts = ["R with mombf is not installed, so there is no comparison."]
            continue
        print(f"| {name} | mombf | {' | '.join(summary(theirs))} |", flush=True)
        default, short = (theirs[1:].median() / runs[1:].median() for runs in ours.values())
        verdicts.append(
            f"On {name}, mombf takes {default['wall']:.1f} times as long as the default, and "
            f"{short['wall']:.1f} times the short run ({short['cpu']:.1f} times its CPU)."
        )
    print("", *verdicts, sep="\n")


if __name__ == "__main__":
    main()
