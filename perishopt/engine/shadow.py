"""Shadow prices, by solving again with a little more slack.

A solver's dual is ambiguous where a limit meets a breakpoint or another limit. The gain from
actual slack is not, and every back end can measure it.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from pyomo.core.base.constraint import ConstraintData
from pyomo.core.base.var import VarData
from pyomo.core.expr import identify_variables

from perishopt.engine.problem import Settings
from perishopt.engine.region_search import Finding, RegionSearch
from perishopt.solvers.gdp.cases import Disjunctions
from perishopt.solvers.translation.program import Subproblem, Vector

_STEP = 1e-4  # of a row's size
_ACTIVE = 1e-5


@dataclass(frozen=True)
class _Side:
    """A row or a variable's bounds, scaled."""

    slack: float
    factor: float  # scaled units for one of the user's
    loosened: Callable[[float], Subproblem]


def shadow_prices(search: RegionSearch, winner: Finding, settings: Settings) -> dict[str, float | None]:
    compiled, instance = winner.compiled, winner.layout.instance
    limits = dict(compiled.model.limit.items())
    if extension := compiled.extension:
        limits |= {row.name: row for row in extension.constraints if not row.equality}
        limits |= {variable.name: variable for variable in extension.bounded if not variable.fixed}
    if not limits:
        return {}
    assert winner.checked and winner.point is not None
    whole = compiled.activate(winner.layout, search.centre.start)
    margin = 1e-7 * winner.checked.sample.gross
    tied = [
        f
        for f in search.findings.values()
        if f.compiled is compiled and f.status == "optimal" and f.loss <= winner.loss + margin
    ]
    prices: dict[str, float | None] = {}
    for name, component in limits.items():
        if _side(whole, [component], winner.point) is not None:
            is_whole = _whole_numbers_only(search, name)
            price = shadow_price(whole, [component], winner.point, lambda each: _best(each, tied, settings), is_whole)
            # At no waste at all, the first unit allowed is worth more than any finite rate.
            prices[name] = None if name == "waste" and instance.limits.waste == 0 and price else price
    return prices


def shadow_price(
    whole: Subproblem,
    limit: Sequence[ConstraintData | VarData],
    point: Vector,
    best: Callable[[Subproblem], float],
    is_whole: bool = False,
) -> float | None:
    """What a unit more of a limit is worth at the optimum `point`. The limit is some rows, or a variable's bounds.

    `best` solves a loosened problem. Whole numbers have no rate of change, so a limit on them alone has no price.
    """
    side = _side(whole, limit, point)
    if side is None or side.slack > _ACTIVE:
        return 0.0
    if is_whole or all(map(_counts_only, limit)):
        return None
    objective = whole.evaluate(point[None])[0][0]
    small, large = (objective - best(side.loosened(step)) for step in (_STEP, 2 * _STEP))
    slope = (4 * small - large) / (2 * _STEP) if small > 2e-9 else 0.0
    price = float(max(slope, 0.0) * side.factor / abs(whole.program.objective_factor))
    return price if np.isfinite(small + large) else None


def _side(whole: Subproblem, limit: Sequence[ConstraintData | VarData], point: Vector) -> _Side | None:
    program, own = whole.program, set(map(id, limit))
    chosen = np.array([id(row.component) in own for row in program.rows], dtype=bool)
    if chosen.any():
        level, lower, upper = whole.evaluate(point[None])[1][0], whole.row_lower, whole.row_upper
        slacks, factors = (
            np.where(chosen, np.minimum(upper - level, level - lower), np.inf),
            whole.inputs[len(program.parameters) :],
        )
        row = int(np.argmin(slacks))
        # Every row gets the same room in the user's units.
        room = np.where(chosen, factors / factors[row], 0.0)
        return _Side(
            slacks[row],
            factors[row],
            lambda step: replace(whole, row_lower=lower - step * room, row_upper=upper + step * room),
        )
    if not limit or (column := program.column.get(id(limit[0]))) is None:
        return None
    low, high = whole.lower[column], whole.upper[column]
    slack = min(high - point[column], point[column] - low)
    return _Side(slack, program.factors[column], lambda step: whole.narrowed(column, low - step, high + step))


def _whole_numbers_only(search: RegionSearch, name: str) -> bool:
    """Whether a constraint of the file, or the least order, holds back whole numbers alone."""
    data = search.problem.data
    if name not in data.equations.constraints:
        return name == "minimum" and "ordering.pack" in data.numbers
    relation = data.equations.constraints[name]
    counts = {"cycles", *(key for key, control in data.controls.items() if control.integer)}
    return (relation.left.names | relation.right.names) - data.numbers.keys() <= counts


def _counts_only(component: ConstraintData | VarData) -> bool:
    body = component if component.is_variable_type() else component.body
    return not any(variable.is_continuous() for variable in identify_variables(body))


def _best(loosened: Subproblem, tied: list[Finding], settings: Settings) -> float:
    disjunctions = Disjunctions(loosened)
    best = np.inf
    for finding in tied:
        case = disjunctions.case(finding.disjuncts)
        if case and finding.point is not None:
            earlier = finding.problem.kept if finding.problem else ()
            problem = replace(case.problem, kept=tuple(sorted({*case.problem.kept, *earlier})))
            best = min(best, settings.multistart.polish(problem, finding.point).objective)
    return best
