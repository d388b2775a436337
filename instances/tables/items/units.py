"""The units that headers and cells show: time, currency and percent. None is converted unless a formula says so."""

import math
import re
from fractions import Fraction
from functools import lru_cache

from perishopt.instances.declarations import NUMBER
from perishopt.instances.keys import unit_of
from perishopt.instances.tables.cells import Cell, Formatted, folded
from perishopt.instances.tables.numbers import CURRENCY, LONGEST, readings

DAYS = {
    "hour": Fraction(1, 24),
    "day": Fraction(1),
    "week": Fraction(7),
    "month": Fraction(365, 12),
    "quarter": Fraction(365, 4),
    "year": Fraction(365),
}
_TIME_WORDS = {
    "hour": r"h|hrs?|hours?|hourly|std|stunden?|heures?|horas?|ore|uur|час\w*",
    "day": r"d|days?|daily|tage?n?|tages\w+|taglich\w*|j|jours?|journali\w+|quotidien\w*|dias?|diari[oa]s?|giorn\w+|gg"
    r"|dag|dagen|dagar|dni|dzien\w*|день|дн[еия]\w*|сут\w*",
    "week": r"wks?|weeks?|weekly|wochen?\w*|wochentlich\w*|sem|semaines?|hebdo\w*|semana\w*|settiman\w+|weken|veck\w+"
    r"|tydzien|tygod\w+|недел\w+",
    "month": r"mo|mths?|months?|monthly|monat\w*|mois|mensu\w+|mes|mes[ei]s?|mensal|mensil\w|maand\w*|manad\w*"
    r"|miesi\w+|месяц\w*",
    "quarter": r"qtr|quarters?|quarterly|quartal\w*|trimestr\w+",
    "year": r"y|yrs?|years?|yearly|annual\w*|annum|pa|p a|jahr\w*|an|ans|annees?|annuel\w*|anos?|anual\w*|ann[oi]"
    r"|annu[oa]|jaar\w*|rok|roczn\w+|год\w*",
}
_TIME_SIGNS = {"hour": "小时|時間", "day": "[天日]", "week": "[周週]", "month": "月", "year": "年"}
# Words so short that they mean a time only in a unit's place: in brackets, after a slash, or after "per".
_AMBIGUOUS = {"h", "d", "j", "y", "an", "pa", "mo", "sem", "mes", "std", "ore"}
_UNIT_PLACE = re.compile(r"(?:[(\[/]|\b(?:per|par|pro|por|al)\b)\s*(\w+)\.?\s*(?:[)\]]|$)|^(\w+)$")

_CURRENCY_NAMES = {"EUR": "€", "EURO": "€", "USD": "$", "GBP": "£", "JPY": "¥", "CNY": "¥", "RMB": "¥", "INR": "₹"}
_CURRENCY_NAMES |= {"CAD": "$", "AUD": "$", "NZD": "$", "MXN": "$", "BRL": "$", "KRW": "₩", "RUB": "₽", "РУБ": "₽"}
_CURRENCY_NAMES |= {"SEK": "kr", "NOK": "kr", "DKK": "kr", "KR": "kr", "PLN": "zł", "ZŁ": "zł", "CZK": "Kč", "KČ": "Kč"}
_CURRENCY_NAMES |= {"CHF": "CHF", "HUF": "HUF", "ZAR": "ZAR", "RS": "₹", "元": "¥", "円": "¥"}

SCALED = re.compile(r"%|‰|00|per ?cent|pct|thousand|million|\b(k|m|mio|tsd)[$€£]|[$€£][km]\b|\bk(eur|usd|gbp)?\b")
# Only a known unit may follow a number, so that a slip such as 1O, or a scale such as 5k, stays an error.
_MEASURE = re.compile(r"kg|g|lbs?|ml|ltr|lit(re|er)s?|c?m[3³]|ft[3³]|pcs|pieces?|units?|cases?|ea|each|stk|stück")
_WITH_UNIT = re.compile(
    r"(?:(?P<before>[^\W\d_]{1,3}\$?)\.? ?)?(?P<number>-?[\d.,'’\s]*\d)\s*(?P<after>(?:[€$£/]|[^\W\d_])\D{0,20}[23]?)?"
)


@lru_cache(maxsize=4096)
def time_unit(text: str) -> str | None:
    """The one unit of time that a header or a unit names.

    >>> time_unit("Annual demand"), time_unit("Absatz (Stk/Woche)"), time_unit("Vitamin D")
    ('year', 'week', None)
    """
    text = folded(re.sub(r"(?<=[a-z])(?=[A-Z])|_", " ", text[:200]))
    placed = {word for match in _UNIT_PLACE.findall(text) for word in match}
    spaced = " ".join(word for word in re.findall(r"[^\W\d_]+", text) if word not in _AMBIGUOUS or word in placed)
    found = {unit for unit, pattern in _TIME_WORDS.items() if re.search(rf"\b(?:{pattern})\b", spaced)}
    found |= {unit for unit, pattern in _TIME_SIGNS.items() if re.search(pattern, text)}
    return found.pop() if len(found) == 1 else None


@lru_cache(maxsize=1024)
def time_power(key: str) -> float:
    """1 for a duration, -1 for a rate, and 0 for a key whose value doesn't depend on the unit of time."""
    return float((unit_of(key) or NUMBER).time)


def time_conversion(key: str, unit: str | None, wanted: str | None) -> str:
    """The end of a formula that takes a key's value from one unit of time to another.

    >>> time_conversion("demand.rate", "month", "day")
    ' * 12 / 365'
    """
    power = time_power(key)
    if unit is None or wanted is None or not power:
        return ""
    ratio = DAYS[unit] / DAYS[wanted] if power > 0 else DAYS[wanted] / DAYS[unit]
    form = {0.5: "sqrt({})", 1.0: "{}"}.get(abs(power), f"{{}}^{abs(power):g}")
    factors = (("*", ratio.numerator), ("/", ratio.denominator))
    return "".join(f" {sign} {form.format(factor)}" for sign, factor in factors if factor != 1)


def unit_after(key: str, unit: str, factor: float) -> str | None:
    """The unit of time that a key has once its value in `unit` is multiplied by `factor`, perhaps with a percentage.

    >>> unit_after("demand.rate", "year", 1 / 52), unit_after("limits.shelf_life", "week", 3)
    ('week', None)
    """
    exact = {wanted: float(DAYS[unit] / DAYS[wanted]) ** time_power(key) for wanted in DAYS}
    fitting = (
        wanted for scale in (1, 100) for wanted in DAYS if math.isclose(scale * factor, exact[wanted], rel_tol=0.02)
    )
    return next(fitting, None)


@lru_cache(maxsize=4096)
def currency(text: str) -> str | None:
    """The currency that a unit names, by its symbol where it has one."""
    if symbol := CURRENCY.search(text):
        return symbol[0]
    return next(filter(None, map(_CURRENCY_NAMES.get, re.findall(r"[^\W\d_]+", text.upper()))), None)


def split_cell(cell: Cell) -> tuple[Cell, str]:
    """A cell's number and the unit that it shows, if any. A percent or currency sign also stays with the number.

    >>> split_cell("14 days"), split_cell("CHF 2.50"), split_cell("5%"), split_cell("5k")
    (('14', 'day'), ('CHF 2.50', 'CHF'), ('5%', '%'), ('5k', ''))
    """
    if isinstance(cell, Formatted):
        return cell, _standard(cell.unit)
    if not isinstance(cell, str) or len(cell) > LONGEST or cell.replace(".", "").isdecimal():
        return cell, ""
    if readings(cell):
        return cell, "%" if "%" in cell or "％" in cell else currency(cell.replace("Ł", "£")) or ""
    match = _WITH_UNIT.fullmatch(cell)
    if match is None or bool(match["before"]) == bool(match["after"]):
        return cell, ""
    unit = match["before"] or match["after"]
    parts = [part.strip(" .") for part in re.split(r"/|\bper\b", unit.casefold()) if part.strip()]
    known = all(_MEASURE.fullmatch(part) or _is_currency(part) or _is_time(part) for part in parts)
    if not (parts and known) or (match["before"] and not currency(unit)):
        return cell, ""
    return match["number"], _standard(unit)


def _is_currency(word: str) -> bool:
    return word.upper() in _CURRENCY_NAMES or bool(re.fullmatch(rf"(us|r|a|c|nz)?{CURRENCY.pattern}", word))


def _is_time(word: str) -> bool:
    return word.isalpha() and len(word) < 10 and time_unit(word) is not None


def _standard(unit: str) -> str:
    """One spelling for a unit's singular, plural and abbreviations."""
    if "/" in unit:
        return unit.casefold()
    return currency(unit) or time_unit(unit) or unit.casefold().rstrip(".").removesuffix("s")
