"""The parts of an HTML page, and the page around them. Whatever is not already `Markup` is escaped."""

import base64
import hashlib
import os
from collections.abc import Iterable, Sequence
from functools import cache
from importlib.resources import files
from typing import TYPE_CHECKING

from jinja2 import Environment, PackageLoader, StrictUndefined, Template
from markupsafe import Markup

from perishopt._version import VERSION
from perishopt.instances.files.text import replacing
from perishopt.rendering.canvas import image

if TYPE_CHECKING:
    from matplotlib.figure import Figure

PAGE_ENDINGS = (".html", ".htm")


@cache
def _template() -> Template:
    environment = Environment(
        loader=PackageLoader("perishopt.rendering", "."),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    return environment.get_template("page.html")


def _render(macro: str, *arguments: object) -> Markup:
    return Markup(getattr(_template().module, macro)(*arguments))


def paragraph(text: str, quiet: bool = False) -> Markup:
    return _render("paragraph", text, quiet)


def bullets(items: Iterable[str]) -> Markup:
    return _render("bullets", items)


def table(header: Sequence[str], rows: Iterable[Sequence[str]], align: str, marked: Iterable[int] = ()) -> Markup:
    """`align` has a `<` or `>` for each column. The rows numbered in `marked` stand out."""
    return _render("table", header, rows, align, set(marked))


def sortable(listing: Markup) -> Markup:
    """A `table` that the reader can sort and filter, on a `page` that is `scripted`. Right-aligned means numeric."""
    return _render("sortable", listing)


def figure(drawing: "Figure", caption: str) -> Markup:
    """A Matplotlib figure, held in the page itself."""
    return _render("figure", base64.b64encode(image(drawing, "svg")).decode(), caption)


def side_by_side(*parts: Markup) -> Markup:
    return _render("side_by_side", parts)


def section(title: str, *parts: Markup) -> Markup:
    return _render("section", title, parts)


def page(title: str, *parts: Markup, scripted: bool = False) -> str:
    """A whole page that loads nothing. The only script that it may run is the one for `sortable` tables."""
    script = files("perishopt.rendering").joinpath("sortable.js").read_text("utf-8") if scripted else ""
    digest = base64.b64encode(hashlib.sha256(script.encode()).digest()).decode()
    return str(_render("page", title, parts, VERSION, Markup(script), digest))


def write_page(html: str, path: str | os.PathLike[str]) -> None:
    with replacing(path) as scratch:
        scratch.write_text(html, encoding="utf-8", errors="replace")
