"""The items' names, and the join of a second table by name."""

import unicodedata
from collections import Counter
from collections.abc import Collection

from perishopt.instances.errors import InstanceError, brief
from perishopt.instances.tables.grid import Cell, Row
from perishopt.instances.tables.items.base import COLUMN
from perishopt.instances.tables.items.body import Body
from perishopt.instances.tables.items.columns import Column
from perishopt.instances.tables.items.guesses import is_identifier, likely_key
from perishopt.instances.tables.items.sources import Sources
from perishopt.instances.tables.numbers import require_value
from perishopt.instances.tables.problems import Problems, in_words


def as_text(cell: Cell) -> str:
    """A cell as a spreadsheet shows it."""
    shown = "" if cell is None else int(cell) if isinstance(cell, float) and cell.is_integer() else cell
    return unicodedata.normalize("NFC", str(shown)).replace("\xa0", " ").replace("\r\n", "\n")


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


def join_rows(main: Body, other: Body) -> list[Row | None]:
    """The row of `other` for each row of `main`, matched by the column that holds most of `other`'s names."""
    if other.name is None:
        raise InstanceError(f"{other.source}: has no column `name` by which to join it to {main.source}. Add one.")
    by_name: dict[str, Row] = {}
    for row in other.rows:
        name = _text_in(other, row, other.name)
        if (first := by_name.setdefault(comparable(name), row)) is not row and name:
            other.problems.add(row[0], other.name.label, f"{brief(name)} is also in row {first[0]}. Keep one row.")
    by_name.pop("", None)
    shown = {key: as_text(cells[other.name.index]) for key, (_, cells) in by_name.items()}
    return [by_name.get(key) for key in _matched(main, shown, other.problems)]


def join_names(main: Body, names: Collection[str], source: str) -> list[str | None]:
    """The same for the names of a forecast file."""
    shown: dict[str, str] = {}
    for name in names:
        if (first := shown.setdefault(comparable(name), name)) != name:
            raise InstanceError(f"{source}: {brief(first)} and {brief(name)} are one name. Spell it one way.")
    return [shown.get(key) for key in _matched(main, shown, Problems(source))]


def _matched(main: Body, shown: dict[str, str], other: Problems) -> list[str]:
    """Each row's cell in the column that holds most of the names, which `shown` has by their comparable forms."""

    def rank(column: Column) -> tuple[int, bool, bool]:
        shared = len(shown.keys() & map(comparable, main.filled(column)))
        return shared, column == main.name, is_identifier(column.label)

    def may_name(column: Column) -> bool:
        named = column == main.name or is_identifier(column.label) or likely_key(column.label) == "name"
        return named or not main.holds_numbers(column)

    column = max(filter(may_name, main.columns), key=rank, default=None)
    if column is None or not rank(column)[0]:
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
