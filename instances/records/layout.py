"""How a table lays out dated quantities: a line each, a column an item, or a column a date.

A header that names a role plainly is believed. A vague one needs values that bear it out, and no rival.
"""

from dataclasses import dataclass

import numpy as np

from perishopt.instances.errors import InstanceError, brief
from perishopt.instances.records.evidence import Evidence, counts_up, numbers_in
from perishopt.instances.tables.cells import is_missing, plain, split_unit, words
from perishopt.instances.tables.columns import Column
from perishopt.instances.tables.dates import is_date, split_time
from perishopt.instances.tables.numbers import is_number, shows_money
from perishopt.instances.tables.roles import ANYTHING, DATES, NUMBERS, Roles
from perishopt.instances.tables.vocabulary import VAGUE, is_subtotal, is_total, means, rank

EACH_COLUMN = "columns"
"""As the option `item`, this says that the table has a column an item."""

_NO_QUANTITY = ("money", "category", "identifier", "item", "stock", "lost", "returned", "date")
_OR_COLUMNS = f", or say --item {EACH_COLUMN} if each column is an item"


@dataclass(frozen=True)
class Layout:
    """Without a role "date", the `amounts` are a column a date. Without a role "quantity", a column an item.

    With neither a quantity nor `amounts`, each line is one unit.
    """

    roles: dict[str, int]
    amounts: list[int]
    unused: list[str]


def find_layout(roles: Roles, sales: bool, each_column: bool, decimal: str | None) -> Layout:
    """Sales may have prices, returns and several lines a day. A forecast has none of them."""
    roles.require_records()
    if amounts := _dates_across(roles):
        roles.take("item", roles.matches("item", ANYTHING))
        left = [index for index in roles.unknown(ANYTHING) if index < amounts[0]]
        roles.take("item", [index for index in left if not means(roles.labels[index], "category")] or left)
    else:
        written = [index for index in roles.free(["dates"]) if not means(roles.labels[index], "expiry")]
        dated = roles.matches("date", DATES) or written or roles.matches("date", ANYTHING)
        roles.take("date", dated or roles.unknown(["date numbers"], "item", "identifier")[:1], required=True)
        if sales and not each_column:
            roles.take("price", roles.matches("price", NUMBERS))
            for role in ("returned", "cancelled", "status"):
                roles.take(role, roles.matches(role, NUMBERS if role == "returned" else ANYTHING)[:1])
        if each_column or _has_items_across(roles, sales):
            amounts = _item_columns(roles)
        else:
            _take_item_and_quantity(roles, sales, decimal)
    routine = sales and "item" in roles.chosen and not amounts  # a till writes many columns of numbers
    doubtful = [] if routine else roles.unknown(NUMBERS, *([] if amounts else _NO_QUANTITY))
    return Layout(roles.chosen, amounts, roles.unused(amounts, doubtful))


def _dates_across(roles: Roles) -> list[int]:
    header = roles.table.headings
    dated = [index for index, cell in enumerate(header) if is_date(cell)]
    # Item codes such as 40012 look like Excel's serials, so a column of dates outranks such a header.
    dates_down = "date" in roles.chosen or roles.matches("date", DATES) or "dates" in roles.contents
    if len(dated) < 2 or (dates_down and all(is_number(header[index]) for index in dated)):
        return []
    if given := sorted(roles.chosen.keys() - {"item"}):
        raise InstanceError(f"{roles.table.source}: has a column a date, so --{given[0]} does not apply.")
    # A header among the dates that is none, such as 31 February, must be named and not skipped.
    return [i for i in range(dated[0], dated[-1] + 1) if header[i] is not None and not is_total(header[i])]


def _days_repeat(roles: Roles) -> bool:
    days = [split_time(cell)[0] for cell in roles.table.sample(roles.chosen["date"])]
    return len(set(days)) < 0.8 * len(days)


def _may_be_total(label: str) -> bool:
    """Whether a header such as "Total Greek" leaves open if it is an item, as "Total revenue" does not."""
    rest = " ".join(word for word in words(label) if not is_total(word))
    return is_subtotal(label) and bool(rest) and not means(rest, "money", "quantity", "bystander")


def _has_items_across(roles: Roles, sales: bool) -> bool:
    """Whether the columns of numbers are an item each. With several rows a day, that takes baskets or hours."""
    table = roles.table
    numeric = [
        index
        for index in roles.unknown(NUMBERS)
        if not means(table.labels[index], "money") or _may_be_total(table.labels[index])
    ]
    items, quantities = roles.ranks("item", ANYTHING), roles.ranks("quantity", [*NUMBERS, "text"])
    # "Units" is a quantity, but "Units 1" is more likely one of several.
    has_quantity = len(quantities) == 1 and not any(map(str.isdigit, table.labels[min(quantities)]))
    if (
        len(numeric) < 2
        or not (roles.is_open("item") and roles.is_open("quantity"))
        or any(place < VAGUE or roles.contents[index] == "text" for index, place in items.items())
        or has_quantity
        or all(table.headings[index] is None for index in numeric)
    ):
        return False
    has_prices = bool({"price", "returned"} & roles.chosen.keys())
    if not _days_repeat(roles) and not has_prices:
        return True
    samples = [table.sample(index) for index in numeric if not _may_be_total(table.labels[index])]
    samples = [cells for cells in samples if not counts_up(numbers_in(Column.of(cells)))]
    sold = [sum(not is_missing(cell) and plain(cell).strip("0") != "" for cell in cells) for cells in samples]
    # A line of a till may have many empty sums too, but always has an item and a quantity.
    full = sum(count >= 0.9 * len(table.first_rows) for count in sold)
    baskets = len(sold) - full > 1 and full + bool(roles.unknown(["text"])) < 2
    moments = [split_time(cell) for cell in table.sample(roles.chosen["date"])]
    hours = len(set(moments)) == len(moments) and all(round(time * 1440) % 15 == 0 for _, time in moments)
    return not has_prices and ((sales and baskets) or (hours and not roles.unknown(["text"])))


def _item_columns(roles: Roles) -> list[int]:
    table, date = roles.table, roles.chosen["date"]
    if "quantity" in roles.chosen:
        raise InstanceError(f"{table.source}: has a column an item, so --quantity does not apply.")
    totals = {index for index in roles.free(NUMBERS) if _may_be_total(table.labels[index])}
    amounts = [
        index
        for index in sorted({*roles.unknown([*NUMBERS, "empty", "text"], "money"), *totals})
        if table.headings[index] is not None
        and not is_total(table.headings[index])
        and rank(table.labels[index], "date") in (None, 2)  # a month or a week, and not "Date loaf"
        and (roles.contents[index] != "text" or any(map(is_number, table.sample(index))))
    ]
    loaded, repeats = table.columns([date, *amounts])[1], _days_repeat(roles)
    amounts = [i for i in amounts if not ((repeats or i < date) and counts_up(numbers_in(loaded[i])))]
    if totals & set(amounts):  # "Total sold" is never below another column, as "Colgate Total" is
        values = {index: np.nan_to_num(numbers_in(loaded[index])) for index in amounts}
        others = [own for index, own in values.items() if index not in totals]
        largest = np.max(others, axis=0) if others else np.inf
        amounts = [index for index in amounts if index not in totals or (values[index] < largest).mean() > 0.1]
    seen = set()
    for label in (table.labels[index] for index in amounts):
        if label.casefold() in seen:
            raise InstanceError(f"{table.source}: two columns are {brief(label)}. Rename one.")
        seen.add(label.casefold())
    if not amounts:
        raise InstanceError(f"{table.source}: has no header. Add one that names the items, or use --quantity.")
    return amounts


def _take_item_and_quantity(roles: Roles, sales: bool, decimal: str | None) -> None:
    one_each = ", or say --quantity none if each line is one unit" * sales
    guessed = roles.is_open("quantity") or (not sales and "quantity" in roles.declined)
    if guessed:
        named = roles.matches("quantity", NUMBERS) or roles.matches("quantity", ["text"])
        named = [index for index in named if _is_plain_quantity(roles.labels[index])] or named
        candidates = named or roles.unknown(NUMBERS, *_NO_QUANTITY)
        if len(candidates) != 1:
            one_each += _OR_COLUMNS * (len(candidates) > 1 and not roles.ranks("item", ["text"]))
            raise roles.question("quantity", candidates or roles.free(NUMBERS), one_each, None if candidates else "")
        roles.chosen["quantity"] = candidates[0]
    items = roles.ranks("item", ANYTHING)
    is_plain = not roles.is_open("item") or min(items.values(), default=VAGUE) < VAGUE
    others = [] if is_plain else _may_be_items(roles)
    evidence = Evidence(roles.table, roles.chosen["date"], [*roles.chosen.values(), *items, *others], decimal)
    if roles.is_open("item"):
        _take_item(roles, evidence, items, sales)
    if guessed and sales and not _is_plain_quantity(label := roles.labels[quantity := roles.chosen["quantity"]]):
        is_named = means(label, "quantity")
        if not is_named and "item" not in roles.chosen and not _days_repeat(roles):
            return  # the header names the one item
        reason = evidence.against_quantity(quantity, roles.chosen.get("item"), is_named)
        if reason := "is money" if shows_money(split_unit(label)[1]) else reason:
            doubt = f", and {brief(label)} {reason}"
            raise roles.question("quantity", [quantity, *roles.free(NUMBERS)], one_each, doubt)
        roles.warn_if_unnamed("quantity", quantity)


def _is_plain_quantity(label: str) -> bool:
    """`Qty` is, and `Sales (kg)`. `Sales` is not."""
    return any(rank(text, "quantity") in range(VAGUE) for text in (label, split_unit(label)[1]))


def _may_be_items(roles: Roles) -> list[int]:
    return roles.unknown(["text", *NUMBERS], "money", "quantity")


def _ask_for_item(roles: Roles, candidates: list[int]) -> None:
    if candidates:
        raise roles.question("item", candidates, ", or say --item none if all is one item")


def _take_item(roles: Roles, evidence: Evidence, ranks: dict[int, int], sales: bool) -> None:
    # A web shop leaves many a line's SKU empty, and heads the number of an order `Name`.
    fullest = max(map(evidence.filled, ranks), default=0)
    named = [index for index in sorted(ranks, key=ranks.__getitem__) if evidence.filled(index) >= 0.8 * fullest]
    named = [index for index in named if evidence.recurs(index)] or [i for i in named if ranks[i] < VAGUE]
    if named and ranks[named[0]] < VAGUE:
        best = named[0]
        numbered = ranks[best] > 0 and roles.contents[best] != "text"  # `Item` may count an order's lines
        rivals = [index for index in named[1:] if ranks[index] < VAGUE or numbered]
    else:
        unknown = [index for index in _may_be_items(roles) if index not in ranks]
        texts = [index for index in unknown if roles.contents[index] == "text"]
        recurring = [index for index in unknown if evidence.varies(index) and evidence.recurs(index)]
        varied = [index for index in recurring if index in texts]
        codes = [index for index in recurring if index not in texts and evidence.is_whole(index)]
        if not named and not _days_repeat(roles):
            return _ask_for_item(roles, varied if sales else [])
        if not named:
            named = [index for index in varied if not means(roles.labels[index], "category")]
            if len(named) != 1:
                _ask_for_item(roles, [*varied, *codes, *ranks, *roles.matches("item", ["empty"])])
                return roles.take("item", texts if len(texts) == 1 and not evidence.varies(texts[0]) else [])
        best = named[0]
        rivals = [*named[1:], *varied, *(index for index in codes if evidence.settles(index, best))]
    if rivals := [index for index in rivals if not evidence.settles(best, index)]:
        _ask_for_item(roles, [best, *rivals])
    roles.chosen["item"] = best
    if sales:  # a forecast with the wrong column would repeat its dates, which is an error
        roles.warn_if_unnamed("item", best)
