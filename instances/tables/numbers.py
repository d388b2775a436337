"""Numbers as people type them. One decimal mark holds for a whole table, and it is never guessed."""

import datetime
import re
import warnings
from collections import Counter
from collections.abc import Iterable
from decimal import Decimal
from functools import lru_cache
from numbers import Real

from perishopt.instances.errors import InstanceError, InstanceWarning, brief
from perishopt.instances.tables.cells import Cell, ErrorValue, Formula

MARKS = {".": "point", ",": "comma"}
LONGEST = 100
CURRENCY = re.compile("[$£¥\u20a0-\u20bf]")

# Not Unicode normalisation, which would read 10² as 102. In a file with no other accent, £ may be decoded as Ł.
_TO_ASCII = {code: code - 0xFEE0 for code in range(0xFF01, 0xFF5F)} | str.maketrans(
    "\u2212\u2013\u2019\xa0\u202f\u2009\u3000Ł", "--'    £"
)
_CURRENCY_CODE = re.compile(r"^(?:EUR|USD|GBP|CHF|R(?=\$)) ?|(?<=[\d ])(?:EUR|USD|GBP|CHF|kr\.?|zł|Kč)$")
_SHAPE = str.maketrans("23456789", "1" * 8)
_SIGNED = re.compile(r"\((?P<bracketed>.*)\)|(?P<trailing>.*)-|(?P<sign>[+-]?)(?P<rest>.*)", re.DOTALL)


def _pattern(mark: str, group: str) -> re.Pattern[str]:
    thousands = rf"[1-9]\d{{0,2}}(?P<group>[{group} '])\d{{3}}(?:(?P=group)\d{{3}})*"
    lakhs = r"|[1-9]\d?(?:,\d\d)+,\d{3}" if group == "," else ""
    return re.compile(
        rf"(?=[{mark}]?\d)(?P<whole>\d*|{thousands}{lakhs})(?:[{mark}](?P<part>\d*))?"
        r"(?:[eE](?P<power>[+-]?\d{1,3}))? ?(?P<percent>%)?",
        re.ASCII,
    )


_PATTERNS = {".": _pattern(".", ","), ",": _pattern(",", ".")}


@lru_cache(maxsize=2**16)
def readings(text: str) -> dict[str, float]:
    """What `text` means under each decimal mark that it can be written in.

    >>> readings("1,250"), readings("12,5 %")
    ({'.': 1250.0, ',': 1.25}, {',': 0.125})
    """
    text = _CURRENCY_CODE.sub("", text.translate(_TO_ASCII).removeprefix("'"))
    symbol = CURRENCY.search(text)
    if symbol and not (re.search(r"\d", text[: symbol.start()]) and re.search(r"\d", text[symbol.end() :])):
        text = text.replace(symbol[0], "", 1)
    signed = _SIGNED.fullmatch(text.strip())
    assert signed is not None
    negative = signed["rest"] is None or signed["sign"] == "-"
    digits = (signed["bracketed"] or signed["trailing"] or signed["rest"] or "").strip()
    found = {}
    for mark, pattern in _PATTERNS.items():
        if match := pattern.fullmatch(digits):
            power = int(match["power"] or 0) - (2 if match["percent"] else 0)
            whole = re.sub(r"\D", "", match["whole"])
            found[mark] = float(f"{'-' * negative}0{whole}.{match['part'] or 0}e{power}")
    return found


def is_number(cell: Cell) -> bool:
    """Whether a cell is a number under either decimal mark."""
    if isinstance(cell, str):
        return len(cell) <= LONGEST and bool(readings(cell))
    return isinstance(cell, Real | Decimal) and not isinstance(cell, bool)


def shows_money(cell: Cell) -> bool:
    text = cell.translate(_TO_ASCII) if isinstance(cell, str) else getattr(cell, "unit", "")
    return bool(CURRENCY.search(text) or _CURRENCY_CODE.search(text))


def check_decimal(decimal: object) -> str | None:
    """The mark that the option `decimal` names."""
    for mark, word in MARKS.items():
        if decimal in (mark, word):
            return mark
    if decimal is not None:
        raise InstanceError(f"decimal: must be 'point' or 'comma' ('.' or ','), not {brief(decimal)}.")
    return None


def require_value(cell: Cell) -> None:
    """Raise `ValueError` with advice for a spreadsheet formula that has no result."""
    if isinstance(cell, Formula):
        raise ValueError("holds a formula without its value. Open the workbook in a spreadsheet, and save it.")
    if isinstance(cell, ErrorValue):
        raise ValueError(f"{brief(cell)} is a spreadsheet's error value. Mend the formula that gave it.")


class NumberReader:
    """Reads the cells of one table, with the decimal mark that is given or that its other numbers prove."""

    def __init__(self, cells: Iterable[Cell], given: str | None, usual: str | None) -> None:
        shapes, examples = Counter[str](), dict[str, str]()  # cells that differ only in digits prove the same mark
        for cell in cells:
            if isinstance(cell, str) and len(cell) <= LONGEST:
                shapes[shape := cell.translate(_SHAPE)] += 1
                examples.setdefault(shape, cell)
        proofs = {mark: [shape for shape in shapes if [*readings(shape)] == [mark]] for mark in MARKS}
        proved = max(MARKS, key=lambda mark: sum(shapes[shape] for shape in proofs[mark]))
        self.mark, self._usual = given or (proved if proofs[proved] else None), usual
        self.currencies = sorted(set(CURRENCY.findall("".join(shapes))))
        self._reason = f"as in {brief(examples[proofs[proved][0]])}" if self.mark and not given else "as --decimal says"
        self._plain = re.compile(r"-?[0-9]{1,15}" + (f"([{self.mark}][0-9]{{1,20}})?" if self.mark else ""))

    def read_option(self, text: str, flag: str) -> float:
        """The number in a command's option. The table's decimal mark settles one that has two readings."""
        found = readings(text) if len(text) <= LONGEST else {}
        try:
            if len(set(found.values())) < 2:
                return next(iter(found.values())) if found else float(text)
            value = self.read(text) if self.mark or "," in text else found["."]
        except ValueError as error:
            advice = error if found else f"{brief(text)} is not a number. Write it like 1500 or 0.25."
            raise InstanceError(f"{flag}: {advice}") from None
        if "." in text and (self.mark or self._usual) != ".":
            advice = "Write it without a thousands separator, or with a fourth decimal, to be sure."
            warnings.warn(f"{flag}: {brief(text)} is read as {value:g}. {advice}", InstanceWarning, stacklevel=2)
        return value

    def read(self, cell: Cell) -> float:
        """The number in a cell. Raises `ValueError` with advice."""
        if type(cell) is str and self._plain.fullmatch(cell):
            return float(cell.replace(",", "."))  # the usual cell comes first, since a table has many
        require_value(cell)
        if isinstance(cell, datetime.date | datetime.time | datetime.timedelta):
            raise ValueError(f"holds a date or time ({cell}). Format the cell as a number, and type it again.")
        if isinstance(cell, Real | Decimal) and not isinstance(cell, bool):
            try:
                return float(cell)
            except (OverflowError, ValueError):
                raise ValueError(f"{brief(cell)} is not a finite number.") from None
        found = readings(cell) if isinstance(cell, str) and len(cell) <= LONGEST else {}
        if not found:
            raise ValueError(f"{brief(cell)} is not a number. Write it like 1500, 0.25 or 25%, or leave it empty.")
        if self.mark in found:
            return found[self.mark]
        if self.mark is not None:
            raise ValueError(
                f"{brief(cell)} does not fit the table's decimal {MARKS[self.mark]}, {self._reason}. "
                "Use one decimal mark throughout."
            )
        if len(set(found.values())) == 1:
            return next(iter(found.values()))
        if self._usual == "." and "." in str(cell):
            return found["."]
        raise ValueError(
            f"{brief(cell)} is ambiguous: {found['.']:g} with a decimal point, {found[',']:g} with a decimal comma. "
            "Say which with --decimal point or --decimal comma."
        )
