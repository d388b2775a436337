"""The names of months, weekdays and weeks in the languages that records come in."""

import unicodedata

_MONTHS = """
january february march april may june july august september october november december
januar/janner februar marz/mrz/maerz april mai juni juli august september oktober november dezember
janvier fevrier mars avril mai juin juillet aout septembre octobre novembre decembre
enero febrero marzo abril mayo junio julio agosto septiembre/setiembre octubre noviembre diciembre
gennaio febbraio marzo aprile maggio giugno luglio agosto settembre ottobre novembre dicembre
janeiro fevereiro marco abril maio junho julho agosto setembro outubro novembro dezembro
januari februari maart/mrt april mei juni juli augustus september oktober november december
januari februari marts april maj juni juli augusti september oktober november desember
styczen/stycznia luty/lutego marzec/marca kwiecien/kwietnia maja czerwiec/czerwca lipiec/lipca sierpien/sierpnia \
wrzesien/wrzesnia pazdziernika listopada grudzien/grudnia
ocak subat mart nisan mayıs/mayis haziran temmuz agustos eylul ekim kasım/kasim aralık/aralik
январь/января февраль/февраля марта апрель/апреля маи/мая июнь/июня июль/июля августа сентябрь/сентября \
октябрь/октября ноябрь/ноября декабрь/декабря
"""
_WEEKDAYS = """
monday tuesday wednesday thursday friday saturday sunday montag dienstag mittwoch donnerstag freitag samstag sonntag
lundi mardi mercredi jeudi vendredi samedi dimanche lunes martes miercoles jueves viernes sabado domingo
lunedi martedi mercoledi giovedi venerdi sabato domenica segunda terca quarta quinta sexta
maandag dinsdag woensdag donderdag vrijdag zaterdag zondag
"""
WEEK_WORDS = ("w", "wk", "week", "cw", "kw", "woche", "kalenderwoche", "semaine", "sem", "semana", "settimana", "vecka")
# "the 4th of March", "1er mars", "4 de marzo de 2027", "4 марта 2027 г.", "2027年3月4日"
FILLERS = {
    "the",
    "of",
    "st",
    "nd",
    "rd",
    "th",
    "er",
    "de",
    "del",
    "feira",
    "г",
    "r",
    "年",
    "月",
    "日",
    "년",
    "월",
    "일",
}


def _abbreviations() -> dict[str, int]:
    """Each month's names, cut to three letters or more, where that fits no other month."""
    months: dict[str, set[int]] = {}
    for language in _MONTHS.strip().splitlines():
        for month, names in enumerate(language.split(), start=1):
            for name in names.split("/"):
                for length in range(3, len(name) + 1):
                    months.setdefault(name[:length], set()).add(month)
    return {name: min(fits) for name, fits in months.items() if len(fits) == 1}


MONTHS = _abbreviations()
WEEKDAYS = {name[:length] for name in _WEEKDAYS.split() for length in range(2, len(name) + 1)}


def folded(text: str) -> str:
    """Text without its case and accents.

    >>> folded("MÄRZ"), folded("Août")
    ('marz', 'aout')
    """
    if text.isascii():
        return text.lower()
    letters = unicodedata.normalize("NFKD", text.casefold())
    return unicodedata.normalize("NFC", "".join(letter for letter in letters if not "\u0300" <= letter <= "\u036f"))
