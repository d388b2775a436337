"""The sales, the stock list and the forecast, matched to the items of a table."""

import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, fields
from typing import Self

import numpy as np

from perishopt.instances.errors import InstanceError, brief, suggest
from perishopt.instances.records.lines import Lines, read_lines
from perishopt.instances.records.periods import find_spacing
from perishopt.instances.records.sales import read_sales
from perishopt.instances.records.stock import read_stock
from perishopt.instances.tables import ItemTable, Spelling, TableSource
from perishopt.instances.tables.cells import as_text
from perishopt.instances.tables.dates import read_day
from perishopt.instances.tables.items.names import comparable
from perishopt.instances.tables.problems import Problems, in_words
from perishopt.ordering.demand import History, closed_days
from perishopt.ordering.goods import FOREVER, Array, Days, Flags, Goods, Index, date_of
from perishopt.ordering.shelf import Shelf


@dataclass(frozen=True)
class Reading:
    """How to read files that leave it open. The first three hold for every file."""

    dates: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    sheet: str | int | None = None  # of the item table
    date: str | None = None  # this and the next two name columns of the sales
    item: str | None = None
    quantity: str | None = None
    sales_sheet: str | int | None = None
    stock_item: str | None = None
    stock_quantity: str | None = None
    stock_expiry: str | None = None
    stock_delivery: str | None = None
    stock_sheet: str | int | None = None
    forecast_date: str | None = None
    forecast_item: str | None = None
    forecast_quantity: str | None = None
    forecast_sheet: str | int | None = None

    @classmethod
    def of(cls, options: Mapping[str, object], **files: object) -> Self:
        """The options, refusing any that is not known or is for one of these `files` that is not given."""
        known = [field.name for field in fields(cls)]
        for name in (name for name, value in options.items() if value is not None):
            if name not in known:
                raise InstanceError(f"{name[:60]}: is not an option. {suggest(name, known)}")
            if files.get(file := name.partition("_")[0], "") is None:
                raise InstanceError(f"--{name.replace('_', '-')}: says how to read a file that is not given: --{file}.")
        return cls(**{name: value for name, value in options.items() if name in known})  # type: ignore[arg-type]

    def spelling(self, sheet: str | int | None) -> Spelling:
        return Spelling(self.dates, self.decimal, self.encoding, sheet)

    def day(self, date: object, flag: str) -> int | None:
        """The number of a day that an option gives."""
        return None if date is None else read_day(date, self.dates, flag).toordinal()

    def columns(self, prefix: str, *roles: str) -> dict[str, str | None]:
        return {role: getattr(self, prefix + role) for role in roles}


@contextmanager
def _flags_of(file: str, flags: str) -> Iterator[None]:
    """Have the reader's advice name this file's own flags."""
    try:
        yield
    except InstanceError as error:
        raise InstanceError(re.sub(rf"(?<= )--({flags})(?![\w-])", rf"--{file}-\1", str(error))) from None


def _places(table: ItemTable, names: Sequence[str], problems: Problems) -> Index:
    """The place in the table of each name, or -1, by the column of the table that holds most of them."""
    wanted = [comparable(name) for name in names]
    columns = [[item.name for item in table.items]]
    columns += [[as_text(item.extra[label]) for item in table.items] for label in table.items[0].extra]
    indexes = [{comparable(cell): place for place, cell in enumerate(column) if cell} for column in columns]
    # A column that repeats itself, such as a category, names no item.
    naming = [own for own, column in zip(indexes, columns, strict=True) if len(own) == sum(map(bool, column))]
    index = max([indexes[0], *naming], key=lambda own: len(own.keys() & set(wanted)))
    places = np.array([index.get(name, -1) for name in wanted], np.intp)
    if unknown := [name for name, place in zip(names, places, strict=True) if place < 0]:
        problems.warn(f"left out, since {table.source} lacks them: {in_words(unknown)}.")
    return places


def _places_of_lines(table: ItemTable, lines: Lines) -> Index:
    """The same for dated lines. A file with one column of amounts and none of items is about a table's only item."""
    if len(table.items) > 1 or len(lines.names) > 1 or "item" in lines.columns:
        return _places(table, lines.names, lines.problems)
    if comparable(lines.names[0]) != comparable(name := table.items[0].name):
        lines.problems.warn(f"has no column of items, and is taken to be about {brief(name)}.")
    return np.zeros(1, np.intp)


def read_history(source: TableSource, table: ItemTable, reading: Reading) -> tuple[History, Problems]:
    """The daily sales of the table's items, and where to warn about them."""
    with _flags_of("sales", "sheet"):
        sales = read_sales(
            source, reading.columns("", "date", "item", "quantity"), reading.spelling(reading.sales_sheet)
        )
    first_day, daily = sales.daily()
    places = _places_of_lines(table, sales.lines)
    if (places < 0).all():
        raise InstanceError(
            f"{sales.problems.source}: has no item of {table.source}, such as "
            f"{in_words([item.name for item in table.items[:3]])}. Spell the items alike in both."
        )
    sold = np.zeros((len(table.items), daily.shape[1]))
    np.add.at(sold, places[places >= 0], daily[places >= 0])
    # A day with more returns than sales counts as one without a sale.
    history = History(first_day.toordinal(), np.maximum(sold, 0).T, closed_days(np.maximum(daily, 0, out=daily).T))
    return history, sales.problems


def read_shelf(source: TableSource, table: ItemTable, goods: Goods, today: int, reading: Reading) -> Shelf:
    """The lots on hand and on order this morning."""
    named = reading.columns("stock_", "item", "quantity", "expiry", "delivery")
    stock = read_stock(source, named, reading.spelling(reading.stock_sheet))
    items = _places(table, stock.names, stock.problems)[stock.items]
    counts = (items >= 0) & (stock.quantities > 0)
    life, has_expiry, has_delivery = goods.shelf_life[items], ~np.isnan(stock.expiry), ~np.isnan(stock.delivery)
    fresh_on = np.where(has_expiry & (life < FOREVER), np.minimum(stock.expiry - life + 1, today), today)
    arrival = np.where(has_delivery, stock.delivery, fresh_on).astype(np.int64)
    last_day = np.where(has_expiry, stock.expiry, arrival + life - 1).astype(np.int64)

    def warn(lots: Flags, doubt: str) -> None:
        if (lots := lots & counts).any():
            names = dict.fromkeys(table.items[item].name for item in items[lots])
            stock.problems.warn(doubt.format(in_words(list(names))), stock.rows[lots].tolist())

    expired, impossible = last_day < today, (last_day >= today) & (last_day < arrival)
    warn(expired, f"stock of {{}} has expired before {date_of(today)}, and is not counted.")
    warn(impossible, "an open order of {} expires before its delivery, and is not counted. Check its dates.")
    warn(
        ~has_expiry & ~has_delivery, "a lot of {} has no date, and is taken as fresh. Give its expiry or its delivery."
    )
    warn(
        ~has_delivery & (last_day - arrival >= life),
        "a lot of {} outlasts the shelf life, and is taken as on hand. For an open order, give its delivery.",
    )
    kept = counts & ~expired & ~impossible
    return _shelf_of(len(goods), items[kept], arrival[kept], last_day[kept], stock.quantities[kept])


def _shelf_of(count: int, items: Index, arrival: Days, last_day: Days, units: Array) -> Shelf:
    """A shelf from a list of lots. Those of one item with the same dates become one."""
    (items, arrival, last_day), merged = np.unique([items, arrival, last_day], axis=1, return_inverse=True)
    lots = np.arange(len(items)) - np.searchsorted(items, items)
    shape = lots.max(initial=-1) + 1, count
    shelf = Shelf(np.zeros(shape), np.zeros(shape, np.int64), np.zeros(shape, np.int64))
    shelf.units[lots, items] = np.bincount(merged.ravel(), units)
    shelf.arrival[lots, items], shelf.last_day[lots, items] = arrival, last_day
    return shelf.tidied()


def read_expected(source: TableSource, table: ItemTable, today: int, days: int, reading: Reading) -> Array:
    """The user's forecast by item and day from today, and NaN where there is none."""
    named = reading.columns("forecast_", "date", "item", "quantity")
    with _flags_of("forecast", "date|item|quantity|sheet"):
        lines = read_lines(source, named, reading.spelling(reading.forecast_sheet), sales=False)
    problems, dates = lines.problems, np.unique(lines.dates.days).tolist()
    spacing = find_spacing(dates, lines.dates.unit, False)
    if lines.dates.unit != "day" or (spacing.unit != "day" and len(dates) > 2 and dates == list(spacing.labels)):
        raise InstanceError(
            f"{problems.source}: has a date for each {spacing.unit}, and orders need the amounts of single days. "
            "If that is what they are, add a row with any other date and no amount."
        )
    if "quantity" in lines.columns:  # with a column an item, an empty cell is just a day without a forecast
        problems.warn_left_out(lines.rows[np.isnan(lines.quantities)].tolist(), "no amount")
    items, ahead = _places_of_lines(table, lines)[lines.items], lines.dates.days - today
    given = np.flatnonzero((items >= 0) & ~np.isnan(lines.quantities))
    firsts = np.unique([items[given], ahead[given]], axis=1, return_index=True)[1]
    for line in np.delete(given, firsts):
        again = f"{date_of(today + ahead[line])} is repeated for {brief(lines.names[lines.items[line]])}."
        problems.add(int(lines.rows[line]), None, f"{again} Give each date one amount.")
    for line in given[lines.quantities[given] < 0]:
        problems.add(int(lines.rows[line]), None, "has a negative amount. A forecast must be 0 or more.")
    problems.raise_any()
    given = given[(ahead[given] >= 0) & (ahead[given] < days)]
    if not len(given):
        problems.warn(f"is not used, since it has no amount for these items in the year from {date_of(today)}.")
    expected = np.full((len(table.items), days), np.nan)
    expected[items[given], ahead[given]] = lines.quantities[given]
    return expected
