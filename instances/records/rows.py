"""Which rows of a table are records, and which are totals, notes or cancelled lines."""

import re
from collections.abc import Callable

import numpy as np

from perishopt.instances.errors import InstanceError
from perishopt.instances.records.cells import Column, Integers, Mask, is_missing, is_subtotal, is_total
from perishopt.instances.records.date_words import folded
from perishopt.instances.records.dates import is_date
from perishopt.instances.records.layout import Layout
from perishopt.instances.tables.problems import Problems

_CANCELLED = re.compile(r"cancel|void|storn|annul|anul|geannul|abgebrochen|отмен|取消|キャンセル")
_RETURNED = re.compile(r"return|refund|credit|retour|ruckgabe|gutschrift|avoir|devol|reso\b|zwrot|возврат|退货|返品")
_YES = {"1", "1.0", "true", "yes", "y", "x", "ja", "j", "wahr", "oui", "vrai", "si", "sim", "да"}


def warn_left_out(rows: Integers, reason: str, problems: Problems) -> None:
    if len(rows):
        more = f" ({len(rows):,} rows in all)" * (len(rows) > 8)
        problems.warn(f"left out: {reason}{more}.", rows[:8].tolist())


class RowFilter:
    """The rows that are kept. Each that holds something and is left out is named in a warning."""

    def __init__(self, rows: Integers, columns: list[Column], problems: Problems) -> None:
        self._rows, self._problems = rows, problems
        self.kept: Mask = np.logical_or.reduce([~column.where(is_missing) for column in columns])
        headers = [column.where(_equals(column.label)) for column in columns[:2]]
        self.leave_out(np.logical_and.reduce(headers), "the header again")

    def leave_out(self, rows: Mask, reason: str) -> None:
        warn_left_out(self._rows[rows & self.kept], reason, self._problems)
        self.kept &= ~rows

    def refuse(self, rows: Mask, column: Column, advice: str) -> None:
        for row in self._rows[rows & self.kept].tolist():
            self._problems.add(row, column.label, advice)

    def finish(self) -> Mask:
        self._problems.raise_any()
        if not self.kept.any():
            raise InstanceError(f"{self._problems.source}: has no records below its header.")
        return self.kept


def _equals(label: str) -> Callable[[object], bool]:
    return lambda cell: cell == label


def record_rows(rows: Integers, loaded: dict[int, Column], layout: Layout, problems: Problems, sales: bool) -> Mask:
    """The rows without totals, notes and cancelled lines."""
    roles = {role: loaded[index] for role, index in layout.roles.items()}
    amounts = [loaded[index] for index in layout.amounts] or [roles.get("quantity") or roles["date"]]
    date, item = roles.get("date"), roles.get("item")
    chosen = RowFilter(rows, list(loaded.values()), problems)
    no_amount = np.logical_and.reduce([column.where(is_missing) for column in amounts])
    nothing = np.zeros(len(rows), bool)
    no_date, no_item = (column.where(is_missing) if column else nothing for column in (date, item))
    totals = date.where(is_subtotal) if date else nothing
    if item:
        totals = totals | item.where(is_total) | (no_date & item.where(is_subtotal))
    chosen.leave_out(totals, "totals")
    last = rows == rows[chosen.kept].max(initial=0)
    chosen.leave_out(
        (no_date & no_item if date and item else last & (no_date | no_item)), "no date or name, as in a total"
    )
    if date:
        wordy = np.logical_and.reduce(
            [column.where(lambda cell: not re.search(r"\d", str(cell))) for column in amounts]
        )
        notes = {cell for cell in date.only(wordy).cells if not is_date(cell)}
        chosen.leave_out(wordy & date.where(notes.__contains__), "a note, with no date and no amount")
    else:
        chosen.leave_out(no_amount, "no amounts")
    if "status" in roles:
        chosen.leave_out(roles["status"].where(_says(_CANCELLED)), "cancelled")
    if "cancelled" in roles:
        flagged = roles["cancelled"].where(lambda cell: folded(str(cell)) in _YES or _says(_CANCELLED)(cell))
        chosen.leave_out(flagged, "cancelled")
    for column, empty, what in ((item, no_item, "item"), (date, no_date, "date")):
        # Many gaps mean a report that writes each value once, above its group of lines.
        if sales and (empty & chosen.kept).sum() <= max(2, 0.2 * chosen.kept.sum()):
            chosen.leave_out(empty, f"no {what}")
        elif column:
            chosen.refuse(empty, column, f"is empty. Give each row its {what}.")
    return chosen.finish()


def returns(status: Column) -> Mask:
    return status.where(_says(_RETURNED))


def _says(pattern: re.Pattern[str]) -> Callable[[object], bool]:
    return lambda cell: isinstance(cell, str) and pattern.match(folded(cell)) is not None
