"""Write a DataFrame as CSV, TSV or xlsx. No text in it can become a formula."""

import csv
import datetime
import io
import math
import os
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from perishopt.instances.files.text import check_output, replacing

SUFFIXES = (".csv", ".tsv", ".xlsx")

# Spreadsheets run a cell of a text file that starts like this, unless it is a plain number.
_FORMULA = re.compile(r"'*(?!-[\d.,]+(?:[eE][+-]?\d+)?%?\Z)\s*[=+\-@]")
_NOT_IN_XML = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]")
_TERMINAL_CONTROL = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\x7f-\x9f\ud800-\udfff]")
_WIDEST_COLUMN = 40


def unguarded(text: str) -> str:
    """Text without the apostrophe that `csv_text` puts before a would-be formula."""
    return text[1:] if text.startswith("'") and _FORMULA.match(text) else text


def csv_text(frame: Any, separator: str = ",") -> str:
    """The table without its index, with numbers in full precision and gaps left empty."""
    lines = []
    for cells in _rows(frame):
        line = io.StringIO()
        # The writer quotes a cell only for the line ends that it is told of.
        csv.writer(line, delimiter=separator, lineterminator="\r\n").writerow(map(_guarded, cells))
        lines.append(line.getvalue().removesuffix("\r\n") + "\n")
    return "".join(lines)


def write_table(frame: Any, path: str | os.PathLike[str]) -> None:
    """Write the whole file or nothing, in the format that the ending of `path` names."""
    check_output(path, suffixes=SUFFIXES)
    suffix = Path(path).suffix.lower()
    if suffix == ".xlsx":
        content = _workbook(frame)
    else:
        text = csv_text(frame, "\t" if suffix == ".tsv" else ",")
        content = text.encode("utf-8" if text.isascii() else "utf-8-sig")  # Excel needs the mark to see UTF-8
    with replacing(path) as scratch:
        scratch.write_bytes(content)


def _rows(frame: Any) -> Iterator[list[Any]]:
    yield [str(label) for label in frame.columns]
    for cells in frame.astype(object).where(frame.notna(), None).itertuples(index=False, name=None):
        yield [cell.item() if getattr(cell, "shape", None) == () else cell for cell in cells]


def _guarded(cell: Any) -> Any:
    if cell is None or isinstance(cell, int | float):
        return cell
    text = _TERMINAL_CONTROL.sub(" ", str(cell))
    return f"'{text}" if _FORMULA.match(text) else text


def _workbook(frame: Any) -> bytes:
    from openpyxl import Workbook
    from openpyxl.styles import Font

    book = Workbook()
    page = book.active
    page.freeze_panes = "B2"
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
        page.column_dimensions[cells[0].column_letter].width = min(_WIDEST_COLUMN, max(12, longest + 2))
    content = io.BytesIO()
    book.save(content)
    return content.getvalue()


def _is_native(value: Any) -> bool:
    """Whether a workbook has a type that holds the value."""
    if isinstance(value, datetime.date | datetime.time | datetime.timedelta):
        return getattr(value, "tzinfo", None) is None
    if isinstance(value, int):
        return abs(value) < 10**15
    return isinstance(value, float) and math.isfinite(value)
