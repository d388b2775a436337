"""Read what remains of batches, by age or by date."""

import re
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from perishopt.instances.errors import InstanceError, brief, suggest
from perishopt.instances.records.rows import RowFilter, all_missing
from perishopt.instances.tables.cells import as_text, is_missing, words
from perishopt.instances.tables.columns import (
    Column,
    Floats,
    Integers,
    Mask,
    number_reader,
    read_dates,
    read_names,
    read_numbers,
    stacked,
)
from perishopt.instances.tables.numbers import readings
from perishopt.instances.tables.problems import Problems, in_words, rows_in_words
from perishopt.instances.tables.roles import ANYTHING, DATES, NUMBERS, Roles
from perishopt.instances.tables.table import Spelling, TableSource
from perishopt.instances.tables.vocabulary import VAGUE, is_subtotal, means

MOST_READINGS, MOST_IN_A_BATCH = 20_000, 400
MOST_PAIRS = 2_000_000  # a fit holds a covariance for each two readings of a batch
_GIVE_REST = "Give what remains of each batch, and name that column with --remaining."
_AGE_HEADER = re.compile(r"([^\W\d_]*)[ _]?(\d{1,4}(?:[.,]\d+)?) ?([^\W\d_]*)")
_SALES = {"sold", "sales", "verkauft", "absatz", "vendu", "ventes", "vendido", "ventas"}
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
    unused: list[str]  # the other headers
    batches: list[Batch]


def read_batches(
    records: TableSource,
    named: Mapping[str, str | None],
    only: str | None,
    spelling: Spelling,
    missing: Sequence[object] = (),
) -> Batches:
    """The batches of a table.

    Args:
        named: the user's header for each role, or None.
        only: the item to keep, among several.
        missing: the values that stand for no reading. "none" says that there are none.
    """
    columns = Roles(records, named, spelling)
    columns.require_records()
    table, problems = columns.table, columns.table.problems
    by_age = _ages_across(columns)
    across = [] if by_age else _choose_columns(columns)
    unused = columns.unused([*across, *by_age], columns.unknown(NUMBERS, "identifier", "item", "batch"))
    rows, loaded = table.columns([*columns.chosen.values(), *across, *by_age])
    for index in [*across, *by_age] or [columns.chosen["remaining"]]:
        loaded[index] = _without(missing, loaded[index])
    roles = {role: loaded[index] for role, index in columns.chosen.items()}
    labels = columns.headers()
    if by_age:
        rows, roles = _a_row_a_reading(rows, roles, {age: loaded[index] for index, age in by_age.items()})
        loaded = dict(enumerate(roles.values()))
        labels["age"] = re.sub(r"[\d.,_]", "", table.labels[min(by_age)]).strip() or "age"
    when = roles.get("age") or roles["date"]
    chosen = RowFilter(rows, list(loaded.values()), problems)
    chosen.leave_out(when.where(is_subtotal) | roles.get("batch", when).where(is_subtotal), "totals")
    amounts = [loaded[index] for index in across] or [roles["remaining"]]
    chosen.leave_out(all_missing(amounts), "no reading")
    for role in sorted(roles.keys() & {"age", "date", "batch", "item"}):
        chosen.refuse(roles[role].where(is_missing), roles[role], f"is empty. Give each row its {role}.")
    kept = chosen.finish()
    kept[kept] = _of_one_item(roles["item"].only(kept) if "item" in roles else None, only, problems)
    rows, roles = rows[kept], {role: column.only(kept) for role, column in roles.items()}
    amounts = [column.only(kept) for column in amounts]
    if len(rows) * len(amounts) > MOST_READINGS:
        raise InstanceError(
            f"{table.source}: has more than the limit of {MOST_READINGS:,} readings. Keep fewer batches."
        )

    numeric = [*amounts, *(roles[role] for role in ("age", "initial") if role in roles)]
    numbers = number_reader(numeric, spelling.decimal, table.usual_mark, table.source)

    others = {labels.get("age"), labels.get("initial")}

    def read(column: Column) -> Floats:
        values = read_numbers(column, numbers, rows, problems)
        for row in rows[values < 0].tolist():
            problems.add(
                row,
                column.label,
                "must be 0 or more."
                + " If it stands for no reading, give it to --missing." * (column.label not in others),
            )
        return values

    remaining = [read(column) for column in amounts]
    initial = read(roles["initial"]) if "initial" in roles else np.full(len(rows), np.nan)
    times = read(roles["age"]) if "age" in roles else _days(roles, rows, problems, spelling.dates)
    problems.raise_any()
    # A name may be used again, for a delivery of another date or size.
    names, codes = read_names(roles["batch"], problems) if "batch" in roles else (["batch"], np.zeros(len(rows), int))
    deliveries: list[Integers | Floats] = [codes, *([roles["received"].codes] if "received" in roles else [])]
    if not np.isnan(initial).any() and not _is_opening_stock(initial, remaining[0], codes, times):
        deliveries.append(initial)
    groups = _groups(np.unique(deliveries, axis=1, return_inverse=True)[1].ravel().astype(np.int32), times)
    if "none" not in missing:
        _check_placeholders([(values[group], rows[group]) for values in remaining for group in groups], table.source)
    batches, seen = [], Counter[str]()
    for column, values in zip(amounts, remaining, strict=True):
        whole = _whole(column, values, table.source)
        read_in = [own for group in groups if len(own := group[~np.isnan(values[group])])]
        _check_falls(column.label, [values[own] for own in read_in], table.source)
        for own in read_in:
            ages = times[own] if roles.keys() & {"age", "received"} else times[own] - times[own[0]]
            name = column.label if across else names[codes[own[0]]]
            seen[name] += 1
            label = f"{name} ({seen[name]})" if seen[name] > 1 else name
            batches.append(_batch(label, ages, values[own], whole or initial[own[0]], rows[own], problems))
    problems.raise_any()
    if sum(len(batch.ages) ** 2 for batch in batches) > MOST_PAIRS:
        raise InstanceError(f"{table.source}: has more than the limit of {MOST_PAIRS:,} pairs of readings. Thin them.")
    return Batches(problems, labels, unused, batches)


def _without(missing: Sequence[object], column: Column) -> Column:
    """A column in which these values are empty cells, however their numbers are written."""

    def meanings(cell: object) -> set[object]:
        text = as_text(cell).casefold()[:100]
        return {text, *readings(text).values()}

    marks = set().union(*map(meanings, missing))
    return Column(column.label, [None if marks & meanings(cell) else cell for cell in column.cells], column.codes)


def _check_placeholders(batches: list[tuple[Floats, Integers]], source: str) -> None:
    """Refuse a value such as 999 or 0 to or from which batches keep jumping up. A refill jumps to the first reading."""
    every, rows = (np.concatenate(part) for part in zip(*batches, strict=True))
    readings_of = [own[~np.isnan(own)] for own, _ in batches]
    distinct, counts = np.unique(every[~np.isnan(every)], return_counts=True)
    # A sample may find a few units after it found none, so a rise from the least value must be a steep one.
    for value, least_rise in ((distinct[-1], 0.05), (distinct[counts.argmax()], 0.15), (distinct[0], 0.25)):
        found, jumps, others = every == value, 0, 0
        for own in readings_of:
            rises = (np.diff(own) > least_rise * own[:1]) & (own[1:] != own[:1])
            at_value = (own[1:] == value) | (own[:-1] == value)
            jumps, others = jumps + (rises & at_value).sum(), others + (rises & ~at_value).sum()
        if found.sum() > 1 and jumps > others and (jumps > 1 or value > 2 * np.nanmax(every[~found])):
            raise InstanceError(
                f"{source}: {rows_in_words(rows[found].tolist())}: {value:g} is repeated in {found.sum():,} readings, "
                "and does not fit those beside it. If it stands for no reading, leave it out with "
                f"--missing {value:g}. If it is real, say --missing none."
            )


def _ages_across(columns: Roles) -> dict[int, float]:
    """The age of each column, if the table has a row a batch and headers such as "Day 0" and "Day 2"."""
    found = {index: _AGE_HEADER.fullmatch(columns.table.labels[index]) for index in columns.free(NUMBERS)}
    ages = {
        index: float(match[2].replace(",", "."))
        for index, match in found.items()
        if match and (not (word := match[1] + match[3]) or word.lower() == "d" or means(word, "age"))
    }
    down = [index for index in columns.matches("age", NUMBERS) if index not in ages] or columns.matches("date", DATES)
    if len(set(ages.values())) < max(3, len(ages)) or down or columns.chosen.keys() & {"age", "date", "remaining"}:
        return {}
    columns.take("initial", columns.matches("initial", NUMBERS))
    columns.take("item", _named_items(columns))
    columns.take("batch", columns.matches("batch", ANYTHING) or columns.unknown(["text"])[:1])
    return ages


def _a_row_a_reading(
    rows: Integers, roles: dict[str, Column], by_age: dict[float, Column]
) -> tuple[Integers, dict[str, Column]]:
    """A table with a column an age, as it would be with a row for each cell that is filled."""
    count = len(by_age)
    roles = {"batch": Column.of([f"row {row}" for row in rows])} | roles
    roles = {role: Column(column.label, column.cells, np.tile(column.codes, count)) for role, column in roles.items()}
    roles["age"] = Column("", list(by_age), np.repeat(np.arange(count, dtype=np.int32), len(rows)))
    roles["remaining"] = stacked("", list(by_age.values()))
    filled = ~roles["remaining"].where(is_missing)
    return np.tile(rows, count)[filled], {role: column.only(filled) for role, column in roles.items()}


def _choose_columns(columns: Roles) -> list[int]:
    """Give out the roles. Returns the columns that are a batch each, if the table is laid out so."""
    table, chosen = columns.table, columns.chosen
    if "date" not in chosen:
        columns.take("age", columns.matches("age", ["numbers"]))
    columns.take("initial", columns.matches("initial", NUMBERS))
    lost = columns.matches("lost", NUMBERS)
    columns.take("remaining", [index for index in columns.matches("remaining", NUMBERS) if index not in lost])
    columns.take("batch", columns.matches("batch", ANYTHING) if "remaining" in chosen or _repeats(columns) else [])
    columns.take("item", _named_items(columns))
    if "age" not in chosen:
        if len(columns.free(DATES)) + ("date" in chosen) > 1:
            columns.take("received", columns.matches("delivery", DATES))
        columns.take("date", columns.matches("date", DATES) or columns.free(["dates"]))
        if "date" not in chosen:
            raise columns.question("age", columns.free(NUMBERS), doubt="")
    across = []
    if "remaining" not in chosen:
        by_header = [index for index in columns.matches("quantity", NUMBERS) if index not in lost]
        numeric = [index for index in columns.unknown(NUMBERS) if index not in lost]
        if lost and not by_header:
            raise InstanceError(f"{table.source}: column {brief(table.labels[lost[0]])} is what was lost. {_GIVE_REST}")
        if len(numeric) > 1 and len(by_header) != 1 and "batch" not in chosen and not _repeats(columns):
            across = numeric
        else:
            columns.take("remaining", by_header or numeric, required=True)
            if not by_header and _repeats(columns):  # else its header may name the one batch
                columns.warn_if_unnamed("remaining", numeric[0])
    if _repeats(columns) and columns.is_open("batch") and (texts := columns.unknown(["text"])):
        columns.take("batch", texts)
        columns.warn_if_unnamed("batch", texts[0])
    if not any(table.headings) and across:
        raise columns.question("remaining", across)
    if any(_SALES & set(words(table.labels[index])) for index in columns.free(NUMBERS)):
        table.problems.warn("all that a batch loses counts as decay. If units were sold from it, the law is too fast.")
    return across


def _named_items(columns: Roles) -> list[int]:
    """A header such as `Product 1` over numbers is a batch."""
    plain = [index for index, place in columns.ranks("item", ANYTHING).items() if place < VAGUE]
    return [index for index in columns.matches("item", ANYTHING) if index in plain or columns.contents[index] == "text"]


def _repeats(columns: Roles) -> bool:
    """Whether an age or a date comes twice, as it does where batches stand below each other."""
    index = next((columns.chosen[role] for role in ("age", "date") if role in columns.chosen), None)
    times = [] if index is None else columns.table.sample(index)
    return index is None or len(set(times)) < len(times)


def _of_one_item(item: Column | None, only: str | None, problems: Problems) -> Mask | bool:
    if item is None:
        if only is not None:
            raise InstanceError(f"{problems.source}: --only: has no column of items. Name it with --item.")
        return True
    names, codes = read_names(item, problems)
    if only is None and len(names) > 1:
        raise InstanceError(
            f"{problems.source}: holds several items ({in_words(names)}). Choose one with --only, "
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
    both = stacked(" or ".join(column.label for column in columns), columns)
    dates = read_dates(both, np.tile(rows, len(columns)), problems, order)
    times, *received = np.split(dates.days - dates.days.min() + dates.times, len(columns))
    if received:
        times = times - received[0]
        for row in rows[times < 0].tolist():
            problems.add(row, columns[0].label, f"is before the date in column {brief(columns[1].label)}.")
    return times


def _is_opening_stock(initial: Floats, remaining: Floats, codes: Integers, times: Floats) -> bool:
    """Whether each reading of a batch starts from what the last one left, and not from the batch's size."""
    pairs = [initial[group[1:]] == remaining[group[:-1]] for group in _groups(codes, times)]
    return bool(np.concatenate(pairs).all())


def _groups(codes: Integers, times: Floats) -> list[NDArray[np.intp]]:
    """The places of each batch's readings, by age. Under one code, the next batch starts where the age starts again."""
    groups = []
    for own in np.split(np.argsort(codes, kind="stable"), np.cumsum(np.bincount(codes))[:-1]):
        first = times[own] == times[own].min()
        groups += np.split(own, np.flatnonzero(first[1:] & ~first[:-1] & first[0]) + 1)
    return [group[np.argsort(times[group], kind="stable")] for group in sorted(groups, key=min)]


def _check_falls(label: str, readings: list[Floats], source: str) -> None:
    steps = np.concatenate([np.diff(values) for values in [*readings, np.zeros(1)]])
    if steps[steps > 0].sum() > -3 * steps[steps < 0].sum():
        raise InstanceError(f"{source}: {f'column {brief(label)}' if label else 'it'} rises with age. {_GIVE_REST}")


def _whole(column: Column, values: Floats, source: str) -> float | None:
    """What a full batch reads, if the column holds shares or percentages."""
    percent = [isinstance(cell, str) and "%" in cell for cell in column.cells if not is_missing(cell)]
    largest = np.nanmax(values, initial=0)
    if any(percent) and not all(percent) and largest > 1.5:
        raise InstanceError(
            f"{source}: column {brief(column.label)} mixes cells such as 25% and 25. Write all one way."
        )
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
