"""The one reader: from a text file, a workbook or a DataFrame to a table of cells with their places."""

import os
from array import array
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import count, dropwhile, islice
from operator import itemgetter
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple, TypeAlias

import numpy as np

from perishopt.instances.errors import InstanceError, brief
from perishopt.instances.files.text import decode, read_bytes
from perishopt.instances.tables.cells import Cell, Row, letters, tidy, with_errors_marked
from perishopt.instances.tables.columns import Column, Integers
from perishopt.instances.tables.dates import check_order
from perishopt.instances.tables.delimited import find_separator, split_rows
from perishopt.instances.tables.headers import MOST_ROWS_ABOVE_HEADER, Header, HeaderAt, find_header
from perishopt.instances.tables.numbers import check_decimal
from perishopt.instances.tables.problems import Problems, in_words
from perishopt.instances.tables.workbook import is_workbook, open_sheets

if TYPE_CHECKING:
    from pandas import DataFrame

TableSource: TypeAlias = "str | os.PathLike[str] | DataFrame"

_MOST_LINES = 5_000_000 + MOST_ROWS_ABOVE_HEADER
_SAMPLE_CELLS, _CHUNK_CELLS = 50_000, 20_000


@dataclass(frozen=True)
class Spelling:
    """The options that settle how a file is written, where the file itself leaves it open."""

    dates: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    sheet: str | int | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "dates", check_order(self.dates))
        object.__setattr__(self, "decimal", check_decimal(self.decimal))


class Limits(NamedTuple):
    """The size of the largest table of a kind."""

    mebibytes: int
    rows: int
    columns: int
    cells: int  # in the file, empty ones included
    values: int  # in the columns that are used


class Description(NamedTuple):
    """What the reader must know of a kind of table."""

    noun: str  # as in "several sheets hold item tables"
    limits: Limits
    header_at: HeaderAt
    likeness: Callable[["Table"], tuple[int, ...]]  # of a workbook's sheets, the one with the greatest is read


class Table:
    """A table whose first rows have been read. They show its header, and which of its columns are worth loading."""

    def __init__(
        self, source: str, rows: Callable[[], Iterator[Row]], description: Description, separator: str | None = None
    ) -> None:
        self.source, self.separator, self.problems = source, separator, Problems(source)
        # The decimal mark that the format implies when the numbers themselves leave it open.
        self.usual_mark = "." if separator == "," else None
        self._rows, self._limits, self._loaded = rows, description.limits, dict[int, Column]()
        self._numbers: Integers = np.zeros(0, np.int32)
        self.top = self._first_rows()
        found = find_header([cells for _, cells in self.top], description.header_at) if self.top else None
        self.header = found or Header([], 0, 0, 0)
        self.header_row = self.top[self.header.start][0] if self.top else 0
        self.first_rows = self.top[self.header.end :]
        # In a workbook, a row ends at its last value.
        width = max((len(cells) for _, cells in self.top if not separator), default=0)
        self.headings = self.header.labels + [None] * (width - len(self.header.labels))
        self.labels = [f"column {letters(i)}" if cell is None else str(cell) for i, cell in enumerate(self.headings)]

    def _first_rows(self) -> list[Row]:
        top: list[Row] = []
        for row, size in self._tidied(self._rows()):
            top.append(row)
            if size > _SAMPLE_CELLS and len(top) > 2 * MOST_ROWS_ABOVE_HEADER:
                break
        return top

    def _tidied(self, rows: Iterable[Row]) -> Iterator[tuple[Row, int]]:
        """The rows that hold something, each with the count of cells so far."""
        size, widest = 0, self._limits.columns
        for number, raw in rows:
            size += len(raw) or 1
            _check_limit(size, self._limits.cells, "cells", self.source)
            cells = [tidy(cell) for cell in raw]
            if any(cell is not None for cell in cells[widest:]):
                raise InstanceError(f"{self.source}: row {number}: has more than {widest:,} columns. Remove some.")
            if any(cell is not None for cell in cells):
                yield (number, cells[:widest]), size

    def _body(self) -> Iterator[Row]:
        first = self.first_rows[0][0] if self.first_rows else np.inf
        return dropwhile(lambda row: row[0] < first, self._rows())

    def sample(self, index: int) -> list[Cell]:
        """The first values of a column, without its empty cells."""
        return [cells[index] for _, cells in self.first_rows if index < len(cells) and cells[index] is not None]

    def rows(self) -> list[Row]:
        """The rows below the header that hold something."""
        rows = [row for row, _ in islice(self._tidied(self._body()), self._limits.rows + 1)]
        _check_limit(len(rows), self._limits.rows, "rows", self.source)
        return rows

    def columns(self, indices: Iterable[int]) -> tuple[Integers, dict[int, Column]]:
        """The number of each row below the header, and these columns. Any not loaded yet take a pass over the file."""
        wanted = list(indices)
        if missing := [index for index in wanted if index not in self._loaded]:
            self._load(missing)
        return self._numbers, {index: self._loaded[index] for index in wanted}

    def _load(self, indices: Sequence[int]) -> None:
        lookups: dict[int, dict[Cell, int]] = {index: defaultdict(count().__next__) for index in indices}
        numbers, codes = array("i"), {index: array("i") for index in lookups}
        rows, width, blank = self._body(), len(self.labels), [None] * len(self.labels)
        while chunk := list(islice(rows, _CHUNK_CELLS // width)):
            numbers.extend(map(itemgetter(0), chunk))
            _check_limit(len(numbers), self._limits.rows, "rows", self.source)
            _check_limit(len(numbers) * len(lookups), self._limits.values, "values", self.source)
            even = [cells if len(cells) == width else self.evened(n, cells, width) or blank for n, cells in chunk]
            for index, lookup in lookups.items():
                codes[index].extend(map(lookup.__getitem__, map(itemgetter(index), even)))
        self.problems.raise_any()
        self._numbers = np.asarray(numbers)
        for index, lookup in lookups.items():
            self._loaded[index] = Column(self.labels[index], [tidy(cell) for cell in lookup], np.asarray(codes[index]))

    def evened(self, number: int, cells: list[Cell], width: int) -> list[Cell]:
        """A row of at least this width. One with a separator too many, which shifts its values, is refused: empty."""
        if self.separator and any(tidy(cell) is not None for cell in cells[width:]):
            advice = f"Put quotes around a name or number with {self.separator!r} in it, or name the last column."
            self.problems.add(number, None, f"has more cells than the header has names. {advice}")
            return []
        return cells + [None] * (width - len(cells))


def _check_limit(size: int, limit: int, what: str, source: str) -> None:
    if size > limit:
        raise InstanceError(f"{source}: has more than the limit of {limit:,} {what}. Split it, or delete unused ones.")


def open_table(table: TableSource, description: Description, spelling: Spelling, name: str | None = None) -> Table:
    """Open a CSV, TSV or xlsx file, or a DataFrame. Messages call a file by its `name`, or else by its path."""
    if not isinstance(table, str | os.PathLike):
        if not hasattr(table, "notna"):
            raise InstanceError(f"Expected a path or a pandas DataFrame, not {brief(table)}.")
        _check_limit(len(table), description.limits.rows, "rows", "table")
        opened = Table("table", partial(_frame_rows, table), description)
        opened.usual_mark = "."
        return opened
    source = name or os.fspath(table)
    content = read_bytes(Path(table), description.limits.mebibytes * 2**20)
    if is_workbook(content, source, spelling.sheet):
        return _likeliest_sheet(content, source, description, spelling.sheet)
    text = decode(content, source, spelling.encoding, "Name its encoding, as in --encoding cp1250.")
    del content
    separator, lines = find_separator(text), max(map(text.count, "\r\n"))
    # Before any memory goes into the cells.
    _check_limit(text.count(separator) + lines, description.limits.cells, "cells", source)
    _check_limit(lines, _MOST_LINES, "lines", source)
    return Table(source, partial(split_rows, text.encode(errors="replace"), separator, source), description, separator)


def _likeliest_sheet(content: bytes, source: str, description: Description, wanted: str | int | None) -> Table:
    tables = {title: Table(where, rows, description) for title, where, rows in open_sheets(content, source, wanted)}
    scores = {title: (bool(table.top), *description.likeness(table)) for title, table in tables.items()}
    titles = [title for title, score in scores.items() if score == max(scores.values())]
    if len(titles) > 1 and scores[titles[0]][0]:
        raise InstanceError(
            f"{source}: several sheets hold {description.noun} ({in_words(titles)}). Choose one with --sheet."
        )
    return tables[titles[0]]


def _frame_rows(frame: "DataFrame") -> Iterator[Row]:
    """Rows are numbered from 1. An index counts as a column if it has a name, or holds dates or text."""
    frame = frame.to_frame() if frame.ndim == 1 else frame
    has_name = any(name is not None and name not in frame.columns for name in frame.index.names)
    if has_name or (frame.index.dtype.kind not in "iu" and not any(frame.index.names)):
        frame = frame.reset_index(allow_duplicates=True)
    yield 0, [".".join(filter(None, map(str, label))) if isinstance(label, tuple) else label for label in frame.columns]
    for start in range(0, len(frame), 10_000):
        part = frame.iloc[start : start + 10_000]
        cells = part.astype(object).where(part.notna(), None).to_numpy().tolist()
        yield from enumerate(map(with_errors_marked, cells), start + 1)
