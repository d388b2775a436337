"""The figures that the papers print. They stay text, since the last digit says how exact a figure is."""

import csv
import tomllib
from decimal import Decimal
from importlib.resources import files
from typing import NotRequired, TypedDict, cast

from perishopt.instances import library
from perishopt.instances.files.loading import load
from perishopt.instances.schema import Instance

# A tenth digit depends on the software that the authors used, so it is not held against them.
_WORKING_PRECISION = 1e-9


def _text(name: str) -> str:
    return (files("perishopt.auditing") / "data" / name).read_text(encoding="utf-8")


def bundled(name: str) -> Instance:
    """A paper's instance, even where the working folder has a file of that name."""
    return load(library.FOLDER / f"{name}.toml")


class PaperData(TypedDict):
    citation: str
    caveat: str
    printed: NotRequired[dict[str, dict[str, str]]]  # by example, then by symbol
    truncates: NotRequired[bool]


def paper_data(paper: str) -> PaperData:
    return cast(PaperData, tomllib.loads(_text(f"{paper}.toml")))


def table_rows(name: str) -> list[dict[str, str]]:
    """The rows of a printed table, without their empty cells."""
    lines = (line for line in _text(f"{name}.csv").splitlines() if not line.startswith("#"))
    return [{column: cell for column, cell in row.items() if cell} for row in csv.DictReader(lines)]


def last_digit(printed: str) -> float:
    """One unit in the last printed place."""
    return 10.0 ** int(Decimal(printed).as_tuple().exponent)


def prints_as(value: float, printed: str, truncates: bool = False) -> bool:
    """Whether `value` rounds to the printed figure or, in a paper that cuts digits off, is cut to it."""
    figure, unit = float(printed), last_digit(printed)
    rounds = abs(value - figure) <= max(unit / 2, _WORKING_PRECISION * abs(figure))
    return rounds or (truncates and value * figure >= 0 and 0 <= abs(value) - abs(figure) < unit)
