"""Shadow prices, by solving again with a little more slack.

A solver's dual is ambiguous where a limit meets a breakpoint or another limit. The gain from
actual slack is not, and every back end can measure it.
"""

from dataclasses import replace

import numpy as np

from perishopt.engine.problem import Settings
from perishopt.engine.window import Finding, Window
from perishopt.instances.schema import given
from perishopt.solvers.cases import Disjunctions
from perishopt.solvers.program import Subproblem

_STEP = 1e-4  # of a row's size
_ACTIVE = 1e-5


def shadow_prices(window: Window, winner: Finding, settings: Settings) -> dict[str, float | None]:
    compiled, instance = winner.compiled, winner.layout.instance
    limits = {name: compiled.model.limit[name] for name in given(instance.limits)}
    if extension := compiled.extension:
        limits |= {row.name: row for row in extension.constraints if not row.equality}
        limits |= {variable.name: variable for variable in extension.bounded if not variable.fixed}
    if not limits:
        return {}
    assert winner.checked and winner.point is not None
    whole = compiled.activate(winner.layout, window.centre.start)
    program = compiled.program
    margin = 1e-7 * winner.checked.sample.gross
    tied = [
        f
        for f in window.findings.values()
        if f.compiled is compiled and f.status == "optimal" and f.loss <= winner.loss + margin
    ]
    position = {id(row.component): index for index, row in enumerate(program.rows)}
    objective, rows = (part[0] for part in whole.evaluate(winner.point[None]))
    prices: dict[str, float | None] = {}
    for name, component in limits.items():
        row = position.get(id(component))
        if row is None:
            continue
        if min(whole.row_upper[row] - rows[row], rows[row] - whole.row_lower[row]) > _ACTIVE:
            prices[name] = 0.0
            continue
        small, large = (objective - _relaxed(whole, row, step, tied, settings) for step in (_STEP, 2 * _STEP))
        slope = (4 * small - large) / (2 * _STEP) if small > 2e-9 else 0.0
        row_factor = whole.inputs[len(program.parameters) + row]
        price = float(max(slope, 0.0) * row_factor / abs(program.objective_factor))
        # At no waste at all, the first unit allowed is worth more than any finite rate.
        infinite = name == "waste" and instance.limits.waste == 0 and price > 0
        prices[name] = price if np.isfinite(small + large) and not infinite else None
    return prices


def _relaxed(whole: Subproblem, row: int, step: float, tied: list[Finding], settings: Settings) -> float:
    slack = step * (np.arange(len(whole.row_lower)) == row)
    disjunctions = Disjunctions(replace(whole, row_lower=whole.row_lower - slack, row_upper=whole.row_upper + slack))
    best = np.inf
    for finding in tied:
        case = disjunctions.case(finding.case.disjuncts)
        if case and finding.point is not None:
            problem = replace(case.problem, kept=tuple(sorted({*case.problem.kept, *finding.case.problem.kept})))
            best = min(best, settings.multistart.polish(problem, finding.point).objective)
    return best
