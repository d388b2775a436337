"""Turn a table into items, each with a full instance."""

import os
import unicodedata
import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from perishopt.instances.errors import InstanceError, brief, nearest
from perishopt.instances.fields import LARGEST, SMALLEST
from perishopt.instances.files.loading import Source, read_tables
from perishopt.instances.files.spelling import keyword
from perishopt.instances.files.text import decode, read_bytes
from perishopt.instances.keys import all_keys, assign
from perishopt.instances.schema import Instance, validate
from perishopt.instances.tables.body import Body, find_body, is_text
from perishopt.instances.tables.bundled import DESCRIPTIONS, bundled_table
from perishopt.instances.tables.delimited import read_delimited
from perishopt.instances.tables.grid import LARGEST_FILE, Grid, from_frame
from perishopt.instances.tables.numbers import check_decimal
from perishopt.instances.tables.problems import Problems
from perishopt.instances.tables.workbook import Padded, is_workbook, read_workbook
from perishopt.instances.validation import InvalidKeys


@dataclass(frozen=True)
class Item:
    """One row. `extra` has the columns that pass through, and `row` is the number that messages give."""

    name: str
    volume: float
    instance: Instance
    extra: dict[str, Any]
    row: int


@dataclass(frozen=True)
class ItemTable:
    source: str
    items: tuple[Item, ...]


def read_items(
    table: Any,
    base: Source | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | int | None = None,
) -> ItemTable:
    """Read a CSV, TSV or xlsx file, a bundled table or a DataFrame. One `InstanceError` lists all bad cells.

    Args:
        base: an instance, whole or in part, that gives the values of empty cells.
        decimal: "point" or "comma" ("." or ","), for tables whose numbers leave it open.
        encoding: of a text file that is not in Unicode.
        sheet: the name of a workbook's sheet, or its number from 1.

    >>> [item.name for item in read_items("three-items").items]
    ['A', 'B', 'C']
    """
    mark, defaults = check_decimal(decimal), _defaults(base)
    grid = _grid(table, encoding, sheet)
    problems = Problems(grid.source)
    body = find_body(grid, mark, problems)
    items = []
    for (number, cells), name in zip(body.rows, _names(body, problems), strict=True):
        values, faults = _values(body, cells)
        volume = values.pop("volume", 1.0)
        if "volume" not in faults and not (volume == 0 or SMALLEST <= volume <= LARGEST):
            faults["volume"] = f"must be 0, or from {SMALLEST:g} to {LARGEST:g}, not {volume:g}."
        try:
            instance = validate(assign(defaults, values | {"name": name}), f"{grid.source}: row {number}")
            items.append(Item(name, volume, instance, _extra(body, cells), number))
        except InvalidKeys as error:
            faults = dict(_in_table_terms(*problem, body, base) for problem in error.problems) | faults
        for key, advice in faults.items():
            problems.add(number, body.keys[key].label if key in body.keys else key, advice)
    problems.raise_any()
    if not items:
        raise InstanceError(f"{grid.source}: has no items below its header. Add a row for each.")
    _warn_of_percent_costs(body, problems)
    return ItemTable(grid.source, tuple(items))


def _defaults(base: Source | None) -> dict[str, Any]:
    if base is None:
        return {}
    data = base.to_dict() if isinstance(base, Instance) else base if isinstance(base, Mapping) else read_tables(base)
    if not isinstance(data, Mapping):
        raise InstanceError(f"base: expected tables such as [demand] and [costs], not {brief(data)}.")
    source = os.fspath(base) if isinstance(base, str | os.PathLike) else "base"
    try:
        with warnings.catch_warnings(action="ignore"):  # each row will give its own
            validate(data, source)
    except InvalidKeys as error:
        # The rows may complete the base or overrule its values, but they cannot mend a misspelt key.
        slips = [f"{source}: {key}: {advice}" for key, advice in error.problems if not _is_key(key)]
        if slips:
            raise InstanceError("\n".join(slips)) from None
    return {key: value for key, value in data.items() if key not in ("name", "description")}


def _is_key(key: str) -> bool:
    return any(f"{known}.".startswith(f"{key}.") for known in all_keys())


def _grid(table: Any, encoding: str | None, sheet: str | int | None) -> Grid:
    if hasattr(table, "columns") and hasattr(table, "notna"):
        return from_frame(table)
    if not isinstance(table, str | os.PathLike):
        raise InstanceError(f"Expected a path, a bundled table or a pandas DataFrame, not {brief(table)}.")
    source = os.fspath(table)
    path = bundled_table(table) or Path(source)
    if not os.path.exists(path):
        match = nearest(path.stem, DESCRIPTIONS)
        advice = f"Did you mean '{match}'?" if match else "`perishopt list` shows the bundled names."
        raise InstanceError(f"{source[:200]}: no such file or bundled table. {advice}")
    if path.suffix.lower() in (".toml", ".json"):
        raise InstanceError(f"{source}: is an instance, not an item table. Give it as --base, or use `solve`.")
    content = read_bytes(path, LARGEST_FILE)
    if is_workbook(content, source, sheet):
        return read_workbook(content, source, sheet)
    return read_delimited(decode(content, source, encoding, "Name its encoding, as in --encoding cp1250."), source)


def _names(body: Body, problems: Problems) -> list[str]:
    if body.name is None:
        return [f"row {number}" for number, _ in body.rows]
    names = []
    first_rows: dict[str, int] = {}
    for number, cells in body.rows:
        cell = cells[body.name.index]
        name = "" if cell is None else _text(int(cell) if isinstance(cell, float) and cell.is_integer() else cell)
        if not name:
            problems.add(number, body.name.label, "is empty. Give each item a name.")
        elif first_rows.setdefault(name, number) != number:
            advice = f"{brief(name)} is also the name in row {first_rows[name]}. Give each item a name of its own."
            problems.add(number, body.name.label, advice)
        names.append(name)
    return names


def _text(cell: Any) -> str:
    return unicodedata.normalize("NFC", str(cell)).replace("\xa0", " ").replace("\r\n", "\n")


def _extra(body: Body, cells: list[Any]) -> dict[str, Any]:
    extra = {label: cells[column.index] for label, column in body.extras.items()}
    return {label: _text(cell) if isinstance(cell, str | Padded) else cell for label, cell in extra.items()}


def _values(body: Body, cells: list[Any]) -> tuple[dict[str, Any], dict[str, str]]:
    """The row's values by key, and advice on each cell that cannot be read."""
    values: dict[str, Any] = {}
    faults = {}
    for key, column in body.keys.items():
        cell = cells[column.index]
        if cell is None:
            continue
        if key == "description":
            values[key] = _text(cell)
        elif key != "volume" and isinstance(cell, str) and cell.casefold() == "none":
            values[key.removesuffix(".kind")] = None
        elif is_text(key):
            values[key] = keyword(key, str(cell))
        else:
            try:
                values[key] = body.numbers.read(cell)
            except ValueError as error:
                # Text fails validation at this same key, so the rest of the row is still checked.
                values[key], faults[key] = "", str(error)
    for table in [key for key, value in values.items() if value is None]:
        for key in [key for key in values if key.startswith(f"{table}.")]:
            if values.pop(key):
                faults[key] = f"must be empty, since {table}.kind is none."
    return values, faults


def _in_table_terms(key: str, advice: str, body: Body, base: Source | None) -> tuple[str, str]:
    """Advice that was written for an instance file, for someone who is looking at a table."""
    if advice.startswith("is missing"):
        key = {"demand": "demand.rate", "costs": "costs.order"}.get(key, key)
        fix = "is empty. Fill it in" if key in body.keys else "is missing. Add the column"
        return key, f"{fix}, or give a value in the base instance."
    if base is not None and not any(f"{column}.".startswith(f"{key}.") for column in body.keys):
        return f"{key} (from the base)", advice
    return key, advice


def _warn_of_percent_costs(body: Body, problems: Problems) -> None:
    """Holding costs are often quoted as a share of the price, which is not what the key means."""
    for key, column in body.keys.items():
        if key.startswith(("costs.", "rented.holding")):
            cells = (cells[column.index] for _, cells in body.rows)
            if percent := next((cell for cell in cells if isinstance(cell, str) and "%" in cell), None):
                problems.warn(
                    f"column {brief(column.label)} is a sum of money, so {brief(percent)} is read as "
                    f"{body.numbers.read(percent):g}, not as a share of the price."
                )
