"""One row of an item table as the keys of an instance."""

import math
from collections.abc import Mapping

from perishopt.instances.fields import LARGEST, SMALLEST
from perishopt.instances.files.spelling import keyword
from perishopt.instances.formulas.tree import constant_value
from perishopt.instances.keys import assign
from perishopt.instances.tables.cells import Cell, Formatted, Padded, Row, as_text
from perishopt.instances.tables.items.base import (
    COLUMN,
    CURRENT,
    ITEM_KEYS,
    ColumnFormula,
    Tables,
    is_text,
    put,
    value_at,
)
from perishopt.instances.tables.items.body import Body
from perishopt.instances.tables.items.sources import Place, Sources
from perishopt.instances.tables.items.units import split_cell
from perishopt.instances.tables.numbers import require_value

_NOT_OF_THE_INSTANCE = (*ITEM_KEYS, CURRENT)


class RowReader:
    """Reads the cells of one item, and works out the base's formulas for them. Bad cells go to the tables' problems.

    A formula of columns alone becomes a number. Every other keeps its text, so that all rows share one model, and
    each of its columns becomes a parameter that is named with the brackets.
    """

    def __init__(self, sources: Sources, rows: Mapping[Body, Row], name: str) -> None:
        self.sources, self.rows = sources, rows
        self.own: dict[str, object] = {}  # the volume, the supplier and the like
        self.faulty: set[str] = set()  # the keys whose cells have been reported
        self.empty: dict[str, Place] = {}  # the keys that an empty cell leaves without a value
        self.removed: set[str] = set()  # the keys and tables that `none` takes away
        self.places: dict[str, Place] = {}  # the column to name in a message about a key
        values = self._key_cells() | self._text_formulas()
        self.own = {key: values.pop(key) for key in _NOT_OF_THE_INSTANCE if key in values}
        self.data: Tables = assign(sources.base.data, values | {"name": name})
        for key, formula in sources.base.formulas.items():
            if key not in self.own if key in _NOT_OF_THE_INSTANCE else value_at(self.data, key) == formula.text:
                self._apply(key, formula)
        for key, value in self.own.items():
            if isinstance(value, float) and key not in self.faulty and not (value == 0 or SMALLEST <= value <= LARGEST):
                self.report(key, f"must be 0, or from {SMALLEST:g} to {LARGEST:g}, not {value:g}.")

    def cell(self, place: Place) -> Cell:
        body, column = place
        return self.rows[body][1][column.index] if body in self.rows else None

    def report(self, key: str, advice: str, place: Place | None = None) -> None:
        """Add a problem with a key, at the cell that gave it."""
        self.faulty.add(key)
        place = place or self.places.get(key) or self.empty.get(key)
        if place is None or place[0] not in self.rows:
            self.sources.main.problems.add(self.rows[self.sources.main][0], key, advice)
        else:
            body, column = place
            label = column.label if column.key == key else f"{column.label} (for {key})"
            body.problems.add(self.rows[body][0], label, advice)

    def _number(self, key: str, place: Place) -> float:
        """NaN for a cell that cannot be read. That fails validation at this key, and the others are still checked."""
        try:
            return place[0].numbers.read(split_cell(self.cell(place))[0])
        except ValueError as error:
            self.report(key, str(error), place)
            return math.nan

    def _text(self, key: str, place: Place) -> str:
        try:
            if key != "description":
                require_value(self.cell(place))
        except ValueError as error:
            if key != "supplier" or "delivery_cost" in self.sources.given:
                self.report(key, str(error), place)
            return ""
        return as_text(self.cell(place))

    def _key_cells(self) -> dict[str, object]:
        values: dict[str, object] = {}
        for key, place in self.sources.keys.items():
            for body in reversed(self.sources.bodies):
                if self.cell(place) is None and key in body.keys:
                    place = body, body.keys[key]
            if (cell := self.cell(place)) is None:
                self.empty[key] = place
                continue
            self.places[key] = place
            if key not in (*ITEM_KEYS, "description") and _says_none(cell):
                values[key.removesuffix(".kind")] = None
            else:
                values[key] = _spelt(key, self._text(key, place)) if is_text(key) else self._number(key, place)
        self.removed = {key for key, value in values.items() if value is None}
        for table in self.removed:
            for key in [key for key in values if key.startswith(f"{table}.")]:
                if values.pop(key):
                    self.report(key, f"must be empty, since {table}.kind is none.")
        return values

    def _text_formulas(self) -> dict[str, object]:
        """These come before the others, since a law's kind decides which keys it has."""
        values: dict[str, object] = {}
        for key, formula in self.sources.base.formulas.items():
            if formula.tree is None and key != "name" and key not in self.places:
                parts = {name: self._text(key, self.sources.named[name]) for name in formula.references}
                if parts and not any(parts.values()):
                    continue
                text = COLUMN.sub(lambda match, parts=parts: parts[match[0]], formula.text)  # type: ignore[misc]
                if parts:
                    self.places[key] = self.sources.named[formula.references[0]]
                is_removal = key not in (*ITEM_KEYS, "description") and _says_none(text)
                values |= {key.removesuffix(".kind"): None} if is_removal else {key: _spelt(key, text)}
        return values

    def _apply(self, key: str, formula: ColumnFormula) -> None:
        if key == "name":
            return
        places = {name: self.sources.named[name] for name in formula.references}
        gaps = [place for place in places.values() if self.cell(place) is None or _says_none(self.cell(place))]
        if gaps or formula.tree is None:
            self.empty[key] = (gaps or [*places.values()])[0]
            self.removed |= {key} if self.cell(self.empty[key]) is not None else set()
            if key.startswith(("parameters.", "definitions.")):
                self.report(key, "is empty, and other formulas need it. Fill it in.")
            return self._set(key, None)
        self.empty.pop(key, None)
        if places:
            self.places[key] = places[formula.references[0]]
        numbers = {name: self._number(key, place) for name, place in places.items()}
        if key in self.faulty:
            self._set(key, None if key.startswith("constraints.") else math.nan)
        elif formula.is_number:
            self._set(key, value := constant_value(formula.tree, numbers))
            if not math.isfinite(value):
                self.report(key, f'"{formula.text}" has no value here. Look for a division by 0.')
        else:
            parameters = self.data.setdefault("parameters", {})
            if isinstance(parameters, dict):  # else validation objects
                parameters |= numbers

    def _set(self, key: str, value: float | None) -> None:
        if key not in _NOT_OF_THE_INSTANCE:
            put(self.data, key, value)
        elif value is not None:
            self.own[key] = value


def _says_none(cell: Cell) -> bool:
    return isinstance(cell, str) and cell.casefold() == "none"


def _spelt(key: str, text: str) -> str:
    return text if key in ("description", "supplier") else keyword(key, text)


def passed_through(cell: Cell, body: Body, decimal: str) -> Cell:
    """A cell as plain text or a plain value, for an output with the `decimal` mark."""
    own = body.dialect.decimal
    if own != decimal and isinstance(cell, str) and own in cell and cell.replace(own, "", 1).lstrip("-").isdecimal():
        return body.number(cell) if body.number(cell) is not None else cell
    if isinstance(cell, Formatted):
        return int(cell) if cell.is_integer() else float(cell)
    return as_text(cell) if isinstance(cell, str | Padded) else cell
