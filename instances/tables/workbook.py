"""Read the sheets of an Excel workbook."""

import io
import re
import warnings
import zipfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import lru_cache, partial
from itertools import chain, islice, repeat
from typing import TYPE_CHECKING
from xml.etree import ElementTree

from perishopt.instances.errors import InstanceError, brief, suggest
from perishopt.instances.tables.cells import Cell, ErrorValue, Formatted, Formula, Padded, Row

if TYPE_CHECKING:
    from openpyxl import Workbook
    from openpyxl.cell.read_only import ReadOnlyCell
    from openpyxl.worksheet.worksheet import Worksheet

LARGEST_UNPACKED = 256 * 2**20
_ZIP, _OLD_EXCEL = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"
_MERGED = re.compile(rb'<(?:\w+:)?mergeCell [^>]*?ref="([A-Z]+\d+:[A-Z]+\d+)"')
_UNCALCULATED = re.compile(rb"(?:</(?:\w+:)?f>|<(?:\w+:)?f [^<>]*/>)\s*(?!\s|<(?:\w+:)?v>[^<])")
_ZERO_RESULT = re.compile(rb"(?:</(?:\w+:)?f>|<(?:\w+:)?f [^<>]*/>)\s*<(?:\w+:)?v>0<")
# What a number format shows besides digits: [$€-407], "text", an escaped letter, or a bare sign.
_SHOWN = re.compile(r'\[\$([^\]-]*)[^\]]*\]|\[[^\]]*\]|"([^"]*)"|\\(.)|[_*].|([%$£¥\u20a0-\u20bf])')


def is_workbook(content: bytes, source: str, sheet: str | int | None) -> bool:
    if content.startswith(_OLD_EXCEL):
        raise InstanceError(f"{source}: is an .xls workbook, or has a password. Save it as plain .xlsx or CSV.")
    if sheet is not None and not content.startswith(_ZIP):
        raise InstanceError(f"{source}: is a text file, which has no sheets. Leave out --sheet.")
    return content.startswith(_ZIP)


def open_sheets(
    content: bytes, source: str, wanted: str | int | None
) -> list[tuple[str, str, Callable[[], Iterator[Row]]]]:
    """The sheet that is `wanted`, or else the visible ones: the title of each, its name in messages, and its rows."""

    def rows(page: "Worksheet") -> Iterator[Row]:
        unread = _sheet_rows(page, content)
        while True:
            with _reading(source):
                chunk = list(islice(unread, 100))
            if not chunk:
                return
            yield from chunk

    with _reading(source):
        if sum(part.file_size for part in zipfile.ZipFile(io.BytesIO(content)).infolist()) > LARGEST_UNPACKED:
            raise InstanceError(
                f"{source}: unpacks to more than the limit of {LARGEST_UNPACKED // 2**20} MiB. "
                "Save the table alone, or as CSV."
            )
        pages = _open(content, values=True).worksheets
        visible = [page for page in pages if page.sheet_state == "visible"] or [pages[0], *pages[1:]]
        return [
            (page.title, f"{source}, sheet {brief(page.title)}" if pages[1:] else source, partial(rows, page))
            for page in (visible if wanted is None else [_named_sheet(pages, source, wanted)])
        ]


@contextmanager
def _reading(source: str) -> Iterator[None]:
    """Damage that shows while a workbook is read becomes an `InstanceError`."""
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="openpyxl")  # about styles and features that we don't read
            yield
    except InstanceError:
        raise
    except Exception as error:  # a damaged file can fail anywhere in the zip, XML and workbook readers
        raise InstanceError(
            f"{source}: is not a readable xlsx workbook ({str(error)[:100]}). Save it again as .xlsx or CSV."
        ) from None


def _open(content: bytes, *, values: bool) -> "Workbook":
    from openpyxl import load_workbook

    book = load_workbook(io.BytesIO(content), read_only=True, data_only=values, keep_links=False)
    for page in book.worksheets:
        page.reset_dimensions()  # some programs record a wrong size, which would cut the table short
    return book


def _declared(page: "Worksheet", tag: str) -> list[dict[str, str]]:
    """The attributes of some elements of the workbook's own XML. openpyxl drops some, and fills in others."""
    archive = page.parent._archive
    parts = (name for name in archive.namelist() if re.fullmatch(r"(xl/)?workbook\d*\.xml", name))
    roots = (ElementTree.fromstring(archive.read(name)) for name in parts)
    return [found.attrib for root in roots for found in root.iterfind(f".//{{*}}{tag}")]


def _named_sheet(pages: list["Worksheet"], source: str, wanted: str | int) -> "Worksheet":
    """A number counts the tabs as a spreadsheet shows them: with charts, and without hidden sheets."""
    tabs = _declared(pages[0], "sheet") or [{"name": name} for name in pages[0].parent.sheetnames]
    shown = [tab for tab in tabs if tab.get("state", "visible") == "visible"]
    titles = {str(number): tab["name"] for counted in (tabs, shown) for number, tab in enumerate(counted, start=1)}
    by_title = {tab["name"].strip().casefold(): tab["name"] for tab in tabs}
    title = (titles | by_title if isinstance(wanted, str) else titles).get(str(wanted).strip().casefold())
    page = next((page for page in pages if page.title == title), None)
    if page is None:
        fault = f"tab {brief(title)} is a chart, not a table" if title else f"has no sheet {brief(wanted)}"
        raise InstanceError(f"{source}: {fault}. {suggest(str(wanted), (page.title.casefold() for page in pages))}")
    return page


def _sheet_rows(page: "Worksheet", content: bytes) -> Iterator[Row]:
    """Values by row. Merged cells are filled in, and formulas that were never calculated are marked."""
    from openpyxl.utils.cell import range_boundaries

    # The streaming reader tells of neither merged cells nor formulas, so look in the sheet's XML.
    with page._get_source() as file:
        markup = file.read()
    merged: dict[int, list[tuple[int, int]]] = {}
    for reference in _MERGED.findall(markup):
        column, top, _, bottom = range_boundaries(reference.decode())
        merged.setdefault(top, []).append((column - 1, bottom))
    # Programs that cannot calculate store 0 for every result, and ask the spreadsheet to calculate on opening.
    placeholders = any(each.get("fullCalcOnLoad") in ("1", "true") for each in _declared(page, "calcPr"))
    formulas: Iterator[tuple[Cell, ...]] = repeat(())
    if _UNCALCULATED.search(markup) or (placeholders and _ZERO_RESULT.search(markup)):
        formulas = chain(_open(content, values=False)[page.title].iter_rows(values_only=True), formulas)
    del markup

    carried: list[tuple[int, int, Cell]] = []
    for number, (cells, typed) in enumerate(zip(page.iter_rows(), formulas, strict=False), start=1):
        values = [_value(cell) for cell in cells]
        for index, (cell, formula) in enumerate(zip(cells, typed, strict=False)):
            unknown = cell.value is None or (placeholders and cell.value == 0)
            if unknown and formula not in (None, 0) and cell.data_type == "n":  # "str" is a result of ""
                values[index] = Formula(formula if isinstance(formula, str) else "=")
        carried = [entry for entry in carried if entry[1] >= number]
        for index, _, value in carried:
            values += [None] * (index + 1 - len(values))
            values[index] = value
        carried += [(index, bottom, values[index]) for index, bottom in merged.get(number, ()) if index < len(values)]
        yield number, values


def _value(cell: "ReadOnlyCell") -> Cell:
    value = cell.value
    if type(value) not in (int, float):
        return ErrorValue(value) if value and cell.data_type == "e" else value
    form = cell.number_format or ""
    if type(value) is int and form.startswith("00") and not form.strip("0"):
        padded = Padded(value)
        padded.width = len(form)
        return padded
    unit = _unit_shown(form)
    return Formatted(value, unit) if unit and abs(value) < 1e15 else value


@lru_cache(maxsize=1024)
def _unit_shown(form: str) -> str:
    """The unit that a number format shows with a positive number. A % in quotes doesn't scale, and is no unit.

    >>> _unit_shown("#,##0.00 [$€-407];[Red]-0.00"), _unit_shown("0.0%"), _unit_shown("[$-409]0.0")
    ('€', '%', '')
    """
    parts = _SHOWN.findall(form.partition(";")[0])
    return "".join("".join(texts).replace("%", "") + sign for *texts, sign in parts).strip(" \xa0()-+.,'")
