"""Tell a header's keys from the user's own columns and from misspelt keys."""

import re
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass

from perishopt.instances.errors import brief, nearest
from perishopt.instances.tables.cells import Cell, letters, plain, split_unit, words
from perishopt.instances.tables.items.base import Base, folded, line_to_write, reference, value_at
from perishopt.instances.tables.items.headers import keys_by_header
from perishopt.instances.tables.items.units import SCALED

# Alone in a header, these words most likely mean a key and lack the rest of it...
_PARTS_OF_KEYS = {"vol": "volume", "demand": "demand.rate", "rate": "demand.rate", "decay": "decay.rate"} | {
    "holding": "costs.holding",
    "purchase": "costs.purchase",
    "backorder": "costs.backorder",
    "lostsale": "costs.lost_sale",
    "orderingcost": "costs.order",
    "impatience": "shortage.impatience",
}
# ... and these are ordinary columns of a stock list as well.
_EVERYDAY = {"kind", "length", "location", "max", "min", "shape", "storage", "use", "value", "step", "fate"}
_EVERYDAY |= {"start", "clock", "openingstock", "ordering", "leftover", "discounting"}
# Stock lists have headers such as `Discount rate` and `Order.No`, so coming near these keys is no error.
_EVERYDAY_KEYS = ("ordering.", "discounting.", "leftover.", "demand.deviation", "demand.freshest_first")
_SUPPLY_KEYS = {"supplier": "supplier", "deliverycost": "delivery_cost"}
_USER_NAMED = re.compile(r"(parameters|extra[ _]?costs|definitions|decisions|fix)\s*\.\s*(\w+)(\.m(?:in|ax))?", re.I)


@dataclass(frozen=True)
class Column:
    """A column of a table, and the key that its header names."""

    index: int
    label: str
    key: str | None  # None passes through to the output


def read_columns(cells: Sequence[Cell], base: Base) -> tuple[list[Column], list[str]]:
    """The columns that have a header, and the errors among those."""
    keys = keys_by_header() | _SUPPLY_KEYS
    labels = {index: str(cell) for index, cell in enumerate(cells) if cell is not None}
    found = {index: keys.get(plain(label)) or _user_named(label, base) for index, label in labels.items()}
    exact = set(found.values())
    errors = []
    for index, label in labels.items():
        bare, unit = split_unit(label)
        key = found[index] or keys.get(plain(bare)) or _user_named(bare, base)
        if key is None or (found[index] is None and key in exact) or base.overrules(key, label):
            found[index] = None
            continue
        found[index] = key
        if scale := SCALED.search(f"{unit} {'%' * ('%' in label)}".casefold()):
            factor = {"%": "/ 100", "‰": "/ 1000"}.get(scale[0], "/ 100" if scale[0][0] == "p" else "* 1000")
            factor += "000" * bool(re.match(r"million|m(io)?\W|\Wm", scale[0]))
            errors.append(
                f"column {brief(label)}: a scale in the header is not applied. Remove it and write each cell in full, "
                f"such as 5% or 12000, or write {line_to_write(key, f'{reference(label)} {factor}')} in the base."
            )
    taken: dict[str, int] = {}
    for index, key in found.items():
        if key == "supplier" and key in taken:
            found[index] = None
        elif key is not None and taken.setdefault(key, index) != index:
            errors.append(f"columns {letters(taken[key])} and {letters(index)}: both are '{key}'. Remove one.")
    if "supplier" not in taken and not base.gives("supplier") and "delivery_cost" in taken:
        found[taken["delivery_cost"]] = None
    return [Column(index, labels[index], key) for index, key in found.items()], errors


def misspelt_keys(columns: Iterable[Column], given: Collection[str]) -> list[str]:
    """An error for each of these unused columns whose header comes near a key that is not `given`."""
    keys, errors = keys_by_header(), []
    for column in columns:
        bare = split_unit(column.label)[0]
        if plain(bare) not in keys and (slip := _near_miss(bare, keys, given)):  # else such as last year's figure
            line = line_to_write(slip, reference(column.label))
            errors.append(
                f"column {brief(column.label)}: is not a key. Did you mean '{slip}'? Rename it, or write {line} "
                "in the base file. To pass it through, name it unlike any key."
            )
    return errors


def _user_named(label: str, base: Base) -> str | None:
    """The key of a header such as `parameters.life`, whose last part is a name of the user's."""
    match = _USER_NAMED.fullmatch(label)
    if match is None:
        return None
    table = plain(match[1]).replace("extra", "extra_")
    declared = value_at(base.data, "decisions" if table == "fix" else table)
    names = list(declared) if isinstance(declared, dict) else []
    name = match[2] if match[2] in names else next((n for n in names if folded(n) == folded(match[2])), None)
    if (table == "decisions") != bool(match[3]) or (name is None and table in ("fix", "decisions")):
        return None
    return f"{table}.{name or match[2]}{(match[3] or '').lower()}"


def _near_miss(label: str, keys: dict[str, str], given: Collection[str]) -> str | None:
    parts, joined = words(label.lower()), plain(label)
    distinct = {header: key for header, key in keys.items() if not key.startswith(_EVERYDAY_KEYS)}
    table, dot, rest = (part.strip() for part in label.casefold().partition("."))
    if dot and rest:
        tables = {key.partition(".")[0] for key in distinct.values() if "." in key}
        if nearest(table, tables, cutoff=0.75) or any(key.startswith(f"{table}.") for key in keys.values()):
            return keys[nearest(joined, keys, cutoff=0) or "name"]
    if not parts or parts[-1] == "date":  # "production date" is one letter from a key
        return None
    # "holding cost" has the words of costs.holding.
    match = next((key for key in distinct.values() if _stems(words(key)) == _stems(parts)), None)
    match = match or _PARTS_OF_KEYS.get(joined) or keys.get(nearest(joined, distinct, 0.87 if parts[1:] else 0.8) or "")
    return None if match in given else match


def _stems(parts: Iterable[str]) -> list[str]:
    return sorted(word.removesuffix("s") for word in parts)


def key_with_word(label: str, given: Collection[str]) -> str | None:
    """The key that a header such as `shelf life` or `price` may stand for, unless one such is given already."""
    word = plain(split_unit(label)[0])
    keys = keys_by_header().values()
    alike = [key for key in keys if "." in key and word in map(plain, key.split(".")) and not key.startswith("fix.")]
    return None if word in _EVERYDAY or any(key in given for key in alike) else next(iter(alike), None)
