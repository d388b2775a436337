"""Open a table of records, find its header, and load the columns that are needed.

Records run to millions of lines with few distinct values, so a column keeps each value once, and a code for each row.
"""

import csv
import io
import os
import re
from array import array
from collections import Counter, defaultdict
from collections.abc import Collection, Iterable, Iterator, Sequence
from contextlib import contextmanager
from itertools import chain, count, islice, pairwise
from pathlib import Path
from typing import TYPE_CHECKING, TypeAlias

import numpy as np
from numpy.typing import NDArray

from perishopt.instances.errors import InstanceError, brief
from perishopt.instances.files.text import decode, read_bytes
from perishopt.instances.records.cells import Column, is_missing, is_number
from perishopt.instances.records.dates import is_date
from perishopt.instances.records.roles import names_a_role, plain
from perishopt.instances.tables.delimited import EXCEL_HINT, split_rows
from perishopt.instances.tables.grid import MOST_ROWS_ABOVE_HEADER, Row, tidy
from perishopt.instances.tables.headers import letters
from perishopt.instances.tables.problems import Problems
from perishopt.instances.tables.workbook import choose_sheet, is_workbook, sheet_rows, worksheets

if TYPE_CHECKING:
    from pandas import DataFrame

Records: TypeAlias = "str | os.PathLike[str] | DataFrame"

LARGEST_FILE = 256 * 2**20
MOST_ROWS, MOST_COLUMNS, MOST_CELLS = 5_000_000, 16_384, 25_000_000
_SAMPLE_CELLS, _CHUNK_CELLS = 50_000, 200_000
_UNIT = re.compile(r"[(\[]\D{1,20}[)\]]|k?g|t|m?l|lbs?|pcs|ea|stk\.?|%", re.IGNORECASE)  # in a row below the header


class Sheet:
    """A table whose first rows have been read. They tell which of its columns to load."""

    def __init__(
        self, source: str, rows: Iterator[Row], named: Collection[str], separator: str | None, usual_mark: str | None
    ) -> None:
        self.source, self.usual_mark, self.problems = source, usual_mark, Problems(source)
        self._separator, self._rest = separator, rows
        top = _first_rows(rows)
        if not top:
            raise InstanceError(f"{source}: is empty.")
        position, has_header = _find_header(top, named)
        self._sample = top[position + has_header :]
        self.header_row, cells = top[position]
        self.header: list[object] = list(cells) if has_header else [None] * len(cells)
        if separator is None:  # in a workbook, a row ends at its last value
            self.header += [None] * (max(len(cells) for _, cells in top) - len(self.header))
        if len(self.header) > MOST_COLUMNS:
            raise InstanceError(f"{source}: has more than the limit of {MOST_COLUMNS:,} columns. Remove some.")
        if not self._sample:
            raise InstanceError(f"{source}: has no records below its header.")
        self.labels = [f"column {letters(i)}" if cell is None else str(cell) for i, cell in enumerate(self.header)]

    def sample(self, index: int) -> list[object]:
        """The first values of a column, without its empty cells."""
        return [cells[index] for _, cells in self._sample if index < len(cells) and cells[index] is not None]

    def load(self, indices: Iterable[int]) -> tuple[NDArray[np.int32], dict[int, Column]]:
        """The number of each row, and these columns. A sheet can be loaded once."""
        lookups: dict[int, dict[object, int]] = {index: defaultdict(count().__next__) for index in indices}
        numbers, codes = array("i"), {index: array("i") for index in lookups}
        rows, width = chain(self._sample, self._rest), len(self.header)
        while chunk := list(islice(rows, _CHUNK_CELLS // width)):
            numbers.extend(number for number, _ in chunk)
            check_size(len(numbers), len(lookups), self.source)
            even = [cells if len(cells) == width else self._evened(number, cells) for number, cells in chunk]
            for index, lookup in lookups.items():
                codes[index].extend([lookup[cells[index]] for cells in even])
        self.problems.raise_any()
        return np.asarray(numbers), {
            index: Column(self.labels[index], [tidy(cell) for cell in lookup], np.asarray(codes[index]))
            for index, lookup in lookups.items()
        }

    def _evened(self, number: int, cells: list[object]) -> list[object]:
        if self._separator and any(tidy(cell) is not None for cell in cells[len(self.header) :]):
            advice = (
                f"has more cells than the header. Put quotes around a name or number with {self._separator!r} in it."
            )
            self.problems.add(number, None, advice)
        return cells + [None] * (len(self.header) - len(cells))


def check_size(rows: int, columns: int, source: str) -> None:
    if rows > MOST_ROWS or rows * columns > MOST_CELLS:
        raise InstanceError(
            f"{source}: has more than the limit of {MOST_ROWS:,} rows or {MOST_CELLS:,} values. Split it by item."
        )


@contextmanager
def open_sheet(
    records: Records, named: Collection[str], encoding: str | None, sheet: str | int | None
) -> Iterator[Sheet]:
    """A CSV, TSV or xlsx file, or a DataFrame. `named` has the headers that the user's options name."""
    if not isinstance(records, str | os.PathLike):
        if not hasattr(records, "notna"):
            raise InstanceError(f"Expected a path or a pandas DataFrame, not {brief(records)}.")
        yield Sheet("table", _frame_rows(records), named, None, ".")
        return
    source = os.fspath(records)
    content = read_bytes(Path(source), LARGEST_FILE)
    if is_workbook(content, source, sheet):
        with worksheets(content, source) as pages:
            if sheet is not None:
                pages = [choose_sheet(pages, source, sheet)]
            visible = [page for page in pages if page.sheet_state == "visible"] or pages
            yield _only_sheet({page.title: sheet_rows(page, content) for page in visible}, source, named)
        return
    text = decode(content, source, encoding, "Name its encoding, as in --encoding cp1250.")
    del content
    check_size(max(map(text.count, "\r\n")) - MOST_ROWS_ABOVE_HEADER, 1, source)
    hint = EXCEL_HINT.match(text)
    separator = hint[1] if hint else max(";\t|,", key=lambda candidate: _values_found(text[: 2**16], candidate))
    rows = islice(split_rows(text, separator, source), bool(hint), None)
    yield Sheet(source, rows, named, separator, "." if separator == "," else None)


def _only_sheet(pages: dict[str, Iterator[Row]], source: str, named: Collection[str]) -> Sheet:
    """The one sheet that looks most like records: with dates and numbers, or else with numbers."""
    tops = {title: _first_rows(rows) for title, rows in pages.items()}

    def likeness(top: list[Row]) -> int:
        numeric = [cells for _, cells in top[: 2 * MOST_ROWS_ABOVE_HEADER] if any(map(is_number, cells))]
        dates = sum(_is_written_date(cell) for _, cells in top[: 2 * MOST_ROWS_ABOVE_HEADER] for cell in cells)
        return bool(top) + (len(numeric) > 1) * (1 + (dates > 1))

    scores = {title: likeness(top) for title, top in tops.items()}
    titles = [title for title, score in scores.items() if score == max(scores.values())]
    if len(titles) > 1 and scores[titles[0]]:
        listed = ", ".join(map(brief, titles[:10]))
        raise InstanceError(f"{source}: several sheets hold records ({listed}). Choose one with --sheet.")
    where = f"{source}, sheet {brief(titles[0])}" if len(pages) > 1 else source
    return Sheet(where, chain(tops[titles[0]], pages[titles[0]]), named, None, None)


def _frame_rows(frame: "DataFrame") -> Iterator[Row]:
    """Rows are numbered from 1. An index that has a name or holds dates counts as a column."""
    frame = frame.to_frame() if frame.ndim == 1 else frame
    check_size(len(frame), 1, "table")
    if frame.index.dtype.kind not in "iu" or any(name not in (None, *frame.columns) for name in frame.index.names):
        frame = frame.reset_index(allow_duplicates=True)
    yield 0, [" ".join(map(str, label)) if isinstance(label, tuple) else label for label in frame.columns]
    for start in range(0, len(frame), 10_000):
        part = frame.iloc[start : start + 10_000]
        yield from enumerate(part.astype(object).where(part.notna(), None).to_numpy().tolist(), start + 1)


def _first_rows(rows: Iterator[Row]) -> list[Row]:
    """Enough of the rows that hold something to tell the header, and the kind of each column."""
    top: list[Row] = []
    size = 0
    for number, raw in rows:
        cells, size = [tidy(cell) for cell in raw], size + len(raw) + 1
        if any(cell is not None for cell in cells):
            top.append((number, cells))
        if size > MOST_CELLS or (size > _SAMPLE_CELLS and len(top) > 2 * MOST_ROWS_ABOVE_HEADER):
            break
    return top


def _is_written_date(cell: object) -> bool:
    return not is_number(cell) and is_date(cell)


def _is_full_date(cell: object) -> bool:
    """Also 20270304, but not a serial of Excel's, which may as well be an item's code."""
    return is_date(cell) and (len(str(cell)) >= 8 or not is_number(cell))


def _values_found(sample: str, separator: str) -> int:
    """The right separator is the one that sets most numbers and dates free."""
    try:
        rows = list(islice(csv.reader(io.StringIO(sample, newline=""), delimiter=separator), 200))
    except csv.Error:
        return 0
    return sum(is_number(cell) or is_date(cell) for cells in rows if cells[1:] for cell in map(tidy, cells[:50]))


def _find_header(top: Sequence[Row], named: Collection[str]) -> tuple[int, bool]:
    """The position of the table's first row, below any titles, and whether that row is a header."""
    rows = [cells[:200] for _, cells in top[: 4 * MOST_ROWS_ABOVE_HEADER]]
    filled = [sum(cell is not None for cell in cells) for cells in rows]
    usual = Counter(reversed(filled)).most_common(1)[0][0]
    wanted = set(map(plain, named))

    def roles(cells: list[object]) -> int:
        return len({c for c in cells if isinstance(c, str) and (plain(c) in wanted or names_a_role(c))})

    def has_values(cells: list[object]) -> bool:
        return any(is_number(cell) or is_date(cell) for cell in cells)

    for position, (cells, below) in enumerate(pairwise(rows[: MOST_ROWS_ABOVE_HEADER + 2])):
        dates_across = sum(map(_is_written_date, cells)) >= max(2, filled[position] / 2)
        if filled[position] < min(usual, max(2, 0.6 * usual)) and not (filled[position] == 1 and cells[0] is None):
            continue
        if filled[position] >= usual and all(is_missing(cell) or _UNIT.fullmatch(str(cell)) for cell in below):
            return position, not has_values(cells)
        if roles(cells) >= max(2, roles(below) + 1) or (has_values(below) and not roles(below) > roles(cells) + 1):
            pairs = list(zip(cells, below, strict=False))
            like_below = any(_is_full_date(a) and _is_full_date(b) for a, b in pairs) and not dates_across
            return position, not like_below and not all(is_number(a) for a, _ in pairs)
    return 0, True
