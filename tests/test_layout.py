"""Imports go one way, the tree is easy to read, and importing the package is harmless."""

import ast
import collections
import graphlib
import subprocess
import sys
from pathlib import Path

import pytest

PACKAGE = Path(__file__).parents[1] / "nlpmix_jax"
LAYERS = [
    "numerics",
    "programs",
    "distributions",
    "families",
    "samplers",
    "posterior",
    "infer",
    "selection",
    "datasets",
]
MOST_FILES = 20
MODULES = {
    ".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts).removesuffix(".__init__"): path
    for path in PACKAGE.rglob("*.py")
}


def imported_modules(path):
    """Every import, even one inside a function or under TYPE_CHECKING."""
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.ImportFrom):
            assert node.level == 0, f"{path} has a relative import"
            yield from (f"{node.module}.{alias.name}" for alias in node.names)
        elif isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)


@pytest.mark.parametrize("layer", LAYERS)
def test_a_folder_imports_only_from_those_above_it(layer):
    later = tuple(f"nlpmix_jax.{name}" for name in LAYERS[LAYERS.index(layer) + 1 :])
    for path in (PACKAGE / layer).rglob("*.py"):
        names = list(imported_modules(path))
        assert [name for name in names if name.startswith(later) or "._src" in name] == [], path


def files_imported_by(module):
    """Its imports, and the `__init__.py` of each other folder that they pass through."""
    for name in imported_modules(MODULES[module]):
        target = name if name in MODULES else name.rpartition(".")[0]
        yield target
        while target := target.rpartition(".")[0]:
            if not f"{module}.".startswith(f"{target}."):
                yield target


def test_no_files_import_each_other_in_a_ring():
    graph = {module: set(files_imported_by(module)) & set(MODULES) for module in MODULES}
    assert "nlpmix_jax.infer.sample" in graph["nlpmix_jax"]
    # The error lists the ring.
    graphlib.TopologicalSorter(graph).prepare()


def test_no_folder_has_too_many_files():
    sizes = collections.Counter(path.parent for path in MODULES.values())
    assert {folder: size for folder, size in sizes.items() if size > MOST_FILES} == {}


def test_no_two_files_share_a_name():
    names = collections.Counter(path.name for path in MODULES.values())
    assert [name for name, count in names.items() if count > 1] == ["__init__.py"]


def test_importing_changes_no_setting_and_starts_no_backend():
    script = """
import sys, jax
before = dict(jax.config.values)
import nlpmix_jax
assert {name: jax.config.values[name] for name in before} == before
assert not {"arviz", "matplotlib", "optax", "sklearn", "xarray"} & set(sys.modules)
jax.config.update("jax_num_cpu_devices", 3)
assert len(jax.devices("cpu")) == 3
"""
    subprocess.run([sys.executable, "-c", script], cwd=PACKAGE.parent, check=True)
