"""Which rows and columns of a grid hold the items."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from perishopt.instances.errors import InstanceError, brief
from perishopt.instances.tables.cells import Cell, Row, letters, plain
from perishopt.instances.tables.columns import find_totals
from perishopt.instances.tables.items.base import ITEM_KEYS, Base, folded, is_text
from perishopt.instances.tables.items.columns import Column, read_columns
from perishopt.instances.tables.items.headers import count_words
from perishopt.instances.tables.items.units import split_cell, time_unit
from perishopt.instances.tables.numbers import NumberReader, is_number
from perishopt.instances.tables.problems import Problems
from perishopt.instances.tables.table import Table
from perishopt.instances.tables.vocabulary import is_subtotal, is_total, rank
from perishopt.instances.tables.writing import Dialect

# What `fit demand` writes beside the keys: always, and where an item has stopped selling or has prices.
_FITTED = {"rate_low", "rate_high", "first_day", "last_day", "days_covered", "sold"}
_FITTED_SOMETIMES = {"rate_before_stop", "mean_price", "price_slope_estimate", "price_slope_low", "price_slope_high"}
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
        return _FITTED | _FITTED_SOMETIMES if {column.label for column in self.columns} >= _FITTED else set()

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
        found = [is_number(split_cell(cell)[0]) for cell in self.filled(column)[:50]]
        return 2 * sum(found) > len(found)

    def extras(self) -> dict[str, Column]:
        """The columns that pass through to the output, under distinct names."""
        extras: dict[str, Column] = {}
        for column in self.columns:
            if column.key in (None, "description", "supplier", "delivery_cost"):
                label = column.label
                extras[f"{label} ({letters(column.index)})" if label in extras else label] = column
        return extras


def find_body(table: Table, base: Base, decimal: str | None, joined: bool = False) -> Body:
    """The items' rows of a table, without its titles, notes and totals."""
    header, problems = table.header, table.problems
    if not table.top:
        raise InstanceError(f"{table.source}: is empty. `perishopt show three-items` prints an example.")
    if not header.known and 2 * count_words(header.labels) < max(1, sum(cell is not None for cell in header.labels)):
        raise InstanceError(
            f"{table.source}: has no header row with columns such as name, demand.rate and costs.order. "
            "`perishopt show three-items` prints an example."
        )
    columns, errors = read_columns(header.labels, base)
    rows = _aligned(table, columns[-1].index + 1) if table.separator else table.rows()
    width = max([len(header.labels), *(len(cells) for _, cells in rows)])
    rows = [(number, cells + [None] * (width - len(cells))) for number, cells in rows]

    named = _named_columns(columns, base, table.source)
    in_formulas = [named.get(name) for formula in base.formulas.values() if formula.tree for name in formula.references]
    numeric = [c for c in columns if c in in_formulas or (c.key and not is_text(c.key))]
    typed = [split_cell(cells[column.index])[0] for _, cells in rows for column in numeric]
    numbers = NumberReader(typed, decimal, table.usual_mark)
    name = _name_column(columns, rows, base, named, joined)
    valued = [c for c in columns if c in numeric or (c.key and c.key not in ITEM_KEYS)]
    rows = _without_notes(rows, name, valued, problems)
    rows = _without_totals(rows, name, numeric, numbers, problems)
    dialect = Dialect.of(table.separator, numbers.mark)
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


def _name_column(
    columns: Sequence[Column], rows: list[Row], base: Base, named: dict[str, Column], joined: bool
) -> Column | None:
    """The first column that [columns] names for it, the column `name`, or else one that plainly does its job."""
    if "name" in base.formulas and (column := named.get(base.formulas["name"].references[0])):
        return column
    filled = [column for column in columns if any(cells[column.index] is not None for _, cells in rows)]
    by_label = {plain(column.label): column for column in filled}
    stand_in = next((by_label[label] for label in _NAME_STAND_INS if label in by_label), None)
    if joined and stand_in is None:  # it has no use without names, and the join checks them
        ranked = [(place, column.index) for column in filled if (place := rank(column.label, "item")) is not None]
        stand_in = next((column for column in filled if ranked and column.index == min(ranked)[1]), None)
    return next((column for column in filled if column.key == "name"), stand_in)


def _aligned(table: Table, named: int) -> list[Row]:
    """In a text file, one separator too many or too few moves every later value into the wrong column."""
    rows, width = table.rows(), len(table.labels)
    usual = Counter(len(cells) for _, cells in rows if len(cells) >= named).most_common(1)
    kept = [(number, cells) for number, cells in rows if table.evened(number, cells, named)]
    if uneven := [number for number, cells in kept if len(cells) not in (1, width, usual[0][0] if usual else width)]:
        table.problems.warn(f"the header has {width} cells, and this has not. Check that no value has shifted.", uneven)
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
    """A row of totals would otherwise be planned as one more, very large, item.

    A label such as "Total fruit" may be an item's name, and a name may be forgotten, so such a row must add up too.
    """
    labels = [cells[name.index] if name else next(filter(is_subtotal, cells), cells[0]) for _, cells in rows]
    unnamed = np.array([name is not None and label is None for label in labels], bool)
    called = np.array(
        [
            any(map(is_subtotal, cells)) if gap else is_total(label)
            for (_, cells), label, gap in zip(rows, labels, unnamed, strict=True)
        ],
        bool,
    )
    doubtful = unnamed | np.array([is_subtotal(label) for label in labels], bool)
    if numeric and (doubtful & ~called).any():
        values = np.array([[_number(cells[c.index], numbers) or np.nan for _, cells in rows] for c in numeric])
        called = find_totals(values, np.arange(len(rows), dtype=np.int32), called, doubtful)
        if unnamed[-1] and len(rows) > 2:  # here one column is enough
            called[-1] |= np.isclose(values[:, -1], np.nansum(values[:, :-1], axis=1), rtol=1e-3).any()
    problems.warn_left_out([number for (number, _), out in zip(rows, called, strict=True) if out], "totals")
    return [row for row, out in zip(rows, called, strict=True) if not out]


def _with_unlabelled(columns: list[Column], rows: list[Row]) -> list[Column]:
    """A column that has cells but no header is named by its letter."""
    used = {index for _, cells in rows for index, cell in enumerate(cells) if cell is not None}
    unlabelled = [Column(index, f"column {letters(index)}", None) for index in used - {c.index for c in columns}]
    return sorted(columns + unlabelled, key=lambda column: column.index)
