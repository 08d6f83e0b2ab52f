"""The examples in the first release's manual still run."""

import re

import pytest

from tests.support.manual import ROOT, examples_in, released_examples, run_examples

RELEASED = released_examples()


def case(page):
    """While today's page has all the same examples in order, test_manual.py runs them."""
    today = iter(examples_in(ROOT / page))
    is_run = all(block in today for block in RELEASED[page])
    return pytest.param(page, marks=pytest.mark.exhaustive if is_run else pytest.mark.slow)


@pytest.mark.parametrize("page", list(map(case, RELEASED)))
def test_released_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    run_examples(RELEASED[page], page)


def test_released_imports_work():
    code = "".join(block for blocks in RELEASED.values() for block in blocks)
    imports = set(re.findall(r"^(?:from|import) nlpmix_jax.*", code, re.M))
    assert "from nlpmix_jax.samplers import conditional" in imports
    exec("\n".join(imports), {})
