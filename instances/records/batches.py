"""Read what remains of batches, by age or by date."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from perishopt.instances.errors import InstanceError, brief, suggest
from perishopt.instances.records.cells import (
    Column,
    Floats,
    Integers,
    Mask,
    Numbers,
    is_missing,
    is_subtotal,
    read_dates,
    read_names,
)
from perishopt.instances.records.columns import ANYTHING, DATES, NUMBERS, Columns, listed
from perishopt.instances.records.dates import check_order
from perishopt.instances.records.lines import Spelling
from perishopt.instances.records.roles import counts_weeks, words
from perishopt.instances.records.rows import RowFilter
from perishopt.instances.records.sheet import Records, open_sheet
from perishopt.instances.tables.numbers import check_decimal
from perishopt.instances.tables.problems import Problems

MOST_READINGS, MOST_IN_A_BATCH = 20_000, 400
_PERCENT = {"percent", "percentage", "pct", "prozent", "pourcentage", "porcentaje"}


@dataclass(frozen=True)
class Batch:
    """The readings of one batch. `size` units were there at the age `start`, and the others came later."""

    name: str
    start: float
    size: float
    ages: Floats
    remaining: Floats


@dataclass(frozen=True)
class Batches:
    problems: Problems
    columns: dict[str, str]  # the header of each role
    batches: list[Batch]


def read_batches(records: Records, named: Mapping[str, str | None], only: str | None, spelling: Spelling) -> Batches:
    """`named` has the user's header for each role, or None. `only` chooses among several items."""
    order, mark = check_order(spelling.dates), check_decimal(spelling.decimal)
    with open_sheet(
        records, [str(label) for label in named.values() if label], spelling.encoding, spelling.sheet
    ) as sheet:
        columns = Columns(sheet, named)
        across = _choose_columns(columns)
        rows, loaded = sheet.load([*columns.chosen.values(), *across])
    problems = sheet.problems
    roles = {role: loaded[index] for role, index in columns.chosen.items()}
    when = roles.get("age") or roles["date"]
    chosen = RowFilter(rows, list(loaded.values()), problems)
    chosen.leave_out(when.where(is_subtotal) | roles.get("batch", when).where(is_subtotal), "totals")
    amounts = [loaded[index] for index in across] or [roles["remaining"]]
    chosen.leave_out(np.logical_and.reduce([column.where(is_missing) for column in amounts]), "no reading")
    for role in sorted(roles.keys() & {"age", "date", "batch", "item"}):
        chosen.refuse(roles[role].where(is_missing), roles[role], f"is empty. Give each row its {role}.")
    kept = chosen.finish()
    kept[kept] = _of_one_item(roles["item"].only(kept) if "item" in roles else None, only, problems)
    rows, roles = rows[kept], {role: column.only(kept) for role, column in roles.items()}
    amounts = [column.only(kept) for column in amounts]
    if len(rows) * len(amounts) > MOST_READINGS:
        raise InstanceError(
            f"{sheet.source}: has more than the limit of {MOST_READINGS:,} readings. Keep fewer batches."
        )

    numeric = [*amounts, *(roles[role] for role in ("age", "initial") if role in roles)]
    numbers = Numbers(numeric, mark, sheet.usual_mark, sheet.source)

    def read(column: Column) -> Floats:
        values = numbers.read(column, rows, problems)
        for row in rows[values < 0].tolist():
            problems.add(row, column.label, "must be 0 or more.")
        return values

    remaining = [read(column) for column in amounts]
    initial = read(roles["initial"]) if "initial" in roles else np.full(len(rows), np.nan)
    times = read(roles["age"]) if "age" in roles else _days(roles, rows, problems, order)
    problems.raise_any()
    names, codes = read_names(roles["batch"], problems) if "batch" in roles else _runs(times)
    batches = []
    for column, values in zip(amounts, remaining, strict=True):
        whole = _whole(column, values)
        for code, name in enumerate(names):
            own = np.flatnonzero((codes == code) & ~np.isnan(values))
            own = own[np.argsort(times[own], kind="stable")]
            if len(own):
                ages = times[own] if roles.keys() & {"age", "received"} else times[own] - times[own[0]]
                label = column.label if across else name
                batches.append(_batch(label, ages, values[own], whole or initial[own[0]], rows[own], problems))
    problems.raise_any()
    return Batches(problems, {role: column.label for role, column in roles.items()}, batches)


def _choose_columns(columns: Columns) -> list[int]:
    """Give out the roles. Returns the columns that are a batch each, if the table is laid out so."""
    sheet, chosen = columns.sheet, columns.chosen
    columns.take("initial", columns.matches("initial", NUMBERS))
    if "date" not in chosen:
        columns.take("age", columns.matches("age", ["numbers"]))
    columns.take("remaining", columns.matches("remaining", NUMBERS))
    columns.take("batch", columns.matches("batch", ANYTHING) if "remaining" in chosen or _repeats(columns) else [])
    columns.take("item", columns.matches("item", ANYTHING))
    if "age" not in chosen:
        if len(columns.free(DATES)) + ("date" in chosen) > 1:
            columns.take("received", columns.matches("received", DATES))
        columns.take("date", columns.matches("date", DATES) or columns.free(["dates"]))
        if "date" not in chosen:
            raise columns.question("age", columns.unknown(NUMBERS))
    across = []
    if "remaining" not in chosen:
        by_header, numeric = columns.matches("quantity", NUMBERS), columns.unknown(NUMBERS)
        if len(numeric) > 1 and len(by_header) != 1 and "batch" not in chosen and not _repeats(columns):
            across = numeric
        else:
            columns.take("remaining", by_header or numeric, required=True)
    if _repeats(columns):
        columns.take("batch", columns.unknown(["text"]))
    if not any(sheet.header) and across:
        raise columns.question("remaining", across)
    columns.warn_of_unused(across)
    return across


def _repeats(columns: Columns) -> bool:
    """Whether an age or a date comes twice, as it does where batches stand below each other."""
    index = next((columns.chosen[role] for role in ("age", "date") if role in columns.chosen), None)
    times = [] if index is None else columns.sheet.sample(index)
    return index is None or len(set(times)) < len(times)


def _of_one_item(item: Column | None, only: str | None, problems: Problems) -> Mask | bool:
    if item is None:
        if only is not None:
            raise InstanceError(f"{problems.source}: --only: has no column of items. Name it with --item.")
        return True
    names, codes = read_names(item, problems)
    if only is None and len(names) > 1:
        raise InstanceError(
            f"{problems.source}: holds several items ({listed(names)}). Choose one with --only, "
            "or fit one law to all with --item none."
        )
    folded = [name.casefold() for name in names]
    if only is not None and only.strip().casefold() not in folded:
        raise InstanceError(f"{problems.source}: --only: has no item {brief(only)}. {suggest(only, names[:50])}")
    return codes == (0 if only is None else folded.index(only.strip().casefold()))


def _days(roles: dict[str, Column], rows: Integers, problems: Problems, order: str | None) -> Floats:
    """The time of each reading in days: since its batch was received, if a column says when."""
    columns = [roles[role] for role in ("date", "received") if role in roles]
    # Read as one column, so that the dates of either settle the order of both.
    codes = np.concatenate([column.codes + len(columns[0].cells) * place for place, column in enumerate(columns)])
    both = Column(" or ".join(c.label for c in columns), [cell for c in columns for cell in c.cells], codes)
    dates = read_dates(both, np.tile(rows, len(columns)), problems, order, counts_weeks(columns[0].label))
    times, *received = np.split(dates.days - dates.days.min() + dates.times, len(columns))
    if received:
        times = times - received[0]
        for row in rows[times < 0].tolist():
            problems.add(row, columns[0].label, f"is before the date in column {brief(columns[1].label)}.")
    return times


def _runs(times: Floats) -> tuple[list[str], Integers]:
    """Without a column of batches, the next one starts where the age falls back to its first value."""
    restarts = np.concatenate([[False], (times[1:] == times.min()) & (times[:-1] > times.min())])
    codes = np.cumsum(restarts & (times[0] == times.min())).astype(np.int32)
    return [f"batch {number + 1}" for number in range(codes[-1] + 1)], codes


def _whole(column: Column, values: Floats) -> float | None:
    """What a full batch reads, if the column holds shares or percentages."""
    percent = [isinstance(cell, str) and "%" in cell for cell in column.cells if not is_missing(cell)]
    largest = np.nanmax(values, initial=0)
    if any(percent) and not all(percent) and largest > 1.5:
        raise InstanceError(f"column {brief(column.label)}: mixes cells such as 25% and 25. Write all one way.")
    if largest <= 1 and (values % 1 > 0).any():
        return 1.0
    if "%" in column.label or _PERCENT & set(words(column.label)) or any(percent):
        return 1.0 if largest <= 1.5 else 100.0
    return None


def _batch(name: str, ages: Floats, remaining: Floats, full: float, rows: Integers, problems: Problems) -> Batch:
    """`full` is the batch's size at age 0, or NaN. A reading at age 0 outranks it."""
    if len(ages) > MOST_IN_A_BATCH:
        advice = f"{brief(name)} has more than the limit of {MOST_IN_A_BATCH} readings. Thin them, or use --batch."
        problems.add(int(rows[0]), None, advice)
    start, size = float(ages[0]), float(remaining[ages == ages[0]].mean())
    if start > 0 and full > 0:
        start, size = 0.0, float(full)
    if (rises := np.flatnonzero(np.diff(remaining) > 0.25 * size)).size:
        problems.warn(
            f"much more remains of {brief(name)} than before. Is it a new delivery?", rows[rises + 1].tolist()
        )
    return Batch(name, start, size, ages[ages > start], remaining[ages > start])
