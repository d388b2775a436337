"""Which rows and columns of a grid hold the items."""

import math
import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field

from perishopt.instances.errors import InstanceError, brief
from perishopt.instances.tables.grid import Cell, Grid, Row, check_length
from perishopt.instances.tables.headers import find_header, letters, plain
from perishopt.instances.tables.items.base import ITEM_KEYS, Base, folded, is_text
from perishopt.instances.tables.items.columns import Column, read_columns
from perishopt.instances.tables.items.units import split_cell, time_unit
from perishopt.instances.tables.numbers import LONGEST, NumberReader, readings
from perishopt.instances.tables.problems import Problems
from perishopt.instances.tables.writing import Dialect

_TOTAL = re.compile(r"((grand|sub)[ -]?)?(totals?|sum|summe|gesamt|totale|totaal|suma|итого|合计|合計)\W*", re.I)
# What `fit demand` writes beside the keys: always, and where there are prices.
_FITTED = {"rate_low", "rate_high", "first_day", "last_day", "days_covered", "sold"}
_FITTED_PRICES = {"mean_price", "price_slope_estimate", "price_slope_low", "price_slope_high"}
_NAME_STAND_INS = ("itemname", "productname", "item", "product", "article", "sku")


@dataclass(frozen=True, eq=False)
class Body:
    """The rows of items in one file, and what its columns mean."""

    rows: list[Row]  # each as wide as the table
    columns: list[Column]
    name: Column | None
    named: dict[str, Column]  # by the reference, such as "[Unit cost]", with which the base names it
    numbers: NumberReader
    problems: Problems
    dialect: Dialect
    header_errors: list[str]
    _units: dict[Column, dict[str, list[int]]] = field(default_factory=dict)

    @property
    def source(self) -> str:
        return self.problems.source

    @property
    def keys(self) -> dict[str, Column]:
        return {column.key: column for column in self.columns if column.key and column.key != "name"}

    @property
    def fitted(self) -> set[str]:
        """The headers of the statistics in a table that `fit demand` wrote; none in any other table."""
        return _FITTED | _FITTED_PRICES if {column.label for column in self.columns} >= _FITTED else set()

    def filled(self, column: Column) -> list[Cell]:
        return [cells[column.index] for _, cells in self.rows if cells[column.index] is not None]

    def time_unit(self, column: Column) -> str | None:
        """The unit of time that a column's first cell shows, or else its header."""
        if column.key and column.key.startswith("demand.") and self.fitted:
            return "day"
        first = next(iter(self.filled(column)), None)
        return time_unit(split_cell(first)[1]) or time_unit(column.label)

    def units(self, column: Column) -> dict[str, list[int]]:
        """The rows of a column's numbers, by the unit that they show. A plain 0 is the same in any unit."""
        if column not in self._units:
            rows = self._units[column] = {}
            for number, cells in self.rows:
                if cells[column.index] is not None and self.number(cells[column.index]):
                    rows.setdefault(split_cell(cells[column.index])[1], []).append(number)
        return self._units[column]

    def number(self, cell: Cell) -> float | None:
        """The number in a cell, if it holds one."""
        return _number(cell, self.numbers)

    def holds_numbers(self, column: Column) -> bool:
        """Whether most of a column's first cells are numbers, under either decimal mark."""
        sample = [split_cell(cell)[0] for cell in self.filled(column)[:50]]
        found = [bool(readings(c[:LONGEST])) if isinstance(c, str) else self.number(c) is not None for c in sample]
        return 2 * sum(found) > len(found)

    def extras(self) -> dict[str, Column]:
        """The columns that pass through to the output, under distinct names."""
        extras: dict[str, Column] = {}
        for column in self.columns:
            if column.key in (None, "description", "supplier", "delivery_cost"):
                label = column.label
                extras[f"{label} ({letters(column.index)})" if label in extras else label] = column
        return extras


def find_body(grid: Grid, base: Base, decimal: str | None) -> Body:
    """The items' rows of a grid, without its titles, notes and totals."""
    if not grid.rows:
        raise InstanceError(f"{grid.source}: is empty. `perishopt show three-items` prints an example.")
    problems = Problems(grid.source)
    header = find_header(grid.rows, base.names)
    if not header.known and header.rank[1] < sum(label is not None for label in header.labels) / 2:
        raise InstanceError(
            f"{grid.source}: has no header row with columns such as name, demand.rate and costs.order. "
            "`perishopt show three-items` prints an example."
        )
    columns, errors = read_columns(header.labels, base)
    rows = grid.rows[header.end :]
    check_length(len(rows), grid.source)
    if grid.separator is not None:
        rows = _aligned(rows, columns[-1].index + 1, len(header.labels), grid.separator, problems)
    width = max([len(header.labels), *(len(cells) for _, cells in rows)])
    rows = [(number, cells + [None] * (width - len(cells))) for number, cells in rows]

    named = _named_columns(columns, base, grid.source)
    in_formulas = [named.get(name) for formula in base.formulas.values() if formula.tree for name in formula.references]
    numeric = [c for c in columns if c in in_formulas or (c.key and not is_text(c.key))]
    typed = [split_cell(cells[column.index])[0] for _, cells in rows for column in numeric]
    numbers = NumberReader(typed, decimal, grid.usual_mark)
    name = _name_column(columns, rows, base, named)
    valued = [c for c in columns if c in numeric or (c.key and c.key not in ITEM_KEYS)]
    rows = _without_notes(rows, name, valued, problems)
    rows = _without_totals(rows, name, numeric, numbers, problems)
    dialect = Dialect.of(grid, numbers.mark)
    return Body(rows, _with_unlabelled(columns, rows), name, named, numbers, problems, dialect, errors)


def _number(cell: Cell, numbers: NumberReader) -> float | None:
    try:
        return numbers.read(split_cell(cell)[0])
    except ValueError:
        return None


def _named_columns(columns: Sequence[Column], base: Base, source: str) -> dict[str, Column]:
    named: dict[str, Column] = {}
    for key, formula in base.formulas.items():
        for name in formula.references:
            alike = [column for column in columns if folded(column.label) == folded(name[1:-1])]
            alike = [column for column in alike if column.label == name[1:-1]] or alike
            if len(alike) > 1:
                raise InstanceError(
                    f"{base.origin(key)}: {brief(name)} fits columns {letters(alike[0].index)} and "
                    f"{letters(alike[1].index)} of {source}. Rename one."
                )
            named |= {name: alike[0]} if alike else {}
    return named


def _name_column(columns: Sequence[Column], rows: list[Row], base: Base, named: dict[str, Column]) -> Column | None:
    """The first column that [columns] names for it, the column `name`, or else one that plainly does its job."""
    if "name" in base.formulas and (column := named.get(base.formulas["name"].references[0])):
        return column
    filled = [column for column in columns if any(cells[column.index] is not None for _, cells in rows)]
    by_label = {plain(column.label): column for column in filled}
    stand_in = next((by_label[label] for label in _NAME_STAND_INS if label in by_label), None)
    return next((column for column in filled if column.key == "name"), stand_in)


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


def _without_notes(rows: list[Row], name: Column | None, valued: list[Column], problems: Problems) -> list[Row]:
    """Drop rows with neither a name nor a value. One with only a name is an item that the base describes."""
    empty = {number for number, cells in rows if valued and all(cells[column.index] is None for column in valued)}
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

    def label(cells: list[Cell]) -> Cell:
        return cells[name.index] if name else None

    def is_called_total(cells: list[Cell]) -> bool:
        return _is_total_word(label(cells) if name else cells[0])

    def value(cell: Cell) -> float:
        return _number(cell, numbers) or 0.0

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


def _is_total_word(cell: Cell) -> bool:
    return isinstance(cell, str) and _TOTAL.fullmatch(cell) is not None


def _with_unlabelled(columns: list[Column], rows: list[Row]) -> list[Column]:
    """A column that has cells but no header is named by its letter."""
    used = {index for _, cells in rows for index, cell in enumerate(cells) if cell is not None}
    unlabelled = [Column(index, f"column {letters(index)}", None) for index in used - {c.index for c in columns}]
    return sorted(columns + unlabelled, key=lambda column: column.index)
