"""What headers and labels say, in the languages that tables come in. The words are in `vocabulary.toml`."""

import re
import tomllib
from collections.abc import Callable
from functools import cache, lru_cache
from pathlib import Path

from perishopt.instances.tables.cells import Cell, folded, split_unit, words

VAGUE = 10
"""Headers from this rank on, such as `Sales` or `Name`, may as well mean something else."""

_FILE = tomllib.loads(folded((Path(__file__).parent / "vocabulary.toml").read_text("utf-8")))
ROLES = tuple(_FILE["roles"])
KEYS = tuple(_FILE["keys"])
WEEK_WORDS = tuple(_FILE["terms"]["week"].split("|"))
_MEANINGS = _FILE["roles"] | _FILE["keys"] | _FILE["others"]
_LINKS = {"de", "du", "del", "di", "do", "d", "l"}
_WORD = re.compile(r"[a-zA-Z]{3}|[^\x00-\x7f]")


@cache
def _matcher(entries: str) -> Callable[[str], bool]:
    """A test of a header's words, with spaces between them, against one list of the file."""
    expanded = re.sub(r"<(\w+)>", lambda term: f"(?:{'|'.join(_FILE['terms'][term[1]].split())})", entries)
    patterns = expanded.replace("*", r"\w*").replace("_", " ?").replace(" ?", r"\s?").split()
    whole = re.compile("|".join(pattern for pattern in patterns if pattern[0] != "~") or "(?!)")
    within = re.compile("|".join(rf"\b{pattern[1:]}\b" for pattern in patterns if pattern[0] == "~") or "(?!)")
    return lambda text: bool(whole.fullmatch(text.replace(" ", "")) or within.search(text))


@lru_cache(maxsize=2**16)
def _spaced(label: str) -> str:
    return " ".join(word for word in words(split_unit(label)[0]) if word not in _LINKS) or " ".join(words(label))


@lru_cache(maxsize=2**16)
def rank(label: str, meaning: str) -> int | None:
    """How plainly a header has a meaning, from 0 upwards; None if it has not.

    >>> rank("Qté vendue", "quantity"), rank("Sales", "quantity"), rank("Qty on hand", "quantity")
    (2, 10, None)
    """
    lists, text = _MEANINGS[meaning], _spaced(label)
    ranked = [*enumerate(lists.get("plain", ())), *enumerate(lists.get("vague", ()), VAGUE)]
    found = next((place for place, entries in ranked if _matcher(entries)(text)), None)
    return None if found is None or _matcher(lists.get("unless", ""))(text) else found


def means(label: str, *meanings: str) -> bool:
    return any(rank(label, meaning) is not None for meaning in meanings)


def is_total(cell: Cell) -> bool:
    """Whether a cell says "Total" and no more."""
    return isinstance(cell, str) and len(cell) < 40 and _matcher("<total>")(" ".join(words(cell)))


def is_subtotal(cell: Cell) -> bool:
    """Whether a cell is like "Total March" or "Milk total". An item may have such a name too."""
    if not isinstance(cell, str) or len(cell) > 200 or not _WORD.search(cell):  # spares a million timestamps
        return False
    return _matcher("~^<total> ~<total>$")(" ".join(words(cell)))
