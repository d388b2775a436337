"""A column of records, read as numbers, dates or names. Each distinct cell is read once."""

import math
import re
import unicodedata
from collections import Counter
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from decimal import Decimal
from numbers import Real

import numpy as np
from numpy.typing import NDArray

from perishopt.instances.errors import InstanceError, brief
from perishopt.instances.records.date_words import folded
from perishopt.instances.records.dates import AmbiguousDate, DateReader, Period, split_time
from perishopt.instances.tables.grid import Formula
from perishopt.instances.tables.numbers import CURRENCY, LONGEST, NumberReader, readings
from perishopt.instances.tables.problems import Problems

Mask = NDArray[np.bool_]
Floats = NDArray[np.float64]
Integers = NDArray[np.int32]

LARGEST = 1e15
_MOST_FAULTS = 20
_TOTAL_WORD = (
    r"(grand |sub[ -]?|sous[ -]|zwischen|tages|monats|end|daily |weekly |monthly )?"
    r"(totals?|sum|summe|gesamt(summe|ergebnis)?|totale|totaal|totalt|suma|somme|razem|toplam|итого|всего|合计|合計|总计)"
    r"( general| geral| generale)?"
)
_TOTAL = re.compile(rf"\W*{_TOTAL_WORD}\W*")
_SUBTOTAL = re.compile(rf"\W*{_TOTAL_WORD}\b.*|.*\b{_TOTAL_WORD}\W*", re.DOTALL)
_WORD = re.compile(r"[a-zA-Z]{3}|[^\x00-\x7f]")
_MISSING = {"na", "n/a", "#n/a", "nan", "nat", "null", "none", "-", "–", "—", "(blank)", "\\n"}
_HALF_WIDTH = {code: code - 0xFEE0 for code in range(0xFF01, 0xFF5F)}
_SHAPE = str.maketrans("23456789", "1" * 8)
_CURRENCY_CODE = re.compile(r"^(?:EUR|USD|GBP|CHF) ?|(?<=[\d ])(?:EUR|USD|GBP|CHF|kr\.?|zł|Kč)$")


def is_number(cell: object) -> bool:
    if isinstance(cell, str):
        return len(cell) <= LONGEST and bool(readings(_CURRENCY_CODE.sub("", cell)))
    return isinstance(cell, Real | Decimal) and not isinstance(cell, bool)


def is_missing(cell: object) -> bool:
    return cell is None or (isinstance(cell, str) and len(cell) < 8 and cell.lower() in _MISSING)


def is_total(cell: object) -> bool:
    """Whether a cell says "Total" and no more."""
    return isinstance(cell, str) and len(cell) < 40 and _TOTAL.fullmatch(folded(cell)) is not None


def is_subtotal(cell: object) -> bool:
    """Whether a cell is like "Total March" or "Milk total"."""
    if not isinstance(cell, str) or len(cell) > 200 or not _WORD.search(cell):  # spares a million timestamps
        return False
    return _SUBTOTAL.fullmatch(folded(cell)) is not None


def name_text(cell: object) -> str:
    whole = int(cell) if isinstance(cell, float) and cell.is_integer() else cell
    return " ".join(unicodedata.normalize("NFC", str(whole)).split())


@dataclass(frozen=True)
class Column:
    label: str
    cells: list[object]  # distinct, and None where empty
    codes: Integers  # each row's place in `cells`

    def where(self, test: Callable[[object], bool]) -> Mask:
        return np.fromiter(map(test, self.cells), bool, len(self.cells))[self.codes]

    def only(self, rows: Mask) -> "Column":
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


class Numbers:
    """Reads the numbers of some columns, with one decimal mark for all."""

    def __init__(self, columns: Iterable[Column], decimal: str | None, usual: str | None, source: str) -> None:
        self._decimal, self._source = decimal, source
        # Cells that differ only in their digits prove the same mark.
        shapes = {cell.translate(_SHAPE): cell for column in columns for cell in column.cells if isinstance(cell, str)}
        if len(symbols := sorted(set(CURRENCY.findall("".join(shapes))))) > 1:
            raise InstanceError(f"{source}: mixes currencies ({', '.join(symbols)}). Convert all sums to one.")
        self._reader = NumberReader((_CURRENCY_CODE.sub("", cell) for cell in shapes.values()), decimal, usual)
        self._mark = ""
        for mark in ".,":
            with suppress(ValueError):
                self._mark += mark * (self._reader.read(f"1{mark}500") == 1.5)
        self._plain = re.compile(r"-?[0-9]{1,15}" + (f"([{self._mark}][0-9]+)?" if self._mark else ""))

    def within(self, columns: list[Column]) -> "Numbers":
        """The reader for some of the columns. Tills write 2.0 pieces at 0,90 €, so their own proof of a mark holds."""
        own = Numbers(columns, self._decimal, None, self._source)
        return own if own._mark else self

    def read(self, column: Column, rows: Integers, problems: Problems) -> Floats:
        """The number in each row, and NaN where a cell is empty."""
        values, faults = np.full(len(column.cells), np.nan), {}
        for code, cell in enumerate(column.cells):
            try:
                values[code] = self._number(cell)
            except ValueError as error:
                faults[code] = str(error).replace(", 0.25 or 25%, or leave it empty", " or 0.25")
        column.report(faults, rows, problems)
        return values[column.codes]

    def _number(self, cell: object) -> float:
        if type(cell) is str:
            if self._plain.fullmatch(cell):
                return float(cell.replace(",", "."))
            cell = _CURRENCY_CODE.sub("", cell)
        if is_missing(cell):
            return math.nan
        if not abs(value := self._reader.read(cell)) <= LARGEST:
            raise ValueError(f"{brief(cell)} is beyond the limit of {LARGEST:g}.")
        return value


@dataclass(frozen=True)
class Dates:
    days: Integers  # the ordinal of each row's day, or of the first day of its week or month
    times: Floats  # as shares of a day
    unit: str  # "day", "week" or "month"


def read_dates(
    column: Column,
    rows: Integers,
    problems: Problems,
    order: str | None,
    weeks: bool = False,
    plausible: Callable[[list[Period]], bool] | None = None,
) -> Dates:
    """The date in each row. Raises the `problems`, if there are any."""
    texts: dict[str, int] = {}
    places, times = np.empty(len(column.cells), np.int32), np.empty(len(column.cells))
    for code, cell in enumerate(column.cells):
        text, times[code] = split_time(cell)
        places[code] = texts.setdefault(text, len(texts))
    examples = [column.cells[code] for code in np.unique(places, return_index=True)[1].tolist()]
    distinct = Column(column.label, examples, places[column.codes])
    reader = DateReader(texts, order, weeks, plausible)
    periods, faults, open_question = {}, {}, {}
    for code, (text, cell) in enumerate(zip(texts, examples, strict=True)):
        try:
            periods[code] = reader.read(text)
        except AmbiguousDate as error:
            open_question[code] = f"{brief(cell)} {error}"
        except ValueError as error:
            faults[code] = f"{brief(cell)} {error}"
            if isinstance(cell, Formula):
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
    return Dates(days[distinct.codes], times[column.codes], unit)


def _check_swapped(cells: list[object], periods: list[Period], label: str, problems: Problems) -> None:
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
