"""The Python examples of the manual, today's and the releases'."""

import re
from pathlib import Path

ROOT = Path(__file__).parents[2]


def examples(text):
    return re.findall(r"^```py(?:thon)?\n(.*?)^```", text, re.M | re.S)


def examples_in(page):
    return examples(page.read_text(encoding="utf-8")) if page.exists() else []


def released_examples(folder):
    """The examples of each page of a release, by its path from the root."""
    text = (ROOT / "tests/data/released" / folder / "examples.md").read_text(encoding="utf-8")
    _, *parts = re.split(r"^## (\S+\.md)$", text, flags=re.M)
    return dict(zip(parts[::2], map(examples, parts[1::2]), strict=True))


def run_examples(blocks, name):
    """Run a page's examples in order, as one script."""
    namespace = {"__name__": "__main__"}
    for code in blocks:
        exec(compile(code, name, "exec"), namespace)
    assert "nm" in namespace
