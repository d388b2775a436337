"""The errors and warnings about a table, gathered into a few lines however many rows they concern."""

import re
import warnings
from collections.abc import Sequence

from perishopt.instances.errors import InstanceError, InstanceWarning, brief

MOST_LINES = 12
MOST_REPEATS = 3  # one kind of fault in more rows than this takes one line
MOST_LISTED = 8

# What differs between two messages about the same kind of fault: quoted cells, and numbers.
_PARTICULARS = re.compile(r"""(?<!\w)['"].*(?:['"]|\.\.\.)|-?\d[\d.,:e+-]*""")


def rows_in_words(numbers: Sequence[int]) -> str:
    """
    >>> rows_in_words([2, 3, 4, 9])
    'rows 2-4, 9'
    """
    spans: list[list[int]] = []
    for number in sorted(set(numbers)):
        if spans and spans[-1][1] == number - 1:
            spans[-1][1] = number
        else:
            spans.append([number, number])
    listed = ", ".join(str(first) if first == last else f"{first}-{last}" for first, last in spans[:MOST_LISTED])
    rest = sum(last - first + 1 for first, last in spans[MOST_LISTED:])
    return f"row{'s' * (not listed.isdigit())} {listed}" + f" and {rest:,} more" * (rest > 0)


def in_words(names: Sequence[str], most: int = MOST_LISTED) -> str:
    """
    >>> in_words(["a", "b", "c", "d"], most=2)
    "'a', 'b' and 2 more"
    """
    parts = [brief(name) for name in names[:most]] + [f"{len(names) - most:,} more"] * (len(names) > most)
    return " and ".join(filter(None, [", ".join(parts[:-1]), *parts[-1:]]))


def kind_of(message: str) -> str:
    """A message without its particulars, so that those about one kind of fault are equal."""
    return _PARTICULARS.sub("", message)


class Problems:
    """The bad cells of one file."""

    def __init__(self, source: str) -> None:
        self.source = source
        self._advice: dict[tuple[str | None, str], dict[int, str]] = {}

    def add(self, row: int, column: str | None, advice: str) -> None:
        self._advice.setdefault((column, kind_of(advice)), {}).setdefault(row, advice)

    def warn(self, doubt: str, rows: Sequence[int] = ()) -> None:
        where = f"{rows_in_words(rows)}: " if rows else ""
        warnings.warn(f"{self.source}: {where}{doubt}", InstanceWarning, stacklevel=4)

    def warn_left_out(self, rows: Sequence[int], reason: str) -> None:
        if rows:
            self.warn(f"left out: {reason}" + f" ({len(rows):,} rows)" * (len(rows) > 1) + ".", rows)

    def raise_any(self) -> None:
        lines = self._lines(MOST_REPEATS)
        if len(lines) > MOST_LINES:
            lines = self._lines(1)
        if lines:
            rest = [row for rows, _ in lines[MOST_LINES:] for row in rows]
            more = [f"{self.source}: {len(rest):,} more problems are in {rows_in_words(rest)}."] * bool(rest)
            raise InstanceError("\n".join([line for _, line in lines[:MOST_LINES]] + more))

    def _lines(self, most_repeats: int) -> list[tuple[list[int], str]]:
        lines = []
        for (column, _), advice in self._advice.items():
            for rows in [sorted(advice)] if len(advice) > most_repeats else [[row] for row in advice]:
                where = rows_in_words(rows) + (f", column {column}" if column else "")
                example = f"in row {rows[0]}, for example: " * (len({advice[row] for row in rows}) > 1)
                lines.append((rows, f"{self.source}: {where}: {example}{advice[rows[0]]}"))
        return sorted(lines, key=lambda line: line[0][0])
