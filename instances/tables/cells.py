"""Cells as every kind of file hands them over, and the forms in which their text is compared."""

import re
import unicodedata
from collections.abc import Iterable
from typing import Self, TypeAlias

Cell: TypeAlias = object
"""None where empty; else text, or a typed value of a workbook or a DataFrame."""

Row = tuple[int, list[Cell]]
"""A row's number, as a spreadsheet shows it, and its cells."""

# As spreadsheets write them into text files, in several languages.
ERROR_VALUE = re.compile(
    r"#(N/[ADB]|NV|N\.D\.|Н/Д|(NAME|NOM|NOME|NAAM|¿NOMBRE|ИМЯ)\?|¡?(REF|DIV/0|VALUE|NUM|NULL|SPILL|CALC|WERT|BEZUG|ZAHL"
    r"|VALEUR|VALOR|VALORE|RIF|WAARDE|VERW|ЗНАЧ|ССЫЛКА)!)"
)
_INVISIBLE = re.compile("\x1b\\[[0-9;]*m|[\x00\x1a\u200b\u200e\u200f\ufeff]")
_MISSING = {"na", "n/a", "#n/a", "nan", "nat", "null", "none", "-", "–", "—", "(blank)", "\\n"}
_UNACCENTED = dict.fromkeys(range(0x300, 0x370)) | str.maketrans("łıđø", "lido")
_UNIT = re.compile(r"(.+?)\s*[(\[]([^()\[\]]*)[)\]]", re.DOTALL)


class Formula(str):
    """A spreadsheet formula that was saved without its value."""


class ErrorValue(str):
    """What a spreadsheet shows for a formula that failed, such as #N/A."""


class Padded(int):
    """A whole number that its cell shows with leading zeros, as in 007."""

    width = 0

    def __str__(self) -> str:
        return f"{int(self):0{self.width}d}"


class Formatted(float):
    """A number whose cell format shows a unit, such as % or €."""

    unit: str

    def __new__(cls, value: float, unit: str = "") -> Self:
        number = super().__new__(cls, value)
        number.unit = unit
        return number


def tidy(cell: Cell) -> Cell:
    """A cell without invisible characters and outer spaces."""
    if type(cell) is not str and (not isinstance(cell, str) or isinstance(cell, Formula | ErrorValue)):
        return cell
    return (cell if cell.isprintable() else _INVISIBLE.sub("", cell)).strip() or None


def with_errors_marked(cells: Iterable[Cell]) -> list[Cell]:
    return [
        ErrorValue(c.strip()) if isinstance(c, str) and "#" in c and ERROR_VALUE.fullmatch(c.strip()) else c
        for c in cells
    ]


def is_missing(cell: Cell) -> bool:
    return cell is None or (isinstance(cell, str) and len(cell) < 8 and cell.lower() in _MISSING)


def as_text(cell: Cell) -> str:
    """A cell as a spreadsheet shows it."""
    shown = "" if cell is None else int(cell) if isinstance(cell, float) and cell.is_integer() else cell
    return unicodedata.normalize("NFC", str(shown)).replace("\xa0", " ").replace("\r\n", "\n")


def folded(text: str) -> str:
    """Text without its case, accents and width.

    >>> folded("MÄRZ"), folded("Août")
    ('marz', 'aout')
    """
    if text.isascii():
        return text.lower()
    return unicodedata.normalize("NFC", unicodedata.normalize("NFKD", text.casefold()).translate(_UNACCENTED))


def words(label: object) -> list[str]:
    """
    >>> words("InvoiceDate (UTC)"), words("Quantité_vendue")
    (['invoice', 'date', 'utc'], ['quantite', 'vendue'])
    """
    return re.findall(r"[^\W_]+", folded(re.sub("(?<=[a-z])(?=[A-Z])", " ", str(label)[:200])))


def plain(label: object) -> str:
    """A header without its case, accents, spacing and punctuation."""
    return "".join(words(label))


def split_unit(label: str) -> tuple[str, str]:
    """A header, and the unit in brackets at its end."""
    match = _UNIT.fullmatch(unicodedata.normalize("NFKC", label[:200]))
    return (match[1], match[2]) if match else (label, "")


def letters(index: int) -> str:
    """A column as a spreadsheet names it."""
    return (letters(index // 26 - 1) if index >= 26 else "") + chr(ord("A") + index % 26)
