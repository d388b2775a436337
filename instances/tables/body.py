"""Which rows and columns of a grid hold the items."""

import math
import re
from collections import Counter
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

from perishopt.instances.errors import InstanceError
from perishopt.instances.keys import TEXT_KEYS
from perishopt.instances.tables.grid import Grid, Row, check_length
from perishopt.instances.tables.headers import Column, find_header, letters, name_column, read_header
from perishopt.instances.tables.numbers import CURRENCY, NumberReader
from perishopt.instances.tables.problems import Problems

_TOTAL = re.compile(r"((grand|sub)[ -]?)?(totals?|sum|summe|gesamt|totale|totaal|suma|итого|合计|合計)\W*", re.I)


@dataclass(frozen=True)
class Body:
    rows: list[Row]  # each as wide as the table
    name: Column | None
    keys: dict[str, Column]
    extras: dict[str, Column]
    numbers: NumberReader


def is_text(key: str) -> bool:
    return key.rpartition(".")[2] in TEXT_KEYS


def find_body(grid: Grid, decimal: str | None, problems: Problems) -> Body:
    columns, header_width, rows = _cut_header(grid, problems)
    if grid.separator is not None:
        rows = _aligned(rows, columns[-1].index + 1, header_width, grid.separator, problems)
    width = max([header_width, *(len(cells) for _, cells in rows)])
    rows = [(number, cells + [None] * (width - len(cells))) for number, cells in rows]

    keys = {column.key: column for column in columns if column.key not in (None, "name")}
    numeric = [column for key, column in keys.items() if key and not is_text(key)]
    typed = [cells[column.index] for _, cells in rows for column in numeric if isinstance(cells[column.index], str)]
    _check_currency(typed, grid.source)
    numbers = NumberReader(typed, decimal, grid.usual_mark)
    name = name_column([column for column in columns if any(cells[column.index] is not None for _, cells in rows)])
    rows = _without_notes(rows, name, list(keys.values()), problems)
    rows = _without_totals(rows, name, numeric, numbers, problems)
    return Body(rows, name, {key: column for key, column in keys.items() if key}, _extras(columns, rows), numbers)


def _cut_header(grid: Grid, problems: Problems) -> tuple[list[Column], int, list[Row]]:
    keys, position = find_header(grid.rows)
    if not grid.rows:
        raise InstanceError(f"{grid.source}: is empty. `perishopt show three-items` prints an example.")
    columns, errors, doubts = read_header(grid.rows[position][1])
    if not keys:
        errors.append(
            "has no header row with columns such as name, demand.rate and costs.order. "
            "`perishopt show three-items` prints an example."
        )
    if errors:
        raise InstanceError("\n".join(f"{grid.source}: {error}" for error in errors))
    for doubt in doubts:
        problems.warn(doubt)
    rows = grid.rows[position + 1 :]
    check_length(len(rows), grid.source)
    return columns, len(grid.rows[position][1]), rows


def _aligned(rows: list[Row], named: int, width: int, separator: str, problems: Problems) -> list[Row]:
    """In a text file, one separator too many or too few moves every later value into the wrong column."""
    usual = Counter(len(cells) for _, cells in rows if len(cells) >= named).most_common(1)
    kept, uneven = [], []
    for number, cells in rows:
        if any(cell is not None for cell in cells[named:]):
            problems.add(
                number,
                None,
                f"has more cells than the header has names. Put quotes around a name or number with {separator!r} "
                "in it, or name the last column.",
            )
            continue
        if len(cells) not in (1, width, usual[0][0] if usual else width):
            uneven.append(number)
        kept.append((number, cells))
    if uneven:
        problems.warn(f"the header has {width} cells, and this has not. Check that no value has shifted.", uneven)
    return kept


def _check_currency(cells: list[str], source: str) -> None:
    symbols = sorted(set(CURRENCY.findall("".join(cells))))
    if len(symbols) > 1:
        raise InstanceError(f"{source}: mixes currencies ({', '.join(symbols)}). Convert all sums to one.")


def _without_notes(rows: list[Row], name: Column | None, keys: list[Column], problems: Problems) -> list[Row]:
    """Drop rows with neither a name nor a value. One with only a name is an item that the base describes."""
    empty = {number for number, cells in rows if keys and all(cells[column.index] is None for column in keys)}
    kept = [
        (number, cells) for number, cells in rows if number not in empty or (name and cells[name.index] is not None)
    ]
    if bare := [number for number, _ in kept if number in empty]:
        problems.warn("only a name, so all values come from the base. Delete any heading or footnote.", bare)
    return kept


def _without_totals(
    rows: list[Row], name: Column | None, numeric: list[Column], numbers: NumberReader, problems: Problems
) -> list[Row]:
    """A row of totals would otherwise be planned as one more, very large, item."""

    def label(cells: list[Any]) -> Any:
        return cells[name.index] if name else None

    def is_called_total(cells: list[Any]) -> bool:
        return _is_total_word(label(cells) if name else cells[0])

    def value(cell: Any) -> float:
        with suppress(ValueError):
            return numbers.read(cell)
        return 0.0

    if len(rows) > 1:
        *above, (number, last) = rows
        unnamed = label(last) is None and len(above) > 1
        if (unnamed or is_called_total(last)) if name else any(map(_is_total_word, last)):
            sums = ((value(last[c.index]), sum(value(cells[c.index]) for _, cells in above)) for c in numeric)
            if any(total and math.isclose(total, added, rel_tol=1e-3) for total, added in sums):
                problems.warn("holds totals, and is left out.", [number])
                rows = above
    for number, cells in rows:
        if is_called_total(cells):
            problems.add(number, None, "looks like a row of totals. Delete it, or give the item a longer name.")
    return rows


def _is_total_word(cell: Any) -> bool:
    return isinstance(cell, str) and _TOTAL.fullmatch(cell) is not None


def _extras(columns: list[Column], rows: list[Row]) -> dict[str, Column]:
    """The columns that pass through, under distinct names. One without a header is named by its letter."""
    used = {index for _, cells in rows for index, cell in enumerate(cells) if cell is not None}
    unnamed = [Column(index, f"column {letters(index)}", None) for index in used - {c.index for c in columns}]
    extras: dict[str, Column] = {}
    for column in sorted(columns + unnamed, key=lambda column: column.index):
        if column.key in (None, "description"):
            extras[f"{column.label} ({letters(column.index)})" if column.label in extras else column.label] = column
    return extras
