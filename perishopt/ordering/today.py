"""`order`: what to order today."""

import datetime
from collections.abc import Sequence
from concurrent.futures import Executor
from dataclasses import asdict, dataclass, field
from functools import partial
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from perishopt.instances.errors import InstanceError
from perishopt.instances.files.loading import Source
from perishopt.instances.tables import TableSource
from perishopt.instances.tables.items.sources import Joined
from perishopt.instances.tables.problems import Problems, in_words
from perishopt.instances.tables.writing import Dialect
from perishopt.ordering.demand import LEAST_HISTORY, Forecaster, History
from perishopt.ordering.goods import Array, Goods, date_of
from perishopt.ordering.inputs.items import read_goods
from perishopt.ordering.inputs.records import Reading, read_expected, read_history, read_shelf
from perishopt.ordering.rule import choose_orders, days_to_foresee, days_to_next_delivery, prospects
from perishopt.ordering.shelf import Shelf
from perishopt.parallel import workers
from perishopt.planning.orders import money

if TYPE_CHECKING:
    import pandas as pd

_STALE_DAYS = 4  # between the last sale and today: more than a long weekend
_NEVER_SOLD, _TOO_NEW, _STOPPED = "no sales", "too little history", "stopped selling"
_ADVICE = {
    _NEVER_SOLD: "Check the spelling, or give a new item's demand with --forecast.",
    _TOO_NEW: f"An item needs {LEAST_HISTORY} days from its first sale, or its demand in --forecast.",
    _STOPPED: "If it is to sell again, give its demand with --forecast.",
}


@dataclass(frozen=True)
class ItemOrder:
    """Today's order of one item, in units, and what is expected from today until the next delivery.

    `next_delivery` is the first day on which an order that is placed after today can arrive. `note` says why an item
    whose demand is not known is not ordered.
    """

    name: str
    supplier: str | None
    order: float
    packs: int | None
    value: float
    arrival: datetime.date | None
    on_hand: float
    on_order: float
    next_delivery: datetime.date
    expected_demand: float | None
    stockout_chance: float | None
    expected_waste: float
    note: str | None


@dataclass(frozen=True)
class Orders:
    """What to order `today`, with an entry of `items` for each row of the item table."""

    source: str
    today: datetime.date
    items: list[ItemOrder]
    dialect: Dialect = field(default_factory=Dialect, repr=False)

    @property
    def summary(self) -> str:
        """The day's orders in a sentence."""
        ordered = [item for item in self.items if item.order]
        value = sum(item.value for item in ordered)
        what = f"{len(ordered):,} of {len(self.items):,} items" if ordered else "nothing"
        return f"Order {what} on {self.today:%A} {self.today}" + (f", for {value:.2f}." if value else ".")

    @property
    def table(self) -> "pd.DataFrame":
        """A row an item, in the table's order and not rounded."""
        import pandas as pd

        return pd.DataFrame([vars(item) for item in self.items])

    @property
    def sheet(self) -> "pd.DataFrame":
        """The order sheet: by supplier, rounded, and without empty columns."""
        import pandas as pd

        items = sorted(self.items, key=lambda item: (not item.supplier, (item.supplier or "").casefold()))
        return pd.DataFrame(map(_line, items)).dropna(axis="columns", how="all")

    def to_dict(self) -> dict[str, object]:
        """The orders as plain data, with dates as text."""
        items = [
            {key: str(value) if isinstance(value, datetime.date) else value for key, value in asdict(item).items()}
            for item in self.items
        ]
        return {"today": str(self.today), "items": items}


def _line(item: ItemOrder) -> dict[str, object]:
    def about(units: float | None) -> float | None:
        return None if units is None else round(units, 0 if units >= 100 else 1 if units >= 1 else 2)

    return {
        "Supplier": item.supplier,
        "Item": item.name,
        "Packs": item.packs,
        "Units": item.order,
        "Order value": money(item.value),
        "Arrives": item.arrival,
        "On hand": about(item.on_hand),
        "On order": about(item.on_order),
        "Next delivery": item.next_delivery,
        "Demand until then": about(item.expected_demand),
        "Runs out (%)": None if item.stockout_chance is None else round(100 * item.stockout_chance),
        "Will expire": about(item.expected_waste),
        "Note": item.note,
    }


def order(
    items: TableSource,
    sales: TableSource,
    stock: "TableSource | None" = None,
    *,
    forecast: "TableSource | None" = None,
    today: datetime.date | str | None = None,
    base: Source | None = None,
    settings: Sequence[str] = (),
    join: Joined = None,
    executor: Executor | None = None,
    jobs: int | None = None,
    scheduler: str | None = None,
    progress: bool = False,
    **reading: str | int | None,
) -> Orders:
    """Say what to order today. Each table is a CSV, TSV or xlsx file, or a DataFrame.

    Args:
        items: an item table as for `plan`, with time in days. It needs no demand.
        sales: till lines or daily sales. Those from `today` on are not used.
        stock: a row for each lot on hand or on order, with its expiry or its delivery date. Without it, there are none.
        forecast: the expected demand of some items on some days, in place of what the sales foretell.
        today: by default, the day after the last sale.
        base, join: as for `plan`.
        settings: words such as "ordering.service=0.95", which overrule both the base and the table.
        executor, jobs, scheduler: where the work is done; on all cores by default, if there is enough of it.
        progress: show a bar on a terminal.
        reading: the command's options for files that leave something open, such as `dates` or `stock_expiry`.
    """
    how = Reading.of(reading, stock=stock, forecast=forecast)
    given_day = how.day(today, "--today")
    with workers(executor, jobs, scheduler) as pool:
        table, goods = read_goods(items, base, settings, join, None, how.spelling(how.sheet))
        history, problems = read_history(sales, table, how)
        day = history.end if given_day is None else given_day
        if not history.first_day < day < datetime.date.max.toordinal() - days_to_foresee(goods):
            raise InstanceError(f"--today: {date_of(day)} must follow the first sale, on {date_of(history.first_day)}.")
        shelf = Shelf.empty(len(goods)) if stock is None else read_shelf(stock, table, goods, day, how)
        expected = None if forecast is None else read_expected(forecast, table, day, days_to_foresee(goods), how)
        batches = goods.batches(pool.size)
        tasks = [
            (own, history.take(batch), shelf.take(batch), None if expected is None else expected[batch])
            for batch, own in batches
        ]
        found = pool.map(partial(_decide, day), tasks, progress and "Ordering")
    decided = {
        int(place): decision
        for (batch, _), own in zip(batches, found, strict=True)
        for place, decision in zip(batch, own, strict=True)
    }
    on_hand, on_order = ((shelf.units * lots).sum(0).tolist() for lots in (shelf.arrival <= day, shelf.arrival > day))
    waits, lines = days_to_next_delivery(goods, day), []
    for place, item in enumerate(table.items):
        own, pack = decided[place], float(goods.pack[place])
        lines.append(
            ItemOrder(
                name=item.name,
                supplier=item.supplier,
                order=own.units,
                packs=round(own.units / pack) if pack else None,
                value=own.units * float(goods.purchase[place]),
                arrival=date_of(day + goods.lead_time[place]) if own.units else None,
                on_hand=on_hand[place],
                on_order=on_order[place],
                next_delivery=date_of(day + waits[place]),
                expected_demand=None if own.note else own.demand,
                stockout_chance=None if own.note else own.risk,
                expected_waste=own.waste,
                note=own.note,
            )
        )
    _warn_of_sales(problems, lines, history.end, day)
    if stock is None:
        Problems(table.source).warn("no stock is given, so every shelf is taken as empty. Give the lots with --stock.")
    return Orders(table.source, date_of(day), lines, table.dialect)


class _Decision(NamedTuple):
    units: float
    demand: float
    risk: float
    waste: float
    note: str | None


def _decide(today: int, task: tuple[Goods, History, Shelf, Array | None]) -> list[_Decision]:
    goods, history, shelf, forecast = task
    forecaster = Forecaster(history)
    outlook = forecaster.outlook(today, days_to_foresee(goods))
    if forecast is not None:
        forecast = forecast[:, : outlook.expected.shape[1]]
        np.copyto(outlook.expected, forecast, where=~np.isnan(forecast))
    units = choose_orders(goods, shelf, outlook)
    ahead = prospects(goods, shelf.with_order(goods, today, units), outlook)
    demand = outlook.expected.cumsum(1)[np.arange(len(goods)), days_to_next_delivery(goods, today) - 1]
    reasons = [forecaster.age == 0, forecaster.age < LEAST_HISTORY, forecaster.stopped]
    notes = np.where(outlook.expected.any(1), "", np.select(reasons, [_NEVER_SOLD, _TOO_NEW, _STOPPED], ""))
    columns = (column.tolist() for column in (units, demand, ahead.risk, ahead.wasted))
    return list(map(_Decision, *columns, (note or None for note in notes.tolist())))


def _warn_of_sales(problems: Problems, lines: Sequence[ItemOrder], end: int, today: int) -> None:
    for note, advice in _ADVICE.items():
        if names := [line.name for line in lines if line.note == note]:
            problems.warn(f"{note}, so not ordered: {in_words(names)}. {advice}")
    if today - end > _STALE_DAYS and (names := [line.name for line in lines if not line.note]):
        problems.warn(
            f"ends on {date_of(end - 1)}, {today - end + 1:,} days before {date_of(today)}, so the orders of "
            f"{in_words(names)} rest on old sales. Export the sales up to yesterday."
        )
