"""Read CSV and TSV text, whatever its separator."""

import csv
import io
import re
from collections.abc import Iterator
from itertools import islice

from perishopt.instances.errors import InstanceError
from perishopt.instances.tables.grid import Cell, Grid, Row, check_cells, collect, tidy, with_errors_marked
from perishopt.instances.tables.headers import Recogniser, find_header
from perishopt.instances.tables.writing import unguarded

SEPARATORS = ",;\t|"
EXCEL_HINT = re.compile(r'"?sep=([^\s"\w]|\t)"?[ ,;]*(\r\n|\r|\n)', re.IGNORECASE)
_SAMPLE = 2**17


def read_delimited(text: str, source: str, recognises: Recogniser | None = None) -> Grid:
    hint = EXCEL_HINT.match(text)
    separator = hint[1] if hint else max(SEPARATORS, key=lambda each: _header_rank(text[:_SAMPLE], each, recognises))
    check_cells(text.count(separator) + max(map(text.count, "\r\n")), source)  # before any memory goes into them
    rows = collect(split_rows(text, separator, source), source)
    return Grid(source, rows[1:] if hint else rows, separator, "." if separator == "," else None)


def _header_rank(sample: str, separator: str, recognises: Recogniser | None) -> tuple[int, ...]:
    """The right separator is the one that cuts a header into keys; at a tie, into more words."""
    records = csv.reader(io.StringIO(sample, newline=""), delimiter=separator, skipinitialspace=True)
    try:
        rows = [(0, [tidy(cell) for cell in cells]) for cells in islice(filter(any, records), 60)]
    except csv.Error:
        return ()
    header = find_header(rows, recognises)
    return *header.rank, len(header.labels)


def split_rows(text: str, separator: str, source: str) -> Iterator[Row]:
    """The rows of a text, one at a time, with their numbers."""
    taken: list[str] = []

    def lines() -> Iterator[str]:
        # A StringIO would take four bytes for each letter.
        for line in io.TextIOWrapper(io.BytesIO(text.encode(errors="replace")), "utf-8", newline=""):
            taken.append(line)
            yield line

    number = 0
    try:
        for cells in csv.reader(lines(), delimiter=separator, skipinitialspace=True):
            if len(taken) > 1:
                # Only the strict reader notices that a stray quote swallowed the rows after it.
                trimmed = (line.rstrip(" \r\n") + "\n" for line in taken)
                list(csv.reader(trimmed, delimiter=separator, skipinitialspace=True, strict=True))
            special = any("'" in line or "#" in line for line in taken)
            taken.clear()
            number += 1
            if not _is_remark(cells):
                yield number, _unguarded(cells) if special else [*cells]
    except csv.Error:
        raise InstanceError(
            f'{source}: row {number + 1}: a quote (") is not closed, or a cell is far too long. '
            'Inside a quoted cell, write a quote twice ("").'
        ) from None


def _unguarded(cells: list[str]) -> list[Cell]:
    """An error value with an apostrophe before it is text."""
    return [unguarded(cell) if type(cell) is str else cell for cell in with_errors_marked(cells)]


def _is_remark(cells: list[str]) -> bool:
    """A comment line, or the fence of a table that was copied from a page."""
    return len(cells) == 1 and f"{cells[0]} ".startswith(("# ", "```"))
