"""The versions that pyproject.toml allows are those that CI tries."""

import tomllib
from pathlib import Path

from packaging.requirements import Requirement
from packaging.version import Version

ROOT = Path(__file__).parents[1]
PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
LISTED = PROJECT["dependencies"] + PROJECT["optional-dependencies"]["sklearn"]
ALLOWED = {each.name: each.specifier for each in map(Requirement, LISTED)}


def test_the_optax_that_cannot_be_imported_is_excluded():
    assert list(ALLOWED["optax"].filter(["0.2.6", "0.2.7", "0.2.8"])) == ["0.2.6", "0.2.8"]


def test_the_constraints_pin_each_lower_bound():
    lines = (ROOT / ".ci" / "lowest.txt").read_text().splitlines()
    pins = dict(line.split("==") for line in lines if not line.startswith("#"))
    for name, bounds in ALLOWED.items():
        (lowest,) = (bound.version for bound in bounds if bound.operator == ">=")
        assert Version(pins[name]) == Version(lowest), name
