"""Timing a job in a process of its own, and one estimator of effective sample size for all."""

import dataclasses
import json
import os
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

ROOT = Path(__file__).parents[1]


@dataclasses.dataclass
class Measurement:
    """`wall` and `cpu` are the timed call's seconds; `cold` is the same call with compilation."""

    wall: float
    cpu: float
    values: np.ndarray
    cold: float | None = None
    sweeps: int | None = None
    process_wall: float = 0.0
    process_cpu: float = 0.0
    peak_megabytes: float = 0.0


def effective_size(chains):
    """ArviZ's ESS for the mean of (chain, draw) values. A frozen chain counts for nothing."""
    import arviz as az

    chains = np.atleast_2d(np.asarray(chains, float))
    moving = chains[np.ptp(chains, axis=1) > 0]
    return float(az.ess(moving, method="mean")) if len(moving) else 0.0


def timed(function):
    """The result, wall seconds and CPU seconds of a call."""
    wall, cpu = time.perf_counter(), time.process_time()
    result = function()
    return result, time.perf_counter() - wall, time.process_time() - cpu


def environment(cache="off"):
    """For a process that finds no compiled programs but those in the folder `cache`."""
    return os.environ | {"NLPMIX_JAX_CACHE": str(cache), "JAX_ENABLE_COMPILATION_CACHE": "false"}


def check_out(commit, folder):
    """That commit's package, with today's benchmarks beside it."""
    archive = subprocess.check_output(["git", "archive", commit, "nlpmix_jax"], cwd=ROOT)
    subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
    shutil.copytree(ROOT / "benchmarks", folder / "benchmarks")


def _run(command, folder, cache="off", tree=ROOT):
    began = time.perf_counter()
    with open(folder / "log", "w") as log:
        process = subprocess.Popen(
            command, cwd=tree, env=environment(cache), stdout=log, stderr=log
        )
        _, status, usage = os.wait4(process.pid, 0)
        process.returncode = os.waitstatus_to_exitcode(status)
    if process.returncode:
        raise RuntimeError(f"{command} failed:\n{(folder / 'log').read_text()[-2000:]}")
    return {
        "process_wall": time.perf_counter() - began,
        "process_cpu": usage.ru_utime + usage.ru_stime,
        "peak_megabytes": usage.ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10),
    }


def run_python(job, *arguments, cache="off", tree=ROOT):
    """Measure a function of `benchmarks.jobs` in a new process, with the package in `tree`."""
    with tempfile.TemporaryDirectory() as name:
        output = Path(name) / "result.json"
        command = [sys.executable, "-m", "benchmarks.jobs", output, job, json.dumps(arguments)]
        usage, result = _run(command, Path(name), cache, tree), json.loads(output.read_text())
    return Measurement(**result | usage | {"values": np.array(result["values"])})


def is_installed(package):
    """Whether R and this package are there."""
    if shutil.which("Rscript") is None:
        return False
    probe = f"quit(status = !requireNamespace('{package}', quietly = TRUE))"
    return subprocess.run(["Rscript", "-e", probe], capture_output=True).returncode == 0


def run_r(package, y, *numbers):
    """Measure the function named after `package` in peers.R."""
    with tempfile.TemporaryDirectory() as name:
        data, output = Path(name) / "y.csv", Path(name) / "result.txt"
        np.savetxt(data, np.asarray(y), delimiter=",")
        command = ["Rscript", ROOT / "benchmarks" / "peers.R", package, data, output]
        usage = _run([*command, *map(str, numbers)], Path(name))
        wall, cpu, sweeps, *values = np.loadtxt(output)
    return Measurement(wall, cpu, np.array(values), sweeps=int(sweeps), **usage)
