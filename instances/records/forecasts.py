"""Read forecasts: an amount for each day, week or month."""

import datetime
import os
import warnings
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from itertools import accumulate, groupby

import numpy as np

from perishopt.instances.errors import InstanceError, InstanceWarning, brief
from perishopt.instances.files.loading import Source, read_tables
from perishopt.instances.records.lines import Lines, read_lines
from perishopt.instances.records.periods import Spacing, evenly_spaced, find_spacing
from perishopt.instances.schema import Instance, validate
from perishopt.instances.tables.items.base import ItemForecasts
from perishopt.instances.tables.problems import Problems, in_words, rows_in_words
from perishopt.instances.tables.table import Spelling, TableSource
from perishopt.instances.tables.vocabulary import means

_MOST_NAMED = 10
_UNITS = {1: "day", 7: "week", 29: "month", 30: "month", 31: "month", 91: "quarter", 92: "quarter"}  # by their days


@dataclass(frozen=True)
class Forecast:
    """The demand in consecutive periods: `amounts[i]` is sold in `days[i]` days, counted on from `start`."""

    amounts: tuple[float, ...]
    start: datetime.date
    days: tuple[int, ...]

    @property
    def dates(self) -> list[datetime.date]:
        """The first day of each period."""
        return [self.start + datetime.timedelta(offset) for offset in accumulate(self.days[:-1], initial=0)]

    def demand(self, daily: bool = False) -> dict[str, object]:
        """The table [demand]. With `daily`, each amount is spread evenly over its days."""
        amounts = np.repeat(np.divide(self.amounts, self.days), self.days).tolist() if daily else list(self.amounts)
        days = [1] if daily else list(self.days[: 1 if len(set(self.days)) == 1 else None])
        return {"kind": "table", "values": amounts, "first_date": str(self.start), "days": days}

    def applied_to(self, tables: Mapping[str, object], source: str, daily: bool = False) -> dict[str, object]:
        """An instance's tables on a calendar, with this forecast for their demand. They keep `demand.period`."""
        demand, horizon = (tables.get(name, {}) for name in ("demand", "horizon"))
        if not isinstance(demand, Mapping) or not isinstance(horizon, Mapping):
            return dict(tables)  # validation says what is wrong
        if horizon.get("clock") == "cycle":
            raise InstanceError(f'{source}: horizon.clock: a forecast needs "calendar". Change it, or remove it.')
        if daily and "period" in demand:
            raise InstanceError(f"{source}: demand.period and --daily both set the unit of time. Keep one.")
        if replaced := [f"demand.{key}" for key in demand if key not in ("kind", "period")]:
            warnings.warn(f"{source}: the forecast replaces {', '.join(replaced)}.", InstanceWarning, stacklevel=3)
        if max(self.days) > 1 and not daily and "period" not in demand:
            unit = f"a {_UNITS[max(self.days)]}" if max(self.days) in _UNITS else f"{max(self.days)} days"
            warnings.warn(
                f"{source}: a row of the forecast is {unit}, so that is the unit of time of costs, decay and limits. "
                "If they are by the day, add --daily. If not, demand.period = 1 says so.",
                InstanceWarning,
                stacklevel=3,
            )
        period = {key: value for key, value in demand.items() if key == "period"}
        return {**tables, "demand": self.demand(daily) | period, "horizon": {"clock": "calendar", **horizon}}


def with_forecast(instance: Source, forecast: TableSource, *, daily: bool = False, **spelling: str | None) -> Instance:
    """The instance on a calendar, with its demand from a file or a DataFrame of dates and amounts.

    Args:
        instance: anything that `load` takes. It needs no [demand].
        daily: count time in days, though the forecast has weeks or months. Otherwise a row is one unit of time.
        spelling: `date` and `quantity` name the columns, and `dates` is "day-first", "month-first" or "year-first".
            These, and `decimal`, `encoding` and `sheet`, are needed only where the file leaves them open.
    """
    given = instance.to_dict() if isinstance(instance, Instance) else instance
    tables = given if isinstance(given, Mapping) else read_tables(given)
    source = os.fspath(given) if isinstance(given, str | os.PathLike) else str(given.get("name") or "instance")
    if isinstance(tables, Mapping):
        tables = read_forecast(forecast, **spelling).applied_to(tables, source, daily)
    return validate(tables, source)


def read_forecast(
    records: TableSource,
    *,
    date: str | None = None,
    quantity: str | None = None,
    dates: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | int | None = None,
) -> Forecast:
    """The forecast of one item. The arguments are those of `read_forecasts`."""
    lines = _read(records, {"date": date, "quantity": quantity}, Spelling(dates, decimal, encoding, sheet))
    if len(lines.names) > 1:
        raise InstanceError(
            f"{lines.problems.source}: has forecasts for {in_words(lines.names)}. Keep one, or give the file to `plan`."
        )
    return _forecasts(lines)[lines.names[0]]


def read_forecasts(
    records: TableSource,
    *,
    date: str | None = None,
    item: str | None = None,
    quantity: str | None = None,
    dates: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | int | None = None,
) -> dict[str, Forecast]:
    """The forecast of each item, by name. Items share the length of a period, and may start on different dates.

    Args:
        records: a CSV, TSV or xlsx file, or a DataFrame. It has a row for each date and item, a column an item,
            or a column a date. Rows may come in any order.
        date, item, quantity: the headers of these columns, where the file leaves them open.
        dates: "day-first", "month-first" or "year-first", where the dates leave it open.
        decimal, encoding, sheet: as for an item table.
    """
    named = {"date": date, "item": item, "quantity": quantity}
    return _forecasts(_read(records, named, Spelling(dates, decimal, encoding, sheet)))


def _read(records: TableSource, named: Mapping[str, str | None], spelling: Spelling) -> Lines:
    return read_lines(records, named, spelling, sales=False, plausible=evenly_spaced)


def item_forecasts(records: TableSource, daily: bool = False, **spelling: str | None) -> ItemForecasts:
    """A file's forecasts, for `read_items`. `spelling` is as for `read_forecasts`."""
    forecasts = read_forecasts(records, **spelling)
    longest = 1 if daily else max(max(forecast.days) for forecast in forecasts.values())
    source = os.fspath(records) if isinstance(records, str | os.PathLike) else "forecast"
    spans = {name: f"{forecast.start} to {forecast.dates[-1]}" for name, forecast in forecasts.items()}
    usual = Counter(spans.values()).most_common(1)[0][0]
    if others := [name for name, span in spans.items() if span != usual]:
        Problems(source).warn(
            f"each item is planned over its own dates, which differ from {usual} for {in_words(others)}. "
            f"{brief(others[0])} has {spans[others[0]]}."
        )
    return ItemForecasts(
        source,
        _UNITS.get(longest),
        {name: partial(own.applied_to, daily=daily) if any(own.amounts) else None for name, own in forecasts.items()},
    )


def _forecasts(lines: Lines) -> dict[str, Forecast]:
    problems, days = lines.problems, lines.dates.days
    distinct = np.unique(days).tolist()
    if len(distinct) == 1 and lines.dates.unit == "day" and len(days) == len(lines.names):
        raise InstanceError(f"{problems.source}: has one date, which does not tell how long a period is. Add the next.")
    spacing = find_spacing(distinct, lines.dates.unit, means(lines.columns.get("date", ""), "week_ending"))
    places, lengths = {day: place for place, day in enumerate(spacing.labels)}, spacing.lengths
    for faulty, advice in (
        (np.isnan(lines.quantities), "is empty. Write 0 for no demand."),
        (lines.quantities < 0, "is negative. A forecast must be 0 or more."),
    ):
        for line in np.flatnonzero(faulty).tolist():
            where = "" if "date" in lines.columns else f"the amount for {_shown(int(days[line]), lines.dates.unit)} "
            column = lines.columns.get("quantity") or (None if where else lines.names[lines.items[line]])
            problems.add(int(lines.rows[line]), column, where + advice)
    order = np.lexsort((days, lines.items))
    forecasts: dict[str, Forecast] = {}
    faults: dict[tuple[int, str], None] = {}
    for name, own in zip(lines.names, np.split(order, np.cumsum(np.bincount(lines.items))[:-1]), strict=True):
        # With a column an item, a fault in the dates is the same for all.
        whose = f" for {brief(name)}" if len(lines.names) > 1 and "quantity" in lines.columns else ""
        found = _date_faults(days[own].tolist(), lines.rows[own].tolist(), spacing, places, lines.dates.unit, whose)
        faults |= dict.fromkeys(found)
        if not found:
            first = places[days[own[0]]]
            start = datetime.date.fromordinal(spacing.bounds[first])
            forecasts[name] = Forecast(
                tuple(lines.quantities[own].tolist()), start, tuple(lengths[first : first + len(own)])
            )
    for row, advice in list(faults)[: 5 * _MOST_NAMED]:
        problems.add(row, None, advice)
    problems.raise_any()
    return forecasts


def _date_faults(
    days: list[int], rows: list[int], spacing: Spacing, places: dict[int, int], written: str, whose: str
) -> list[tuple[int, str]]:
    """The row of each repeated, stray or missing date of one item, with advice. The days are sorted."""
    faults, previous = [], None
    for day, group in groupby(zip(days, rows, strict=True), key=lambda line: line[0]):
        row, *again = (row for _, row in group)
        if again:
            where = rows_in_words(sorted({row, *again})[:_MOST_NAMED])
            faults.append(
                (again[0], f"{_shown(day, written)} is repeated{whose}, in {where}. Give each date one amount.")
            )
        if day not in places:
            faults.append(
                (row, f"{_shown(day, written)} does not fit the other dates, which are {spacing.unit}s apart.")
            )
            continue
        if previous is not None and (missing := spacing.labels[previous + 1 : places[day]]):
            first, last = _shown(missing[0], written), _shown(missing[-1], written)
            which = f"{first} is" if first == last else f"{first} {'and' if len(missing) == 2 else 'to'} {last} are"
            faults.append((row, f"{which} missing{whose}. Give every {spacing.unit} an amount, with 0 for no demand."))
        previous = places[day]
    return faults


def _shown(day: int, unit: str) -> str:
    date = datetime.date.fromordinal(day)
    return {"week": f"{date:%G-W%V}", "month": f"{date:%Y-%m}"}.get(unit, str(date))
