"""Read CSV and TSV text, whatever its separator."""

import csv
import io
import re
from collections.abc import Iterator
from itertools import islice
from typing import cast

from perishopt.instances.errors import InstanceError
from perishopt.instances.tables.cells import Cell, Row, tidy, with_errors_marked
from perishopt.instances.tables.headers import is_value
from perishopt.instances.tables.writing import unguarded

_SEPARATORS = ",;\t|"
_EXCEL_HINT = re.compile(r'"?sep=([^\s"\w]|\t)"?[ ,;]*(\r\n|\r|\n)', re.IGNORECASE)
_MARKED = re.compile(r"^'|#\D", re.MULTILINE)  # a cell may be guarded text, or an error value


def find_separator(text: str) -> str:
    """The separator that Excel's hint names, or else the one that sets most numbers and dates free.

    A general sniffer goes by the shape of the rows, and takes a decimal comma for the separator in short tables.
    """

    def fit(separator: str) -> tuple[int, int]:
        records = csv.reader(io.StringIO(text[: 2**16], newline=""), delimiter=separator, skipinitialspace=True)
        try:
            rows = [cells[:50] for cells in islice(filter(any, records), 200)]
        except csv.Error:
            return 0, 0
        # A wrong separator leaves the right one inside the cells. Names and dates often hold a comma.
        uncut = sum(any(other in cell for other in _SEPARATORS[1:]) for cells in rows for cell in cells)
        freed = sum(1 + sum(is_value(tidy(cell)) for cell in cells) for cells in rows if cells[1:])
        return freed - uncut, separator != ","

    hint = _EXCEL_HINT.match(text)
    return hint[1] if hint else max([each for each in _SEPARATORS if each in text[: 2**16]] or ",", key=fit)


def split_rows(content: bytes, separator: str, source: str) -> Iterator[Row]:
    """The rows of a text in UTF-8, one at a time, with their numbers."""
    lines, again = (io.TextIOWrapper(io.BytesIO(content), "utf-8", newline="") for _ in range(2))
    reader, has_marks = (
        csv.reader(lines, delimiter=separator, skipinitialspace=True),
        b"'" in content or b"#" in content,
    )
    number = read = checked = 0
    try:
        for cells in reader:
            if reader.line_num > read + 1:
                # Only the strict reader notices that a stray quote swallowed the rows after it.
                taken = (
                    line.rstrip(" \r\n") + "\n" for line in islice(again, read - checked, reader.line_num - checked)
                )
                list(csv.reader(taken, delimiter=separator, skipinitialspace=True, strict=True))
                checked = reader.line_num
            number, read = number + 1, reader.line_num
            if (len(cells) == 1 and _is_remark(cells[0])) or (
                number == 1 and _EXCEL_HINT.match(content[:50].decode(errors="ignore"))
            ):
                continue
            yield (
                number,
                _unguarded(cells) if has_marks and _MARKED.search("\n".join(cells)) else cast(list[Cell], cells),
            )
    except csv.Error:
        raise InstanceError(
            f'{source}: row {number + 1}: a quote (") is not closed, or a cell is far too long. '
            'Inside a quoted cell, write a quote twice ("").'
        ) from None


def _unguarded(cells: list[str]) -> list[Cell]:
    """An error value with an apostrophe before it is text."""
    return [unguarded(cell) if type(cell) is str else cell for cell in with_errors_marked(cells)]


def _is_remark(line: str) -> bool:
    """A comment line, or the fence of a table that was copied from a page."""
    return f"{line} ".startswith(("# ", "```"))
