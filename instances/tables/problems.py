"""Everything that is wrong with a table, gathered into one error."""

import warnings
from collections.abc import Sequence

from perishopt.instances.errors import InstanceError, InstanceWarning

MOST_LINES = 1000
# The same fault in more rows than this takes one line.
MOST_REPEATS = 10


def rows_in_words(numbers: Sequence[int]) -> str:
    """
    >>> rows_in_words([2, 3, 4, 9])
    'rows 2-4, 9'
    """
    spans: list[list[int]] = []
    for number in numbers:
        if spans and spans[-1][1] == number - 1:
            spans[-1][1] = number
        else:
            spans.append([number, number])
    listed = ", ".join(str(first) if first == last else f"{first}-{last}" for first, last in spans[:200])
    return f"row{'s' * (len(numbers) > 1)} {listed}{' and more' * (len(spans) > 200)}"


class Problems:
    def __init__(self, source: str) -> None:
        self.source = source
        self._rows: dict[tuple[str | None, str], list[int]] = {}

    def add(self, row: int, column: str | None, advice: str) -> None:
        self._rows.setdefault((column, advice), []).append(row)

    def warn(self, doubt: str, rows: Sequence[int] = ()) -> None:
        where = f"{rows_in_words(rows)}: " if rows else ""
        warnings.warn(f"{self.source}: {where}{doubt}", InstanceWarning, stacklevel=4)

    def raise_any(self) -> None:
        lines = []
        for (column, advice), rows in self._rows.items():
            for group in [rows] if len(rows) > MOST_REPEATS else [[row] for row in rows]:
                where = rows_in_words(group) + (f", column {column}" if column else "")
                lines.append((group[0], f"{self.source}: {where}: {advice}"))
        if lines:
            lines.sort(key=lambda line: line[0])
            more = [f"{self.source}: {len(lines) - MOST_LINES} more problems follow."] * (len(lines) > MOST_LINES)
            raise InstanceError("\n".join([line for _, line in lines[:MOST_LINES]] + more))
