"""A column of a table, read as numbers, dates or names.

Records run to millions of lines with few distinct values, so a column keeps each value once, and a code for each row.
"""

import math
from array import array
from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from itertools import accumulate

import numpy as np
from numpy.typing import NDArray

from perishopt.instances.errors import InstanceError, brief
from perishopt.instances.tables.cells import Cell, Formula, as_text, is_missing
from perishopt.instances.tables.dates import AmbiguousDate, DateReader, Period, split_time
from perishopt.instances.tables.numbers import NumberReader
from perishopt.instances.tables.problems import Problems
from perishopt.instances.tables.vocabulary import means

Mask = NDArray[np.bool_]
Floats = NDArray[np.float64]
Integers = NDArray[np.int32]

LARGEST = 1e15
_MOST_FAULTS = 20
_HALF_WIDTH = {code: code - 0xFEE0 for code in range(0xFF01, 0xFF5F)}


def name_text(cell: Cell) -> str:
    return " ".join(as_text(cell).split())


@dataclass(frozen=True)
class Column:
    label: str
    cells: list[Cell]  # distinct, and None where empty
    codes: Integers  # each row's place in `cells`

    @classmethod
    def of(cls, cells: list[Cell], label: str = "") -> "Column":
        """A short column, in which equal cells need not share a code."""
        return cls(label, cells, np.arange(len(cells), dtype=np.int32))

    def where(self, test: Callable[[Cell], bool]) -> Mask:
        return np.fromiter(map(test, self.cells), bool, len(self.cells))[self.codes]

    def only(self, rows: Mask | NDArray[np.intp]) -> "Column":
        used, codes = np.unique(self.codes[rows], return_inverse=True)
        return Column(self.label, [self.cells[code] for code in used.tolist()], codes.astype(np.int32))

    def report(self, faults: Mapping[int, str], rows: Integers, problems: Problems) -> None:
        """Add the advice on each faulty cell to the rows that hold it."""
        for code, advice in list(faults.items())[:_MOST_FAULTS]:
            for row in rows[self.codes == code].tolist():
                problems.add(row, self.label, advice)
        if rest := list(faults)[_MOST_FAULTS:]:
            later = rows[np.isin(self.codes, rest)]
            problems.add(int(later[0]), self.label, f"{len(later):,} more cells from here on cannot be read either.")


def stacked(label: str, columns: Sequence[Column]) -> Column:
    """Some columns as one, each below the other."""
    offsets = accumulate((len(column.cells) for column in columns), initial=0)
    codes = np.concatenate([column.codes + offset for column, offset in zip(columns, offsets, strict=False)])
    return Column(label, [cell for column in columns for cell in column.cells], codes)


def find_totals(
    values: Floats, labels: Integers, certain: Mask, doubtful: Mask, new_group: Mask | bool = False
) -> Mask:
    """The `certain` rows of totals, and the `doubtful` ones, such as "Total fruit", that add up a group of others.

    `values` has a row for each column of numbers. An item may be called "Colgate Total", so most rows of a label must
    add up. A row that only repeats its neighbour counts where other totals show that the table has some.

    >>> values, doubtful = np.array([[2, 3, 5, 4, 4, 9]]), np.array([0, 1, 1, 0, 1, 1]) > 0
    >>> find_totals(values, np.arange(6), np.zeros(6, bool), doubtful).nonzero()[0].tolist()
    [2, 4, 5]
    """
    filled, found = (~np.isnan(values)).sum(axis=0), np.zeros(len(labels), bool)
    doubtful = doubtful & ~certain & (filled > 0)

    def of_labels(share: float) -> Mask:
        return doubtful & (np.bincount(labels, found) >= share * np.bincount(labels, doubtful))[labels]

    for _ in range(3 if doubtful.any() else 0):  # a total of subtotals shows once those are known
        known = certain | (found & of_labels(0.4))
        sums, repeats = np.sum([_adds_up(own, known, doubtful | certain, new_group) for own in values], axis=0)
        # Prices and shares do not add up, and one column may by chance.
        found |= doubtful & (sums > 0) & ((2 * sums >= filled) | (sums + repeats == filled))
        found |= doubtful & (repeats == filled) & known.any()
    return certain | of_labels(0.8)


def _adds_up(values: Floats, known: Mask, borders: Mask, new_group: Mask | bool) -> tuple[Mask, Mask]:
    """The values that are the sum of several rows, up or down as far as a border; and those that are of one row."""
    parts = np.where(known, 0, np.nan_to_num(values))
    after = np.cumsum(parts)
    before, slack, found = after - parts, 1e-3 * np.abs(values), np.zeros(len(values), bool)  # a report rounds
    for far_end, ends in ((before - values, after[borders]), (after + values, before[borders])):
        bounds = np.sort(np.concatenate([[0, after[-1]], ends, before[np.broadcast_to(new_group, len(values))]]))
        found |= np.searchsorted(bounds, far_end - slack) < np.searchsorted(bounds, far_end + slack)
    repeats = (values == np.r_[np.nan, parts[:-1]]) | (values == np.r_[parts[1:], np.nan])
    return found & ~repeats, found & repeats


def number_reader(columns: Iterable[Column], decimal: str | None, usual: str | None, source: str) -> NumberReader:
    """The reader of some columns, with one decimal mark for all."""
    reader = NumberReader((cell for column in columns for cell in column.cells), decimal, usual)
    if reader.currencies[1:]:
        raise InstanceError(f"{source}: mixes currencies ({', '.join(reader.currencies)}). Convert all sums to one.")
    return reader


def read_numbers(column: Column, reader: NumberReader, rows: Integers, problems: Problems) -> Floats:
    """The number in each row, and NaN where a cell is empty."""
    values, faults = np.full(len(column.cells), np.nan), {}
    for code, cell in enumerate(column.cells):
        try:
            values[code] = value = math.nan if is_missing(cell) else reader.read(cell)
        except ValueError as error:
            faults[code] = str(error).replace(", 0.25 or 25%, or leave it empty", " or 0.25")
            continue
        if abs(value) > LARGEST:
            faults[code] = f"{brief(cell)} is beyond the limit of {LARGEST:g}."
    column.report(faults, rows, problems)
    return values[column.codes]


@dataclass(frozen=True)
class Dates:
    days: Integers  # the ordinal of each row's day, or of the first day of its week or month
    times: Floats  # as shares of a day
    unit: str  # "day", "week" or "month"


def by_day(column: Column) -> tuple[Column, Floats]:
    """A column of dates in which one cell stands for all of a day, and each row's time of day."""
    texts: dict[str, int] = {}
    places, times = array("i"), array("d")
    for text, time in map(split_time, column.cells):
        places.append(texts.setdefault(text, len(texts)))
        times.append(time)
    examples = [column.cells[code] for code in np.unique(places, return_index=True)[1].tolist()]
    return Column(column.label, examples, np.asarray(places)[column.codes]), np.asarray(times)[column.codes]


def read_dates(
    column: Column,
    rows: Integers,
    problems: Problems,
    order: str | None,
    plausible: Callable[[list[Period]], bool] | None = None,
) -> Dates:
    """The date in each row. Raises the `problems`, if there are any."""
    distinct, times = by_day(column)
    examples = distinct.cells
    texts = [split_time(cell)[0] for cell in examples]
    reader = DateReader(texts, order, means(column.label, "weeks"), plausible)
    periods, faults, open_question = {}, {}, {}
    for code, (text, cell) in enumerate(zip(texts, examples, strict=True)):
        try:
            periods[code] = reader.read(text)
        except AmbiguousDate as error:
            open_question[code] = f"{brief(cell)} {error}"
        except ValueError as error:
            faults[code] = f"{brief(cell)} {error}"
            if cell is None:
                faults[code] = "is empty. Give each row its date."
            elif isinstance(cell, Formula):
                faults[code] = "holds a formula without its value. Open the workbook in a spreadsheet, and save it."
    if open_question:
        problems.add(
            int(rows[distinct.codes == min(open_question)][0]), column.label, next(iter(open_question.values()))
        )
    unit = next(iter(Counter(period.unit for period in periods.values()).most_common(1)), ("day",))[0]
    for code, period in periods.items():
        if period.unit != unit:
            faults[code] = f"{brief(examples[code])} is a {period.unit}, among {unit}s. Write all dates one way."
    distinct.report(faults, rows, problems)
    problems.raise_any()
    _check_swapped(examples, list(periods.values()), column.label, problems)
    days = np.array([period.start.toordinal() for period in periods.values()], np.int32)
    return Dates(days[distinct.codes], times, unit)


def _check_swapped(cells: list[Cell], periods: list[Period], label: str, problems: Problems) -> None:
    """A spreadsheet set to the other order turns 03/04 into the wrong date, and leaves 13/04 as text."""
    typed = [period.start.day for cell, period in zip(cells, periods, strict=True) if not isinstance(cell, str)]
    texts = [period.start.day for cell, period in zip(cells, periods, strict=True) if isinstance(cell, str)]
    if min(len(typed), len(texts)) > 2 and max(typed) <= 12 < min(texts):
        problems.warn(
            f"column {brief(label)} has real dates up to the 12th of a month, and text after it. A spreadsheet may "
            "have swapped day and month when it opened the file. If so, use the original file."
        )


def read_names(column: Column, problems: Problems) -> tuple[list[str], Integers]:
    """The distinct names, and each row's place among them. Names that differ only in case or width are one."""
    spellings: dict[str, Counter[str]] = {}
    names = list(map(name_text, column.cells))
    keys = [name.translate(_HALF_WIDTH).casefold() for name in names]
    for key, name, count in zip(keys, names, np.bincount(column.codes).tolist(), strict=True):
        spellings.setdefault(key, Counter())[name] += count
    if merged := [counts for counts in spellings.values() if len(counts) > 1]:
        more = f", and likewise for {len(merged) - 1:,} more" * (len(merged) > 1)
        problems.warn(f"{' and '.join(map(brief, list(merged[0])[:3]))} are taken for one name{more}.")
    places = {key: place for place, key in enumerate(spellings)}
    codes = np.array([places[key] for key in keys], np.int32)
    return [counts.most_common(1)[0][0] for counts in spellings.values()], codes[column.codes]
