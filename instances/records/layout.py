"""How a table lays out dated quantities: a line each, a column an item, or a column a date."""

from collections.abc import Mapping
from dataclasses import dataclass, field

from perishopt.instances.errors import InstanceError, brief
from perishopt.instances.records.cells import is_number, is_total
from perishopt.instances.records.columns import ANYTHING, DATES, NUMBERS, Columns, listed
from perishopt.instances.records.dates import is_date, split_time
from perishopt.instances.records.roles import rank
from perishopt.instances.records.sheet import Sheet


@dataclass(frozen=True)
class Layout:
    """Without a role "date", the `amounts` are a column a date. Without a role "quantity", a column an item.

    With neither a quantity nor `amounts`, each line is one unit.
    """

    roles: dict[str, int]
    amounts: list[int] = field(default_factory=list)


def find_layout(sheet: Sheet, named: Mapping[str, str | None]) -> Layout:
    """Prices are looked for if `named` has that key."""
    columns = Columns(sheet, named)
    amounts = _dates_across(columns)
    if amounts:
        columns.take("item", columns.matches("item", ANYTHING))
        columns.take("item", [index for index in columns.unknown(ANYTHING) if index < amounts[0]])
    else:
        _take_date(columns)
        columns.take("item", columns.matches("item", ANYTHING))
        if "price" in named:
            columns.take("price", columns.matches("price", NUMBERS))
            columns.take("returned", columns.matches("returned", NUMBERS)[:1])
            for role in ("cancelled", "status"):
                columns.take(role, columns.matches(role, ANYTHING)[:1])
        amounts = _take_quantity(columns, sales="price" in named)
    columns.warn_of_unused(amounts)
    return Layout(columns.chosen, amounts)


def _dates_across(columns: Columns) -> list[int]:
    header = columns.sheet.header
    dated = [index for index, cell in enumerate(header) if is_date(cell)]
    # Item codes such as 40012 look like Excel's serials, so a column of dates outranks such a header.
    dates_down = "date" in columns.chosen or columns.matches("date", DATES) or "dates" in columns.contents
    if len(dated) < 2 or (dates_down and all(is_number(header[index]) for index in dated)):
        return []
    if given := sorted(columns.chosen.keys() - {"item"}):
        raise InstanceError(f"{columns.sheet.source}: has a column a date, so --{given[0]} does not apply.")
    # A header among the dates that is none, such as 31 February, must be named and not skipped.
    return [i for i in range(dated[0], dated[-1] + 1) if header[i] is not None and not is_total(header[i])]


def _take_date(columns: Columns) -> None:
    by_header = columns.matches("date", DATES) or columns.free(["dates"]) or columns.matches("date", ANYTHING)
    columns.take("date", by_header or columns.free(DATES)[:1], required=True)


def _take_quantity(columns: Columns, sales: bool) -> list[int]:
    """Choose the quantity and the item; or else return the columns that are an item each."""
    sheet = columns.sheet
    texts, dates = columns.unknown(["text"]), sheet.sample(columns.chosen["date"])
    if texts:  # till lines differ in their time of day
        dates = [split_time(cell)[0] for cell in dates]
    repeated = len(set(dates)) < 0.8 * len(dates)
    by_header = columns.matches("quantity", NUMBERS) or columns.matches("quantity", ["text"])
    numeric = [index for index in columns.unknown(NUMBERS) if not is_total(sheet.header[index])]
    one_each = sales and "quantity" in columns.declined
    if not ({"item", "quantity"} & columns.chosen.keys() or "item" in columns.declined or repeated or one_each):
        plainly = len(by_header) == 1 and rank(sheet.labels[by_header[0]], "quantity") != 1.5
        if len(numeric) > 1 and not plainly:
            return _item_columns(columns)
    if sales and not (one_each or by_header or numeric or "quantity" in columns.chosen):
        raise columns.question("quantity", [], ", or say --quantity none if each line is one unit")
    columns.take("quantity", by_header or numeric, required=not one_each)
    texts = columns.unknown(["text"])
    if "item" not in columns.chosen and "item" not in columns.declined:
        if repeated:
            if not texts and (codes := [index for index in numeric if index != columns.chosen.get("quantity")]):
                raise columns.question("item", codes)
            columns.take("item", texts)
        elif sales and (varied := [index for index in texts if len(set(sheet.sample(index))) > 1]):
            raise columns.question("item", varied)
    return []


def _item_columns(columns: Columns) -> list[int]:
    sheet = columns.sheet
    if {"price", "returned"} & columns.chosen.keys():
        raise columns.question("quantity", columns.unknown(NUMBERS))
    amounts = [
        index
        for index in columns.unknown([*NUMBERS, "empty", "text"])
        if sheet.header[index] is not None
        and not is_total(sheet.header[index])
        and (columns.contents[index] != "text" or any(map(is_number, sheet.sample(index))))
    ]
    labels = [sheet.labels[index] for index in amounts]
    if not labels:
        raise InstanceError(f"{sheet.source}: has no header. Add one that names the items, or use --quantity.")
    if len({label.casefold() for label in labels}) < len(labels):
        twice = next(label for label in labels if [other.casefold() for other in labels].count(label.casefold()) > 1)
        raise InstanceError(f"{sheet.source}: two columns are {brief(twice)}, among {listed(labels)}. Rename one.")
    return amounts
