"""The keys and values that a study varies, from Python or from a command line."""

import math
import re
from collections.abc import Iterable, Mapping
from fractions import Fraction
from itertools import islice
from numbers import Real

from perishopt.instances.errors import InstanceError, brief, suggest
from perishopt.instances.formulas.parser import FormulaError, parse
from perishopt.instances.formulas.tree import constant_value
from perishopt.instances.keys import all_keys, is_text
from perishopt.instances.schema import Instance

MOST_POINTS = 100_000
DEFAULT_POINTS = 11
_FORMS = "Write LOW:HIGH:POINTS such as 0.5:2:16, or a list such as 1,2,5."


def check_key(instance: Instance, key: object) -> None:
    """A key that the user names must be in the instance already, or a slip in it would vary nothing."""
    own = [known for known, value in instance.leaves() if type(value) is not bool and isinstance(value, float | int)]
    own += [f"fix.{name}" for name in instance.decisions.named]
    own += [*(f"fix.{p}.length" for p in instance.phases.named), *(f"fix.{s}.opening" for s in instance.stocks.named)]
    numeric = list(dict.fromkeys([*own, *(known for known in all_keys() if not is_text(known))]))
    if isinstance(key, str) and key.startswith("closed_forms."):
        raise InstanceError(f"{brief(key)} has no effect on the optimum. Use `compare` with --set to vary it.")
    if not isinstance(key, str) or key not in numeric:
        word = key if isinstance(key, str) else ""
        same_end = [known for known in numeric if known.endswith(f".{word}")]
        advice = f"Did you mean {' or '.join(same_end)}?" if same_end else suggest(word, numeric)
        raise InstanceError(f"{brief(key)} is not the key of a number. {advice}")


def check_size(count: float, what: str) -> None:
    if count > MOST_POINTS:
        raise InstanceError(f"{what}: more than {MOST_POINTS:,} points, which is the limit. Use fewer.")


def read_values(what: str, values: object) -> list[float]:
    """Finite numbers, each once and in the order given, from an iterable or from text."""
    if isinstance(values, str):
        return list(dict.fromkeys(_parse_values(what, values)))
    try:
        if isinstance(values, Mapping | bytes) or not isinstance(values, Iterable):
            raise TypeError
        listed: list[float] = list(islice(values, MOST_POINTS + 1))
    except TypeError:
        raise InstanceError(f"{what}: expected a list of numbers, not {brief(values)}.") from None
    check_size(len(listed), what)
    if not listed:
        raise InstanceError(f"{what}: has no values. Give at least one.")
    for value in listed:
        if isinstance(value, bool) or not isinstance(value, Real) or not -1e300 < value < 1e300:
            raise InstanceError(f"{what}: {brief(value)} is not a finite number.")
    return list(dict.fromkeys(float(value) for value in listed))


def parse_ranges(words: Iterable[str]) -> dict[str, list[float]]:
    """Read `key=range` words from a command line."""
    ranges: dict[str, list[float]] = {}
    for word in words:
        key, equals, text = (part.strip() for part in word.partition("="))
        if not equals:
            raise InstanceError(f"{brief(word)}: expected KEY=RANGE, such as costs.holding=0.5:2:16.")
        if key in ranges:
            raise InstanceError(f"{key}: is given twice. Give it one range.")
        ranges[key] = read_values(key, text)
    return ranges


def parse_ends(what: str, text: str) -> list[float]:
    """Read `LOW:HIGH` from a command line."""
    if text.count(":") != 1:
        raise InstanceError(f"{what}: {brief(text)} is not a range. Write LOW:HIGH, such as 0.5:2.")
    return [_parse_number(what, part.strip(), "Write LOW:HIGH.") for part in text.split(":")]


def _parse_values(what: str, text: str) -> list[float]:
    if ":" in text:
        return _parse_range(what, [part.strip() for part in text.split(":", 4)])
    check_size(text.count(",") + 1, what)
    parts = [part.strip() for part in text.split(",")]
    if any(re.match(r"0\d", part) for part in parts[1:]):
        raise InstanceError(f"{what}: in {brief(text)}, commas separate values. Write numbers like 1000 or 0.05.")
    return [_parse_number(what, part) for part in parts]


def _parse_number(what: str, text: str, advice: str = _FORMS) -> float:
    """A number, or a formula of plain numbers. A difference such as `1-5` is refused, since it looks like a range."""
    try:
        tree = parse(text)
        value = math.nan if tree.names or tree.operation == "-" else constant_value(tree, {})
    except FormulaError:
        value = math.nan
    if not abs(value) < 1e300:
        raise InstanceError(f"{what}: {brief(text)} is not a number like 1500, 0.25 or 10/365. {advice}")
    return value


def _parse_range(what: str, parts: list[str]) -> list[float]:
    geometric = parts[-1].lower() == "log"
    numbers = parts[:-1] if geometric else parts
    if len(numbers) not in (2, 3):
        raise InstanceError(f"{what}: {brief(':'.join(parts))} is not a range. {_FORMS}")
    low, high, points = [*(_parse_number(what, part) for part in numbers), DEFAULT_POINTS][:3]
    if points < 2 or points != int(points):
        raise InstanceError(f"{what}: the last number counts the points, so it cannot be {points:g}. {_FORMS}")
    check_size(points, what)
    if low == high:
        raise InstanceError(f"{what}: the range starts and ends at {low:g}. Give two different ends.")
    gaps = int(points) - 1
    if not geometric:
        # Decimal arithmetic lands exactly on 0 and on whole numbers, where a model changes its form.
        first, last = Fraction(repr(low)), Fraction(repr(high))
        return [float(first + (last - first) * index / gaps) for index in range(gaps + 1)]
    if min(low, high) <= 0:
        raise InstanceError(f"{what}: a log range needs both ends above 0.")
    start, stop = math.log(low), math.log(high)
    return [low, *(float(f"{math.exp(start + (stop - start) * index / gaps):.12g}") for index in range(1, gaps)), high]
