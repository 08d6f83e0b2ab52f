"""Whatever was public in a release is still there, and is called in the same way."""

import inspect
import re
from inspect import Parameter
from pathlib import Path

import pytest

import nlpmix_jax as nm
from tests.support.public_api import attributes, find, parameters, signature

FOLDER = Path(__file__).parents[1] / "data" / "released"
# The library calls a user's version of these, which takes no new argument.
OVERRIDDEN = ("families.Family.", "JumpLaw.")
POSITIONAL = (Parameter.POSITIONAL_ONLY, Parameter.POSITIONAL_OR_KEYWORD)
VARIADIC = (Parameter.VAR_POSITIONAL, Parameter.VAR_KEYWORD)


@pytest.fixture(params=["api.txt", "second/api.txt"])
def promised(request):
    lines = (FOLDER / request.param).read_text().splitlines()
    return dict(re.match(r"([\w.]+)(.*)", line).groups() for line in lines)


def only_adds(before, after):
    """Whether a signature differs only by optional parameters that displace no others."""
    old, new = parameters(before), parameters(after)
    kept, added = ([each for each in new if (each in old) is is_old] for is_old in (True, False))
    leading = [each for each in old if each[1] in POSITIONAL]
    return (
        repr(kept) == repr(old)
        and new[: len(leading)] == leading
        and all(default is not Parameter.empty or kind in VARIADIC for _, kind, default in added)
    )


def breach(path, promised):
    """How today's package departs from one line of the snapshot, or None."""
    parent, _, name = path.rpartition(".")
    try:
        owner = find(parent) if parent else nm
        if inspect.isclass(owner) and not promised:
            is_there = name in attributes(owner)
            is_method = inspect.isfunction(getattr(owner, name, None))
            return None if is_there and not is_method else "is no longer an attribute"
        value = find(path)
    except (AttributeError, ImportError):
        return "is gone"
    if not promised:
        return None
    now = signature(value)
    is_kept = now == promised if path.startswith(OVERRIDDEN) else only_adds(promised, now)
    return None if is_kept else f"took {promised} and takes {now}"


def test_every_released_name_and_argument_is_kept(promised):
    found = {path: breach(path, line) for path, line in promised.items()}
    assert {path: problem for path, problem in found.items() if problem} == {}


def test_every_released_name_is_still_exported(promised):
    exported = {"": nm} | {name: find(name) for name in promised if "." not in name}
    for path in promised:
        parent, _, name = path.rpartition(".")
        if hasattr(exported.get(parent), "__all__") and hasattr(exported[parent], name):
            assert name in exported[parent].__all__, path


def test_the_library_still_uses_every_method_that_a_subclass_may_define(promised):
    source = "".join(path.read_text("utf-8") for path in Path(nm.__file__).parent.rglob("*.py"))
    names = [path.rpartition(".")[2] for path in promised if path.startswith(OVERRIDDEN)]
    assert [name for name in names if not re.search(rf"\.{name}\b", source)] == []


@pytest.mark.parametrize(
    ("after", "is_kept"),
    [
        ("(y, k=2, *, seed=0)", True),
        ("(y, k=2, new=None, *, other=1, seed=0, **more)", True),
        ("(y, *, seed=0)", False),
        ("(data, k=2, *, seed=0)", False),
        ("(y, k=3, *, seed=0)", False),
        ("(y, k=2, *, seed=False)", False),
        ("(y, *, k=2, seed=0)", False),
        ("(y, new=None, k=2, *, seed=0)", False),
        ("(y, k=2, *, seed=0, required)", False),
    ],
)
def test_the_guard_lets_only_additions_pass(after, is_kept):
    assert only_adds("(y, k=2, *, seed=0)", after) is is_kept


@pytest.mark.parametrize(
    ("path", "line"),
    [
        ("absent", "(y)"),
        ("Posterior.absent", ""),
        ("Posterior.summary", ""),
        ("families.Family.merge", "(self, first)"),
    ],
)
def test_the_guard_notices_a_loss(path, line):
    assert breach(path, line)
