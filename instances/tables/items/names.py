"""The items' names, and the join of a second table by name."""

import unicodedata
from collections import Counter
from collections.abc import Collection

import numpy as np

from perishopt.instances.errors import InstanceError, brief
from perishopt.instances.tables import columns as typed
from perishopt.instances.tables.cells import Cell, Row, as_text
from perishopt.instances.tables.dates import is_date
from perishopt.instances.tables.headers import is_written_date
from perishopt.instances.tables.items.base import COLUMN
from perishopt.instances.tables.items.body import Body
from perishopt.instances.tables.items.columns import Column
from perishopt.instances.tables.items.guesses import is_identifier, likely_key
from perishopt.instances.tables.items.sources import Sources
from perishopt.instances.tables.numbers import require_value
from perishopt.instances.tables.problems import Problems, in_words
from perishopt.instances.tables.vocabulary import rank


def comparable(cell: Cell) -> str:
    """A name without its case and spacing."""
    return " ".join(unicodedata.normalize("NFKC", as_text(cell)).split()).casefold()


def read_names(sources: Sources) -> list[str]:
    """A name of its own for each row of the first table."""
    body, pattern = sources.main, sources.base.formulas.get("name")
    if pattern and not body.named.keys() >= set(pattern.references):
        raise InstanceError(f"{sources.base.origin('name')}: must name columns of {body.source}.")
    if body.name is None:
        return [f"row {number}" for number, _ in body.rows]

    def name_of(row: Row) -> str:
        assert body.name is not None
        if pattern is None:
            return _text_in(body, row, body.name)
        parts = {name: _text_in(body, row, body.named[name]) for name in pattern.references}
        return COLUMN.sub(lambda match: parts[match[0]], pattern.text).strip() if any(parts.values()) else ""

    names = _told_apart([name_of(row) for row in body.rows], sources)
    first_rows: dict[str, int] = {}
    for (number, cells), name in zip(body.rows, names, strict=True):
        if not name and cells[body.name.index] is None:
            body.problems.add(number, body.name.label, "is empty. Give each item a name.")
        elif name and first_rows.setdefault(name, number) != number:
            advice = f"{brief(name)} is also the name in row {first_rows[name]}. Give each item a name of its own."
            body.problems.add(number, body.name.label, advice)
    return names


def _text_in(body: Body, row: Row, column: Column) -> str:
    try:
        require_value(row[1][column.index])
    except ValueError as error:
        body.problems.add(row[0], column.label, str(error))
        return ""
    return as_text(row[1][column.index])


def _told_apart(names: list[str], sources: Sources) -> list[str]:
    """Equal names, each with its cell of a column that differs between them: an identifier, or else text."""
    body, counts = sources.main, Counter(filter(None, names))
    repeated = {place: row for place, row in enumerate(body.rows) if counts[names[place]] > 1}
    if not repeated:
        return names
    for column in sorted(body.extras().values(), key=lambda column: not is_identifier(column.label)):
        marks = {place: as_text(cells[column.index]) for place, (_, cells) in repeated.items()}
        longer = {place: f"{names[place]} ({mark})" for place, mark in marks.items() if 0 < len(mark) <= 40}
        if len(set(longer.values())) == len(repeated) and (
            is_identifier(column.label) or not body.holds_numbers(column)
        ):
            doubt = f"the same name twice, so column {brief(column.label)} tells them apart, as in "
            body.problems.warn(f"{doubt}{brief(next(iter(longer.values())))}.", [row for row, _ in repeated.values()])
            return [longer.get(place, name) for place, name in enumerate(names)]
    return names


def join_rows(main: Body, other: Body, dates: str | None) -> list[Row | None]:
    """The row of `other` for each row of `main`, matched by the column that holds most of `other`'s names."""
    if other.name is None:
        raise InstanceError(f"{other.source}: has no column `name` by which to join it to {main.source}. Add one.")
    by_name: dict[str, Row] = {}
    for row in _latest_rows(other, other.name, dates):
        name = _text_in(other, row, other.name)
        if (first := by_name.setdefault(comparable(name), row)) is not row and name:
            other.problems.add(row[0], other.name.label, f"{brief(name)} is also in row {first[0]}. Keep one row.")
    by_name.pop("", None)
    shown = {key: as_text(cells[other.name.index]) for key, (_, cells) in by_name.items()}
    return [by_name.get(key) for key in _matched(main, shown, other.problems)]


def _latest_rows(body: Body, name: Column, order: str | None) -> list[Row]:
    """Of a dated list that repeats its names, such as a price history, the rows of each name's last date."""
    names = [comparable(cells[name.index]) for _, cells in body.rows]
    if len(set(names) - {""}) == len(names) - names.count(""):
        return body.rows
    dated = [c for c in body.columns if rank(c.label, "expiry") is None and _holds_dates(body, c)]
    ranks = [rank(column.label, "valid_from") for column in dated]
    best = min((place for place in ranks if place is not None), default=None)
    dated = [column for column, place in zip(dated, ranks, strict=True) if place == best]
    if len(dated) > 1:
        found = in_words([column.label for column in dated])
        raise InstanceError(f"{body.source}: repeats its names, and {found} could date its rows. Head one `date`.")
    if not dated:
        return body.rows
    cells = typed.Column.of([row[dated[0].index] for _, row in body.rows], dated[0].label)
    dates = typed.read_dates(cells, np.array([number for number, _ in body.rows], np.int32), body.problems, order)
    moments = (dates.days + dates.times).tolist()
    latest = {key: moment for moment, key in sorted(zip(moments, names, strict=True))}
    kept = [row for row, key, moment in zip(body.rows, names, moments, strict=True) if moment == latest[key]]
    if earlier := len(names) - len(kept):
        body.problems.warn(
            f"each item takes its latest row by column {brief(cells.label)}; {earlier:,} earlier ones are left out."
        )
    return kept


def _holds_dates(body: Body, column: Column) -> bool:
    found = list(map(is_date if rank(column.label, "date") is not None else is_written_date, body.filled(column)[:50]))
    return 2 * sum(found) > len(found)


def join_names(main: Body, names: Collection[str], source: str) -> list[str | None]:
    """The same for the names of a forecast file."""
    shown: dict[str, str] = {}
    for name in names:
        if (first := shown.setdefault(comparable(name), name)) != name:
            raise InstanceError(f"{source}: {brief(first)} and {brief(name)} are one name. Spell it one way.")
    return [shown.get(key) for key in _matched(main, shown, Problems(source))]


def _matched(main: Body, shown: dict[str, str], other: Problems) -> list[str]:
    """Each row's cell in the column that holds most of the names, which `shown` has by their comparable forms."""

    def fit(column: Column) -> tuple[int, bool, bool]:
        shared = len(shown.keys() & map(comparable, main.filled(column)))
        return shared, column == main.name, is_identifier(column.label)

    def may_name(column: Column) -> bool:
        named = column == main.name or is_identifier(column.label) or likely_key(column.label) == "name"
        return named or not main.holds_numbers(column)

    column = max(filter(may_name, main.columns), key=fit, default=None)
    if column is None or not fit(column)[0]:
        raise InstanceError(
            f"{main.source}: no column holds the names in {other.source}, such as {in_words([*shown.values()], 3)}. "
            "The two tables are joined by name, so spell the items alike."
        )
    wanted = [comparable(cells[column.index]) for _, cells in main.rows]
    first_rows: dict[str, int] = {}
    for (number, _), key in zip(main.rows, wanted, strict=True):
        if key in shown and first_rows.setdefault(key, number) != number:
            advice = f"{brief(shown[key])} is also in row {first_rows[key]}, and {other.source} has one row for both."
            main.problems.add(number, column.label, f"{advice} Keep one.")
    if unlisted := [name for key, name in shown.items() if key not in first_rows]:
        other.warn(f"left out, since column {brief(column.label)} of {main.source} lacks them: {in_words(unlisted)}.")
    return wanted
