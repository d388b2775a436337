"""The table of a sweep or of a sensitivity analysis as LaTeX."""

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING

from perishopt.instances.errors import InstanceError
from perishopt.instances.formulas.latex import Notation, escaped, symbol_of
from perishopt.instances.formulas.tree import number

if TYPE_CHECKING:
    import pandas as pd

_ROWS_ON_A_PAGE = 36
_DIGITS, _OBJECTIVE_DIGITS = 5, 7
_EVERYDAY_SIZES = (1e-4, 1e12)
_WIDEST_SPREAD = 1e3  # of the sizes in a column whose numbers share their decimals
_NO_VALUE = "--"

_Column = tuple[str, list[str]]  # its heading and its cells


def latex_table(table: "pd.DataFrame") -> str:
    r"""The main columns of a `sweep` or a `sensitivity` table as a LaTeX table, to paste or to `\input`.

    It needs the package amsmath, and with more than 36 rows also longtable.

    >>> from perishopt import sweep
    >>> print(latex_table(sweep("eoq", {"costs.order": [8, 32]})).splitlines()[8].strip())
    $8$ & $0.23388$ & $0.23388$ & $304.05$ & $68.4105$ \\
    """
    needed = getattr(table, "attrs", {}).get("main_columns")
    if not needed or table.empty or not {*needed, "status", "objective", "case"} <= set(table.columns):
        raise InstanceError("table: expected some rows of a sweep or of a sensitivity table, with all their columns.")
    by_steps = "case_changed" in table and "parameter" in table
    swept = table.columns[: table.columns.get_loc("status")]
    columns = _moves(table) if by_steps else [(_heading(key), _inputs(table[key])) for key in swept]
    columns += [(_heading(name), _figures(table[name].tolist(), _DIGITS)) for name in needed]
    columns.append(("objective", _figures(table["objective"].tolist(), _OBJECTIVE_DIGITS)))
    if by_steps:
        changes = [_NO_VALUE if math.isnan(change) else f"${change:+z.3f}$" for change in table["objective_change"]]
        columns.append((r"change (\%)", changes))
    caption = escaped(f"{table.attrs['name'] or 'Instance'}: the objective is the {table.attrs['objective']}.")
    cases = {case: str(index) for index, case in enumerate(table["case"].dropna().unique(), 1)}
    if len(cases) > 1 or (table["status"] != "optimal").any():
        outcomes = zip(table["case"], table["status"], strict=True)
        columns.append(("case", [cases.get(case) or escaped(status) for case, status in outcomes]))
        caption += "".join(f" Case {index}: {escaped(case)}." for case, index in cases.items())
    header, *rows = (" & ".join(cells) + r" \\" for cells in zip(*([h, *c] for h, c in columns), strict=True))
    if by_steps:  # a rule above each parameter
        rows[1:] = [r"\hline " * bool(name) + row for name, row in zip(columns[0][1][1:], rows[1:], strict=True)]
    return _environment("lr"[not by_steps] + "r" * (len(columns) - 1), caption, header, rows)


def _environment(alignment: str, caption: str, header: str, rows: Sequence[str]) -> str:
    body = [f"  {row}" for row in rows]
    if len(rows) > _ROWS_ON_A_PAGE:
        start = [r"% Needs \usepackage{amsmath,longtable}", r"{\small", rf"\begin{{longtable}}{{{alignment}}}"]
        heads = [rf"\caption{{{caption}}} \\", rf"\hline {header} \hline", r"\endfirsthead"]
        heads += [rf"\hline {header} \hline", r"\endhead", r"\hline", r"\endfoot"]
        return "\n".join([*start, *heads, *body, r"\end{longtable}}", ""])
    start = [r"% Needs \usepackage{amsmath}", r"\begin{table}[htbp]", r"\centering\small", rf"\caption{{{caption}}}"]
    start += [rf"\begin{{tabular}}{{{alignment}}}", r"  \hline", f"  {header}", r"  \hline"]
    return "\n".join([*start, *body, r"  \hline", r"\end{tabular}", r"\end{table}", ""])


def _moves(table: "pd.DataFrame") -> list[_Column]:
    """Each parameter is named once, beside its first step."""
    keys = table["parameter"].tolist()
    names = [_heading(key) if key != before else "" for key, before in zip(keys, [None, *keys], strict=False)]
    steps = [f"${step:+g}$" if step else "" for step in table["step"]]
    return [("parameter", names), (r"step (\%)", steps), ("value", _inputs(table["value"]))]


def _heading(name: str) -> str:
    """A name such as `theta` or `t1` as a symbol, and any other as words."""
    word = name.removeprefix("parameters.").removeprefix("definitions.")
    symbol = symbol_of(word)
    return escaped(word.replace("_", " ")) if symbol.startswith(r"\text") else f"${symbol}$"


def _inputs(values: "pd.Series") -> list[str]:
    return ["" if math.isnan(value) else _rounded(value, 8) for value in values]


def _rounded(value: float, digits: int) -> str:
    return f"${Notation().latex(number(float(f'{value:.{digits}g}')))}$"


def _figures(values: Sequence[float], digits: int) -> list[str]:
    """Numbers of about one size get the same decimals, so that their points line up."""
    sizes = [abs(value) for value in values if value and math.isfinite(value)] or [1.0]
    least, most = min(sizes), max(sizes)
    if not (_EVERYDAY_SIZES[0] <= least and most < min(_EVERYDAY_SIZES[1], _WIDEST_SPREAD * least)):
        return [_rounded(value, digits) if math.isfinite(value) else _NO_VALUE for value in values]
    decimals = 0 if all(size == round(size) for size in sizes) else max(digits - 1 - math.floor(math.log10(most)), 0)
    return [f"${value:z.{decimals}f}$" if math.isfinite(value) else _NO_VALUE for value in values]
