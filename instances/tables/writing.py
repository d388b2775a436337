"""Write a DataFrame as CSV, TSV or xlsx. No text in it can become a formula."""

import csv
import datetime
import io
import math
import os
import re
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple, Self

from perishopt.instances.errors import InstanceError
from perishopt.instances.files.text import check_output, replacing
from perishopt.instances.tables.cells import ERROR_VALUE

if TYPE_CHECKING:
    import pandas as pd
    from openpyxl.worksheet.worksheet import Worksheet

SUFFIXES = (".csv", ".tsv", ".xlsx")

# Spreadsheets run a cell of a text file that starts like this, unless it is a plain number.
_FORMULA = re.compile(r"'*(?!-[\d.,]+(?:[eE][+-]?\d+)?%?\Z)\s*[=+\-@]" + rf"|'*{ERROR_VALUE.pattern}\Z")
_NOT_IN_XML = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]")
_TERMINAL_CONTROL = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\x7f-\x9f\ud800-\udfff]")
_WIDEST_COLUMN = 40
_MOST_SHEET_ROWS = 2**20 - 1  # below the header


class Dialect(NamedTuple):
    """The separator and the decimal mark of a CSV file."""

    separator: str = ","
    decimal: str = "."

    @classmethod
    def of(cls, separator: str | None, decimal: str | None) -> Self:
        """The dialect that the program which saved a table expects. Semicolons go with a decimal comma."""
        if separator is None:
            return cls()
        mark = decimal or ("," if separator == ";" else ".")
        return cls(separator if separator != "\t" else ";" if mark == "," else ",", mark)


def unguarded(text: str) -> str:
    """Text without the apostrophe that `csv_text` puts before a would-be formula."""
    return text[1:] if text.startswith("'") and _FORMULA.match(text) else text


def csv_text(frame: "pd.DataFrame", separator: str = ",", decimal: str = ".") -> str:
    """The table without its index, with numbers in full precision and gaps left empty."""
    lines = []
    for cells in _rows(frame):
        line = io.StringIO()
        # The writer quotes a cell only for the line ends that it is told of.
        csv.writer(line, delimiter=separator, lineterminator="\r\n").writerow(_as_text(c, decimal) for c in cells)
        lines.append(line.getvalue().removesuffix("\r\n") + "\n")
    return "".join(lines)


def write_table(
    frame: "pd.DataFrame",
    path: str | os.PathLike[str],
    handouts: Mapping[str, "pd.DataFrame"] | None = None,
    dialect: Dialect | None = None,
    opens_on: str | None = None,
) -> None:
    """Write the whole file or nothing, in the format that the ending of `path` names.

    In a workbook, the `handouts` follow as further sheets under their titles, laid out for reading and printing.
    It opens on the one that `opens_on` names, or else on the first sheet.
    """
    check_output(path, suffixes=SUFFIXES)
    suffix = Path(path).suffix.lower()
    if suffix == ".xlsx":
        if len(frame) > _MOST_SHEET_ROWS:
            raise InstanceError(f"{path}: {len(frame):,} rows are more than a sheet holds. Write a .csv file.")
        content = _workbook(frame, handouts or {}, opens_on)
    else:
        separator, decimal = dialect or Dialect()
        text = csv_text(frame, "\t" if suffix == ".tsv" else separator, decimal)
        content = text.encode("utf-8" if text.isascii() else "utf-8-sig")  # Excel needs the mark to see UTF-8
    with replacing(path) as scratch:
        scratch.write_bytes(content)


def _rows(frame: "pd.DataFrame") -> Iterator[list[object]]:
    yield [str(label) for label in frame.columns]
    for cells in frame.astype(object).where(frame.notna(), None).itertuples(index=False, name=None):
        yield [cell.item() if getattr(cell, "shape", None) == () else cell for cell in cells]


def _as_text(cell: object, decimal: str) -> str:
    if cell is None or isinstance(cell, int | float):
        return "" if cell is None else str(cell).replace(".", decimal)
    text = _TERMINAL_CONTROL.sub(" ", str(cell))
    return f"'{text}" if _FORMULA.match(text) else text


def _workbook(frame: "pd.DataFrame", handouts: Mapping[str, "pd.DataFrame"], opens_on: str | None) -> bytes:
    from openpyxl import Workbook

    book = Workbook()
    _fill(book.active, frame)
    book.active.freeze_panes = "B2"
    for title, handout in handouts.items():
        _fill(page := book.create_sheet(title), handout)
        _lay_out_for_people(page)
    if opens_on:
        book.active = book[opens_on]
        for page in book:  # with two selected, an edit would go to both
            page.sheet_view.tabSelected = page.title == opens_on
    content = io.BytesIO()
    book.save(content)
    return content.getvalue()


def _fill(page: "Worksheet", frame: "pd.DataFrame") -> None:
    from openpyxl.styles import Font

    for row, values in enumerate(_rows(frame), start=1):
        for column, value in enumerate(values, start=1):
            if value is None:
                continue
            cell = page.cell(row, column, value if _is_native(value) else _NOT_IN_XML.sub(" ", str(value)))
            if isinstance(cell.value, str):
                cell.data_type = "s"
                if _FORMULA.match(cell.value):
                    cell.quotePrefix = True  # so that it stays text when someone edits the cell
            if row == 1:
                cell.font = Font(bold=True)
    for cells in page.iter_cols(max_row=min(page.max_row, 200)):
        longest = max((len(cell.value) for cell in cells if isinstance(cell.value, str)), default=0)
        page.column_dimensions[cells[0].column_letter].width = min(_WIDEST_COLUMN, max(12, longest + 4))


def _lay_out_for_people(page: "Worksheet") -> None:
    """Filters in a header that stays in view and is printed on every page, and all columns on one page."""
    page.freeze_panes, page.print_title_rows, page.auto_filter.ref = "A2", "1:1", page.dimensions
    page.sheet_properties.pageSetUpPr.fitToPage = True
    page.page_setup.orientation, page.page_setup.fitToHeight = "landscape", 0


def _is_native(value: object) -> bool:
    """Whether a workbook has a type that holds the value."""
    if isinstance(value, datetime.date | datetime.time | datetime.timedelta):
        return getattr(value, "tzinfo", None) is None
    if isinstance(value, int):
        return abs(value) < 10**15
    return isinstance(value, float) and math.isfinite(value)
