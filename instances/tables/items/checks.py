"""Checks on whole columns: their headers, their units, and those that go unused."""

import re
from itertools import combinations

from perishopt.instances.errors import InstanceError, brief, nearest
from perishopt.instances.tables.cells import split_unit
from perishopt.instances.tables.items.base import CURRENT, is_text, line_to_write, reference
from perishopt.instances.tables.items.body import Body
from perishopt.instances.tables.items.columns import Column, misspelt_keys
from perishopt.instances.tables.items.guesses import is_identifier
from perishopt.instances.tables.items.sources import Place, Sources
from perishopt.instances.tables.items.units import currency, time_conversion, time_unit
from perishopt.instances.tables.problems import MOST_LINES, MOST_LISTED, in_words, rows_in_words

NEEDED = ("demand.rate", "costs.order", "costs.holding")


def check_columns(sources: Sources) -> None:
    """Raise one error for all that is wrong with the columns, and warn of what is doubtful."""
    errors = _header_errors(sources) or [*_mixed_times(sources), *_mixed_currencies(sources), *_mixed_cells(sources)]
    if errors:
        more = [f"{sources.main.source}: {len(errors) - MOST_LINES} more columns are wrong."]
        raise InstanceError("\n".join(errors[:MOST_LINES] + more * (len(errors) > MOST_LINES)))
    _warn_of_percents(sources)
    _warn_of_converted_times(sources)
    for earlier, body in combinations(sources.bodies, 2):
        if twice := [key for key in body.keys if key in earlier.keys]:
            body.problems.warn(f"its values of {in_words(twice)} replace those of {earlier.source}.")


def report_unused(sources: Sources) -> tuple[str, ...]:
    """Warn of the unused columns if one looks like an input of the plan. Else return those that hold numbers."""
    body = sources.main
    unused = sources.unused(body)
    guesses = [guess for guess in sources.guesses() if guess.key not in ("name", "supplier")]
    if not guesses:
        return tuple(c.label for c in unused if body.holds_numbers(c) and not is_identifier(c.label))
    guess, lines = guesses[0], [*dict.fromkeys(sources.hints[guess.key] for guess in guesses)]
    rename = f", or name it '{guess.key}'" * (len(guesses) == 1 and guess.formula == reference(guess.column.label))
    body.problems.warn(
        f"not used in the plan, and only passed through: {in_words([column.label for column in unused], 20)}. "
        f"To use {brief(guess.column.label) if len(guesses) == 1 else 'them'}, write in the base file, "
        f"in one unit of time: {'; '.join(lines[:MOST_LISTED])}{rename}."
    )
    return ()


def _header_errors(sources: Sources) -> list[str]:
    main, base = sources.main, sources.base
    labels = {column.label.casefold(): column.label for body in sources.bodies for column in body.columns}
    errors = []
    for key, formula in base.formulas.items():
        for name in (name for name in formula.references if name not in sources.named):
            match = nearest(name[1:-1], labels)
            advice = (
                f"Did you mean {reference(labels[match])}?" if match else f"It has {in_words([*labels.values()], 20)}."
            )
            errors.append(f"{base.origin(key)}: {main.source} has no column {name[:80]}. {advice}")
    for body in sources.bodies:
        slips = misspelt_keys(sources.unused(body), sources.given)
        errors += [f"{body.source}: {error}" for error in body.header_errors + slips]
    missing = [key for key in NEEDED if key not in sources.keys and not base.gives(key)]
    has_no_keys = sources.keys.keys() <= {"description", "supplier"} and not base.formulas
    if (errors and NEEDED[0] in missing) or (has_no_keys and missing and (base.forecasts or not base.gives("demand"))):
        lines = "; ".join(sources.hints[key] for key in missing if key in sources.hints)
        errors.insert(
            0,
            f"{main.source}: has no column for {in_words(missing)}. Name your own columns in a base file"
            f"{f', perhaps with {lines}' if lines else ''}. --starter prints such a file, for --base.",
        )
    return errors


def _mixed_times(sources: Sources) -> list[str]:
    timed = sources.time_units()
    if not timed:
        return []
    wanted = sources.forecast_unit or timed[0][3]
    first = "the forecast" if sources.forecast_unit else f"column {brief(timed[0][2].label)}"
    return [
        f"{body.source}: column {brief(column.label)} counts time in {unit}s, and {first} in "
        f"{wanted}s. Units are not converted. In the base file, write "
        f"{line_to_write(key, reference(column.label) + time_conversion(key, unit, wanted))}."
        for key, body, column, unit in timed
        if unit != wanted
    ]


def _warn_of_converted_times(sources: Sources) -> None:
    """Only a warning, since a factor such as 12 may convert something else."""
    keys: dict[str, list[str]] = {sources.forecast_unit: ["the forecast"]} if sources.forecast_unit else {}
    for key, unit in ({key: unit for key, _, _, unit in sources.time_units()} | sources.converted_time_units()).items():
        keys.setdefault(unit, []).append(key)
    if len(keys) > 1:
        found = ", and ".join(f"{in_words(own, 3)} in {unit}s" for unit, own in keys.items())
        sources.main.problems.warn(f"the units of time seem to differ: {found}. Convert all to one in the base file.")


def _numeric_columns(sources: Sources) -> list[Place]:
    formulas = [formula for formula in sources.base.formulas.values() if formula.tree]
    named = [sources.named[name] for formula in formulas for name in formula.references]
    return list(dict.fromkeys([place for key, place in sources.keys.items() if not is_text(key)] + named))


def _mixed_currencies(sources: Sources) -> list[str]:
    """A formula may convert a whole column, so one that is part of a formula only gets a warning."""
    unconverted = {(body, column) for _, body, column in sources.taken_as_they_are()}
    found: dict[str, dict[Place, None]] = {}
    for body, column in _numeric_columns(sources):
        symbols = {currency(unit) for unit in body.units(column)} - {None} or {currency(split_unit(column.label)[1])}
        for symbol in filter(None, symbols):
            found.setdefault(symbol, {})[body, column] = None
    if len(found) < 2:
        return []
    where = "; ".join(f"{symbol} in {in_words([c.label for _, c in found[symbol]], 3)}" for symbol in sorted(found))
    places = [place for each in found.values() for place in each]
    if len(set(places)) < len(places) or sum(bool(each.keys() & unconverted) for each in found.values()) > 1:
        return [f"{sources.main.source}: mixes currencies ({where}). Convert all sums to one."]
    sources.main.problems.warn(f"mixes currencies ({where}). Check that the base's formulas convert them to one.")
    return []


def _mixed_cells(sources: Sources) -> list[str]:
    """Columns whose cells show different units. A currency sign may be left off some."""
    errors = []
    for body, column in _numeric_columns(sources):
        rows = {unit: rows for unit, rows in body.units(column).items() if currency(unit) != unit}
        if time_unit(column.label) in rows:
            rows.pop("", None)
        if len(rows) < 2:
            continue
        kinds = " and ".join(f"{unit or 'plain numbers'} ({rows_in_words(rows[unit])})" for unit in [*rows][:3])
        mixes = f"column {brief(column.label)} mixes {kinds}."
        if rows.keys() != {"%", ""}:
            errors.append(f"{body.source}: {mixes} Write all its cells in one unit.")
        elif column.key is None or (column.key != "volume" and _largest(body, column, rows[""]) > 1):
            errors.append(f"{body.source}: {mixes} 25% is 0.25 and a plain 25 is 25, so write them all one way.")
        elif column.key != "volume":
            body.problems.warn(f"{mixes} 25% is read as 0.25, and a plain number as it stands.")
    return errors


def _largest(body: Body, column: Column, rows: list[int]) -> float:
    wanted = set(rows)
    return max((body.number(cells[column.index]) or 0 for row, cells in body.rows if row in wanted), default=0)


def _warn_of_percents(sources: Sources) -> None:
    """Holding costs are often quoted as a share of the price, and a percentage is easily scaled twice or never."""
    for key, body, column in sources.taken_as_they_are():
        if key.startswith(("costs.", "rented.holding")) and (rows := body.units(column).get("%")):
            share = _largest(body, column, rows[:1])
            line = line_to_write(key, f"costs.purchase * {reference(column.label)}")
            body.problems.warn(
                f"column {brief(column.label)} is a sum of money, so {100 * share:g}% is read as {share:g}, not as a "
                f"share of the price. For that, write {line} in the base file."
            )
    for key, formula in sources.base.formulas.items():
        for name in formula.references if formula.tree and key != CURRENT else ():
            body, column = sources.named[name]
            units = body.units(column)
            scaled = re.search(r"/\s*\(?\s*(100|36500)\b|\b0?\.01\b", formula.text)
            if "%" in units and scaled and not any("%" in other for other in formula.references if other != name):
                doubt = "holds cells such as 25%, which are 0.25 already. Check the division by 100"
            elif "%" in name and not scaled and _largest(body, column, units.get("", [])) > 1:
                doubt = "holds plain numbers, so 25 is 25 and not 0.25. Check for a missing / 100"
            else:
                continue
            body.problems.warn(f"column {brief(column.label)} {doubt} in {sources.base.origin(key)}.")
