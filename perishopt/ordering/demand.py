"""Each item's demand as it looks on a morning, from the sales before that day alone.

The expected demand is a level times a weekday's factor. The level is a mean of several exponential smoothings, weighted
by how well each has foretold the item's sales. The spread is that of the past ratios of sales to expected demand.
"""

from dataclasses import dataclass

import numpy as np

from perishopt.instances.records.sales import SHORTEST_STOP, stopped_selling
from perishopt.ordering.goods import Array, Days, Flags, Index, weekday

SCENARIOS = 53  # a prime, for the lattice of `scenarios.py`
LEAST_HISTORY = 7  # days since an item's first sale
_SMOOTHING = np.array([0.0, 0.02, 0.05, 0.1, 0.2, 0.35, 0.55])[:, None]  # 0 gives the mean of all days
_MEMORY = 1 - 1 / 365  # the share of its weight that a past day keeps overnight
_EVIDENCE = 0.25  # half the exponent of a normal likelihood, since errors are neither normal nor independent
_BINS = 128  # of the past ratios r, evenly spaced in r / (1 + r)
_CLOSED_WEEKS = 3  # one more than Christmas and New Year, which fall on one weekday
_UNLIKELY_DAY, _UNLIKELY_RUN = 1e-2, 1e-3  # to sell nothing by chance
_TINY = 1e-100


def closed_days(sales: Array) -> Flags:
    """The days on which nothing sold at all, where the days before make that too unlikely for an open shop.

    A shop that stays shut for `SHORTEST_STOP` days has stopped selling, so later days don't count as closed.
    """
    closed, pause = np.zeros(len(sales), bool), 0
    opens = np.zeros(7, bool)  # a weekday on which the shop never opens says nothing of the others
    days, zeros = np.zeros((2, sales.shape[1]))
    for day, sold in enumerate(sales):
        pause = 0 if sold.any() else pause + 1
        closed[day] = 0 < pause < SHORTEST_STOP and np.prod(_chance_of_zero(zeros, days)[days > 0]) < _UNLIKELY_DAY
        opens[day % 7] |= sold.any()
        if opens[day % 7] and not closed[day]:
            zeros += (days > 0) & (sold == 0)
            days += (days > 0) | (sold > 0)
    return closed


def _chance_of_zero(zeros: Array, days: Array) -> Array:
    """The chance of one more day without a sale, under Jeffreys' prior."""
    return (zeros + 0.5) / (days + 1)


@dataclass(frozen=True)
class History:
    """The sales of some items on every day from `first_day` on."""

    first_day: int
    sold: Array  # by day and item
    closed: Flags  # by day

    @property
    def end(self) -> int:
        """The day after the last."""
        return self.first_day + len(self.sold)

    @property
    def ages(self) -> Days:
        """Each item's days since its first sale, counting that one."""
        return np.logical_or.accumulate(self.sold > 0).sum(0)

    def take(self, items: Index) -> "History":
        """The sales of some of the items."""
        return History(self.first_day, self.sold[:, items], self.closed)

    def before(self, day: int) -> "History":
        """The sales before a day."""
        return History(self.first_day, self.sold[: day - self.first_day], self.closed[: day - self.first_day])


@dataclass(frozen=True)
class Outlook:
    """The demand of some items from `today` on."""

    today: int
    expected: Array  # by item and day from today
    ratios: Array  # of a day's demand to its expected value: `SCENARIOS` equally likely ones an item, ascending
    smoothing: Array  # the share of a day's surprise that lasts

    def take(self, items: Index) -> "Outlook":
        """The demand of some of the items."""
        return Outlook(self.today, self.expected[items], self.ratios[items], self.smoothing[items])


class Forecaster:
    """What a history says of each item, on one morning after another."""

    def __init__(self, history: History) -> None:
        items = history.sold.shape[1]
        self._history, self._seen = history, 0
        self.age = np.zeros(items, np.int64)  # days since the item's first sale, counting that one
        self._silent = np.zeros(items, np.int64)  # days since its last
        self._days, self._zeros = np.zeros((2, items))  # on which it was on sale, and sold nothing
        self._silent_weeks = np.zeros((7, items))
        # Sums over the past, in which older days count for less.
        self._sales, self._exposure, self._errors = np.zeros((3, len(_SMOOTHING), items))
        self._error_count = np.zeros(items)
        self._weekday_sales, self._weekday_count = np.zeros((2, 7, items))
        self._binned = np.zeros((2, items, 1 + _BINS))  # what was expected and what sold, by their ratio
        self._level, self._smoothing, self._factors = np.zeros(items), np.zeros(items), np.ones((7, items))

    def outlook(self, today: int, days: int) -> Outlook:
        """The demand of so many days from today on. None is expected of an item that is too new or has stopped.

        `today` must not be earlier than in the call before.
        """
        known = self._history.before(today)
        for seen in range(self._seen, len(known.sold)):
            self._observe(weekday(known.first_day + seen), known.sold[seen], known.closed[seen])
        self._seen = len(known.sold)
        level = self._level * (self.age >= LEAST_HISTORY) * ~self.stopped
        expected = (level * self._factors).T[:, weekday(today + np.arange(days))]
        return Outlook(today, expected, self._ratios(), self._smoothing)

    @property
    def stopped(self) -> Flags:
        """Whether each item had stopped selling by the last outlook."""
        stopped = self._silent >= SHORTEST_STOP
        if stopped.any():
            sold, closed = self._history.sold[: self._seen, stopped], self._history.closed[: self._seen]
            stopped[stopped] = stopped_selling(sold.T.astype(np.float64), is_open=~closed)
        return stopped

    def _observe(self, day: int, sold: Array, closed: bool) -> None:
        sells = sold > 0
        started = (self.age > 0) | sells
        # A week in which nothing sold says nothing about its weekdays.
        self._silent_weeks[day] = np.where(sells, 0, self._silent_weeks[day] + (started & (self._silent < 6)))
        self._silent = np.where(sells, 0, self._silent + started)
        if not closed:
            self._learn(sold, day, on_sale=sells | (started & (self._factors[day] > 0)))
        self.age += started
        self._weigh_levels()
        self._weigh_weekdays()

    def _learn(self, sold: Array, day: int, on_sale: Flags) -> None:
        factor = np.where(self._factors[day] > 0, self._factors[day], 1.0)
        foretold = on_sale & (self.age > 0)
        self._errors = _MEMORY * self._errors + foretold * (sold - self._levels * factor) ** 2
        self._error_count = _MEMORY * self._error_count + foretold
        expected = self._level * factor
        bins = 1 + np.minimum(_BINS * sold / (sold + expected + _TINY), _BINS - 1).astype(int)
        self._binned *= _MEMORY
        self._binned[:, np.arange(len(sold)), bins] += foretold * np.array([expected, sold])
        # Sales and factors are smoothed apart, so that a slack weekday says little about the level.
        fading = np.where(on_sale, 1 - _SMOOTHING, 1.0)
        self._sales = fading * self._sales + sold
        self._exposure = fading * self._exposure + on_sale * factor
        self._weekday_sales *= _MEMORY
        self._weekday_count *= _MEMORY
        self._weekday_sales[day] += sold
        self._weekday_count[day] += on_sale
        self._zeros += on_sale & (sold == 0)
        self._days += on_sale

    @property
    def _levels(self) -> Array:
        return self._sales / (self._exposure + _TINY)

    def _weigh_levels(self) -> None:
        weights = ((self._errors.min(0) + _TINY) / (self._errors + _TINY)) ** (_EVIDENCE * self._error_count)
        weights /= weights.sum(0)
        self._level, self._smoothing = (weights * self._levels).sum(0), (weights * _SMOOTHING).sum(0)

    def _weigh_weekdays(self) -> None:
        """Shrink the weekdays' means towards their own mean, by as much as noise explains of their differences."""
        by_chance = _chance_of_zero(self._zeros, self._days) ** self._silent_weeks > _UNLIKELY_RUN
        never_open = (self._weekday_count == 0) & (self._silent_weeks > 1)
        is_open = ((self._silent_weeks < _CLOSED_WEEKS) | by_chance) & ~never_open
        seen = is_open & (self._weekday_count > 0)
        weekdays, counts = np.maximum(seen.sum(0), 1), np.where(seen, self._weekday_count, np.inf)
        means = self._weekday_sales / counts
        mean = means.sum(0) / weekdays
        between = (seen * (means - mean) ** 2).sum(0) / np.maximum(weekdays - 1, 1)
        noise = self._errors.min(0) / np.maximum(self._error_count, 1) * (1 / counts).sum(0) / weekdays
        # A single week cannot tell its weekdays from noise.
        trust = np.clip(1 - noise / (between + _TINY), 0, 1) * (self.age >= 14)
        self._factors = is_open * (1 + seen * trust * (means / (mean + _TINY) - 1))

    def _ratios(self) -> Array:
        """The means of equally likely slices of the past ratios, scaled to a mean of 1."""
        expected, sold = self._binned.cumsum(2)
        ratios, cuts = np.ones((len(sold), SCENARIOS)), np.linspace(0, 1, SCENARIOS + 1)
        for item in np.flatnonzero(sold[:, -1] > 0):
            below = np.interp(cuts * expected[item, -1], expected[item], sold[item])
            ratios[item] = (below[1:] - below[:-1]) * (SCENARIOS / below[-1])
        return ratios
