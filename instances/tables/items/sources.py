"""Open an item table, its base and a second table, and tell where each key's values come from."""

import os
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import TypeAlias

from perishopt.instances.errors import InstanceError, nearest
from perishopt.instances.formulas.tree import constant_value
from perishopt.instances.tables.bundled import DESCRIPTIONS, bundled_table
from perishopt.instances.tables.items.base import Base, line_to_write, reference
from perishopt.instances.tables.items.body import Body, find_body
from perishopt.instances.tables.items.columns import Column
from perishopt.instances.tables.items.guesses import Guess, guess_formulas
from perishopt.instances.tables.items.headers import describe_items
from perishopt.instances.tables.items.units import time_power, unit_after
from perishopt.instances.tables.table import Spelling, Table, TableSource, open_table

Joined: TypeAlias = "TableSource | Sequence[TableSource] | None"
Place = tuple[Body, Column]


@dataclass(frozen=True)
class Sources:
    """The base, the item table, and any tables that are joined to it."""

    base: Base
    bodies: Sequence[Body]

    @property
    def main(self) -> Body:
        return self.bodies[0]

    @cached_property
    def keys(self) -> dict[str, Place]:
        """The columns that are headed by a key. A later table's outrank an earlier one's."""
        return {key: (body, column) for body in self.bodies for key, column in body.keys.items()}

    @cached_property
    def named(self) -> dict[str, Place]:
        """The columns that the base's formulas name, by their references."""
        return {name: (body, column) for body in reversed(self.bodies) for name, column in body.named.items()}

    @cached_property
    def given(self) -> set[str]:
        """The keys that come from the tables, or from `--set`."""
        names = ["name"] if self.main.name else []
        demand = ["demand.rate"] if self.base.forecasts else []
        return {*self.keys, *self.base.formulas, *self.base.settings, *names, *demand}

    def unused(self, body: Body) -> list[Column]:
        """The columns that only pass through."""
        used, fitted = {body.name, *body.named.values()}, body.fitted
        return [c for c in body.columns if c.key is None and c not in used and c.label not in fitted]

    def taken_as_they_are(self) -> Iterator[tuple[str, Body, Column]]:
        """Each key whose value is a column's, with no arithmetic."""
        yield from ((key, *place) for key, place in self.keys.items())
        for key, formula in self.base.formulas.items():
            if formula.is_one_column and formula.references[0] in self.named:
                yield key, *self.named[formula.references[0]]

    def time_units(self) -> list[tuple[str, Body, Column, str]]:
        """The unit of time that such a column shows, if its key has one. Demand comes first."""
        timed = (
            (key, b, column, b.time_unit(column))
            for key, b, column in self.taken_as_they_are()
            if time_power(key) and not (self.base.forecasts and key.startswith("demand."))
        )
        return sorted(((k, b, c, unit) for k, b, c, unit in timed if unit), key=lambda each: each[0] != "demand.rate")

    def converted_time_units(self) -> dict[str, str]:
        """The unit of time to which a formula such as "[Annual demand] / 365" seems to convert its key."""
        found = {}
        for key, formula in self.base.formulas.items():
            if time_power(key) and formula.tree and formula.is_number and not formula.is_one_column:
                units = [body.time_unit(column) for body, column in map(self.named.__getitem__, formula.references)]
                factor = constant_value(formula.tree, dict.fromkeys(formula.references, 1.0))
                if len(shown := [*filter(None, units)]) == 1 and (unit := unit_after(key, shown[0], factor)):
                    found[key] = unit
        return found

    @property
    def forecast_unit(self) -> str | None:
        """A forecast's period is the unit of time, unless `demand.period` sets another."""
        if self.base.forecasts is None or self.base.gives("demand.period") or "demand.period" in self.keys:
            return None
        return self.base.forecasts.unit

    def time_unit(self) -> str | None:
        """The plan's unit of time, if a forecast or a column shows it. Where no key has a time yet, it is the day."""
        if self.forecast_unit:
            return self.forecast_unit
        untimed = not self.base.gives("demand.rate") and not any(map(time_power, self.given))
        return next((unit for *_, unit in self.time_units()), "day" if untimed else None)

    def stated_time_unit(self) -> str | None:
        """The unit of time on which the forecast, the columns and the conversions agree. Fitted demand is a day's."""
        by_key = {key: "day" for key, body, _ in self.taken_as_they_are() if key == "demand.rate" and body.fitted}
        by_key |= {key: unit for key, _, _, unit in self.time_units()} | self.converted_time_units()
        units = {*by_key.values(), self.forecast_unit} - {None}
        return units.pop() if len(units) == 1 else None

    def guesses(self) -> list[Guess]:
        """Formulas that would put the first table's unused columns to use."""
        place, formula = self.keys.get("costs.purchase"), self.base.formulas.get("costs.purchase")
        purchase = reference(place[1].label) if place else f"({formula.text})" if formula else "costs.purchase"
        columns = [(self.main, column) for column in self.unused(self.main)]
        return guess_formulas(columns, self.given, self.time_unit(), purchase)

    @cached_property
    def hints(self) -> dict[str, str]:
        """The line to write for each key that has a guess. The first column to fit it wins."""
        first: dict[str, str] = {}
        for guess in self.guesses():
            first.setdefault(guess.key, line_to_write(guess.key, guess.formula))
        return first


def open_sources(table: TableSource, join: Joined, base: Base, spelling: Spelling) -> Sources:
    """The `spelling` is that of the first table: the second is mostly one that perishopt wrote."""
    bodies = [find_body(_open(table, base, spelling), base, spelling.decimal)]
    for joined in () if join is None else join if isinstance(join, list | tuple) else [join]:
        unnamed = replace(base, formulas={key: each for key, each in base.formulas.items() if key != "name"})
        unnamed.settings = {key: text for key, text in base.settings.items() if key != "name"}
        bodies.append(find_body(_open(joined, base, Spelling()), unnamed, None, joined=True))
    base.read_numbers(bodies[0].numbers)
    return Sources(base, bodies)


def _open(table: TableSource, base: Base, spelling: Spelling) -> Table:
    if not isinstance(table, str | os.PathLike):
        return open_table(table, describe_items(base.names), spelling)
    source = os.fspath(table)
    path = bundled_table(table) or Path(source)
    if not os.path.exists(path):
        match = nearest(path.stem, DESCRIPTIONS)
        advice = f"Did you mean '{match}'?" if match else "`perishopt list` shows the bundled names."
        raise InstanceError(f"{source[:200]}: no such file or bundled table. {advice}")
    if path.suffix.lower() in (".toml", ".json"):
        raise InstanceError(f"{source}: is an instance, not an item table. Give it as --base, or use `solve`.")
    return open_table(path, describe_items(base.names), spelling, source)
