"""Read the item table of an Excel workbook."""

import io
import re
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import chain, islice, repeat
from typing import TYPE_CHECKING, Any

from perishopt.instances.errors import InstanceError, brief, suggest
from perishopt.instances.tables.grid import MOST_ROWS_ABOVE_HEADER, Formula, Grid, collect
from perishopt.instances.tables.headers import ENOUGH_KEYS, find_header

if TYPE_CHECKING:
    from openpyxl.worksheet.worksheet import Worksheet

LARGEST_UNPACKED = 256 * 2**20
_ZIP, _OLD_EXCEL = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"
_ROWS_SEARCHED = 4 * MOST_ROWS_ABOVE_HEADER
_MERGED = re.compile(rb'<(?:\w+:)?mergeCell [^>]*?ref="([A-Z]+\d+:[A-Z]+\d+)"')
_UNCALCULATED = re.compile(rb"(?:</(?:\w+:)?f>|<(?:\w+:)?f [^<>]*/>)\s*(?!\s|<(?:\w+:)?v>[^<])")


def is_workbook(content: bytes, source: str, sheet: str | int | None) -> bool:
    if content.startswith(_OLD_EXCEL):
        raise InstanceError(f"{source}: is an .xls workbook, or has a password. Save it as plain .xlsx or CSV.")
    if sheet is not None and not content.startswith(_ZIP):
        raise InstanceError(f"{source}: is a text file, which has no sheets. Leave out --sheet.")
    return content.startswith(_ZIP)


def read_workbook(content: bytes, source: str, sheet: str | int | None) -> Grid:
    with worksheets(content, source) as pages:
        page = choose_sheet(pages, source, sheet)
        where = f"{source}, sheet {brief(page.title)}" if len(pages) > 1 else source
        return Grid(where, collect(sheet_rows(page, content), where))


@contextmanager
def worksheets(content: bytes, source: str) -> Iterator[list["Worksheet"]]:
    """The sheets of a workbook. Damage that shows while they are read becomes an `InstanceError`."""
    try:
        if sum(part.file_size for part in zipfile.ZipFile(io.BytesIO(content)).infolist()) > LARGEST_UNPACKED:
            raise InstanceError(
                f"{source}: unpacks to more than the limit of {LARGEST_UNPACKED // 2**20} MiB. "
                "Save the table alone, or as CSV."
            )
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="openpyxl")  # about styles and features that we don't read
            yield _open(content, values=True).worksheets
    except InstanceError:
        raise
    except Exception as error:  # a damaged file can fail anywhere in the zip, XML and workbook readers
        raise InstanceError(
            f"{source}: is not a readable xlsx workbook ({str(error)[:100]}). Save it again as .xlsx or CSV."
        ) from None


def _open(content: bytes, *, values: bool) -> Any:
    from openpyxl import load_workbook

    book = load_workbook(io.BytesIO(content), read_only=True, data_only=values, keep_links=False)
    for page in book.worksheets:
        page.reset_dimensions()  # some programs record a wrong size, which would cut the table short
    return book


def choose_sheet(pages: list[Any], source: str, wanted: str | int | None) -> Any:
    if wanted is not None:
        by_number = {str(number): page for number, page in enumerate(pages, start=1)}
        by_title = {page.title.strip().casefold(): page for page in pages}
        page = (by_number | by_title if isinstance(wanted, str) else by_number).get(str(wanted).strip().casefold())
        if page is None:
            raise InstanceError(f"{source}: has no sheet {brief(wanted)}. {suggest(str(wanted), by_title)}")
        return page
    visible = [page for page in pages if page.sheet_state == "visible"] or pages
    tops = (enumerate(islice(page.iter_rows(values_only=True), _ROWS_SEARCHED)) for page in visible)
    keys = [find_header([(number, list(cells)) for number, cells in top if any(cells)])[0] for top in tops]
    # A list of suppliers has a `name` and perhaps a `description` too.
    enough = min(ENOUGH_KEYS, max(keys))
    tables = [page for page, count in zip(visible, keys, strict=True) if count >= enough]
    if len(tables) > 1 and enough:
        titles = ", ".join(brief(page.title) for page in tables[:10])
        raise InstanceError(f"{source}: several sheets hold item tables ({titles}). Choose one with --sheet.")
    return tables[0]


def sheet_rows(page: Any, content: bytes) -> Iterator[tuple[int, list[Any]]]:
    """Values by row, with the two kinds of cell that only look empty filled in."""
    from openpyxl.utils.cell import range_boundaries

    # The streaming reader tells of neither merged cells nor formulas, so look in the sheet's XML.
    with page._get_source() as file:
        markup = file.read()
    merged: dict[int, list[tuple[int, int]]] = {}
    for reference in _MERGED.findall(markup):
        column, top, _, bottom = range_boundaries(reference.decode())
        merged.setdefault(top, []).append((column - 1, bottom))
    formulas: Iterator[Any] = repeat(())
    if _UNCALCULATED.search(markup):
        formulas = chain(_open(content, values=False)[page.title].iter_rows(values_only=True), formulas)
    del markup

    carried: list[tuple[int, int, Any]] = []
    for number, (cells, typed) in enumerate(zip(page.iter_rows(), formulas, strict=False), start=1):
        values = [_value(cell) for cell in cells]
        for index, (cell, formula) in enumerate(zip(cells, typed, strict=False)):
            if cell.value is None and formula is not None and cell.data_type == "n":  # "str" is a result of ""
                values[index] = Formula(formula if isinstance(formula, str) else "=")
        carried = [entry for entry in carried if entry[1] >= number]
        for index, _, value in carried:
            values += [None] * (index + 1 - len(values))
            values[index] = value
        carried += [(index, bottom, values[index]) for index, bottom in merged.get(number, ()) if index < len(values)]
        yield number, values


class Padded(int):
    """A whole number that its cell shows with leading zeros, as in 007."""

    width = 0

    def __str__(self) -> str:
        return f"{int(self):0{self.width}d}"


def _value(cell: Any) -> Any:
    if type(cell.value) is int and re.fullmatch("00+", cell.number_format):
        padded = Padded(cell.value)
        padded.width = len(cell.number_format)
        return padded
    return cell.value
