"""Choose the column for each role: by the user's option, by its header, or by being the only one that fits."""

from collections.abc import Mapping, Sequence
from typing import Literal

from perishopt.instances.errors import InstanceError, brief, nearest
from perishopt.instances.records.cells import is_missing, is_number, is_subtotal
from perishopt.instances.records.dates import is_date
from perishopt.instances.records.roles import is_bystander, plain, rank
from perishopt.instances.records.sheet import Sheet
from perishopt.instances.tables.headers import letters

Content = Literal["empty", "dates", "numbers", "date numbers", "text"]
DATES: tuple[Content, ...] = ("dates", "date numbers")
NUMBERS: tuple[Content, ...] = ("numbers", "date numbers")
ANYTHING: tuple[Content, ...] = ("dates", "numbers", "date numbers", "text")


def listed(labels: Sequence[str], most: int = 12) -> str:
    return ", ".join(map(brief, labels[:most])) + f" and {len(labels) - most:,} more" * (len(labels) > most)


class Columns:
    """The roles given out so far. `named` has the user's options, in which "none" leaves a role out."""

    def __init__(self, sheet: Sheet, named: Mapping[str, str | None]) -> None:
        self.sheet = sheet
        self.contents = [_content(sheet.sample(index)) for index in range(len(sheet.labels))]
        self.chosen: dict[str, int] = {}
        self.declined: set[str] = set()
        for role, label in named.items():
            if label is not None:
                self._take_named(role, str(label))

    def _take_named(self, role: str, label: str) -> None:
        labels = self.sheet.labels
        found = (
            [index for index, own in enumerate(labels) if own == label]
            or [index for index, own in enumerate(labels) if plain(own) == plain(label)]
            or [index for index in range(len(labels)) if label in (letters(index), f"column {letters(index)}")]
        )
        if not found and label.lower() == "none":
            self.declined.add(role)
        elif not found:
            match = nearest(label, lowered := {own.lower(): own for own in labels})
            advice = f"Did you mean {brief(lowered[match])}?" if match else f"Its columns are {listed(labels)}."
            raise InstanceError(f"{self.sheet.source}: --{role}: has no column {brief(label)}. {advice}")
        elif len(found) > 1:
            raise self.question(role, found)
        elif found[0] in self.chosen.values():
            raise InstanceError(f"{self.sheet.source}: --{role}: another option names {brief(label)} too.")
        else:
            self.chosen[role] = found[0]

    def free(self, contents: Sequence[Content]) -> list[int]:
        """The columns without a role that hold one of these."""
        taken = set(self.chosen.values())
        return [index for index, content in enumerate(self.contents) if content in contents and index not in taken]

    def unknown(self, contents: Sequence[Content]) -> list[int]:
        """As `free`, without the columns that are known to be of no use, such as a receipt's number."""
        return [index for index in self.free(contents) if not is_bystander(self.sheet.labels[index])]

    def matches(self, role: str, contents: Sequence[Content]) -> list[int]:
        """The free columns whose headers name the role most plainly."""
        if role in self.chosen or role in self.declined:
            return []
        ranks = {index: rank(self.sheet.labels[index], role) for index in self.free(contents)}
        best = min((found for found in ranks.values() if found is not None), default=-1)
        return [index for index, found in ranks.items() if found == best]

    def take(self, role: str, candidates: Sequence[int], required: bool = False) -> None:
        """Give an open role to the only candidate. The user must choose among several."""
        if role in self.chosen or (role in self.declined and not required):
            return
        if len(candidates) > 1 or (required and not candidates):
            raise self.question(role, candidates)
        if candidates:
            self.chosen[role] = candidates[0]

    def question(self, role: str, candidates: Sequence[int], otherwise: str = "") -> InstanceError:
        labels = [self.sheet.labels[index] for index in candidates]
        if len(set(labels)) < len(labels):
            labels = [f"column {letters(index)}" for index in candidates]
        fact = f"{'each of ' * (len(labels) > 1)}{listed(labels)} could be"
        if not labels:
            fact = f"none of {listed(self.sheet.labels)} looks like"
        fix = f"Name the column with --{role}{otherwise}" + ", or say --item none if all is one item" * (role == "item")
        return InstanceError(f"{self.sheet.source}: {fact} the {role}. {fix}.")

    def warn_of_unused(self, used: Sequence[int] = ()) -> None:
        if unused := [self.sheet.labels[index] for index in sorted(set(self.free(ANYTHING)) - set(used))]:
            roles = ", ".join(f"{role} is {brief(self.sheet.labels[index])}" for role, index in self.chosen.items())
            self.sheet.problems.warn(f"{roles}{'. ' * bool(roles)}Not used: {listed(unused)}.")


def _content(sample: list[object]) -> Content:
    """What most of a column's cells are. Excel's serials and 20270304 are both dates and numbers."""
    cells = [cell for cell in sample[:: len(sample) // 100 + 1] if not is_missing(cell) and not is_subtotal(cell)]
    if not cells:
        return "empty"
    dates, numbers = 2 * sum(map(is_date, cells)) >= len(cells), 2 * sum(map(is_number, cells)) > len(cells)
    return ("date numbers" if numbers else "dates") if dates else "numbers" if numbers else "text"
