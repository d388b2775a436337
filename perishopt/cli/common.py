"""Arguments, exit codes and output that the commands share."""

import json
import math
import re
import sys
from collections.abc import Iterable, Sequence
from typing import Annotated

import typer

NO_OPTIMUM, BAD_INPUT, INTERRUPTED = 1, 2, 130
LONGEST_NAME = 40

SourceArgument = Annotated[str, typer.Argument(metavar="NAME_OR_FILE", help="A bundled name, or a TOML or JSON file.")]
SourcesArgument = Annotated[
    list[str], typer.Argument(metavar="NAME_OR_FILE...", help="Bundled names, or TOML or JSON files.")
]
SetOption = Annotated[
    list[str] | None,
    typer.Option(
        "--set",
        metavar="KEY=VALUE",
        help="Change a key, as in costs.holding=2; `none` removes it. Repeatable.",
    ),
]
SolverOptions = Annotated[
    list[str] | None,
    typer.Option("--option", metavar="KEY=VALUE", help="An option of the solver, as in max_iter=50. Repeatable."),
]
JsonOption = Annotated[bool, typer.Option("--json", help="Print JSON.")]
ScreenOption = Annotated[
    bool, typer.Option(help="Run the starts with a cheap method first. With --no-screen, Ipopt runs them all.")
]
DecimalOption = Annotated[
    str | None, typer.Option(metavar="point|comma", help="The decimal mark, if the table leaves it open.")
]
EncodingOption = Annotated[
    str | None, typer.Option(metavar="NAME", help="The code page of a text file, such as cp1250.")
]
SheetOption = Annotated[str | None, typer.Option(metavar="NAME", help="The sheet of a workbook, by name or number.")]
DateOption = Annotated[str | None, typer.Option(metavar="COLUMN", help="The column of dates.")]
DatesOption = Annotated[
    str | None, typer.Option(metavar="ORDER", help="day-first, month-first or year-first, if the dates leave it open.")
]

_CONTROL = re.compile(r"[\x00-\x09\x0b-\x1f\x7f-\x9f]")


def tables_with(source: str, settings: list[str] | None) -> object:
    """The tables of an instance with `--set` applied. The file need only be valid afterwards."""
    from perishopt.instances.files.loading import read_tables
    from perishopt.instances.keys import assign, parse_settings

    data = read_tables(source)
    if settings and isinstance(data, dict):
        data = assign(data, parse_settings(settings))
    return data


def options_in(words: list[str] | None) -> dict[str, object]:
    """The solver's options that `--option` gives."""
    from perishopt.instances.errors import InstanceError, brief
    from perishopt.solvers.backends.configured import setting_of

    options: dict[str, object] = {}
    for word in words or []:
        name, _, text = (part.strip() for part in word.partition("="))
        if not (name and text):
            raise InstanceError(f"--option: expected KEY=VALUE, such as max_iter=50, not {brief(word)}.")
        options[name] = setting_of(text)
    return options


def say(text: str = "") -> None:
    """Print a result. Control characters in a user's text must not reach the terminal."""
    print(_CONTROL.sub(" ", text))


def note(text: str) -> None:
    """Print progress, a warning or an error."""
    print(_CONTROL.sub(" ", text), file=sys.stderr)


def print_json(data: object) -> None:
    print(json.dumps(_finite(data), indent=2, allow_nan=False))


def _finite(data: object) -> object:
    """JSON has no NaN or infinity, so they become null."""
    if isinstance(data, dict):
        return {key: _finite(value) for key, value in data.items()}
    if isinstance(data, list | tuple):
        return [_finite(value) for value in data]
    return None if isinstance(data, float) and not math.isfinite(data) else data


def _width(text: str) -> int:
    """The columns that text takes in a terminal, where a Chinese letter takes two."""
    if text.isascii():
        return len(text)
    from rich.cells import cell_len

    return cell_len(text)


def _padded(text: str, side: str, width: int) -> str:
    gap = " " * (width - _width(text))
    return text + gap if side == "<" else gap + text


def short(name: str) -> str:
    """An item's name, cut to fit a column."""
    line = " ".join(name.split())
    return line if len(line) <= LONGEST_NAME else line[: LONGEST_NAME - 3] + "..."


def table(rows: Iterable[Sequence[str]], align: str, indent: int = 2) -> list[str]:
    """Rows as lines of aligned columns; `align` has a `<` or `>` for each column."""
    cells = [list(row) for row in rows]
    widths = [max(map(_width, column)) for column in zip(*cells, strict=True)]
    lines = ("  ".join(_padded(c, a, w) for c, a, w in zip(row, align, widths, strict=True)) for row in cells)
    return [(" " * indent + line).rstrip() for line in lines]
