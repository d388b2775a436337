"""The model as a LaTeX document, and as MathML for a page."""

import html
import re
from collections.abc import Iterable, Iterator, Sequence
from xml.etree.ElementTree import tostring

from latex2mathml.converter import convert_to_element
from markupsafe import Markup

from perishopt.instances.formulas.latex import SPELLINGS, Notation, escaped
from perishopt.instances.formulas.tree import name, number
from perishopt.instances.schema import Instance
from perishopt.rendering.page import paragraph, table
from perishopt.reporting.mathematics.calendar import CalendarModel
from perishopt.reporting.mathematics.phases import PhaseModel
from perishopt.reporting.mathematics.statements import Model
from perishopt.reporting.mathematics.symbols import SYMBOLS, meaning_of, symbols_for, synonyms
from perishopt.results import Result, words

_PREAMBLE = r"""\documentclass{article}
\usepackage[margin=2cm]{geometry}
\usepackage{amsmath,longtable}
\allowdisplaybreaks
\begin{document}"""
_SPELLED = "|".join(map(re.escape, SPELLINGS.values()))
_TEXT = re.compile(rf"\\text\{{((?:{_SPELLED}|[^{{}}\\])*)\}}")
_CHARACTERS = {spelling: character for character, spelling in SPELLINGS.items()}
_NOTATION = ("Symbol", "Meaning", "Value")


class _Typeset:
    """`sections` has the label and the LaTeX of each statement; `notation` each symbol, its meaning and its value."""

    def __init__(self, instance: Instance) -> None:
        model = (CalendarModel if instance.on_calendar else PhaseModel if instance.has_phases else Model)(instance)
        self.remarks = " ".join(model.remarks())
        names = [*model.names(), *model.data]
        defining = (each.relation for part in ("Definitions", "Laws") for each in model.sections.get(part, []))
        same = synonyms(defining, instance.decisions.named)
        # One of our words that the user has named takes their symbol, and the equation between the two goes.
        theirs = {word: next(iter(equation.names - {word})) for word, equation in same.items()}
        symbols = symbols_for([word for word in (*names, "t", "wait", "cycle_length") if word not in theirs])
        symbols |= {word: symbols[own] for word, own in theirs.items()}
        clocks = {word: model.argument(word) for word in names if word not in ("t", "wait")}
        values = dict(model.data)
        for left, right in ([str(side.label) for side in equation.operands] for equation in same.values()):
            clocks[left] = clocks[right]
            values |= {left: values[right]} if right in values else {}
        latex = Notation(symbols, {word: symbols[clock] for word, clock in clocks.items() if clock}).latex
        printed = {
            heading: [
                (label, latex(relation) + (rf", \quad {latex(during)}" if during else ""))
                for label, relation, during in statements
                if relation not in same.values()
            ]
            for heading, statements in model.sections.items()
        }
        self.sections = {heading: statements for heading, statements in printed.items() if statements}
        listed = dict.fromkeys([*(word for word in SYMBOLS if word in names), *theirs, *model.data])
        self.notation = [
            (latex(name(word)), meaning_of(word), latex(number(values[word])) if word in values else "")
            for word in listed
            if word not in theirs.values()
        ]


def latex_document(result: Result) -> str:
    """The model of a solved instance, with the table of its cases. It needs only a basic LaTeX installation."""
    instance, typeset = result.instance, _Typeset(result.instance)
    lines = [_PREAMBLE, rf"\section*{{{escaped(instance.name or 'Instance')}}}", escaped(instance.description)]
    lines += ["", escaped(typeset.remarks)]
    for heading, statements in typeset.sections.items():
        rows = " \\\\\n".join(rf"  & \text{{{escaped(label)}}} && {latex} &" for label, latex in statements)
        lines += ["", rf"\subsection*{{{escaped(heading)}}}", r"\begin{flalign*}", rows, r"\end{flalign*}"]
    cases = [
        (escaped(case["case"]), "best" if case["best"] else case["status"], words.number(case["objective"], 8))
        for case in result.to_dict().get("cases", [])
    ]
    lines += ["", r"\subsection*{Cases}", escaped(result.message)]
    lines += _long_table(r"p{0.6\linewidth}lr", ("Case", "Status", "Objective"), cases) if cases else []
    notation = [
        (f"${symbol}$", escaped(meaning), value and f"${value}$") for symbol, meaning, value in typeset.notation
    ]
    return "\n".join(
        [*lines, "", r"\subsection*{Notation}", *_long_table("llr", _NOTATION, notation), r"\end{document}"]
    )


def _long_table(columns: str, header: Sequence[str], rows: Iterable[Sequence[str]]) -> Iterator[str]:
    yield rf"\begin{{longtable}}[l]{{{columns}}}"
    yield rf"  {' & '.join(header)} \\ \hline"
    yield from (rf"  {' & '.join(row)} \\" for row in rows)
    yield r"\end{longtable}"


def page_parts(instance: Instance) -> list[Markup]:
    """The same statements and notation as tables of a page."""
    typeset = _Typeset(instance)
    parts = [
        table([heading, ""], [(label, mathml(latex)) for label, latex in statements], "<<")
        for heading, statements in typeset.sections.items()
    ]
    rows = [(mathml(symbol), meaning, value and mathml(value)) for symbol, meaning, value in typeset.notation]
    return [paragraph(typeset.remarks), *parts, table(_NOTATION, rows, "<<>")]


def mathml(latex: str) -> Markup:
    """MathML, which a browser draws without a script or a download.

    The converter escapes nothing, so it never sees a name: each text is a number until the elements are made.
    """
    texts: list[str] = []

    def set_aside(found: re.Match[str]) -> str:
        texts.append(re.sub(_SPELLED, lambda spelling: _CHARACTERS[spelling[0]], found[1]))
        return rf"\text{{{len(texts) - 1}}}"

    root = convert_to_element(_TEXT.sub(set_aside, latex))
    root.set("displaystyle", "true")
    for element in root.iter():
        text = html.unescape(element.text or "")
        element.text = texts[int(text)].replace(" ", "\N{NO-BREAK SPACE}") if element.tag == "mtext" else text
    return Markup(tostring(root, encoding="unicode", short_empty_elements=False))
