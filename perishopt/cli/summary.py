"""One table for several instances, as `solve` and `compare` print it."""

import shutil
from collections.abc import Sequence
from textwrap import wrap
from typing import TYPE_CHECKING

from perishopt.cli.common import table
from perishopt.results.words import number, objective_name

if TYPE_CHECKING:
    from perishopt.comparison import Comparison, Row
    from perishopt.results import Result

_DIGITS = 7
_WIDTH_OF_A_FILE = 100  # where the output is not a terminal
_NARROWEST_CASE = 32
_LEGEND = "Claimed is a closed form's own figure; true and regret are those of its policy."


def summarise_results(results: Sequence["Result"], labels: Sequence[str]) -> str:
    rows = [
        [
            label,
            _optimum(result),
            objective_name(result.instance),
            number(result.policy.get("cycle_length"), 4),
            number(result.quantities.get("order_quantity"), 4),
            result.case or "",
        ]
        for label, result in zip(labels, results, strict=True)
    ]
    return "\n".join(_fitted([["instance", "optimum", "of", "cycle", "quantity", "winning case"], *rows], "<><>>"))


def summarise_comparisons(comparisons: Sequence["Comparison"], labels: Sequence[str]) -> str:
    """The closed forms are named only if some instance has several."""
    rows = [["instance", "optimum", "closed form", "claimed", "true", "regret", "winning case"]]
    profits, remarks = [], []
    for label, compared in zip(labels, comparisons, strict=True):
        result = compared.result
        first, *others = map(_closed_form, compared.rows) if compared.rows else [["-", "no form", "-", "-"]]
        rows += [[label, _optimum(result), *first, result.case or ""], *(["", "", *form, ""] for form in others)]
        profits += [label] * (result.instance.objective == "profit")
        remarks += [f"{label}: {result.message}"] * (result.status != "optimal")
    named = len(rows) > len(comparisons) + 1
    lines = _fitted(rows, "<><>>>") if named else _fitted([row[:2] + row[3:] for row in rows], "<>>>>")
    legend = _LEGEND + f" Values are costs, but profits for {', '.join(profits)}." * bool(profits)
    return "\n".join([*lines, *(line for text in (legend, *remarks) for line in wrap(text, _width()))])


def labels_of(names: Sequence[str], sources: Sequence[str]) -> Sequence[str]:
    """The instances' names, or their files where copies share a name."""
    return [name if names.count(name) == 1 else source for name, source in zip(names, sources, strict=True)]


def _optimum(result: "Result") -> str:
    return number(result.objective, _DIGITS) if result.status == "optimal" else result.status


def _closed_form(row: "Row") -> list[str]:
    true = number(row.true_objective, _DIGITS) if row.feasible else "not feasible"
    regret = number(row.regret, 3) if row.relative_regret is None else f"{number(100 * row.relative_regret, 2)}%"
    return [row.name, number(row.claimed, _DIGITS), true, regret]


def _width() -> int:
    return shutil.get_terminal_size((_WIDTH_OF_A_FILE, 24)).columns


def _fitted(rows: list[list[str]], align: str) -> list[str]:
    """Aligned lines. The last column wraps to the screen, or goes below its row where too little is left for it."""
    starts = table([row[:-1] for row in rows], align, 0)
    margin = max(map(len, starts)) + 2
    if _width() - margin < _NARROWEST_CASE:
        lines = [f"{starts[0]}  ({rows[0][-1]} below)"]
        for start, row in zip(starts[1:], rows[1:], strict=True):
            lines += [start, *wrap(row[-1], _width(), initial_indent="  ", subsequent_indent="    ")]
        return lines
    lines = []
    for start, row in zip(starts, rows, strict=True):
        first, *rest = wrap(row[-1], _width() - margin, subsequent_indent="  ") or [""]
        lines += [(start.ljust(margin) + first).rstrip(), *(" " * margin + line for line in rest)]
    return lines
