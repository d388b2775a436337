"""Which rows of a table are records, and which are totals, notes or cancelled lines."""

import re
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from perishopt.instances.errors import InstanceError
from perishopt.instances.records.evidence import numbers_in
from perishopt.instances.tables.cells import Cell, folded, is_missing
from perishopt.instances.tables.columns import Column, Integers, Mask, by_day, find_totals
from perishopt.instances.tables.dates import is_date
from perishopt.instances.tables.problems import Problems
from perishopt.instances.tables.vocabulary import is_subtotal, is_total, rank

_CANCELLED = re.compile(r"(wc-)?(cancel|void|failed)|storn|annul|anul|geannul|abgebrochen|отмен|取消|キャンセル")
_RETURNED = re.compile(
    r"(wc-)?refund|return|credit(?! ?card)|retour|ruck(gabe|erstatt)|erstatt|gutschrift|avoir|rembours|reembols|devol"
    r"|reso\b|zwrot|возврат|退货|返品"
)
_YES = {"1", "1.0", "true", "yes", "y", "x", "ja", "j", "wahr", "oui", "vrai", "si", "sim", "да"}


class RowFilter:
    """The rows that are kept. Each that holds something and is left out is counted in a warning."""

    def __init__(self, rows: Integers, columns: list[Column], problems: Problems) -> None:
        self._rows, self._problems = rows, problems
        self.kept: Mask = ~all_missing(columns)
        headers = [column.where({column.label}.__contains__) for column in columns[:2]]
        self.leave_out(np.logical_and.reduce(headers), "the header again")

    def leave_out(self, rows: Mask, reason: str) -> None:
        self._problems.warn_left_out(self._rows[rows & self.kept].tolist(), reason)
        self.kept &= ~rows

    def refuse(self, rows: Mask, column: Column, advice: str) -> None:
        for row in self._rows[rows & self.kept].tolist():
            self._problems.add(row, column.label, advice)

    def finish(self) -> Mask:
        self._problems.raise_any()
        if not self.kept.any():
            raise InstanceError(f"{self._problems.source}: has no records below its header.")
        return self.kept


def all_missing(columns: Sequence[Column]) -> Mask:
    return np.logical_and.reduce([column.where(is_missing) for column in columns])


def _total_rows(item: Column, amounts: list[Column], decimal: str | None, new_group: Mask | bool) -> Mask:
    """The rows called "Total", and those called "Total fruit" or nothing whose amounts add up others."""
    certain, doubtful = item.where(is_total), item.where(lambda cell: is_missing(cell) or is_subtotal(cell))
    if not amounts or not (doubtful & ~certain).any():
        return certain
    values = np.array([numbers_in(column, decimal) for column in amounts[:50]])
    return find_totals(np.where(values == 0, np.nan, values), item.codes, certain, doubtful, new_group)


def record_rows(
    rows: Integers,
    roles: dict[str, Column],
    amounts: list[Column],
    problems: Problems,
    sales: bool,
    decimal: str | None,
) -> Mask:
    """The rows without totals, notes and cancelled lines. In `roles`, the date becomes each row's day."""
    if moments := roles.get("date"):
        roles["date"] = by_day(moments)[0]
    date, item, nothing = roles.get("date"), roles.get("item"), np.zeros(len(rows), bool)
    chosen = RowFilter(rows, [*roles.values(), *amounts], problems)
    no_date, no_item = (column.where(is_missing) if column else nothing for column in (date, item))
    totals = date.where(is_subtotal) if date else nothing
    labelled = item.where(is_subtotal) if item else nothing
    lines = chosen.kept & ~(totals | labelled | no_item | all_missing(amounts or [*roles.values()]))
    # A report writes each date once, at the top of its group.
    grouped = np.bool(sales and (no_date & lines).sum() > max(2, 0.2 * lines.sum()))
    if item:
        new_day = np.diff(date.codes, prepend=-1).astype(bool) & ~no_date if date else False
        totals = totals | _total_rows(item, amounts, decimal, new_day) | (no_date & labelled & ~grouped)
    chosen.leave_out(totals, "totals")
    last = rows == rows[chosen.kept].max(initial=0)
    chosen.leave_out(
        no_date & no_item if date and item else last & (no_date | no_item), "no date or name, as in a total"
    )
    if not (date and moments):
        chosen.leave_out(all_missing(amounts), "no amounts")
    else:
        wordy = np.logical_and.reduce([column.where(_has_no_digit) for column in amounts or [date]])
        notes = {cell for cell in date.only(wordy).cells if not is_date(cell)}
        chosen.leave_out(wordy & date.where(notes.__contains__), "a note, with no date and no amount")
        if grouped and not no_date[chosen.kept][:1].any():
            problems.warn(f"column {date.label!r} is often empty, so each date holds for the rows below it.")
            roles["date"] = replace(date, codes=date.codes[_last_where(chosen.kept & ~no_date)])
            chosen.kept &= ~(no_item & wordy)
            no_date = nothing
        _leave_out_cancelled(chosen, roles, amounts, moments)
    for column, empty, what in ((item, no_item, "item"), (date, no_date, "date")):
        if sales and (empty & chosen.kept).sum() <= max(2, 0.2 * chosen.kept.sum()):
            chosen.leave_out(empty, f"no {what}")
        elif column:
            chosen.refuse(empty, column, f"is empty. Give each row its {what}.")
    return chosen.finish()


def _leave_out_cancelled(chosen: RowFilter, roles: dict[str, Column], amounts: list[Column], moments: Column) -> None:
    status = roles.get("status")
    first_lines: Integers = np.arange(len(chosen.kept), dtype=np.int32)
    cancelled = status.where(_says(_CANCELLED)) if status else np.zeros(len(first_lines), bool)
    if flags := roles.get("cancelled"):
        cancelled |= flags.where(lambda cell: folded(str(cell)) in _YES or _says(_CANCELLED)(cell) or is_date(cell))
    if status and _is_of_orders(status):
        # A web shop writes an order's status on its first line only. A refunded order is the sale itself, undone.
        first_lines = _last_where(~status.where(is_missing) | np.diff(moments.codes, prepend=-1).astype(bool))
        refunded = status.where(_says(_RETURNED))[first_lines] & ~cancelled[first_lines]
        if refunded.any() and not any((numbers_in(own)[refunded] < 0).any() for own in amounts):
            chosen.leave_out(refunded, "refunded")
    chosen.leave_out(cancelled[first_lines], "cancelled")


def returns(status: Column) -> Mask:
    """The lines that take back the units of other lines."""
    return status.where(_says(_RETURNED)) & (not _is_of_orders(status))


def _is_of_orders(status: Column) -> bool:
    return rank(status.label, "status") == 0


def _last_where(marked: Mask) -> Integers:
    """The place of the last marked row, at or above each row."""
    return np.maximum.accumulate(np.where(marked, np.arange(len(marked), dtype=np.int32), 0))


def _has_no_digit(cell: Cell) -> bool:
    return not re.search(r"\d", str(cell))


def _says(pattern: re.Pattern[str]) -> Callable[[Cell], bool]:
    return lambda cell: isinstance(cell, str) and pattern.match(folded(cell)) is not None
