"""Whether dated rows stand for days, weeks or months."""

import calendar
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import date
from itertools import pairwise

from perishopt.instances.tables.dates import Period


@dataclass(frozen=True)
class Spacing:
    """Consecutive periods, from that of the first date to that of the last. Days are ordinals."""

    unit: str  # "day", "week" or "month"
    labels: list[int]  # the date that stands for each period
    bounds: list[int]  # the first day of each period, and the day after the last

    @property
    def lengths(self) -> list[int]:
        return [end - start for start, end in pairwise(self.bounds)]


def find_spacing(days: Sequence[int], unit: str = "day", ends_weeks: bool = False) -> Spacing:
    """The periods of some distinct, sorted dates. Most gaps between them are one period, and a stray date fits none.

    A date is the first day of its period. The last days of months stand for those months, and with `ends_weeks`
    a date is the last day of its week.

    >>> find_spacing([date(2027, 1, 31).toordinal(), date(2027, 2, 28).toordinal()]).lengths
    [31, 28]
    """
    gaps = Counter(later - earlier for earlier, later in pairwise(days))
    dates = [date.fromordinal(day) for day in days]
    ends = [day.day == calendar.monthrange(day.year, day.month)[1] for day in dates]
    usual, count = Counter(day.day for day in dates).most_common(1)[0]
    if unit == "month" or (unit == "day" and gaps and max(sum(ends), count) > max(1, 0.7 * len(days))):
        return _months(dates[0], dates[-1], None if sum(ends) >= count else usual)
    step = 1
    if unit == "week" or ends_weeks or 2 * sum(n for gap, n in gaps.items() if gap % 7 == 0) > gaps.total():
        step = 7
        if unit == "day" and len(gaps) == 1 and gaps.total() > 1 and min(gaps) % 7 == 0:
            step = min(gaps)  # fortnights, or periods of four weeks
    phase = Counter(day % step for day in days).most_common(1)[0][0]
    labels = list(range(days[0] + (phase - days[0]) % step, days[-1] + 1, step))
    shift = step - 1 if ends_weeks and unit == "day" else 0
    return Spacing("day" if step == 1 else "week", labels, [day - shift for day in (*labels, labels[-1] + step)])


def _months(first: date, last: date, day: int | None) -> Spacing:
    """Months from this `day` of each; for None, whole months that are dated by their last day."""

    def on(month: int, wanted: int) -> int:
        year, month = month // 12, month % 12 + 1
        return date(year, month, min(wanted, calendar.monthrange(year, month)[1])).toordinal()

    months = range(first.year * 12 + first.month - 1, last.year * 12 + last.month + 1)
    return Spacing("month", [on(month, day or 31) for month in months[:-1]], [on(month, day or 1) for month in months])


def evenly_spaced(periods: list[Period]) -> bool:
    """Whether sorted dates follow each other by a day, a week or a month, with none missing."""
    days = sorted({period.start.toordinal() for period in periods})
    return not days or find_spacing(days, periods[0].unit).labels == days
