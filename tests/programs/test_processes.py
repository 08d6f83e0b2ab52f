"""Workers, and flags that are set too late."""

import os
import subprocess
import sys

import pytest

from nlpmix_jax.programs import identity

pytestmark = pytest.mark.stack

WORKERS = """
import multiprocessing, warnings
import numpy as np
import nlpmix_jax as nm
from nlpmix_jax.infer.inputs import read_data
from nlpmix_jax.programs.cached import cached

def double(x):
    return float(cached()(lambda x: 2 * x)(np.float32(read_data([x]).iat[0, 0])))

def attempt(method, function, argument):
    with multiprocessing.get_context(method).Pool(1) as pool:
        try:
            print(pool.apply_async(function, [argument]).get(300), flush=True)
        except RuntimeError as error:
            print(error, flush=True)

if __name__ == "__main__":
    warnings.simplefilter("ignore")
    attempt("fork", double, 1)
    double(2)
    attempt("fork", nm.sample, [1.0, 2.0, 4.0])
    attempt("spawn", double, 3)
"""
OPTIONS = "from nlpmix_jax.programs import identity; print(identity._xla_options().hex())"


@pytest.mark.skipif(sys.platform != "linux", reason="forks")
def test_a_worker_forked_after_jax_has_run_is_refused_and_a_spawned_one_works(tmp_path):
    (tmp_path / "script.py").write_text(WORKERS)
    lines = subprocess.check_output(
        [sys.executable, tmp_path / "script.py"], text=True, timeout=900
    )
    early, late, spawned = lines.splitlines()
    assert (early, spawned) == ("2.0", "6.0") and "get_context('spawn')" in late


def test_a_program_is_named_by_the_flags_that_xla_read(monkeypatch):
    name, options = identity.name_of(1), identity._xla_options().hex()
    flags = os.environ.get("XLA_FLAGS", "") + " --xla_cpu_enable_fast_math=true"
    monkeypatch.setenv("XLA_FLAGS", flags)
    assert identity.name_of(1) == name is not None
    assert subprocess.check_output([sys.executable, "-c", OPTIONS], text=True).strip() != options
