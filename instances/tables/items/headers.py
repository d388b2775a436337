"""The header of an item table, whose keys may be spread over up to three rows."""

import re
from collections.abc import Callable, Sequence
from functools import reduce
from itertools import zip_longest

from perishopt.instances.errors import nearest
from perishopt.instances.keys import all_keys
from perishopt.instances.tables.cells import Cell, plain, split_unit
from perishopt.instances.tables.headers import Header
from perishopt.instances.tables.table import Description, Limits, Table

LIMITS = Limits(mebibytes=64, rows=100_000, columns=500, cells=5_000_000, values=5_000_000)
ENOUGH_KEYS = 3
DEEPEST_HEADER = 3

Recogniser = Callable[[str], bool]
"""Whether a header that is no key is known all the same, such as one that the base file names."""

_OF_A_FORECAST = ("demand.values", "demand.days", "demand.first_date", "demand.period")  # no cell holds a list
_WORDY = re.compile(r"[^;\t]*[^\W\d_][^;\t]*")


def keys_by_header() -> dict[str, str]:
    return {plain(key): key for key in ("volume", *all_keys()) if key not in _OF_A_FORECAST}


def describe_items(recognises: Recogniser) -> Description:
    return Description("item tables", LIMITS, _KeyFinder(recognises).header_at, _likeness)


def count_words(labels: list[Cell]) -> int:
    return sum(isinstance(cell, str) and bool(_WORDY.fullmatch(cell[:200])) for cell in labels)


def _likeness(table: Table) -> tuple[int, int]:
    """A list of suppliers has a `name` and perhaps a `description` too. Without keys, any wide table may be meant."""
    known = table.header.known
    if known > 1:
        return min(known, ENOUGH_KEYS), 0
    return 0, min(ENOUGH_KEYS, max(known * ENOUGH_KEYS, count_words(table.headings)))


class _KeyFinder:
    def __init__(self, recognises: Recogniser) -> None:
        self._recognises = recognises
        self._keys = keys_by_header()
        self._below: dict[str, set[str]] = {}  # the next parts of the keys that start with a table's name
        for key in self._keys.values():
            parts = key.split(".")
            for depth in range(1, len(parts)):
                self._below.setdefault(plain("".join(parts[:depth])), set()).add(plain(parts[depth]))

    def header_at(self, rows: Sequence[list[Cell]], start: int) -> Header:
        """The header that starts in a row. It takes in the rows below if they complete more keys, as `costs` over
        `order` does."""
        best = Header(rows[start], start, start + 1, self._count(rows[start]))
        for end in range(start + 2, min(start + DEEPEST_HEADER, len(rows)) + 1):
            if not all(cell is None or (isinstance(cell, str) and _WORDY.match(cell)) for cell in rows[end - 1]):
                break
            # A row in between is a title if more labels are known without it.
            between = rows[start + 1 : end - 1]
            for lower in ([*between, rows[end - 1]], [rows[end - 1]])[: 1 + bool(between)]:
                labels, without_first = reduce(self._stacked, lower, rows[start]), reduce(self._stacked, lower)
                completed = self._found(labels) - self._found(rows[start]) - self._found(without_first)
                if (completed or self._fills_gaps(rows[start], without_first)) and self._count(labels) > best.known:
                    best = Header(labels, start, end, self._count(labels))
        return best

    def _fills_gaps(self, upper: list[Cell], lower: list[Cell]) -> bool:
        """Whether a row has known labels, and stands only over the empty cells of the next."""
        return self._count(upper) > 0 and not any(above and below for above, below in zip(upper, lower, strict=False))

    def _found(self, cells: list[Cell]) -> set[str]:
        """The keys among some labels."""
        return {plain(split_unit(cell)[0]) for cell in cells if isinstance(cell, str)} & self._keys.keys()

    def _count(self, cells: list[Cell]) -> int:
        others = {cell for cell in cells if isinstance(cell, str) and self._recognises(cell)}
        return len(self._found(cells)) + sum(not self._found([cell]) for cell in others)

    def _stacked(self, upper: list[Cell], lower: list[Cell]) -> list[Cell]:
        labels: list[Cell] = []
        group = ""  # a cell that is merged over several columns stands in the first of them
        for above, below in zip_longest(upper, lower):
            group = str(above or group)
            if not below or below == above:
                labels.append(above)
            elif self._continues(group, str(below)):
                labels.append(f"{group}.{below}")
            else:
                labels.append(f"{above} {below}" if above and not self._count([below]) else below)
        return labels

    def _continues(self, group: str, label: str) -> bool:
        """Whether `label` is, or nearly is, a key of the table `group`."""
        parts = self._below.get(plain(group), ())
        return plain(group) == "parameters" or nearest(plain(split_unit(label)[0]), parts, 0.8) is not None
