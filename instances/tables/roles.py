"""Choose the column for each role: by the user's option, or by its header and what it holds. Otherwise ask."""

import datetime
import re
import shlex
from collections.abc import Mapping, Sequence
from typing import Literal

from perishopt.instances.errors import InstanceError, brief, nearest
from perishopt.instances.tables.cells import Cell, as_text, is_missing, letters, plain
from perishopt.instances.tables.dates import is_date
from perishopt.instances.tables.headers import Header, is_written_date
from perishopt.instances.tables.numbers import is_number
from perishopt.instances.tables.problems import MOST_LISTED, in_words
from perishopt.instances.tables.table import Description, Limits, Spelling, Table, TableSource, open_table
from perishopt.instances.tables.vocabulary import ROLES, is_subtotal, means, rank

Content = Literal["empty", "times", "dates", "numbers", "date numbers", "text"]
DATES: tuple[Content, ...] = ("dates", "date numbers")
NUMBERS: tuple[Content, ...] = ("numbers", "date numbers")
ANYTHING: tuple[Content, ...] = ("dates", "numbers", "date numbers", "text")

LIMITS = Limits(mebibytes=256, rows=5_000_000, columns=16_384, cells=2**28, values=25_000_000)
_TIME_OF_DAY = re.compile(r"\d\d?:\d\d(:\d\d(\.\d+)?)? ?([ap]m)?", re.IGNORECASE)


class Roles:
    """A table of records, and the roles that its columns have been given so far.

    Args:
        named: the user's header for each role, or None. "none" leaves a role out.
        flag: what a role's option starts with, for messages.
    """

    def __init__(
        self, source: TableSource, named: Mapping[str, str | None], spelling: Spelling, flag: str = "--"
    ) -> None:
        self.table = table = open_table(source, _describe(named), spelling)
        if not table.top:
            raise InstanceError(f"{table.source}: is empty.")
        self.labels, self._flag = table.labels, flag
        self.contents = [_content(table.sample(index)) for index in range(len(table.labels))]
        self.chosen: dict[str, int] = {}
        self.declined: set[str] = set()
        for role, label in named.items():
            if label is not None:
                self._take_named(role, str(label))

    def _take_named(self, role: str, label: str) -> None:
        labels, where = self.labels, f"{self.table.source}: {self._flag}{role}"
        found = (
            [index for index, own in enumerate(labels) if own == label]
            or [index for index, own in enumerate(labels) if plain(own) == plain(label)]
            or [index for index in range(len(labels)) if label in (letters(index), f"column {letters(index)}")]
        )
        if not found and label.lower() == "none":
            self.declined.add(role)
        elif not found:
            match = nearest(label, lowered := {own.lower(): own for own in labels})
            advice = f"Did you mean {brief(lowered[match])}?" if match else f"It has {in_words(labels, 20)}."
            raise InstanceError(f"{where}: has no column {brief(label)}. {advice}")
        elif len(found) > 1:
            raise self.question(role, found)
        elif found[0] in self.chosen.values():
            raise InstanceError(f"{where}: another option names {brief(label)} too.")
        else:
            self.chosen[role] = found[0]

    def require_records(self) -> None:
        if not self.table.first_rows:
            raise InstanceError(f"{self.table.source}: has no records below its header.")

    def is_open(self, role: str) -> bool:
        return role not in self.chosen and role not in self.declined

    def free(self, contents: Sequence[Content]) -> list[int]:
        """The columns without a role that hold one of these."""
        taken = set(self.chosen.values())
        return [index for index, content in enumerate(self.contents) if content in contents and index not in taken]

    def unknown(self, contents: Sequence[Content], *others: str) -> list[int]:
        """As `free`, without the columns whose headers say that they are something else, such as a receipt's number."""
        return [i for i in self.free(contents) if not means(self.labels[i], "bystander", "status", *others)]

    def ranks(self, role: str, contents: Sequence[Content]) -> dict[int, int]:
        """How plainly the header of each free column names an open role."""
        found = {index: rank(self.labels[index], role) for index in self.free(contents) if self.is_open(role)}
        return {index: place for index, place in found.items() if place is not None}

    def matches(self, role: str, contents: Sequence[Content]) -> list[int]:
        """The free columns whose headers name an open role most plainly."""
        ranks = self.ranks(role, contents)
        best = min(ranks.values(), default=None)
        return [index for index, place in ranks.items() if place == best]

    def take(self, role: str, candidates: Sequence[int], required: bool = False) -> None:
        """Give an open role to the only candidate. The user must choose among several."""
        if role in self.chosen or (role in self.declined and not required):
            return
        if len(candidates) > 1:
            raise self.question(role, candidates)
        if candidates:
            self.chosen[role] = candidates[0]
        elif required:
            raise self.question(role, self.free(ANYTHING), doubt="")

    def warn_if_unnamed(self, role: str, index: int) -> None:
        """Say so if a column has its role only since no other could, with no word of it in its header."""
        if self.chosen.get(role) == index and not means(self.labels[index], role):
            self.table.problems.warn(
                f"{self._shown(index)} is read as the {role}, since no other column could be. "
                f"Confirm it with {self._option(role, index)}."
            )

    def question(
        self, role: str, candidates: Sequence[int], otherwise: str = "", doubt: str | None = None
    ) -> InstanceError:
        """The error that shows some columns with their first values, and the option that chooses one.

        With a `doubt`, even an empty one, none of them is recommended.
        """
        shown = "; ".join(map(self._shown, candidates[:MOST_LISTED])) + "; and more" * (len(candidates) > MOST_LISTED)
        if doubt is None and candidates:
            fact = f"{'several columns' if candidates[1:] else 'a column'} could be the {role}: {shown}"
            otherwise = f", as in {self._option(role, candidates[0])}{otherwise}"
        else:
            fact = f"no column is plainly the {role}{doubt or ''}" + f". It has {shown}" * bool(shown)
        return InstanceError(f"{self.table.source}: {fact}. Name the column with {self._flag}{role}{otherwise}.")

    def _shown(self, index: int) -> str:
        values = list(dict.fromkeys(as_text(cell)[:25] for cell in self.table.sample(index)[:200]))
        return f"{brief(self.labels[index])} ({', '.join(values[:3])}{', ...' * (len(values) > 3)})"

    def _option(self, role: str, index: int) -> str:
        label = self.labels[index]
        by_letter = self.table.headings[index] is None or self.labels.count(label) > 1 or len(label) > 60
        return f"{self._flag}{role} {letters(index) if by_letter else shlex.quote(label)}"

    def headers(self) -> dict[str, str]:
        return {role: self.labels[index] for role, index in self.chosen.items()}

    def unused(self, used: Sequence[int] = (), doubtful: Sequence[int] = ()) -> list[str]:
        """The headers of the columns that take no part. A warning names those that might have been meant to."""
        left, suspects = sorted(set(self.free([*ANYTHING, "times"])) - set(used)), set(doubtful)
        if named := [self.labels[index] for index in left if index in suspects]:
            self.table.problems.warn(f"not used: {in_words(named, 12)}.")
        return [self.labels[index] for index in left]


def _describe(named: Mapping[str, str | None]) -> Description:
    wanted = {plain(label) for label in named.values() if label}

    def header_at(rows: Sequence[list[Cell]], start: int) -> Header:
        texts = {cell for cell in rows[start][:200] if isinstance(cell, str) and not is_number(cell)}
        return Header(rows[start], start, start + 1, sum(plain(t) in wanted or means(t, *ROLES) for t in texts))

    return Description("records", LIMITS, header_at, _likeness)


def _likeness(table: Table) -> tuple[bool, bool]:
    """Records have numbers, and mostly dates too."""
    rows = [cells[:200] for _, cells in table.top[:100]]
    has_numbers = sum(any(map(is_number, cells)) for cells in rows) > 1
    return has_numbers, has_numbers and sum(is_written_date(cell) for cells in rows for cell in cells) > 1


def _content(sample: list[Cell]) -> Content:
    """What most of a column's cells are. Excel's serials and 20270304 are both dates and numbers."""
    cells = [cell for cell in sample[:: len(sample) // 100 + 1] if not is_missing(cell) and not is_subtotal(cell)]
    if not cells:
        return "empty"
    if 2 * sum(isinstance(c, datetime.time) or bool(_TIME_OF_DAY.fullmatch(str(c))) for c in cells) > len(cells):
        return "times"
    dates, numbers = 2 * sum(map(is_date, cells)) >= len(cells), 2 * sum(map(is_number, cells)) > len(cells)
    return ("date numbers" if numbers else "dates") if dates else "numbers" if numbers else "text"
