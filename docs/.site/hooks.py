"""MkDocs hooks, which let the pages stay plain Markdown with links that work in the repository.

They add the README, the executed notebooks, the command reference and the navigation, and turn LaTeX into MathML.
"""

import html
import os
import re
from pathlib import Path
from tempfile import TemporaryDirectory

import nbformat
import typer
from latex2mathml.converter import convert
from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files
from nbclient import NotebookClient
from typer.cli import get_docs_for_click

from perishopt.cli import make_app

DOCS = Path(__file__).resolve().parents[1]
ROOT = DOCS.parent
SECTIONS = {"tutorials": "Tutorials", "how-to": "How-to guides", "reference": "Reference", "background": "Background"}
COMMANDS = "<!-- the commands -->"
LINK = re.compile(r"(?<=\]\()(?!\w+:|#)[^)#\s]+")
MATHEMATICS = re.compile(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', re.DOTALL)


def on_files(files: Files, config: MkDocsConfig) -> Files:
    pages = {Path(page.abs_src_path or ""): page.content_string for page in files.documentation_pages()}
    pages[ROOT / "README.md"] = (ROOT / "README.md").read_text("utf-8")
    pages |= {path: _executed(path) for path in DOCS.glob("*/*.ipynb")}

    def add(path: Path, text: str) -> None:
        if old := files.get_file_from_path(_address(path)):
            files.remove(old)
        files.append(File.generated(config, _address(path), content=text))

    def relinked(page: Path, link: str) -> str:
        target = (page.parent / link).resolve()
        if not target.exists():
            return link  # for MkDocs to report
        if target not in pages and not target.is_relative_to(DOCS):
            add(target, _listing(target))
        return link if target == page else os.path.relpath(_address(target), Path(_address(page)).parent)

    for page, text in pages.items():
        linked = LINK.sub(lambda link, page=page: relinked(page, link[0]), text)
        add(page, linked.replace(COMMANDS, _commands()) if COMMANDS in linked else linked)
    config.nav = _navigation(sorted(map(_address, pages)), config.extra["leading_pages"])
    return files


def on_page_content(content: str, **_: object) -> str:
    """MathML needs no script, so the site also works offline."""
    return MATHEMATICS.sub(
        lambda found: convert(html.unescape(found[2]), display="block" if found[1] == "div" else "inline"), content
    )


def _address(path: Path) -> str:
    """Where a file of the repository stands in the site."""
    if path == ROOT / "README.md":
        return "index.md"
    if path.is_relative_to(DOCS):
        return re.sub(r"\.ipynb$", ".md", path.relative_to(DOCS).as_posix())
    return f"repository/{path.relative_to(ROOT).as_posix()}.md"


def _navigation(pages: list[str], leading: list[str]) -> list[object]:
    pages = [*leading, *(page for page in pages if page not in leading)]

    def folder(path: Path) -> list[object]:
        inner = sorted({Path(page).parent for page in pages if Path(page).parent.parent == path})
        own = [page for page in pages if Path(page).parent == path]
        return [*own, *({part.name.capitalize(): folder(part)} for part in inner)]

    loose = [page for page in pages if "/" not in page and page != "index.md"]
    return [{"Home": "index.md"}, *({title: folder(Path(name))} for name, title in SECTIONS.items()), *loose]


def _listing(path: Path) -> str:
    """A page that shows a file from outside the manual, or the files of a folder."""
    shown = sorted(file for file in path.iterdir() if file.is_file()) if path.is_dir() else [path]
    blocks = (f'````{file.suffix[1:] or "text"} title="{file.name}"\n{file.read_text("utf-8")}````' for file in shown)
    return "\n\n".join(["---\nsearch: {exclude: true}\n---", f"# {path.relative_to(ROOT).as_posix()}", *blocks])


def _commands() -> str:
    command = typer.main.get_command(make_app())
    text = get_docs_for_click(obj=command, ctx=typer.Context(command), name="perishopt")
    return text[text.index("\n## ") :]


def _executed(path: Path) -> str:
    """A notebook as Markdown, with the output of a fresh run."""
    notebook = nbformat.read(path, as_version=4)
    with TemporaryDirectory() as folder:
        NotebookClient(notebook).execute(cwd=folder)
    parts = []
    for cell in notebook.cells:
        code = cell.cell_type == "code"
        parts += [f"```python\n{cell.source}\n```", *map(_output, cell.outputs)] if code else [cell.source]
    return "\n\n".join([*parts, f"[Download this notebook]({path.name})"])


def _output(output: nbformat.NotebookNode) -> str:
    data = output.get("data", {})
    if "text/html" in data:
        return f"<div>{data['text/html']}</div>"
    if "image/png" in data:
        return f'<p><img alt="The plot of the cell above" src="data:image/png;base64,{data["image/png"].strip()}"></p>'
    return f"```text\n{data.get('text/plain') or output.text.rstrip()}\n```"
