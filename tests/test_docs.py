"""Every example in the manual runs, in an empty folder. `make docs` checks the rest of the site."""

import doctest
import importlib
import math
import re
import runpy
from pathlib import Path

import nbformat
import pytest
from manual_examples import BLOCK, blocks, run_page
from nbclient import NotebookClient

from perishopt.instances.library import FORMULA_INSTANCES, RANDOM_INSTANCES, STOCK_INSTANCES

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
SCRIPTS = sorted((ROOT / "examples").glob("*.py"))
DOCTESTED = sorted(
    ".".join(("perishopt", *path.relative_to(ROOT).with_suffix("").parts[folder == "perishopt" :]))
    for folder in ("perishopt", "instances", "formulations", "solvers")
    for path in (ROOT / folder).rglob("*.py")
    if ">>> " in path.read_text(encoding="utf-8") and not any(parent.is_symlink() for parent in path.parents[:3])
)
LINK = re.compile(r"\]\((?!https?://|#)([^)#\s]+)")


def relative(path):
    return str(path.relative_to(ROOT))


@pytest.mark.parametrize("page", PAGES, ids=relative)
def test_links_and_blocks(page):
    text = page.read_text(encoding="utf-8")
    assert [link for link in LINK.findall(BLOCK.sub("", text)) if not (page.parent / link).exists()] == []
    assert 2 * len(list(blocks(text))) == len(re.findall(r"(?m)^[ >]*(?:```|~~~)", text))


@pytest.mark.slow
@pytest.mark.parametrize("page", PAGES, ids=relative)
def test_page(page, empty_folder, command, monkeypatch):
    monkeypatch.setenv("COLUMNS", "120")  # a narrow terminal folds some tables
    run_page(page, command)


@pytest.mark.slow
@pytest.mark.parametrize("script", SCRIPTS, ids=relative)
def test_example_script(script, empty_folder, capfd):
    runpy.run_path(str(script), run_name="__main__")
    assert capfd.readouterr().out.strip()


@pytest.mark.slow
def test_the_gallery_is_what_its_script_writes_today():
    script = runpy.run_path(str(ROOT / "docs" / ".site" / "gallery.py"))
    results = script["solve_all"]()
    assert sorted(results) == sorted([*FORMULA_INSTANCES, *STOCK_INSTANCES, *RANDOM_INSTANCES])
    assert script["PAGE"].read_text(encoding="utf-8") == script["page"](results), "run docs/.site/gallery.py"


def test_the_tables_of_keys_are_what_their_declarations_say():
    script = runpy.run_path(str(ROOT / "docs" / ".site" / "key_tables.py"))
    assert script["PAGE"].read_text(encoding="utf-8") == script["page"](), "run docs/.site/key_tables.py"


@pytest.mark.parametrize("module", DOCTESTED)
def test_docstring_examples(module, empty_folder):
    failed, attempted = doctest.testmod(importlib.import_module(module.removesuffix(".__init__")))
    assert attempted and not failed


@pytest.mark.slow
def test_the_notebook_runs_and_shows_a_result_as_a_page(tmp_path, monkeypatch):
    monkeypatch.delenv("MPLBACKEND", raising=False)
    notebook = nbformat.read(ROOT / "docs" / "tutorials" / "first-item.ipynb", as_version=4)
    NotebookClient(notebook).execute(cwd=str(tmp_path))
    # One output a cell: a warning would be a second, and so would a figure that the view left with pyplot.
    (view,), _, (plot,), (limited,), _, (published,) = (cell.outputs for cell in notebook.cells if "outputs" in cell)
    cycles = (step / 1e5 for step in range(1, 200_000))
    best = min(50 / t + 400 + 0.4 * 400 * (math.expm1(0.3 * t) - 0.3 * t) / (0.09 * t) for t in cycles)
    assert f"Optimal: cost per unit time {best:.8g}." in view.data["text/html"]
    assert view.data["text/html"].count("data:image/svg+xml") == 1
    assert "image/png" in plot.data
    assert limited.text.startswith("Order 240 litres")
    assert "19314.39" in published.data["text/html"]
