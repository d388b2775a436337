"""Cells as every reader hands them over, and the limits on their number."""

import re
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

from perishopt.instances.errors import InstanceError

LARGEST_FILE = 64 * 2**20
MOST_ITEMS, MOST_COLUMNS, MOST_CELLS = 100_000, 500, 5_000_000
MOST_ROWS_ABOVE_HEADER = 50

Row = tuple[int, list[Any]]
"""A row's number, as a spreadsheet shows it, and its cells: None where empty, else text or a typed value."""

_INVISIBLE = re.compile("\x1b\\[[0-9;]*m|[\x00\x1a\u200b\u200e\u200f\ufeff]")


class Formula(str):
    """A formula that was saved without its value."""


@dataclass(frozen=True)
class Grid:
    source: str
    rows: list[Row]
    separator: str | None = None
    # The decimal mark that the format implies when the numbers themselves leave it open.
    usual_mark: str | None = None


def tidy(cell: Any) -> Any:
    if not isinstance(cell, str) or isinstance(cell, Formula):
        return cell
    return (cell if cell.isprintable() else _INVISIBLE.sub("", cell)).strip() or None


def collect(rows: Iterable[tuple[int, Iterable[Any]]], source: str) -> list[Row]:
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


def from_frame(frame: Any) -> Grid:
    """A DataFrame, with its rows numbered from 1. A named index counts as a column."""
    source = "table"
    check_length(len(frame), source)
    if any(name is not None and name not in frame.columns for name in frame.index.names):
        frame = frame.reset_index(allow_duplicates=True)
    header = [".".join(filter(None, map(str, c))) if isinstance(c, tuple) else str(c) for c in frame.columns]
    cells = frame.astype(object).where(frame.notna(), None).to_numpy().tolist()
    return Grid(source, collect(enumerate([header, *cells]), source), usual_mark=".")
