"""Every example in the manual runs, in an empty folder.

`python` blocks share a namespace. In a `console` block each `$ perishopt` line runs, and the output
shown must appear in the real output. A block with `title="name"` is saved under that name.
"""

import doctest
import importlib
import re
import runpy
import shlex
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
SCRIPTS = sorted((ROOT / "examples").glob("*.py"))
DOCTESTED = sorted(
    ".".join(("perishopt", *path.relative_to(ROOT).with_suffix("").parts[folder == "perishopt" :]))
    for folder in ("perishopt", "instances", "formulations", "solvers")
    for path in (ROOT / folder).rglob("*.py")
    if ">>> " in path.read_text(encoding="utf-8") and not any(parent.is_symlink() for parent in path.parents[:3])
)
BLOCK = re.compile(r'^```(\w*)(?: title="([^"]+)")?\n(.*?)^```$', re.MULTILINE | re.DOTALL)
LINK = re.compile(r"\]\((?!https?://|#)([^)#\s]+)")


def relative(path):
    return str(path.relative_to(ROOT))


def folded(text):
    return " ".join(text.split())


@pytest.fixture
def empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MPLBACKEND", "Agg")


def run_session(session, command):
    for exchange in re.split(r"^\$ ", session.replace("\\\n", " "), flags=re.MULTILINE)[1:]:
        line, *shown = exchange.splitlines()
        program, *arguments = shlex.split(line, comments=True)
        assert program == "perishopt", f"put `{line}` in an sh block"
        target = None
        if ">" in arguments:
            *arguments, _, target = arguments
        exit_code = re.search(r"# exit (\d)$", line)
        ran = command(*arguments)
        assert ran.code == (int(exit_code[1]) if exit_code else 0), f"{line}\n{ran.err}"
        if target:
            Path(target).write_text(ran.out, encoding="utf-8")
        for expected in shown:
            if expected.strip() != "...":
                assert folded(expected) in folded(ran.out + ran.err), f"{line}\n{ran.out}{ran.err}"


@pytest.mark.parametrize("page", PAGES, ids=relative)
def test_page(page, empty_folder, command):
    text = page.read_text(encoding="utf-8")
    namespace = {"__name__": "manual"}
    for language, title, body in BLOCK.findall(text):
        if title:
            Path(title).write_text(body, encoding="utf-8")
        elif language == "python":
            exec(compile(body, relative(page), "exec"), namespace)
        elif language == "console":
            run_session(body, command)
    assert [link for link in LINK.findall(BLOCK.sub("", text)) if not (page.parent / link).exists()] == []


@pytest.mark.parametrize("script", SCRIPTS, ids=relative)
def test_example_script(script, empty_folder, capfd):
    runpy.run_path(str(script), run_name="__main__")
    assert capfd.readouterr().out.strip()


@pytest.mark.parametrize("module", DOCTESTED)
def test_docstring_examples(module, empty_folder):
    failed, attempted = doctest.testmod(importlib.import_module(module.removesuffix(".__init__")))
    assert attempted and not failed
