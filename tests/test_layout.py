"""Imports go one way, and importing the package is harmless."""

import ast
import subprocess
import sys
from pathlib import Path

import pytest

PACKAGE = Path(__file__).parents[1] / "nlpmix_jax"
LAYERS = [
    "numerics",
    "distributions",
    "families",
    "samplers",
    "posterior",
    "infer",
    "selection",
    "datasets",
]


def imported_modules(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.ImportFrom):
            yield from (f"{node.module}.{alias.name}" for alias in node.names)
        elif isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)


@pytest.mark.parametrize("layer", LAYERS)
def test_a_folder_imports_only_from_those_above_it(layer):
    later = tuple(f"nlpmix_jax.{name}" for name in LAYERS[LAYERS.index(layer) + 1 :])
    for path in (PACKAGE / layer).rglob("*.py"):
        names = list(imported_modules(path))
        assert [name for name in names if name.startswith(later) or "._src" in name] == [], path


def test_importing_changes_no_setting_and_starts_no_backend():
    script = """
import sys, jax
before = dict(jax.config.values)
import nlpmix_jax
assert {name: jax.config.values[name] for name in before} == before
assert not {"arviz", "matplotlib", "optax", "xarray"} & set(sys.modules)
jax.config.update("jax_num_cpu_devices", 3)
assert len(jax.devices("cpu")) == 3
"""
    subprocess.run([sys.executable, "-c", script], cwd=PACKAGE.parent, check=True)
