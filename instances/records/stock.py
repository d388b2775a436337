"""Read a stock list: a row for each lot, with its quantity and perhaps its expiry or its delivery date."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from perishopt.instances.errors import InstanceError
from perishopt.instances.records.rows import RowFilter
from perishopt.instances.tables.cells import is_missing
from perishopt.instances.tables.columns import (
    Floats,
    Integers,
    number_reader,
    read_dates,
    read_names,
    read_numbers,
    stacked,
)
from perishopt.instances.tables.problems import Problems
from perishopt.instances.tables.roles import ANYTHING, DATES, NUMBERS, Roles
from perishopt.instances.tables.table import Spelling, TableSource
from perishopt.instances.tables.vocabulary import VAGUE, is_total, rank

_DATED = ("expiry", "delivery")


@dataclass(frozen=True)
class StockList:
    """The lots on the shelf and on order. Each array has an entry a lot."""

    problems: Problems
    columns: dict[str, str]  # the header of each role
    names: list[str]
    rows: Integers
    items: Integers  # places in `names`
    quantities: Floats
    expiry: Floats  # ordinals of days, and NaN where there is none
    delivery: Floats


def read_stock(source: TableSource, named: Mapping[str, str | None], spelling: Spelling) -> StockList:
    """`named` has the user's headers for any of item, quantity, expiry and delivery."""
    try:
        roles = Roles(source, named, spelling, "--stock-")
    except InstanceError as error:
        raise InstanceError(str(error).replace(" --sheet", " --stock-sheet")) from None
    table, problems = roles.table, roles.table.problems
    if not table.first_rows and table.header.known > 1 and not any(map(str.isdigit, "".join(table.labels))):
        places, values = np.zeros(0, np.int32), np.zeros(0)
        return StockList(problems, {}, [], places, places, values, values, values)
    _choose_columns(roles)
    rows, loaded = table.columns(roles.chosen.values())
    columns = {role: loaded[index] for role, index in roles.chosen.items()}
    item, quantity = columns["item"], columns["quantity"]
    chosen = RowFilter(rows, [item, quantity], problems)
    chosen.leave_out(
        item.where(is_total) | (item.where(is_missing) & (rows == rows[chosen.kept].max(initial=0))), "totals"
    )
    chosen.leave_out(quantity.where(is_missing), "no quantity")
    chosen.refuse(item.where(is_missing), item, "is empty. Give each lot its item.")
    kept = chosen.finish()
    rows, columns = rows[kept], {role: column.only(kept) for role, column in columns.items()}
    reader = number_reader([columns["quantity"]], spelling.decimal, table.usual_mark, table.source)
    quantities = read_numbers(columns["quantity"], reader, rows, problems)
    if (negative := quantities < 0).any():  # as a till's book stock is, after a delivery that nobody entered
        problems.warn("a negative quantity is read as 0.", rows[negative].tolist())
    days = {role: np.full(len(rows), np.nan) for role in _DATED}
    if dated := [role for role in _DATED if role in columns]:
        # Read as one column, so that the dates of either settle the order of both.
        both = stacked(" or ".join(columns[role].label for role in dated), [columns[role] for role in dated])
        filled, found = ~both.where(is_missing), np.full(len(both.codes), np.nan)
        dates = read_dates(both.only(filled), np.tile(rows, len(dated))[filled], problems, spelling.dates)
        found[filled] = dates.days
        days |= dict(zip(dated, np.split(found, len(dated)), strict=True))
    problems.raise_any()
    names, items = read_names(columns["item"], problems)
    return StockList(problems, roles.headers(), names, rows, items, np.maximum(quantities, 0), *days.values())


def _choose_columns(roles: Roles) -> None:
    roles.require_records()
    for role in _DATED:
        roles.take(role, roles.matches(role, DATES) or roles.matches(role, ["empty"])[:1])
    roles.take("item", roles.matches("item", ANYTHING), required=True)
    counted = [i for i in roles.matches("quantity", NUMBERS) if rank(roles.labels[i], "quantity") in range(VAGUE)]
    on_hand = roles.matches("stock", NUMBERS)
    roles.take("quantity", sorted({*on_hand, *counted}), required=True)
    # A date of unknown meaning decides what is thrown away, so it is never passed over.
    if all(map(roles.is_open, _DATED)) and (dates := roles.free(["dates"])):
        otherwise = ", or with --stock-delivery; --stock-expiry none leaves it out"
        raise roles.question("expiry", dates, otherwise=otherwise)
    roles.unused(doubtful=[*roles.unknown(NUMBERS, "money", "identifier", "item", "batch"), *roles.free(["dates"])])
