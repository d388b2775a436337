"""Find a table's header, which may stand below titles, take several rows, or be absent."""

import re
from collections import Counter
from collections.abc import Callable, Sequence
from typing import NamedTuple

from perishopt.instances.tables.cells import Cell, is_missing
from perishopt.instances.tables.dates import is_date
from perishopt.instances.tables.numbers import is_number

MOST_ROWS_ABOVE_HEADER = 50
_WIDEST = 200  # the cells of a row that are looked at
_UNIT = re.compile(r"[(\[]\D{1,20}[)\]]|k?g|t|m?l|lbs?|pcs|ea|stk\.?|%", re.IGNORECASE)  # in a row below the header


class Header(NamedTuple):
    """The labels of a table's columns, and the slice of its rows that they come from. No header is an empty slice."""

    labels: list[Cell]
    start: int
    end: int
    known: int  # how many of the labels the table's description knows


HeaderAt = Callable[[Sequence[list[Cell]], int], Header]
"""The header that would start in one of some rows."""


def is_value(cell: Cell) -> bool:
    return is_number(cell) or is_date(cell)


def is_written_date(cell: Cell) -> bool:
    return not is_number(cell) and is_date(cell)


def find_header(rows: Sequence[list[Cell]], header_at: HeaderAt) -> Header:
    """The row with most known labels, or else the one above the numbers and dates. Titles are narrower than a table."""
    usual = Counter(map(_filled, reversed(rows[: 4 * MOST_ROWS_ABOVE_HEADER]))).most_common(1)[0][0]

    def is_wide(cells: list[Cell]) -> bool:
        return _width(cells) >= min(usual, max(2, 0.6 * usual))

    def values(cells: list[Cell]) -> int:
        return sum(map(is_value, cells[:_WIDEST]))

    headers = [header_at(rows, start) for start in range(min(len(rows), MOST_ROWS_ABOVE_HEADER + 1))]
    wide = [header for header in headers if is_wide(header.labels) and not _are_units(header.labels)] or headers
    best = max(wide, key=lambda header: header.known)
    if best.known > 2 or best.known > max(1, values(best.labels)):
        return best
    # A line such as "Exported, 2027-03-04" has a value too, but the table's rows have one after another.
    # The number below it may be a label of the header, as in "name, 2026".
    is_likely = best.known >= max(1, values(best.labels)) and not any(map(is_date, best.labels[:_WIDEST]))
    rest = [header for header in wide if not (is_likely and header.start + 1 == best.start)]
    holding = (header for header in rest if all(map(values, rows[header.start : header.start + 2])))
    if (first := next(holding, None)) is None:
        return max(wide, key=lambda header: (header.known, _filled(header.labels)))
    titled = [h for h in wide if h.start < first.start and not values(h.labels)]
    pairs = list(zip(first.labels[:_WIDEST], rows[min(first.start + 1, len(rows) - 1)], strict=False))
    is_dated = any(_is_full_date(a) and _is_full_date(b) for a, b in pairs)
    # Without dates, the table's own first rows may be all text, so the nearest row need not be the header.
    above = max(titled, key=lambda h: (_width(h.labels), 0 if is_dated else h.known, h.start), default=None)
    if is_dated or all(is_number(a) for a, _ in pairs):
        return above or Header([None] * len(first.labels), first.start, first.start, 0)
    dates_across = sum(is_written_date(cell) for cell, _ in pairs) > 1
    return first if above is None or dates_across or first.known > above.known else above


def _filled(cells: list[Cell]) -> int:
    return sum(cell is not None for cell in cells[:_WIDEST])


def _width(cells: list[Cell]) -> int:
    """A pivot table or a DataFrame has no header over its first column."""
    return _filled(cells) + (cells[0] is None)


def _are_units(cells: list[Cell]) -> bool:
    return all(is_missing(cell) or _UNIT.fullmatch(str(cell)) for cell in cells)


def _is_full_date(cell: Cell) -> bool:
    """Also 20270304, but not a serial of Excel's, which may as well be an item's code."""
    return is_date(cell) and (len(str(cell)) >= 8 or not is_number(cell))
