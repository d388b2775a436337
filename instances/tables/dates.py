"""Dates as people write them. One order of day and month holds for a whole column, and it is never guessed."""

import calendar
import datetime
import re
from collections.abc import Callable, Iterable
from contextlib import suppress
from functools import cache, lru_cache
from itertools import chain, product
from typing import Literal, NamedTuple

from perishopt.instances.errors import InstanceError, brief
from perishopt.instances.tables.cells import folded, plain
from perishopt.instances.tables.vocabulary import WEEK_WORDS

DAY_FIRST, MONTH_FIRST, YEAR_FIRST = ORDERS = ("day-first", "month-first", "year-first")
LONGEST = 80
FIRST_YEAR, LAST_YEAR = 1900, 2199
# Excel counts days from here. Numbers count as its serials from 1954 to 2119.
_EXCEL_EPOCH, _SERIALS = datetime.date(1899, 12, 30), range(20_000, 80_000)

_TIME = re.compile(
    r"(?:[t_]|,? (?:at |um |- )?|(?<=[日일]))\s*(?P<hour>\d\d?)[:h](?P<minute>\d\d)(?::(?P<second>\d\d)(?:[.,]\d+)?)?"
    r"\s*(?:(?P<half>[ap])\.? ?m\.?|uhr)?\s*(?:z|[a-z]{1,3}t|utc)?\s*(?:[+-]\d\d?(?::?\d\d)?)?(?: utc)?$"
)
_COMPACT_TIME = re.compile(r"(?<=^\d{8})[t _]?(?P<hour>\d\d)(?P<minute>\d\d)(?P<second>\d\d)?(?P<half>)z?$")
_DOTTED_TIME = re.compile(r"(?<=\d{4}) (?P<hour>\d\d?)\.(?P<minute>\d\d)(?:\.(?P<second>\d\d))?(?P<half>)$")
_SERIAL = re.compile(r"(\d{5}|\d{8}(?=[.,]0+$))(?:[.,](\d+))?")
_UNIX_TIME = re.compile(r"(?:1\d{9}(?:\d{3})?|2[1-5]\d{8})(?:\.\d+)?")  # 20… would be a date and an hour
_TOKEN = re.compile(r"[0-9]+|[^\W\d_]+")
_ENDS = ((0, slice(1, None)), (-1, slice(-1)))  # a token at either end, and the rest
_PUNCTUATION = re.compile(r"[\w\s.,/'’()\-–]+")
# "the 4th of March", "1er mars", "4 de marzo de 2027", "4 марта 2027 г.", "2027年3月4日"
_FILLERS = {"the", "of", "st", "nd", "rd", "th", "er", "de", "del", "feira", *"гr年月日년월일"}
# Where two of these give a word to different months, the earlier one counts.
_LANGUAGES = "en de de_AT fr es es_PE it pt nl sv da nb pl tr ru fi cs ro hu el id"


class Period(NamedTuple):
    """A day, a week or a month."""

    start: datetime.date
    unit: Literal["day", "week", "month"] = "day"

    @property
    def days(self) -> int:
        if self.unit == "month":
            return calendar.monthrange(self.start.year, self.start.month)[1]
        return 7 if self.unit == "week" else 1


@cache
def _calendar_words() -> tuple[dict[str, int], set[str]]:
    """The number of each month by its names and their beginnings, and the same words for weekdays."""
    from babel import Locale

    months, weekdays = {"mrz": 3, "maerz": 3}, set()
    for locale in map(Locale.parse, _LANGUAGES.split()):
        fits: dict[str, set[int]] = {}
        for context, width in product(("format", "stand-alone"), ("wide", "abbreviated")):
            for month, name in locale.months[context][width].items():
                for length in range(3, len(name := plain(name)) + 1):
                    fits.setdefault(name[:length], set()).add(month)
            names = map(plain, locale.days[context][width].values())
            weekdays |= {name[:length] for name in names for length in range(2, len(name) + 1)}
        months = {name: min(own) for name, own in fits.items() if len(own) == 1} | months
    return months, weekdays


def _month(token: str) -> int | None:
    return None if token.isdigit() or token in WEEK_WORDS else _calendar_words()[0].get(token)


def check_order(dates: object) -> str | None:
    """The order that the option `dates` names."""
    order = re.sub("[_ ]?-?first", "-first", dates.lower()) if isinstance(dates, str) else dates
    if order is not None and order not in ORDERS:
        raise InstanceError(f"dates: must be day-first, month-first or year-first, not {brief(dates)}.")
    return None if order is None else str(order)


def split_time(cell: object) -> tuple[str, float]:
    """The date in a cell, as text, and its time of day as a share of the day. A time zone is not converted.

    >>> split_time("3/4/2027 6:00 PM"), split_time(46450.25)
    (('3/4/2027', 0.75), ('46450', 0.25))
    """
    if type(cell) is str and (colon := cell.find(":")) > 8:
        # A million timestamps have few hours and few times of day, so each half is read once.
        day, time = _day_before(cell[:colon]), _time_from(cell[colon - 2 :])
        if day is not None and time is not None:
            return day, time
    if isinstance(cell, datetime.datetime):
        return cell.date().isoformat(), (cell.hour * 3600 + cell.minute * 60 + cell.second) / 86400
    if isinstance(cell, int | float) and not 0 < abs(cell) < 1e15:
        return "", 0.0
    return _split_text(str(cell))


@lru_cache(maxsize=2**16)
def _day_before(date_and_hour: str) -> str | None:
    day = _split_text(f"{date_and_hour}:00")[0]
    return None if ":" in day else day


@lru_cache(maxsize=2**17)
def _time_from(text: str) -> float | None:
    day, time = _split_text(f"2000-01-01 {text}")
    return time if day == "2000-01-01" else None


def _split_text(text: str) -> tuple[str, float]:
    text = folded(text[: LONGEST + 1]).strip().removeprefix("'")
    if time := _TIME.search(text) or _COMPACT_TIME.search(text) or _DOTTED_TIME.search(text):
        hour, minute, second = int(time["hour"]), int(time["minute"]), int(time["second"] or 0)
        if hour <= 24 and minute < 60:
            hour = hour % 12 + 12 * (time["half"] == "p") if time["half"] else hour
            return text[: time.start()], (hour * 3600 + minute * 60 + second) / 86400
    if unix := _UNIX_TIME.fullmatch(text):
        return split_time(datetime.datetime.fromtimestamp(int(unix[0][:10]), datetime.UTC))
    if serial := _SERIAL.fullmatch(text):
        return serial[1], float(f"0.{serial[2] or 0}")
    return text, 0.0


@lru_cache(maxsize=2**16)
def readings(text: str, weeks: bool = False) -> dict[str, Period]:
    """What the date from `split_time` means under each order. With `weeks`, 2027-03 is a week and not a month.

    >>> {order: str(period.start) for order, period in readings("03/04/2027").items()}
    {'day-first': '2027-04-03', 'month-first': '2027-03-04'}
    """
    if len(text) > LONGEST or not _PUNCTUATION.fullmatch(text) or text.startswith(("-", "(")):
        return {}
    tokens = [token for token in _TOKEN.findall(text) if token not in _FILLERS]
    lengths = [len(token) for token in tokens if token.isdigit()]
    if not lengths or 3 in lengths or (len(lengths) == 1 and lengths[0] == 1):
        return {}  # most names end here, before the words of any language are loaded
    # "mar" is a Tuesday in three languages, so a weekday is only dropped where the date needs that.
    ends = ((tokens[end], tokens[rest]) for end, rest in _ENDS if not tokens[end].isdigit())
    for attempt in chain([tokens], (rest for word, rest in ends if word in _calendar_words()[1])):
        found = {}
        for order in ORDERS:
            with suppress(ValueError):
                found[order] = _period(attempt, order, weeks)
        if found:
            return found
    return {}


def _period(tokens: list[str], order: str, weeks: bool) -> Period:
    """Raises `ValueError` if the tokens are no date in this order."""

    def kind(token: str) -> str:
        if token.isdigit():
            return "n" if len(token) <= 2 else "Y" if len(token) == 4 else f"<{len(token)}>"
        return "M" if _month(token) else "W" if token in WEEK_WORDS else "?"

    shape = "".join(map(kind, tokens))
    parts = [_month(token) or int(token) for token in tokens if token not in WEEK_WORDS]
    match shape, order:
        case ("Ynn" | "YMn", _) | ("nnn" | "nMn", "year-first"):
            year, month, day = parts
        case ("nMY" | "nMn", _) | ("nnY" | "nnn", "day-first"):
            day, month, year = parts
        case ("MnY" | "Mnn", _) | ("nnY" | "nnn", "month-first"):
            month, day, year = parts
        case "<8>", _:
            year, month, day = parts[0] // 10000, parts[0] // 100 % 100, parts[0] % 100
            if year < FIRST_YEAR or month > 12:
                return _period([tokens[0][:2], tokens[0][2:4], tokens[0][4:]], order, weeks)
        case "<5>", _ if parts[0] in _SERIALS:
            return Period(_EXCEL_EPOCH + datetime.timedelta(parts[0]))
        case "<6>", _:
            return _period([tokens[0][:4], tokens[0][4:]], order, weeks)
        case "YWnn", _:
            return Period(datetime.date.fromisocalendar(_year(parts[0], True), parts[1], parts[2]))
        case "YWn" | "WnY" | "Wnn" | "Yn" | "nY" | "YM" | "MY" | "Mn", _:
            year, number = parts if shape[0] == "Y" else parts[::-1]
            year = _year(year, "Y" in shape)
            if "W" in shape or (weeks and "M" not in shape):
                return Period(datetime.date.fromisocalendar(year, number, 1), "week")
            return Period(datetime.date(year, number, 1), "month")
        case _:
            raise ValueError(shape)
    return Period(datetime.date(_year(year, "Y" in shape or "<" in shape), month, day))


def _year(year: int, in_full: bool) -> int:
    if not in_full:
        return year + (1900 if year >= 69 else 2000)  # as in POSIX
    if not FIRST_YEAR <= year <= LAST_YEAR:
        raise ValueError(year)
    return year


def is_date(cell: object) -> bool:
    return cell is not None and bool(readings(split_time(cell)[0]) or readings(split_time(cell)[0], True))


class DateReader:
    """Reads the dates of one column, in the order that is given or that its other dates prove.

    Args:
        texts: the column's distinct dates, from `split_time`.
        plausible: whether the sorted periods of one order could be meant. It settles what no single date does.
    """

    def __init__(
        self,
        texts: Iterable[str],
        given: str | None = None,
        weeks: bool = False,
        plausible: Callable[[list[Period]], bool] | None = None,
    ) -> None:
        self._weeks = weeks
        found = {text: readings(text, weeks) for text in texts}
        self._orders = [given] if given else _best_orders(list(found.values()), plausible)
        proofs = (text for text, orders in found.items() if list(orders) == self._orders[:1])
        self._reason = "as --dates says" if given else f"as in {brief(next(proofs, 'the other rows'))}"
        # Excel shows a month as Mar-27. Several days of one month look the same.
        short = {text: orders[DAY_FIRST].start for text, orders in found.items() if _is_short_month(text, orders)}
        years, months = {start.year for start in short.values()}, {start.month for start in short.values()}
        self._yearless = set(short) if len(years) > len(months) or max(years or {0}) - min(years or {0}) > 20 else set()

    def read(self, text: str) -> Period:
        """Raises `ValueError` with advice, which follows the cell in a message."""
        found = readings(text, self._weeks)
        periods = {order: found[order] for order in self._orders if order in found}
        if text in self._yearless:
            raise ValueError("has no year. Write dates like 2027-03-04.")
        if not found:
            raise ValueError("is not a date. Write it like 2027-03-04, 4 Mar 2027, 2027-W09 or 2027-03.")
        if not periods:
            raise ValueError(f"is not {self._orders[0]}, {self._reason}. Write all dates one way.")
        if len(set(periods.values())) > 1:
            meanings = " or ".join(f"{start.day} {start:%B %Y}" for start, _ in periods.values())
            raise AmbiguousDate(f"is ambiguous: {meanings}. Say which with --dates {'|'.join(periods)}.")
        return next(iter(periods.values()))


def read_day(given: object, order: str | None, flag: str) -> datetime.date:
    """The day that an option gives, or the first day of its week or month."""
    text = split_time(given)[0]
    try:
        return DateReader([text], order).read(text).start
    except ValueError as error:
        raise InstanceError(f"{flag}: {brief(given)} {error}") from None


class AmbiguousDate(ValueError):
    """A date that an option must settle. One message serves for the whole column."""


def _is_short_month(text: str, orders: dict[str, Period]) -> bool:
    return DAY_FIRST in orders and orders[DAY_FIRST].unit == "month" and not re.search(r"\d{4}", text)


def _best_orders(found: list[dict[str, Period]], plausible: Callable[[list[Period]], bool] | None) -> list[str]:
    """The orders that read most of the dates. Several remain only if nothing tells them apart."""
    read = {order: [orders[order] for orders in found if order in orders] for order in ORDERS}
    most = max(map(len, read.values()))
    best = {order: sorted(set(periods)) for order, periods in read.items() if len(periods) == most}
    if most and len(best) > 1 and YEAR_FIRST in best:
        # Nearly every 04/03/27 is also a day of 2004. That only competes if it brings the dates closer together.
        spans = {order: periods[-1].start - periods[0].start for order, periods in best.items()}
        if spans.pop(YEAR_FIRST) >= min(spans.values()):
            del best[YEAR_FIRST]
    if plausible and len({tuple(periods) for periods in best.values()}) > 1:
        best = {order: periods for order, periods in best.items() if plausible(periods)} or best
    if len(best) > 1 and any(len(orders) == 1 and next(iter(orders)) in best for orders in found):
        return list(best)[:1]  # the dates contradict each other, and those of the other order will be named
    return list(best)
