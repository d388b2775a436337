"""A base file for a planner's own table, to edit."""

from collections.abc import Sequence

from perishopt.instances.errors import brief
from perishopt.instances.files.loading import Source
from perishopt.instances.tables.cells import as_text
from perishopt.instances.tables.items.base import ItemForecasts, read_base, reference, toml_line
from perishopt.instances.tables.items.body import Body
from perishopt.instances.tables.items.columns import Column
from perishopt.instances.tables.items.guesses import Guess, is_identifier
from perishopt.instances.tables.items.sources import Joined, Sources, open_sources
from perishopt.instances.tables.items.units import time_conversion
from perishopt.instances.tables.table import Spelling, TableSource

# What is asked for if no column gives it. {unit} is the unit of time.
_ASKED = {
    "demand.rate": "Needed: the units sold in one {unit}. `perishopt fit demand` finds it from sales, for --with.",
    "costs.order": "Needed: the cost of placing and receiving one order.",
    "costs.holding": "Needed: the cost of keeping one unit for one {unit}.",
    "costs.purchase": "The price of one unit. Decay and a budget need it.",
    "decay.rate": "The share of the stock that is lost in one {unit}, if any.",
    "limits.shelf_life": "The longest time that a unit may be kept, in {unit}s.",
}
_ORDER = ("columns", "demand", "costs", "decay", "limits", "ordering")


def starter_file(
    table: TableSource,
    base: Source | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | int | None = None,
    *,
    settings: Sequence[str] = (),
    join: Joined = None,
    forecasts: ItemForecasts | None = None,
) -> str:
    """The text of a base file that lists the table's columns. Every guess in it is a comment, to be confirmed."""
    sources = open_sources(
        table, join, read_base(base, settings, forecasts=forecasts), Spelling(None, decimal, encoding, sheet)
    )
    unit = sources.time_unit()
    lines = [
        f"# A base file for {brief(sources.main.source)}. Save it, edit it, and give it to `perishopt plan` as --base.",
        "# Each key below is a comment. Check it, and remove its # to use it. [Header] stands for that column's cell.",
        f"# Time is counted in {unit}s." if unit else "# Count time in the unit of the table's own keys throughout.",
    ]
    for body in sources.bodies:
        width = min(40, max(len(reference(column.label)) for column in body.columns))
        lines += ["#", f"# The columns of {brief(body.source)}:"]
        lines += [f"#   {reference(c.label):{width}}  {_sample(body, c)}" for c in body.columns]
    tables: dict[str, list[str]] = {name: [] for name in _ORDER}
    for key, line in _lines(sources, unit):
        tables.setdefault(toml_line(key, "")[0], []).append(line)
    for name, own in tables.items():
        lines += ["", f"[{name}]", *own] if own else []
    return "\n".join("".join(c if c.isprintable() else " " for c in line).rstrip() for line in lines)


def _sample(body: Body, column: Column) -> str:
    cell = next(iter(body.filled(column)), None)
    unit = getattr(cell, "unit", "")
    shown = f"{100 * cell:g}%" if unit == "%" and isinstance(cell, float) else f"{as_text(cell)} {unit}".strip()
    key = "name" if column == body.name else column.key
    return (" ".join(shown.split())[:40] or "(empty)") + f"  (read as {key})" * bool(key)


def _lines(sources: Sources, unit: str | None) -> list[tuple[str, str]]:
    """Each key that the file offers, with its line."""
    main = sources.main
    guesses = [Guess("name", reference(main.name.label), main.name)] if main.name and main.name.key is None else []
    guesses += sorted(
        sources.guesses(), key=lambda guess: guess.key == "name" and not is_identifier(guess.column.label)
    )
    for key, _, column, own_unit in sources.time_units():
        if own_unit != unit:
            guesses.append(Guess(key, reference(column.label) + time_conversion(key, own_unit, unit), column))
    lines: list[tuple[str, str]] = []
    for guess in guesses:
        line = toml_line(guess.key, guess.formula)[1] + f"  # {guess.doubt}" * bool(guess.doubt)
        is_second = any(key == guess.key for key, _ in lines)
        lines.append((guess.key, f"#   or: {line}" if is_second else f"# {line}"))
    for key, question in _ASKED.items():
        if key not in sources.given and not sources.base.gives(key) and all(guess.key != key for guess in guesses):
            lines.append((key, f"# {key.rpartition('.')[2]} = ?  # {question.format(unit=unit or 'time unit')}"))
    return sorted(lines, key=lambda line: [key for key, _ in lines].index(line[0]))
