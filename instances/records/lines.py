"""Read dated quantities, whatever their layout, as lines of an item, a date and a quantity."""

import os
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from perishopt.instances.errors import InstanceError, brief
from perishopt.instances.records.layout import EACH_COLUMN, find_layout
from perishopt.instances.records.rows import record_rows, returns
from perishopt.instances.tables.columns import (
    Column,
    Dates,
    Floats,
    Integers,
    name_text,
    number_reader,
    read_dates,
    read_names,
    read_numbers,
)
from perishopt.instances.tables.dates import Period
from perishopt.instances.tables.numbers import shows_money
from perishopt.instances.tables.problems import Problems
from perishopt.instances.tables.roles import Roles
from perishopt.instances.tables.table import Spelling, TableSource
from perishopt.instances.tables.vocabulary import means


@dataclass(frozen=True)
class Lines:
    """Dated quantities. Each array has an entry a line."""

    problems: Problems
    columns: dict[str, str]  # the header of each role
    unused: list[str]  # the other headers
    names: list[str]
    rows: Integers
    items: Integers  # places in `names`
    dates: Dates
    quantities: Floats  # NaN where a cell is empty; negative for a return
    prices: Floats | None


def read_lines(
    source: TableSource,
    named: Mapping[str, str | None],
    spelling: Spelling,
    sales: bool,
    plausible: Callable[[list[Period]], bool] | None = None,
) -> Lines:
    """The lines of sales, or of a forecast. `named` has the user's header for each role, or None."""
    each_column = named.get("item") == EACH_COLUMN
    chooser = Roles(source, {**named, "item": None} if each_column else named, spelling)
    table, problems = chooser.table, chooser.table.problems
    layout = find_layout(chooser, sales, each_column, spelling.decimal)
    rows, loaded = table.columns([*layout.roles.values(), *layout.amounts])
    roles = {role: loaded[index] for role, index in layout.roles.items()}
    amounts = [loaded[index] for index in layout.amounts] or [*filter(None, [roles.get("quantity")])]
    kept = record_rows(rows, roles, amounts, problems, sales, spelling.decimal)
    rows, roles = rows[kept], {role: column.only(kept) for role, column in roles.items()}
    amounts = [column.only(kept) for column in amounts] or [Column("", [1], np.zeros(len(rows), np.int32))]
    if "quantity" in roles and (money := next(filter(shows_money, roles["quantity"].cells), None)):
        raise InstanceError(
            f"{table.source}: column {brief(roles['quantity'].label)} holds money ({brief(money)}). "
            "Name the column of units with --quantity."
        )

    counted, priced = [*amounts, *filter(None, [roles.get("returned")])], [*filter(None, [roles.get("price")])]
    shared = number_reader([*counted, *priced], spelling.decimal, table.usual_mark, table.source)

    def read(columns: list[Column]) -> list[Floats]:
        """Tills write 2.0 pieces at 0,90 €, so the columns' own proof of a decimal mark comes first."""
        own = number_reader(columns, spelling.decimal, None, table.source)
        return [read_numbers(column, own if own.mark else shared, rows, problems) for column in columns]

    values, prices = read(counted), next(iter(read(priced)), None)
    quantities = np.concatenate(values[: len(amounts)])
    if "status" in roles:
        quantities = np.where(np.tile(returns(roles["status"]), len(amounts)), -np.abs(quantities), quantities)
    if "returned" in roles:
        back = np.abs(values[-1])
        if np.nanmax(back, initial=0) == 1 and (quantities[back == 1] > 1).any():
            problems.warn(f"column {brief(roles['returned'].label)} is read as units. Is its 1 a yes for a whole line?")
        quantities = np.where(back > 0, np.nan_to_num(quantities) - back, quantities)

    # With several columns of amounts, the lines run down each in turn.
    down = np.tile(np.arange(len(rows), dtype=np.int32), len(amounts))
    across = np.repeat(np.arange(len(amounts), dtype=np.int32), len(rows))
    headings = [table.headings[index] for index in layout.amounts]
    if "date" in roles:
        dates, places = read_dates(roles["date"], rows, problems, spelling.dates, plausible), down
    else:
        header, header_rows = (
            Column.of(headings),
            np.full(len(headings), table.header_row, np.int32),
        )
        dates, places = read_dates(header, header_rows, problems, spelling.dates, plausible), across
    if "item" in roles:
        names, codes = read_names(roles["item"], problems)
        items = codes[down]
    elif "date" in roles and headings:
        names, items = list(map(name_text, headings)), across
    else:
        names, items = [_only_name(source, roles.get("quantity"))], np.zeros(len(down), np.int32)
    dates = Dates(dates.days[places], dates.times[places], dates.unit)
    headers = dict(sorted(chooser.headers().items()))
    return Lines(problems, headers, layout.unused, names, rows[down], items, dates, quantities, prices)


def _only_name(source: TableSource, quantity: Column | None) -> str:
    """The header of a lone column such as "Milk", or else the name of the file."""
    if quantity and not means(quantity.label, "quantity") and not quantity.label.startswith("column "):
        return name_text(quantity.label)
    return Path(source).stem if isinstance(source, str | os.PathLike) else "item"
