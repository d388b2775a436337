"""Turn a table into items, each with a full instance."""

import warnings
from collections.abc import Callable, Sequence
from dataclasses import replace

from perishopt.instances.errors import InstanceError, InstanceWarning, brief
from perishopt.instances.fields import Table
from perishopt.instances.files.loading import Source
from perishopt.instances.schema import Instance, validate
from perishopt.instances.tables.cells import Row, as_text
from perishopt.instances.tables.items.base import (
    CURRENT,
    ITEM_KEYS,
    ItemForecasts,
    Tables,
    read_base,
    refuse_described,
    value_at,
)
from perishopt.instances.tables.items.body import Body
from perishopt.instances.tables.items.checks import check_columns, report_unused
from perishopt.instances.tables.items.item import Item, ItemTable, NotOrdered
from perishopt.instances.tables.items.names import comparable, join_names, join_rows, read_names
from perishopt.instances.tables.items.rows import RowReader, passed_through
from perishopt.instances.tables.items.sources import Joined, Place, Sources, open_sources
from perishopt.instances.tables.problems import MOST_LINES, MOST_LISTED, Problems, in_words, kind_of, rows_in_words
from perishopt.instances.tables.table import Spelling, TableSource
from perishopt.instances.validation import InvalidKeys

# An empty cell for one of these is a choice between keys, or leaves a decision free.
_WITHOUT_A_DEFAULT = ("fix.", "price.", "production.", "description", "supplier", "delivery_cost", CURRENT)
_NEEDS_TABLE = {"costs.backorder": "shortage", "costs.lost_sale": "shortage", "costs.decay": "decay"}


def read_items(
    table: TableSource,
    base: Source | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | int | None = None,
    *,
    settings: Sequence[str] = (),
    join: Joined = None,
    dates: str | None = None,
    current: str | None = None,
    forecasts: ItemForecasts | None = None,
    demand: Callable[[Tables, str], Tables] | None = None,
) -> ItemTable:
    """Read a CSV, TSV or xlsx file, a bundled table or a DataFrame. One `InstanceError` lists all bad cells.

    Args:
        base: an instance, whole or in part, that gives the values of empty cells. Its formulas may name columns.
        decimal: "point" or "comma" ("." or ","), for tables whose numbers leave it open.
        encoding: of a text file that is not in Unicode.
        sheet: the name of a workbook's sheet, or its number from 1.
        settings: words such as "costs.order=50", which overrule both the base and the table.
        join: a second table or a list of them, whose columns are added to the rows of the same name.
        dates: "day-first", "month-first" or "year-first", for a joined list whose dates leave it open.
        current: the header of one more column of numbers, for `Item.current`.
        forecasts: the items' demand, which puts them on a calendar.
        demand: for a table that needs none, a function that puts a demand into each row's tables.

    >>> [item.name for item in read_items("three-items").items]
    ['A', 'B', 'C']
    """
    spelling = Spelling(dates, decimal, encoding, sheet)
    sources = open_sources(table, join, read_base(base, settings, current, forecasts), spelling)
    check_columns(sources)
    main, *others = sources.bodies
    names = read_names(sources)
    joined = {other: join_rows(main, other, spelling.dates) for other in others}
    for other, rows in joined.items():
        if main.name is None and other.name:
            names = [as_text(row[1][other.name.index]) if row else name for name, row in zip(names, rows, strict=True)]
    collector = _Collector(sources, demand)
    forecast_names = join_names(main, forecasts.apply, forecasts.source) if forecasts else [None] * len(names)
    for place, (row, name) in enumerate(zip(main.rows, names, strict=True)):
        own_rows = {other: own for other, rows in joined.items() if (own := rows[place])}
        collector.add(name, {main: row} | own_rows, forecast_names[place])
    items = _with_suppliers(collector.items, main)
    for body in sources.bodies:
        body.problems.raise_any()
    if not items and forecasts:
        raise InstanceError(f"{forecasts.source}: is 0 throughout for the items of {main.source}. Give some an amount.")
    if not items:
        fault = "no item has any demand. Give" if collector.not_ordered else "has no items below its header. Add"
        raise InstanceError(f"{main.source}: {fault} {'demand.rate' if collector.not_ordered else 'a row'} for each.")
    for other, rows in joined.items():
        if lacking := [name for name, row in zip(names, rows, strict=True) if row is None]:
            other.problems.warn(f"has no row for {in_words(lacking)}.")
    if forecasts and (lacking := [name for name, own in zip(names, forecast_names, strict=True) if own is None]):
        Problems(forecasts.source).warn(f"has no forecast, so nothing is ordered, for {in_words(lacking)}.")
    collector.warn()
    idle, unused = tuple(collector.not_ordered), report_unused(sources)
    return ItemTable(main.source, items, idle, unused, main.dialect, main.numbers, sources.stated_time_unit())


class _Collector:
    """The items so far, and the rows that each warning concerns."""

    def __init__(self, sources: Sources, demand: Callable[[Tables, str], Tables] | None) -> None:
        self.sources, self._demand = sources, demand
        self.items: list[Item] = []
        self.not_ordered: list[NotOrdered] = []
        self._doubts: dict[str, tuple[str, list[int]]] = {}
        self._defaults: dict[tuple[Place, str], list[int]] = {}
        self._extras: dict[str, Place] = {}
        for body in sources.bodies:
            for label, column in body.extras().items():
                if body is sources.main or column != body.name:
                    while label in self._extras:
                        label = f"{label} (joined)"
                    self._extras[label] = body, column

    def add(self, name: str, rows: dict[Body, Row], forecast_name: str | None) -> None:
        reader, number = RowReader(self.sources, rows, name), rows[self.sources.main][0]
        decimal = self.sources.main.dialect.decimal
        extra = {label: passed_through(reader.cell(place), place[0], decimal) for label, place in self._extras.items()}
        forecasts = self.sources.base.forecasts
        with_demand = forecasts.apply.get(forecast_name or "") if forecasts else self._demand
        if forecasts and with_demand is None:
            reason = "no demand" if forecast_name else f"not in {forecasts.source}"
            self.not_ordered.append(NotOrdered(name, reason, extra, number))
            return
        if with_demand is None and self._has_stopped(reader):
            self.not_ordered.append(NotOrdered(name, "stopped selling", extra, number))
            return
        try:
            instance = self._validated(reader, number, with_demand)
        except InvalidKeys as error:
            if why := _why_no_demand(reader, error):
                self.not_ordered.append(NotOrdered(name, why, extra, number))
                return
            for key, advice in error.problems:
                self._report(reader, key, advice)
            return
        amounts = {
            key: value for key, value in reader.own.items() if isinstance(value, float) and key not in reader.faulty
        }
        volume, supplier = amounts.pop("volume", 1.0), str(reader.own.get("supplier", "")) or None
        self.items.append(Item(name, volume, instance, extra, number, supplier, **amounts))
        self._note_defaults(reader, instance)

    def _has_stopped(self, reader: RowReader) -> bool:
        """Whether `fit demand` found so, and its rate of 0 has been neither changed nor overruled."""
        marks = [
            (body, c) for body in reader.rows if body.fitted for c in body.columns if c.label == "rate_before_stop"
        ]
        return any(reader.cell(place) is not None for place in marks) and not _is_positive(
            value_at(reader.data, "demand.rate")
        )

    def _validated(
        self, reader: RowReader, number: int, with_demand: Callable[[Tables, str], Tables] | None
    ) -> Instance:
        source = f"{self.sources.main.source}: row {number}" if with_demand else "row"
        refuse_described(reader.data, self.sources.main.source)
        with warnings.catch_warnings(record=True, action="always", category=InstanceWarning) as caught:
            instance = validate(with_demand(reader.data, source) if with_demand else reader.data, source)
        for doubt in (str(warning.message).removeprefix(f"{source}: ") for warning in caught):
            self._doubts.setdefault(kind_of(doubt), (doubt, []))[1].append(number)
        return instance

    def _report(self, reader: RowReader, key: str, advice: str) -> None:
        """Reword advice that was written for an instance file, for someone who is looking at a table."""
        base = self.sources.base
        if is_missing := advice.startswith("is missing"):
            key = {"demand": "demand.rate", "costs": "costs.order"}.get(key, key)
        if key in reader.faulty:
            return
        if is_missing and key in reader.empty:
            advice = "is empty. Fill it in" + (
                "." if key in base.formulas else ", or give a value in the base instance."
            )
        elif is_missing:
            advice = "is missing. Add the column, or give a value in the base instance."
            advice += f" Perhaps {self.sources.hints[key]}." if key in self.sources.hints else ""
        elif base.gives(key) and not any(f"{own}.".startswith(f"{key}.") for own in reader.places):
            key = f"{key} (from {'--set' if key in base.settings else 'the base'})"
        reader.report(key, advice)

    def _note_defaults(self, reader: RowReader, instance: Instance) -> None:
        noted = set()
        for key, place in reader.empty.items():
            chosen = key in reader.own or any(f"{key}.".startswith(f"{gone}.") for gone in reader.removed)
            if chosen or key.startswith(_WITHOUT_A_DEFAULT) or value_at(reader.data, key) is not None:
                continue
            default = "1" if key in ITEM_KEYS else _default(instance, key)
            if default and place[0] in reader.rows and not (default.startswith("no ") and default in noted):
                noted.add(default)
                self._defaults.setdefault((place, default), []).append(reader.rows[place[0]][0])

    def warn(self) -> None:
        problems = self.sources.main.problems
        for doubt, rows in list(self._doubts.values())[:MOST_LINES]:
            problems.warn(doubt, rows)
        if idle := [item for item in self.not_ordered if item.reason == "no demand"]:
            problems.warn(
                f"no demand, so not ordered: {in_words([item.name for item in idle])}.", [i.row for i in idle]
            )
        for body in self.sources.bodies:
            gaps = [
                f"{brief(column.label)} means {default} in {rows_in_words(rows)}"
                for ((own, column), default), rows in self._defaults.items()
                if own is body and body.filled(column)
            ]
            if gaps:
                more = f"; and {len(gaps) - MOST_LISTED} more" * (len(gaps) > MOST_LISTED)
                body.problems.warn(
                    f"an empty cell takes the default, though other rows fill its column: "
                    f"{'; '.join(gaps[:MOST_LISTED])}{more}. Fill it in; `none` says that a key or law is not wanted."
                )


def _is_positive(rate: object) -> bool:
    return isinstance(rate, str) or (isinstance(rate, int | float) and rate > 0)


def _why_no_demand(reader: RowReader, error: InvalidKeys) -> str | None:
    """Why a row that fails validation is not ordered, if that is since nobody wants the item."""
    if not any(key in ("demand", "demand.rate") for key, _ in error.problems):
        return None
    rate, place = value_at(reader.data, "demand.rate"), reader.empty.get("demand.rate")
    if rate is None and place is not None and place[0] not in reader.rows:
        return f"not in {place[0].source}"
    return "no demand" if rate == 0 else None


def _default(instance: Instance, key: str) -> str | None:
    """In words, what an instance has for a key that it was not given. None if the key does not apply to it."""
    if getattr(instance, _NEEDS_TABLE.get(key, "costs")) is None:
        return None
    value: object = instance
    parts = key.split(".")
    for depth, part in enumerate(parts, start=1):
        if not isinstance(value, Table) or part not in type(value).model_fields or part == "kind":
            return None
        if (value := getattr(value, part)) is None:
            return f"no {'.'.join(parts[:depth]) if parts[0] != 'ordering' else key}"
    return f"{value:g}" if isinstance(value, float) else str(value)


def _with_suppliers(items: list[Item], body: Body) -> tuple[Item, ...]:
    """Give a supplier's items one spelling of its name, and its delivery cost, which one row is enough to state."""
    if not any(item.supplier or item.delivery_cost is not None for item in items):
        return tuple(items)
    spellings: dict[str, str | None] = {}
    stating: dict[str, Item] = {}
    for item in items:
        key = comparable(item.supplier)
        spellings.setdefault(key, item.supplier)
        if not key and item.delivery_cost:
            body.problems.add(item.row, "supplier", "is empty, but the row has a delivery_cost. Name the supplier.")
        elif key and item.delivery_cost is not None:
            first = stating.setdefault(key, item)
            if first.delivery_cost != item.delivery_cost:
                advice = f"is {item.delivery_cost:g}, but {first.delivery_cost:g} in row {first.row}."
                body.problems.add(item.row, "delivery_cost", f"{advice} Give {brief(item.supplier)} one delivery cost.")
    costs = {key: item.delivery_cost for key, item in stating.items()}
    keys = (comparable(item.supplier) for item in items)
    return tuple(
        replace(i, supplier=spellings[k], delivery_cost=costs.get(k)) for i, k in zip(items, keys, strict=True)
    )
