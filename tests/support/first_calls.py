"""Calls to make in a new process, with a note of what each traced and compiled."""

import contextlib
import io
import os
import pickle
import subprocess
import sys
import warnings
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
import numpyro.distributions as dist

import nlpmix_jax as nm
from nlpmix_jax.programs.cached import cached

TINY = [-2.0, -1.6, 0.1, 0.4, 1.9, 2.6]
PRIOR = {"loc": 0.2, "g": 6.0, "df": 4.0, "scale": 0.8}
RATE, CAP = 3.0, 16


class Call(NamedTuple):
    result: Any
    traced: list[str]
    compiled: list[str]
    bar: str


def in_a_new_process(calls, cache, hash_seed, **variables):
    """A `Call` for each (name of a function here, *arguments)."""
    variables = {"JAX_ENABLE_COMPILATION_CACHE": "false"} | variables
    variables |= {"NLPMIX_JAX_CACHE": str(cache), "PYTHONHASHSEED": str(hash_seed)}
    output = subprocess.check_output(
        [sys.executable, "-m", __name__],
        input=pickle.dumps(calls),
        cwd=Path(__file__).parents[2],
        env=os.environ | variables,
        timeout=900,
    )
    return list(map(Call._make, pickle.loads(output)))


def tiny(weights):
    family = nm.families.Normal(**PRIOR)
    posterior = nm.sample(
        TINY, family, weights, num_chains=32, num_warmup=200, num_samples=4000, split_merge=False
    )
    return posterior.draws["num_clusters"], repr(posterior)


def distribution():
    return tiny(nm.StaticMFM(nm.Shifted(dist.Poisson(RATE)), 0.1, CAP))


def field_order():
    return nm.StaticMFM.gather_pytree_data_fields()


def closure(concentration):
    return tiny(lambda: nm.StaticMFM(nm.Shifted(dist.Poisson(RATE)), concentration, CAP))


def iris():
    posterior = nm.sample(nm.datasets.iris(), num_samples=200)
    return posterior.draws["num_clusters"], repr(posterior)


def select():
    selection = nm.select(nm.datasets.galaxy(), k=[1, 2], num_samples=256, progress_bar=False)
    return selection.table["log_evidence"].to_numpy(), repr(selection.mode())


def doubled(cache):
    os.environ["NLPMIX_JAX_CACHE"] = str(cache)
    return np.asarray(cached()(lambda x: 2 * x)(np.arange(3))).tolist()


def watched(name, *arguments):
    traced, compiled = [], []

    def note(event, seconds, fun_name="", **_):
        if event.endswith(("jaxpr_trace_duration", "backend_compile_duration")):
            (compiled if "backend" in event else traced).append(fun_name)

    jax.monitoring.register_event_duration_secs_listener(note)
    with contextlib.redirect_stderr(io.StringIO()) as bar:
        result = globals()[name](*arguments)
    return result, list(traced), list(compiled), bar.getvalue()


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    results = [watched(*call) for call in pickle.load(sys.stdin.buffer)]
    sys.stdout.buffer.write(pickle.dumps(results))
