"""Read dated quantities, whatever their layout, as lines of an item, a date and a quantity."""

import os
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from perishopt.instances.errors import InstanceError, brief
from perishopt.instances.records.cells import (
    Column,
    Dates,
    Floats,
    Integers,
    Numbers,
    name_text,
    read_dates,
    read_names,
)
from perishopt.instances.records.dates import Period, check_order
from perishopt.instances.records.layout import Layout, find_layout
from perishopt.instances.records.roles import VAGUE_QUANTITY, counts_weeks, rank
from perishopt.instances.records.rows import record_rows, returns
from perishopt.instances.records.sheet import Records, Sheet, open_sheet
from perishopt.instances.tables.numbers import CURRENCY, check_decimal
from perishopt.instances.tables.problems import Problems


@dataclass(frozen=True)
class Spelling:
    """The options that settle how a file is written, where the file itself leaves it open."""

    dates: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    sheet: str | int | None = None


@dataclass(frozen=True)
class Lines:
    """Each array has an entry a line."""

    problems: Problems
    columns: dict[str, str]  # the header of each role
    names: list[str]
    rows: Integers
    items: Integers  # places in `names`
    dates: Dates
    quantities: Floats  # NaN where a cell is empty; negative for a return
    prices: Floats | None = None


def read_lines(
    records: Records,
    named: Mapping[str, str | None],
    spelling: Spelling,
    plausible: Callable[[list[Period]], bool] | None = None,
) -> Lines:
    """`named` has the user's header for each role, or None. With the role "price", the records are sales."""
    order, mark = check_order(spelling.dates), check_decimal(spelling.decimal)
    with open_sheet(
        records, [str(label) for label in named.values() if label], spelling.encoding, spelling.sheet
    ) as sheet:
        layout = find_layout(sheet, named)
        rows, loaded = sheet.load([*layout.roles.values(), *layout.amounts])
    problems = sheet.problems
    kept = record_rows(rows, loaded, layout, problems, sales="price" in named)
    rows, loaded = rows[kept], {index: column.only(kept) for index, column in loaded.items()}
    roles = {role: loaded[index] for role, index in layout.roles.items()}
    amounts = [loaded[index] for index in layout.amounts] or [roles.get("quantity") or _ones(len(rows))]
    counted = [*amounts, *filter(None, [roles.get("returned")])]
    shared = Numbers([*counted, *filter(None, [roles.get("price")])], mark, sheet.usual_mark, sheet.source)
    numbers = shared.within(counted)
    quantities = np.concatenate([numbers.read(column, rows, problems) for column in amounts])
    prices = shared.within([roles["price"]]).read(roles["price"], rows, problems) if "price" in roles else None
    if "quantity" in roles:
        _check_not_money(roles["quantity"], quantities, "price" in named and named["quantity"] is None, problems)
    if "status" in roles:
        quantities = np.where(returns(roles["status"]), -np.abs(quantities), quantities)
    if "returned" in roles:
        back = np.abs(numbers.read(roles["returned"], rows, problems))
        if np.nanmax(back, initial=0) == 1 and (quantities[back == 1] > 1).any():
            problems.warn(f"column {brief(roles['returned'].label)} is read as units. Is its 1 a yes for a whole line?")
        quantities = np.where(back > 0, np.nan_to_num(quantities) - back, quantities)

    # With several columns of amounts, the lines run down each in turn.
    down, across = np.tile(np.arange(len(rows)), len(amounts)), np.repeat(np.arange(len(amounts)), len(rows))
    if "date" in roles:
        dates, places = (
            read_dates(roles["date"], rows, problems, order, counts_weeks(roles["date"].label), plausible),
            down,
        )
    else:
        dates, places = _header_dates(sheet, layout, order, plausible), across
    if "item" in roles:
        names, codes = read_names(roles["item"], problems)
        items = codes[down]
    elif "date" in roles and layout.amounts:
        names, items = [name_text(sheet.header[index]) for index in layout.amounts], across.astype(np.int32)
    else:
        names, items = [_only_name(records, roles.get("quantity"))], np.zeros(len(down), np.int32)
    columns = {role: column.label for role, column in roles.items()}
    dates = Dates(dates.days[places], dates.times[places], dates.unit)
    return Lines(problems, columns, names, rows[down], items, dates, quantities, prices)


def _ones(count: int) -> Column:
    return Column("", [1], np.zeros(count, np.int32))


def _only_name(records: Records, quantity: Column | None) -> str:
    """The header of a lone column such as "Milk", or else the name of the file."""
    if quantity and rank(quantity.label, "quantity") is None and not quantity.label.startswith("column "):
        return name_text(quantity.label)
    return Path(records).stem if isinstance(records, str | os.PathLike) else "item"


def _header_dates(
    sheet: Sheet, layout: Layout, order: str | None, plausible: Callable[[list[Period]], bool] | None
) -> Dates:
    count = len(layout.amounts)
    header = Column("", [sheet.header[index] for index in layout.amounts], np.arange(count, dtype=np.int32))
    return read_dates(header, np.full(count, sheet.header_row, np.int32), sheet.problems, order, False, plausible)


def _check_not_money(column: Column, values: Floats, doubtful: bool, problems: Problems) -> None:
    fix = "Name the column of units with --quantity."
    if money := next((cell for cell in column.cells if isinstance(cell, str) and CURRENCY.search(cell)), None):
        raise InstanceError(f"{problems.source}: column {brief(column.label)} holds money ({brief(money)}). {fix}")
    if doubtful and rank(column.label, "quantity") == VAGUE_QUANTITY and (values % 1 > 0).any():
        problems.warn(f"column {brief(column.label)} is read as units. Is it money? {fix}")
