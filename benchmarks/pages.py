"""Markdown tables, and the marked places in the manual that they are written to."""

import re
from pathlib import Path

DOCS = Path(__file__).parents[1] / "docs"


def table(header, rows):
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines)


def write(page, name, text):
    """Replace what stands between `<!-- name -->` and the next `<!-- end -->`."""
    pattern = re.compile(rf"(<!-- {name} -->\n).*?(<!-- end -->)", re.S)
    updated, count = pattern.subn(lambda at: f"{at[1]}{text}\n{at[2]}", page.read_text())
    if count != 1:
        raise ValueError(f"{page.name} must have one place marked {name!r}; it has {count}.")
    page.write_text(updated)
