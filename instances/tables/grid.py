"""Cells as every reader hands them over, and the limits on their number."""

import re
from collections.abc import Iterable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Self, TypeAlias

from perishopt.instances.errors import InstanceError

if TYPE_CHECKING:
    from pandas import DataFrame

LARGEST_FILE = 64 * 2**20
MOST_ITEMS, MOST_COLUMNS, MOST_CELLS = 100_000, 500, 5_000_000
MOST_ROWS_ABOVE_HEADER = 50

Cell: TypeAlias = object
"""None where empty; else text, or a typed value of a workbook or a DataFrame."""

Row = tuple[int, list[Cell]]
"""A row's number, as a spreadsheet shows it, and its cells."""

# As spreadsheets write them into text files, in several languages.
ERROR_VALUE = re.compile(
    r"#(N/[ADB]|NV|N\.D\.|Н/Д|(NAME|NOM|NOME|NAAM|¿NOMBRE|ИМЯ)\?|¡?(REF|DIV/0|VALUE|NUM|NULL|SPILL|CALC|WERT|BEZUG|ZAHL"
    r"|VALEUR|VALOR|VALORE|RIF|WAARDE|VERW|ЗНАЧ|ССЫЛКА)!)"
)
_INVISIBLE = re.compile("\x1b\\[[0-9;]*m|[\x00\x1a\u200b\u200e\u200f\ufeff]")


class Formula(str):
    """A spreadsheet formula that was saved without its value."""


class ErrorValue(str):
    """What a spreadsheet shows for a formula that failed, such as #N/A."""


class Padded(int):
    """A whole number that its cell shows with leading zeros, as in 007."""

    width = 0

    def __str__(self) -> str:
        return f"{int(self):0{self.width}d}"


class Formatted(float):
    """A number whose cell format shows a unit, such as % or €."""

    unit: str

    def __new__(cls, value: float, unit: str = "") -> Self:
        number = super().__new__(cls, value)
        number.unit = unit
        return number


@dataclass(frozen=True)
class Grid:
    """The rows of one file or sheet that hold something."""

    source: str
    rows: list[Row]
    separator: str | None = None
    # The decimal mark that the format implies when the numbers themselves leave it open.
    usual_mark: str | None = None


def tidy(cell: Cell) -> Cell:
    """A cell without invisible characters and outer spaces."""
    if not isinstance(cell, str) or isinstance(cell, Formula | ErrorValue):
        return cell
    return (cell if cell.isprintable() else _INVISIBLE.sub("", cell)).strip() or None


def with_errors_marked(cells: Iterable[Cell]) -> list[Cell]:
    return [ErrorValue(c.strip()) if isinstance(c, str) and ERROR_VALUE.fullmatch(c.strip()) else c for c in cells]


def collect(rows: Iterable[tuple[int, Iterable[Cell]]], source: str) -> list[Row]:
    """The rows that hold something. Reading stops at the first limit that is passed."""
    kept: list[Row] = []
    count = 0
    for number, raw in rows:
        cells = [tidy(cell) for cell in raw]
        count += len(cells) or 1
        check_cells(count, source)
        if any(cell is not None for cell in cells[MOST_COLUMNS:]):
            raise InstanceError(f"{source}: row {number}: has more than {MOST_COLUMNS} columns. Remove some.")
        if any(cell is not None for cell in cells):
            kept.append((number, cells[:MOST_COLUMNS]))
            check_length(len(kept) - MOST_ROWS_ABOVE_HEADER, source)
    return kept


def check_cells(count: int, source: str) -> None:
    if count > MOST_CELLS:
        raise InstanceError(f"{source}: has more than {MOST_CELLS:,} cells. Delete unused rows and columns.")


def check_length(items: int, source: str) -> None:
    if items > MOST_ITEMS:
        raise InstanceError(f"{source}: has more than the limit of {MOST_ITEMS:,} rows. Split it, or merge items.")


def from_frame(frame: "DataFrame") -> Grid:
    """A DataFrame, with its rows numbered from 1. A named index counts as a column."""
    source = "table"
    check_length(len(frame), source)
    if any(name is not None and name not in frame.columns for name in frame.index.names):
        frame = frame.reset_index(allow_duplicates=True)
    header = [".".join(filter(None, map(str, c))) if isinstance(c, tuple) else str(c) for c in frame.columns]
    cells = frame.astype(object).where(frame.notna(), None).to_numpy().tolist()
    return Grid(source, collect(enumerate(map(with_errors_marked, [header, *cells])), source), usual_mark=".")
