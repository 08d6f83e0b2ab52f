"""The examples in the released manuals still run."""

import re

import pytest

from tests.support.manual import ROOT, examples_in, released_examples, run_examples

RELEASED = {
    (folder, page): blocks
    for folder in (".", "second")
    for page, blocks in released_examples(folder).items()
}


def case(folder, page):
    """CI runs the first release's, unless test_manual.py runs the same examples in order."""
    today = iter(examples_in(ROOT / page))
    is_run = all(block in today for block in RELEASED[folder, page])
    # This page differs only in its use of `step`, which test_pure_functions.py repeats.
    is_run |= page == "docs/sampling.md"
    mark = pytest.mark.exhaustive if is_run or folder == "second" else pytest.mark.slow
    return pytest.param(folder, page, marks=mark)


@pytest.mark.parametrize(("folder", "page"), [case(*key) for key in RELEASED])
def test_released_examples_run(folder, page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    run_examples(RELEASED[folder, page], page)


def test_released_imports_work():
    code = "".join(block for blocks in RELEASED.values() for block in blocks)
    imports = set(re.findall(r"^(?:from|import) nlpmix_jax.*", code, re.M))
    assert "from nlpmix_jax.samplers import conditional" in imports
    exec("\n".join(imports), {})
