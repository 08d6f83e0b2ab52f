"""The examples in the manual and the notebooks run, and the links lead somewhere."""

import re

import nbclient
import nbformat
import pytest

import nlpmix_jax as nm
from benchmarks.reproduce import __main__ as reproduce
from tests.support.manual import ROOT, examples_in, run_examples

PAGES = [ROOT / "README.md", ROOT / "notebooks" / "README.md", *sorted(ROOT.glob("docs/*.md"))]
NOTEBOOKS = sorted(ROOT.glob("notebooks/*.ipynb"))


@pytest.mark.slow
@pytest.mark.parametrize("page", list(filter(examples_in, PAGES)), ids=lambda page: page.stem)
def test_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    run_examples(examples_in(page), page.name)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_links_lead_to_files(page):
    targets = re.findall(r"\]\((?!https?:|#)([^)#]+)", page.read_text(encoding="utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_the_api_page_lists_every_public_name():
    text = (ROOT / "docs" / "api.md").read_text(encoding="utf-8")
    assert [name for name in nm.__all__ if f"`{name}`" not in text] == []


def pictures(notebook):
    outputs = (output for cell in notebook.cells for output in cell.get("outputs", ()))
    return sum("image/png" in output.get("data", ()) for output in outputs)


def in_ci_if_quick(path):
    """The others would each compile programs that no page shares."""
    mark = pytest.mark.slow if path.name[0] == "1" else pytest.mark.exhaustive
    return pytest.param(path, marks=mark)


@pytest.mark.parametrize("path", list(map(in_ci_if_quick, NOTEBOOKS)), ids=lambda path: path.stem)
def test_a_notebook_runs_and_draws_its_stored_pictures(path, monkeypatch):
    monkeypatch.delenv("MPLBACKEND")
    notebook = nbformat.read(path, as_version=4)
    stored = pictures(notebook)
    assert pictures(nbclient.execute(notebook, cwd=ROOT, timeout=900)) == stored > 0


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_a_stored_notebook_shows_no_warning(path):
    assert '"stderr"' not in path.read_text(encoding="utf-8")


def test_every_reproduction_has_a_filled_place_on_its_page():
    text = reproduce.PAGE.read_text(encoding="utf-8")
    filled = re.findall(r"<!-- (\w+) -->\n(?!<!-- end)", text)
    assert set(filled) - {"end"} == set(reproduce.PARTS)


@pytest.mark.slow
def test_the_reproduction_command_runs_and_says_what_it_skips(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    reproduce.main(["--quick", "--only", "induced_priors", "fear"])
    assert (tmp_path / "build" / "figures" / "fmg-priors.png").exists()
    assert "Skipped: fear.csv" in capsys.readouterr().out
