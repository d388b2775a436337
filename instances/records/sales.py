"""Sales by item and by day, week or month, and which items have stopped selling."""

import datetime
from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from perishopt.instances.errors import InstanceError
from perishopt.instances.records.lines import Lines, read_lines
from perishopt.instances.records.periods import Spacing, find_spacing
from perishopt.instances.tables.columns import Floats, Integers, Mask
from perishopt.instances.tables.problems import Problems
from perishopt.instances.tables.table import Spelling, TableSource
from perishopt.instances.tables.vocabulary import means

SHORTEST_STOP = 28  # days
_STOP_LEVEL = 0.002  # the chance of so long a pause for an item that still sells
_PACE_SALES = 20  # an item's pace is that of its last periods with sales
MOST_DAILY_VALUES = 50_000_000


@dataclass(frozen=True)
class Sales:
    """The lines of a sales file, and the periods that they fall into."""

    lines: Lines
    spacing: Spacing
    periods: Integers  # of each line

    @property
    def names(self) -> list[str]:
        return self.lines.names

    @property
    def problems(self) -> Problems:
        return self.lines.problems

    @property
    def columns(self) -> dict[str, str]:
        return self.lines.columns

    def by_item(self) -> Iterator[tuple[str, NDArray[np.intp]]]:
        """Each item's name, and the places of its lines that have a quantity."""
        order = np.flatnonzero(~np.isnan(self.lines.quantities))
        order = order[np.argsort(self.lines.items[order], kind="stable")]
        ends = np.cumsum(np.bincount(self.lines.items[order], minlength=len(self.names)))
        return zip(self.names, np.split(order, ends[:-1]), strict=True)

    def daily(self) -> tuple[datetime.date, Floats]:
        """The first day, and the units sold less returns, with a row an item and a column for each day to the last."""
        first, last = (datetime.date.fromordinal(self.spacing.labels[end]) for end in (0, -1))
        source, shape = self.problems.source, (len(self.names), len(self.spacing.labels))
        if self.spacing.unit != "day":
            raise InstanceError(f"{source}: has the sales of whole {self.spacing.unit}s. Export them by the day.")
        if shape[0] * shape[1] > MOST_DAILY_VALUES:
            raise InstanceError(
                f"{source}: {shape[0]:,} items from {first} to {last} pass the limit of {MOST_DAILY_VALUES:,} daily "
                "values. Check for a mistyped date, or split the file."
            )
        places = self.lines.items.astype(np.int64) * shape[1] + self.periods
        sold = np.bincount(places, np.nan_to_num(self.lines.quantities), shape[0] * shape[1])
        return first, np.asarray(sold, float).reshape(shape)


def read_sales(source: TableSource, named: Mapping[str, str | None], spelling: Spelling) -> Sales:
    """`named` has the user's headers for any of date, item, quantity, price and returned."""
    lines = read_lines(source, named, spelling, sales=True)
    if "quantity" in lines.columns:  # with a column an item, an empty cell is just a day without a line
        lines.problems.warn_left_out(lines.rows[np.isnan(lines.quantities)].tolist(), "no quantity")
    spacing = _spacing(lines)
    return Sales(lines, spacing, np.searchsorted(spacing.labels, lines.dates.days).astype(np.int32))


def _spacing(lines: Lines) -> Spacing:
    """Weeks or months if every date stands for one; else days."""
    days, written = np.unique(lines.dates.days).tolist(), lines.dates.unit
    spacing = find_spacing(days, written, means(lines.columns.get("date", ""), "week_ending"))
    if written != "day" or spacing.unit == "day":
        return spacing
    if set(days) <= set(spacing.labels) and len(days) >= max(3, 0.7 * len(spacing.labels)):
        lines.problems.warn(
            f"the dates are whole {spacing.unit}s apart, so a line counts as the sales up to the next date. "
            "The rate and the deviation are still those of a day."
        )
        return spacing
    return Spacing("day", list(range(days[0], days[-1] + 1)), list(range(days[0], days[-1] + 2)))


def stopped_selling(sold: Floats, days: Floats | None = None, is_open: Mask | None = None) -> Mask:
    """Whether each item has stopped selling: its last pause is four weeks or more, and too long for its own pace.

    Args:
        sold: a row an item, and a column a period.
        days: the length of each period, if that is not a day.
        is_open: the periods that count. By default, those in which any of these items sold.

    >>> stopped_selling(np.array([[5] * 60, [5] * 20 + [0] * 40, ([1] + [0] * 29) * 2])).tolist()
    [False, True, False]
    """
    from scipy.special import betaln

    selling = np.asarray(sold) > 0
    is_open = np.asarray(selling.any(axis=0)) if is_open is None else is_open
    elapsed = np.cumsum(np.ones(len(is_open)) if days is None else days)
    idle = ~selling[:, elapsed > elapsed[is_open].max(initial=0) - SHORTEST_STOP].any(axis=1)
    if not (is_open.any() and idle.any()):
        return np.zeros(len(selling), bool)
    later_sales = np.cumsum(selling[:, is_open][:, ::-1], axis=1, dtype=np.int32)  # counted back from the end
    pause, sales = (later_sales == 0).sum(axis=1), np.minimum(later_sales[:, -1], _PACE_SALES)
    empty = ((later_sales > 0) & (later_sales < sales[:, None])).sum(axis=1) - np.maximum(sales - 1, 0)
    # With a flat prior on the chance of a sale in a period, a pause follows the beta-geometric law.
    hits, misses = np.maximum(sales, 1), empty + 1
    unlikely = betaln(hits, misses + pause) - betaln(hits, misses) < np.log(_STOP_LEVEL)
    return idle & (sales > 0) & unlikely
