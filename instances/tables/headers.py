"""Find the header, and tell keys from the user's own columns and from slips."""

import re
import unicodedata
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

from perishopt.instances.errors import brief, nearest
from perishopt.instances.keys import all_keys
from perishopt.instances.tables.grid import MOST_ROWS_ABOVE_HEADER, Row

ENOUGH_KEYS = 3

_UNIT = re.compile(r"(.+?)\s*[(\[]([^()\[\]]*)[)\]]", re.DOTALL)
_SCALED = re.compile(r"%|‰|00|per ?cent|pct|thousand|million|\b(k|m|mio|tsd)[$€£]|[$€£][km]\b|\bk(eur|usd|gbp)?\b")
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
_EVERYDAY = {"kind", "length", "location", "max", "min", "shape", "storage", "use", "value"}
_NAME_STAND_INS = ("itemname", "productname", "item", "product", "article", "sku")


@dataclass(frozen=True)
class Column:
    index: int
    label: str
    key: str | None  # None passes through to the output


def _words(cell: Any) -> list[str]:
    return re.findall(r"[^\W_]+", unicodedata.normalize("NFKC", str(cell)[:200]).casefold())


def _plain(cell: Any) -> str:
    """A header without its case, spacing and punctuation."""
    return "".join(_words(cell))


def _keys() -> dict[str, str]:
    return {_plain(key): key for key in ("volume", *all_keys())}


def _split_unit(label: str) -> tuple[str, str]:
    match = _UNIT.fullmatch(unicodedata.normalize("NFKC", label[:200]))
    return (match[1], match[2]) if match else (label, "")


def find_header(rows: Sequence[Row]) -> tuple[int, int]:
    """The number of keys in the header, and its position. A title may have one or two, such as `Name`."""
    keys = _keys()
    counts = [
        len({_plain(_split_unit(cell)[0]) for cell in cells if isinstance(cell, str)} & keys.keys())
        for _, cells in rows[: MOST_ROWS_ABOVE_HEADER + 1]
    ]
    enough = min(ENOUGH_KEYS, max(counts, default=0))
    return next(((count, position) for position, count in enumerate(counts) if count >= enough), (0, 0))


def letters(index: int) -> str:
    """A column as a spreadsheet names it."""
    return (letters(index // 26 - 1) if index >= 26 else "") + chr(ord("A") + index % 26)


def read_header(cells: Sequence[Any]) -> tuple[list[Column], list[str], list[str]]:
    """The named columns, the errors among them, and the doubts."""
    keys = _keys()
    labels = {index: str(cell) for index, cell in enumerate(cells) if cell is not None}
    found = {index: keys.get(_plain(label)) for index, label in labels.items()}
    exact = set(found.values())
    errors, doubts = [], []
    for index, label in labels.items():
        bare, unit = _split_unit(label)
        key = keys.get(_plain(bare))
        if key is not None and key not in exact:
            found[index] = key
        if found[index] is not None and _SCALED.search(f"{unit} {'%' * ('%' in label)}".casefold()):
            errors.append(
                f"column {brief(label)}: a scale in the header is not applied. Remove it, and write each "
                "cell in full, such as 5% or 12000."
            )
    taken: dict[str, int] = {}
    for index, key in found.items():
        if key is not None and taken.setdefault(key, index) != index:
            errors.append(f"columns {letters(taken[key])} and {letters(index)}: both are '{key}'. Remove one.")
    for index in (index for index, key in found.items() if key is None):
        label = labels[index]
        bare = _split_unit(label)[0]
        if _plain(bare) in keys:  # such as last year's figure beside this year's
            continue
        if slip := _near_miss(bare, keys, taken):
            errors.append(
                f"column {brief(label)}: is not a key. Did you mean '{slip}'? "
                "To pass a column through, give it a name unlike any key."
            )
        elif alike := _same_word(_plain(bare), keys.values(), taken):
            doubts.append(f"column {brief(label)} only passes through. To use it in the plan, name it '{alike}'.")
    return [Column(index, labels[index], key) for index, key in found.items()], errors, doubts


def _near_miss(label: str, keys: dict[str, str], taken: dict[str, int]) -> str | None:
    words, plain = _words(label), _plain(label)
    tables = {key.partition(".")[0] for key in keys.values() if "." in key}
    table, dot, rest = label.casefold().partition(".")
    if dot and rest and nearest(table.strip(), tables, cutoff=0.75):
        return keys[nearest(plain, keys, cutoff=0) or "name"]
    if not words or words[-1] == "date":  # "production date" is one letter from a key
        return None
    # "holding cost" has the words of costs.holding.
    stems = sorted(word.removesuffix("s") for word in words)
    match = next((key for key in keys.values() if sorted(w.removesuffix("s") for w in _words(key)) == stems), None)
    match = match or _PARTS_OF_KEYS.get(plain) or keys.get(nearest(plain, keys, 0.87 if words[1:] else 0.8) or "")
    return None if match in taken else match


def _same_word(plain: str, keys: Iterable[str], taken: dict[str, int]) -> str | None:
    """The key that a header such as `shelf life` or `price` may stand for."""
    alike = [key for key in keys if plain in map(_plain, key.split(".")) and not key.startswith("fix.")]
    if plain in _EVERYDAY or any(key in taken for key in alike):
        return None
    return next(iter(alike), None)


def name_column(columns: Sequence[Column]) -> Column | None:
    """The column `name`, or else one that plainly does its job."""
    by_label = {_plain(column.label): column for column in columns}
    stand_in = next((by_label[label] for label in _NAME_STAND_INS if label in by_label), None)
    return next((column for column in columns if column.key == "name"), stand_in)
