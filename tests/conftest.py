"""Settings for the whole suite."""

import os
from importlib.metadata import version

from hypothesis import settings
from jaxtyping import install_import_hook

from tests.support import shapes

os.environ.setdefault("MPLBACKEND", "Agg")
# Tests patch the library's constants, which its own cache cannot see. They share JAX's instead.
os.environ["NLPMIX_JAX_CACHE"] = "off"
# Most of the suite's time is XLA's. These halve a sweep's compilation, and slow its running by
# about half. XLA aborts on a flag that it does not know, so other versions keep their defaults.
SHARED_FLAGS = "--xla_backend_optimization_level=1 --xla_cpu_parallel_codegen_split_count=1"
FLAGS = {"0.10": f"{SHARED_FLAGS} --xla_cpu_use_fusion_emitters=false", "0.12": SHARED_FLAGS}
os.environ.setdefault("XLA_FLAGS", FLAGS.get(version("jaxlib").rpartition(".")[0], ""))
settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")


def pytest_addoption(parser):
    parser.addoption("--check-shapes", action="store_true", help="check annotated array shapes")


def pytest_configure(config):
    if config.getoption("--check-shapes"):
        install_import_hook("nlpmix_jax", f"{shapes.__name__}.check")
