"""Demand a day for each item, from sales lines."""

import datetime
import os
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd

from perishopt.fitting.sales import ItemDemand, estimate_demand
from perishopt.instances.errors import InstanceError, brief
from perishopt.instances.records.cells import Floats, Integers
from perishopt.instances.records.columns import listed
from perishopt.instances.records.lines import Lines, Spelling, read_lines
from perishopt.instances.records.periods import Spacing, find_spacing
from perishopt.instances.records.roles import ends_weeks
from perishopt.instances.records.rows import warn_left_out
from perishopt.instances.records.sheet import Records
from perishopt.instances.tables import write_table

FEWEST_PERIODS, FEWEST_WITH_SALES = 5, 3
_SHORT_RECORD = 14  # days


@dataclass(frozen=True, eq=False)
class DemandFit:
    """The demand of each item.

    Attributes:
        table: an item table that `plan` reads, with `demand.rate` and `demand.deviation` a day.
        skipped: why each other item has no row.
        columns: the header that was read for each of date, item, quantity and price.
    """

    source: str
    table: pd.DataFrame
    skipped: dict[str, str]
    columns: dict[str, str]

    def to_dict(self) -> dict[str, object]:
        rows = self.table.astype(object).where(self.table.notna(), None).to_dict("records")
        return {"source": self.source, "columns": self.columns, "demand": rows, "skipped": self.skipped}

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the table as .csv, .tsv or .xlsx."""
        write_table(self.table, path)


def fit_demand(
    records: Records,
    *,
    date: str | None = None,
    item: str | None = None,
    quantity: str | None = None,
    price: str | None = None,
    returned: str | None = None,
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
        dates: "day-first", "month-first" or "year-first", where the dates leave it open.
        decimal, encoding, sheet: as for an item table.
    """
    named = {"date": date, "item": item, "quantity": quantity, "price": price, "returned": returned}
    lines = read_lines(records, named, Spelling(dates, decimal, encoding, sheet))
    source, spacing = lines.problems.source, _spacing(lines)
    rows, doubted, skipped = [], defaultdict(list), dict.fromkeys(lines.names, "no sales")
    for name, history in _histories(lines, spacing):
        if reason := _too_little(history, spacing.unit):
            skipped[name] = reason
            continue
        del skipped[name]
        fit = estimate_demand(history.sold, history.days, history.prices)
        rows.append(_row(name, fit, history))
        for doubt in _doubts(fit, history):
            doubted[doubt].append(name)
    reasons = "; ".join(f"{brief(name)} has {reason}" for name, reason in list(skipped.items())[:5])
    needed = f"A rate needs {FEWEST_PERIODS} {spacing.unit}s or more, with sales in {FEWEST_WITH_SALES} of them."
    if not rows:
        raise InstanceError(f"{source}: has too little data: {reasons}. {needed}")
    if skipped:
        lines.problems.warn(f"too little data for {len(skipped):,} of {len(lines.names):,} items: {reasons}. {needed}")
    for doubt, names in doubted.items():
        lines.problems.warn(f"{listed(names, 5)}: {doubt}")
    return DemandFit(source, pd.DataFrame(rows), skipped, lines.columns)


@dataclass(frozen=True)
class _History:
    """One item's periods, from that of its first sale to that of its last."""

    start: int  # the ordinal of the first day
    days: Floats
    sold: Floats  # less returns
    prices: Floats


def _spacing(lines: Lines) -> Spacing:
    """Weeks or months if every date stands for one; else days."""
    days, written = np.unique(lines.dates.days).tolist(), lines.dates.unit
    spacing = find_spacing(days, written, ends_weeks(lines.columns.get("date", "")))
    if written != "day" or spacing.unit == "day":
        return spacing
    if set(days) <= set(spacing.labels) and len(days) >= max(FEWEST_WITH_SALES, 0.7 * len(spacing.labels)):
        lines.problems.warn(
            f"the dates are whole {spacing.unit}s apart, so a line counts as the sales up to the next date. "
            "The rate and the deviation are still those of a day."
        )
        return spacing
    return Spacing("day", list(range(days[0], days[-1] + 1)), list(range(days[0], days[-1] + 2)))


def _histories(lines: Lines, spacing: Spacing) -> Iterator[tuple[str, _History]]:
    blank = np.isnan(lines.quantities)
    if "quantity" in lines.columns:  # with a column an item, an empty cell is just a day without a line
        warn_left_out(lines.rows[blank], "no quantity", lines.problems)
    periods = np.searchsorted(spacing.labels, lines.dates.days).astype(np.int32)
    lengths = np.array(spacing.lengths, float)
    order = np.flatnonzero(~blank)
    order = order[np.argsort(lines.items[order], kind="stable")]
    ends = np.cumsum(np.bincount(lines.items[order], minlength=len(lines.names)))
    for name, own in zip(lines.names, np.split(order, ends[:-1]), strict=True):
        quantities = lines.quantities[own]
        if not (quantities > 0).any():
            continue
        on_sale = periods[own][quantities >= 0]
        first, last = int(on_sale.min()), int(on_sale.max())
        places = np.clip(periods[own], first, last) - first  # a late return nets off the last period
        sold = np.bincount(places, quantities).astype(float)
        prices = _mean_prices(places, quantities, None if lines.prices is None else lines.prices[own])
        yield name, _History(spacing.bounds[first], lengths[first : last + 1], sold, prices)


def _mean_prices(places: Integers, quantities: Floats, prices: Floats | None) -> Floats:
    """What a unit sold for in each period. Returns and free units don't count, and a line of 0 gives its price."""
    if prices is None:
        return np.full(places.max() + 1, np.nan)
    weights = np.where((prices > 0) & (quantities >= 0), quantities + 1e-12, 0.0)
    with np.errstate(invalid="ignore"):
        return np.bincount(places, weights * np.nan_to_num(prices)) / np.bincount(places, weights)


def _too_little(history: _History, unit: str) -> str | None:
    count, with_sales = len(history.sold), np.count_nonzero(history.sold > 0)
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


def _row(name: str, fit: ItemDemand, history: _History) -> dict[str, object]:
    days = int(history.days.sum())
    row: dict[str, object] = {
        "name": name,
        "demand.rate": fit.rate.value,
        "demand.deviation": fit.deviation,
        "rate_low": fit.rate.low,
        "rate_high": fit.rate.high,
        "first_day": str(datetime.date.fromordinal(history.start)),
        "last_day": str(datetime.date.fromordinal(history.start + days - 1)),
        "days_covered": days,
        "sold": float(history.sold.sum()),
    }
    if fit.price is not None:
        row["mean_price"] = fit.price
    if slope := fit.price_slope:
        row |= {"price_slope_estimate": slope.value, "price_slope_low": slope.low, "price_slope_high": slope.high}
    return row
