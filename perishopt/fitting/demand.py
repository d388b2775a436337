"""Demand a day for each item, from sales lines."""

import datetime
import os
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from perishopt.fitting.sales import ItemDemand, estimate_demand, shifted
from perishopt.instances.errors import InstanceError, brief
from perishopt.instances.records.sales import Sales, read_sales, stopped_selling
from perishopt.instances.tables import Spelling, TableSource, write_table
from perishopt.instances.tables.columns import Floats, Integers
from perishopt.instances.tables.dates import read_day
from perishopt.instances.tables.problems import in_words

FEWEST_PERIODS, FEWEST_WITH_SALES = 5, 3
_SHORT_RECORD, _RECENT = 14, 28  # days


@dataclass(frozen=True, eq=False)
class DemandFit:
    """The demand of each item.

    Attributes:
        table: an item table that `plan` reads, with `demand.rate` and `demand.deviation` a day.
        skipped: why each other item has no row.
        columns: the header that was read for each of date, item, quantity and price.
        unused: the other headers.
        stopped: the last day of sale of each item that has stopped selling. Its `demand.rate` is 0.
    """

    source: str
    table: pd.DataFrame
    skipped: dict[str, str]
    columns: dict[str, str]
    unused: tuple[str, ...] = ()
    stopped: dict[str, str] = field(default_factory=dict)

    def to_dict(self) -> dict[str, object]:
        rows = self.table.astype(object).where(self.table.notna(), None).to_dict("records")
        read = {"source": self.source, "columns": self.columns, "unused": list(self.unused)}
        return read | {"demand": rows, "skipped": self.skipped, "stopped": self.stopped}

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the table as .csv, .tsv or .xlsx."""
        write_table(self.table, path)


def fit_demand(
    records: TableSource,
    *,
    date: str | None = None,
    item: str | None = None,
    quantity: str | None = None,
    price: str | None = None,
    returned: str | None = None,
    since: str | datetime.date | None = None,
    dates: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | int | None = None,
) -> DemandFit:
    """The mean and the standard deviation of each item's demand a day, and a price slope where the price varied.

    Between an item's first and last sale, a day without a line is a day without sales. Returns net off.

    Args:
        records: a CSV, TSV or xlsx file, or a DataFrame: sales lines, or a column an item.
        date, item, quantity, price, returned: the headers of these columns, where the file leaves them open.
            "none" says that there is no such column. Without a quantity, each line is one unit.
            item="columns" says that each column is an item.
        since: the first day that counts, such as "2027-03-01".
        dates: "day-first", "month-first" or "year-first", where the dates leave it open.
        decimal, encoding, sheet: as for an item table.
    """
    named = {"date": date, "item": item, "quantity": quantity, "price": price, "returned": returned}
    spelling = Spelling(dates, decimal, encoding, sheet)
    first_day = None if since is None else read_day(since, spelling.dates, "--since")
    sales = read_sales(records, named, spelling)
    problems, unit, start = sales.problems, sales.spacing.unit, _first_period(sales, first_day)
    rows, doubted, skipped = [], defaultdict(list), dict.fromkeys(sales.names, "no sales")
    stopped, selling = {}, {}
    for name, history in _histories(sales, start):
        if reason := _too_little(history, unit):
            skipped[name] = reason
            continue
        del skipped[name]
        fit = estimate_demand(history.sold, history.days, history.prices)
        rows.append(_row(name, fit, history))
        if history.last_sale:
            stopped[name] = history.last_sale
            continue
        selling[name] = fit, history
        for doubt in _doubts(fit, history):
            doubted[doubt].append(name)
    reasons = "; ".join(f"{brief(name)} has {reason}" for name, reason in list(skipped.items())[:5])
    needed = f"A rate needs {FEWEST_PERIODS} {unit}s or more, with sales in {FEWEST_WITH_SALES} of them."
    if not rows:
        raise InstanceError(f"{problems.source}: has too little data: {reasons}. {needed}")
    if skipped:
        problems.warn(f"too little data for {len(skipped):,} of {len(sales.names):,} items: {reasons}. {needed}")
    if stopped:
        examples = ", ".join(f"{brief(name)} (last sold {day})" for name, day in list(stopped.items())[:5])
        problems.warn(
            f"{len(stopped):,} of {len(sales.names):,} items stopped selling, so their rate is 0 and `plan` does not "
            f"order them: {examples}{f' and {len(stopped) - 5:,} more' * (len(stopped) > 5)}."
        )
    for doubt, names in doubted.items():
        problems.warn(f"{in_words(names, 5)}: {doubt}")
    _warn_of_recent_sales(sales, start, selling)
    return DemandFit(problems.source, pd.DataFrame(rows), skipped, sales.columns, tuple(sales.lines.unused), stopped)


@dataclass(frozen=True)
class _History:
    """One item's periods, from that of its first sale to that of its last."""

    first: int  # the place of the first period among the file's
    start: int  # the ordinal of its first day
    days: Floats
    sold: Floats  # less returns
    prices: Floats
    last_sale: str | None  # the day, if the item has stopped selling


def _day(ordinal: int) -> str:
    return str(datetime.date.fromordinal(ordinal))


def _first_period(sales: Sales, since: datetime.date | None) -> int:
    """The first period that starts on that day or later."""
    starts = sales.spacing.bounds[:-1]
    if since is not None and since.toordinal() > starts[-1]:
        last = _day(sales.spacing.bounds[-1] - 1)
        raise InstanceError(f"{sales.problems.source}: --since: the sales end on {last}. Give a day well before it.")
    return 0 if since is None else int(np.searchsorted(starts, since.toordinal()))


def _histories(sales: Sales, start: int) -> Iterator[tuple[str, _History]]:
    """Each item that ever sold, from the period `start` on. One that has stopped selling keeps its whole record."""
    lines, bounds, lengths = sales.lines, sales.spacing.bounds, np.array(sales.spacing.lengths, float)
    is_open = np.bincount(sales.periods[lines.quantities > 0], minlength=len(lengths)) > 0
    for name, own in sales.by_item():
        quantities, periods = lines.quantities[own], sales.periods[own]
        if not (quantities > 0).any():
            continue
        selling = np.bincount(periods[quantities > 0], minlength=len(lengths)).astype(float)
        has_stopped = stopped_selling(selling[None], lengths, is_open)[0]
        # A table with a column an item has a 0 for every day after an item's last sale.
        first, last = (
            int(periods[quantities >= 0].min()),
            int(periods[quantities > 0 if has_stopped else quantities >= 0].max()),
        )
        last_sale = _day(bounds[last + 1] - 1) if has_stopped else None
        cut = 0 if has_stopped else start
        first, last, kept = max(first, cut), max(last, cut), periods >= cut
        places = np.clip(periods[kept], first, last) - first  # a late return nets off the last period
        sold = np.bincount(places, quantities[kept], last + 1 - first).astype(float)
        prices = np.full(len(sold), np.nan)
        if lines.prices is not None and kept.any():
            prices = _mean_prices(places, quantities[kept], lines.prices[own][kept])
        yield name, _History(first, bounds[first], lengths[first : last + 1], sold, prices, last_sale)


def _mean_prices(places: Integers, quantities: Floats, prices: Floats) -> Floats:
    """What a unit sold for in each period. Returns and free units don't count, and a line of 0 gives its price."""
    weights = np.where((prices > 0) & (quantities >= 0), quantities + 1e-12, 0.0)
    with np.errstate(invalid="ignore"):
        return np.bincount(places, weights * np.nan_to_num(prices)) / np.bincount(places, weights)


def _too_little(history: _History, unit: str) -> str | None:
    count, with_sales = len(history.sold), np.count_nonzero(history.sold > 0)
    if not history.sold.any() and count == 1:
        return "no sales"
    if history.sold.sum() <= 1e-9 * np.abs(history.sold).sum():
        return "as many returns as sales, or more"
    if count < FEWEST_PERIODS or with_sales < FEWEST_WITH_SALES:
        return f"sales in {with_sales} of {count} {unit}{'s' * (count > 1)}"
    return None


def _has_long_gap(sold: Floats) -> bool:
    """Whether one pause takes a third of the record, and is far longer than the item's others."""
    gaps = np.diff(np.flatnonzero(sold))
    return bool(gaps.max() > max(len(sold) / 3, 15 * (gaps.sum() - gaps.max()) / (len(gaps) - 1)))


def _has_outlier(sold: Floats) -> bool:
    """Whether a period is far beyond all but one other, which may be the return of the same order."""
    sizes = np.sort(np.abs(sold[sold != 0]))
    return bool(len(sizes) >= 2 * FEWEST_PERIODS and sizes[-1] > 10 * sizes[-3])


def _doubts(fit: ItemDemand, history: _History) -> Iterator[str]:
    if fit.trend:
        yield (
            f"demand {'rises' if fit.trend > 0 else 'falls'} with a clear trend, which one rate does not describe. "
            'Plan it on a calendar, with --forecast or horizon.clock = "calendar".'
        )
    if _has_long_gap(history.sold):
        yield "a long pause counts as days without sales. Check for a mistyped date, or a time out of stock or season."
    if _has_outlier(history.sold):
        yield "one or two dates make most of the deviation. Check for a mistyped quantity, or a bulk order."
    if history.days.sum() < _SHORT_RECORD:
        yield f"fewer than {_SHORT_RECORD} days of sales, so the rate and the deviation are rough."
    if fit.price_slope and fit.price_slope.high < 0:
        yield "more was sold at higher prices. Is the price that of a whole line, not of one unit?"


def _warn_of_recent_sales(sales: Sales, start: int, fits: dict[str, tuple[ItemDemand, _History]]) -> None:
    """Compare the rates with the file's last four weeks: their sum, and each one."""
    bounds, lengths = np.array(sales.spacing.bounds), np.array(sales.spacing.lengths, float)
    cut = int(np.searchsorted(bounds, bounds[-1] - _RECENT, side="right")) - 1
    if cut <= start or not fits:
        return
    total, recent, names = np.zeros(len(lengths)), lengths[cut:].sum(), []
    for name, (fit, history) in fits.items():
        sold = np.zeros(len(lengths) - history.first)
        sold[: len(history.sold)] = history.sold
        total[history.first :] += sold
        if history.first < cut and shifted(sold, lengths[history.first :], cut - history.first, fit.rate.value):
            names.append(f"{brief(name)} {sold[cut - history.first :].sum() / recent:.3g} against {fit.rate.value:.3g}")
    rate = sum(fit.rate.value for fit, _ in fits.values())
    if len(fits) > 1 and shifted(total[start:], lengths[start:], cut - start, rate):
        names.insert(0, f"all together {total[cut:].sum() / recent:.4g} against {rate:.4g}")
    if names:
        sales.problems.warn(
            f"recent sales differ clearly from the rate fitted. A day in the last {recent:.0f} days: "
            f"{'; '.join(names[:5])}{f'; and {len(names) - 5:,} more' * (len(names) > 5)}. "
            f"To fit those days alone, add --since {_day(int(bounds[cut]))}."
        )


def _row(name: str, fit: ItemDemand, history: _History) -> dict[str, object]:
    days = int(history.days.sum())
    row: dict[str, object] = {
        "name": name,
        "demand.rate": fit.rate.value,
        "demand.deviation": fit.deviation,
        "rate_low": fit.rate.low,
        "rate_high": fit.rate.high,
        "first_day": _day(history.start),
        "last_day": _day(history.start + days - 1),
        "days_covered": days,
        "sold": float(history.sold.sum()),
    }
    if history.last_sale:
        zeros = dict.fromkeys(("demand.rate", "demand.deviation", "rate_low", "rate_high"), 0.0)
        return row | zeros | {"rate_before_stop": fit.rate.value}
    if fit.price is not None:
        row["mean_price"] = fit.price
    if slope := fit.price_slope:
        row |= {"price_slope_estimate": slope.value, "price_slope_low": slope.low, "price_slope_high": slope.high}
    return row
