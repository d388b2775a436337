"""The keys that a planner's own headers probably stand for. A guess is only ever shown, never used."""

import re
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from functools import lru_cache

from perishopt.instances.keys import all_keys
from perishopt.instances.tables.cells import split_unit, words
from perishopt.instances.tables.items.base import ITEM_KEYS, reference
from perishopt.instances.tables.items.body import Body
from perishopt.instances.tables.items.columns import Column, key_with_word
from perishopt.instances.tables.items.units import time_conversion, time_power
from perishopt.instances.tables.vocabulary import KEYS, means


@dataclass(frozen=True)
class Guess:
    """A formula for a key, and the column that suggests it."""

    key: str
    formula: str
    column: Column
    doubt: str = ""


def _normal(label: str) -> str:
    return " ".join(words(label))


def is_identifier(label: str) -> bool:
    """Whether a header is like `SKU` or `ProductID`."""
    return means(label, "identifier")


@lru_cache(maxsize=4096)
def likely_key(label: str) -> str | None:
    """
    >>> likely_key("Best before (days)"), likely_key("Jahresbedarf"), likely_key("Stock value")
    ('limits.shelf_life', 'demand.rate', None)
    """
    for text in (split_unit(label)[0], _normal(label)):
        if key := next((key for key in ("no_key", *KEYS) if means(text, key)), None):
            return None if key == "no_key" else key
    return None


def guess_formulas(
    columns: Sequence[tuple[Body, Column]], given: Collection[str], unit: str | None, purchase: str = "costs.purchase"
) -> list[Guess]:
    """Formulas, in the time unit `unit`, for the keys that are not `given`. Several columns may fit one key."""
    known = {*all_keys(), *ITEM_KEYS}
    fitting = []
    for body, column in columns:
        key = likely_key(column.label) or key_with_word(column.label, given)
        is_text = key in ("name", "supplier")
        if key in known and key not in given and (is_text or body.holds_numbers(column)):
            fitting += [] if is_identifier(column.label) and not is_text else [(key, body, column)]
    purchase = next((reference(column.label) for key, _, column in fitting if key == "costs.purchase"), purchase)
    return [_guess(str(key), body, column, unit, purchase) for key, body, column in fitting]


def _guess(key: str, body: Body, column: Column, unit: str | None, purchase: str) -> Guess:
    formula, own_unit, doubt = reference(column.label), body.time_unit(column), ""
    if key in ("name", "supplier"):
        return Guess(key, formula, column)
    typed_percent = "%" in body.units(column)
    above_one = any((body.number(cell) or 0) > 1 for cell in body.filled(column))
    percent = typed_percent or bool(re.search(r"%|per ?cent|pct|prozent", column.label.casefold()))
    if not typed_percent and (percent or (key == "ordering.service" and above_one)):
        formula += " / 100"
        doubt = "" if above_one else "Drop the / 100 if these are shares already."
    if key == "costs.holding" and (percent or re.search(r"\b(rate|taux|tasa)\b|satz|zins", _normal(column.label))):
        formula = f"{purchase} * {formula}"
        own_unit, doubt = own_unit or "year", doubt or ("" if own_unit else "Taken as a share of the price a year.")
    if (
        days := re.search(r"\b([1-9]\d*) [^\W\d]", _normal(column.label))
        if own_unit and time_power(key) == -1
        else None
    ):
        formula += f" / {days[1]}"  # as in "Sales, last 28 days"
    if time_power(key) and own_unit is None:
        doubt = f"Check that its unit of time is {f'the {unit}' if unit else 'that of the other keys'}."
    return Guess(key, formula + time_conversion(key, own_unit, unit), column, doubt)
