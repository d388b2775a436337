"""What the values of sales lines say of a column: whether it can hold items, or quantities."""

from collections.abc import Iterable

import numpy as np

from perishopt.instances.tables.cells import is_missing
from perishopt.instances.tables.columns import Column, Floats, Integers, by_day, read_numbers
from perishopt.instances.tables.numbers import NumberReader, shows_money
from perishopt.instances.tables.problems import Problems
from perishopt.instances.tables.table import Table
from perishopt.instances.tables.vocabulary import is_subtotal

_STRETCHES, _STRETCH = 20, 1000  # of consecutive rows, spread over a long table


def numbers_in(column: Column, decimal: str | None = None) -> Floats:
    """A column's numbers as evidence: NaN for what cannot be read, and with a decimal point unless it shows another."""
    reader = NumberReader(column.cells, decimal or NumberReader(column.cells, None, None).mark or ".", None)
    return read_numbers(column, reader, np.zeros(len(column.codes), np.int32), Problems(""))


def counts_up(values: Floats) -> bool:
    """Whether numbers run like those of receipts or rows: one way, or by ones until they start again."""
    steps = np.diff(values[~np.isnan(values)])
    steps = steps[steps != 0]
    return len(steps) > 5 and any((own > 0).mean() > 0.9 or (own == 1).mean() > 0.65 for own in (steps, -steps))


class Evidence:
    """Some columns of a table, by their indices, in a sample of its dated rows."""

    def __init__(self, table: Table, date: int, indices: Iterable[int], decimal: str | None) -> None:
        rows, loaded = table.columns({date, *indices})
        starts = np.linspace(0, max(0, len(rows) - _STRETCH), _STRETCHES).astype(int)
        places = np.unique(starts[:, None] + np.arange(min(_STRETCH, len(rows))))
        places = places[~loaded[date].only(places).where(is_subtotal)]
        self._columns = {index: column.only(places) for index, column in loaded.items()}
        self._days, self._decimal = by_day(self._columns[date])[0].codes, decimal
        self._filled = {index: ~column.where(is_missing) for index, column in self._columns.items()}

    def filled(self, index: int) -> int:
        return int(self._filled[index].sum())

    def varies(self, index: int) -> bool:
        return len(np.unique(self._columns[index].codes[self._filled[index]])) > 1

    def recurs(self, index: int) -> bool:
        """Whether values come back on other days, as items do and the numbers of orders do not."""
        codes, days = (each[self._filled[index]] for each in (self._columns[index].codes, self._days))
        if len(np.unique(days)) < 3:
            return True
        return bool((np.bincount(np.unique([codes, days], axis=1)[0])[codes] > 1).mean() > 0.05)

    def settles(self, index: int, other: int) -> bool:
        """Whether a row's value in one column tells that in the other, as an item tells its category."""
        both = self._filled[index] & self._filled[other]
        pairs, counts = np.unique([self._columns[i].codes[both] for i in (index, other)], axis=1, return_counts=True)
        commonest = np.zeros(len(self._columns[index].cells), int)
        np.maximum.at(commonest, pairs[0], counts)
        return bool(commonest.sum() >= 0.9 * both.sum())

    def is_whole(self, index: int) -> bool:
        return not (numbers_in(self._columns[index], self._decimal) % 1 > 0).any()

    def against_quantity(self, index: int, item: int | None, is_named: bool) -> str | None:
        """Why a column whose header leaves it open is not taken for quantities, if there is a reason."""
        values = numbers_in(self._columns[index], self._decimal)
        known = ~np.isnan(values)
        items: Integers = np.zeros(len(values), np.int32) if item is None else self._columns[item].codes
        values, items = values[known], items[known]
        order = np.argsort(items, kind="stable")
        groups = [own for own in np.split(values[order], np.flatnonzero(np.diff(items[order])) + 1) if len(own) > 2]
        if counts_up(values):
            return "counts up, as the numbers of receipts do"
        if groups and np.mean([np.ptp(own) == 0 for own in groups]) > 0.8:
            return "never varies within an item, as a price or a code does"
        if (values % 1 > 0).any():
            in_cents = np.allclose(values, values.round(2), rtol=0, atol=1e-9)
        else:  # a till's sums are multiples of each item's price
            in_cents = bool(groups) and np.mean([np.gcd.reduce(own.astype(np.int64)) >= 10 for own in groups]) > 0.8
        if in_cents or any(map(shows_money, self._columns[index].cells)):
            return "may be money"
        if not is_named and np.unique([items, self._days[known]], axis=1).shape[1] < 0.95 * len(values):
            return "may be any number of a receipt"  # only a day's sum for an item is likely to be its sales
        if not is_named and len(values) and 1000 <= values.min() <= values.max() < 10 * values.min():
            return "may hold codes"
        return None
