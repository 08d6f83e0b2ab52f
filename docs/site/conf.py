"""Sphinx's settings for `make docs`. The source is the repository, so its links hold as written."""

import inspect
import pkgutil
import re
import shutil
from pathlib import Path

import nlpmix_jax as nm

ROOT = Path(__file__).parents[2]
# The sidebar. A page of docs/ that is not named here goes at the end of the first section.
SECTIONS = {
    "Manual": "sampling results families known-rows priors jump-laws choosing-k repulsive-priors "
    "numpyro-models scikit-learn limits glossary",
    "Notebooks": "../notebooks/README",
    "Reference": "api site/reference/* saved-format ../nlpmix_jax/datasets/README",
    "Evidence": "performance papers reproductions departures",
    "Development": "contributing architecture moves adding-a-family",
}
# The classes whose methods the reference lists. The others only implement a known interface.
WITH_METHODS = dict.fromkeys(["BayesianMixture", "JumpLaw", "Mode", "Selection"], "")
WITH_METHODS |= dict.fromkeys(["Family", "Posterior"], "   :inherited-members:")

project, release = "nlpmix_jax", nm.__version__
extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
root_doc = "README"
include_patterns = ["README.md", "docs/**", "notebooks/*", "nlpmix_jax/datasets/README.md"]
exclude_patterns = [".*", "build", "shared"]

myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 4
# The tests run the notebooks.
nb_execution_mode = "off"

default_role = "code"
# Quotes stay straight, as they are mostly those of Python strings.
smartquotes_action = "De"
add_module_names = False
autodoc_member_order = "bysource"
autodoc_typehints = "none"
napoleon_use_ivar = True
toc_object_entries_show_parents = "hide"

html_theme = "furo"
html_title = project
html_static_path = ["static"]
html_css_files = ["site.css"]
html_show_copyright = html_copy_source = False


def _pages(names):
    """The pages that match these patterns, which are relative to docs/."""
    for name in names.split():
        for suffix in ("md", "rst"):
            for path in sorted((ROOT / "docs").glob(f"{name}.{suffix}")):
                yield path.resolve().relative_to(ROOT.resolve()).with_suffix("").as_posix()


def _toctree(pages, *options):
    return "\n".join(["", "```{toctree}", ":hidden:", *options, *pages, "```", ""])


def add_contents(app, name, source):
    """The Markdown holds nothing that only Sphinx reads, so the sidebar is added here."""
    if name == "notebooks/README":
        source[0] += _toctree(["*"], ":glob:")
    elif name == root_doc:
        sections = {title: list(_pages(names)) for title, names in SECTIONS.items()}
        listed = {page for pages in sections.values() for page in pages}
        sections["Manual"] += [page for page in _pages("*") if page not in listed]
        for title, pages in sections.items():
            source[0] += _toctree(pages, f":caption: {title}")


def list_public_names(app, name, source):
    """A line `.. public nlpmix_jax.plots` stands for every name in that module's `__all__`."""

    def directives(match):
        module = pkgutil.resolve_name(match[1])
        lines = [f".. automodule:: {module.__name__}"]
        names = set(module.__all__) - set(() if module is nm else nm.__all__)
        for each in sorted(names, key=lambda each: (not each.islower(), each)):
            value, path = getattr(module, each), f"{module.__name__}.{each}"
            if inspect.isclass(value):
                options = "\n   :members:\n" + WITH_METHODS[each] if each in WITH_METHODS else ""
                lines.append(f".. autoclass:: {path}{options}")
            elif callable(value):
                lines.append(f".. autofunction:: {path}")
        return "\n\n".join(lines)

    source[0] = re.sub(r"^\.\. public (\S+)$", directives, source[0], flags=re.M)


def escape_markup(app, what, name, value, options, lines):
    """Docstrings are plain text with `code`, where reStructuredText reads *, | and a final _."""
    marks = re.compile(r"(`[^`]*`)|([*|]|_\b)")
    lines[:] = marks.sub(lambda m: m[1] or rf"\{m[2]}", "\n".join(lines)).split("\n")


def copy_home(app, error):
    if error is None:
        shutil.copy(Path(app.outdir, f"{root_doc}.html"), Path(app.outdir, "index.html"))


def setup(app):
    app.connect("source-read", add_contents)
    app.connect("source-read", list_public_names)
    # Before Napoleon, which writes markup of its own.
    app.connect("autodoc-process-docstring", escape_markup, priority=400)
    app.connect("build-finished", copy_home)
