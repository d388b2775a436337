"""A factored problem as a SCIP model, with one variable and one small constraint for each term.

Given whole expressions, SCIP multiplies them out into products of many factors, whose bounds are far weaker.
"""

import math

import numpy as np
import pyscipopt
from pyscipopt.scip import Expr, ExprCons, Solution, Variable, buildGenExprObj

from perishopt.solvers.global_bounds.factored import (
    CONSTANT,
    Factored,
    Form,
    FrozenForm,
    add,
    is_constant,
    value_of,
    varying,
)
from perishopt.solvers.global_bounds.intervals import Interval, Intervals
from perishopt.solvers.translation.program import Subproblem
from perishopt.solvers.types import Vector

# SCIP reads a smaller coefficient as zero, and is unreliable with a larger number.
_TINY, _HUGE = 2e-9, 1e15
_MAGNIFIED = 1e6
# On the objective. An LP's bound can be too high by its dual tolerance times the range of a variable, which
# reached 3e-5 here. Weighting tightens that tolerance, and unlike its parameter does not make SoPlex print warnings.
WEIGHT = 1e3
_DEEPEST = 1e7
_FEASIBLE = 1e-7


class ScipModel:
    """The SCIP model that minimises WEIGHT times a subproblem's objective. Too large numbers raise `OverflowError`."""

    def __init__(self, problem: Subproblem, size: float = 1.0) -> None:
        """`size` is that of the objective. An objective below `lowest` counts as `lowest`."""
        self.problem = problem
        # SCIP tracks the objective's lower bound by increments. From -1e15, their rounding cut off true optima.
        self.lowest = -_DEEPEST * size
        self.scip = pyscipopt.Model()
        self.scip.hideOutput()
        with np.errstate(all="ignore"):
            self._factored = factored = Factored(problem)
            self._intervals = Intervals(factored)
        self._terms: dict[int, Variable] = {}
        self._arguments: dict[FrozenForm, Variable] = {}
        self._sums: list[tuple[Variable, Form]] = []
        self._level = self.scip.addVar(lb=self.lowest)
        self.scip.setObjective(WEIGHT * self._level)
        self._add_objective(factored.objective)
        for lower, form, upper in factored.rows:
            self._add_row(lower, form, upper)
        inner = {key for k in self._terms for argument in factored.terms[k].arguments for key, _ in argument}
        self._decisions = {k: v for k, v in sorted(self._terms.items()) if factored.terms[k].kind == "variable"}
        # Once these are narrow, so is every term.
        self.to_branch_on = [v for key, v in self._decisions.items() if key in inner or v.vtype() != "CONTINUOUS"]

    def point(self, solution: Solution | None = None) -> Vector:
        """The subproblem's point at a solution, by default that of the present relaxation."""
        values = {key: self.scip.getSolVal(solution, variable) for key, variable in self._decisions.items()}
        values[CONSTANT] = 1.0
        point = [value_of(form, values) for form in self._factored.columns]
        return np.clip(point, self.problem.lower, self.problem.upper)

    def admits(self, point: Vector, objective: float) -> bool:
        """Whether SCIP accepts a point, with its objective at or below a value. Only before the search starts."""
        with np.errstate(all="ignore"):
            values = self._factored.values_at(point)
        levels = [(self._level, objective), *((variable, values[key]) for key, variable in self._terms.items())]
        levels += [(variable, value_of(form, values)) for variable, form in self._sums]
        solution = self.scip.createOrigSol()
        for variable, level in levels:
            self.scip.setSolVal(solution, variable, level)
        accepted = self.scip.checkSol(solution, printreason=False, original=True)
        self.scip.freeSol(solution)
        return bool(accepted)

    def _positive_ratio(self, form: Form) -> tuple[Form, Form] | None:
        ratio = self._factored.as_ratio(form)
        return ratio if ratio and self._intervals.of(ratio[1])[0] > 0 else None

    def _add_objective(self, form: Form) -> None:
        """A ratio is multiplied out, so that what cancels between its two parts costs no accuracy."""
        if ratio := self._positive_ratio(form):
            self._constrain(-math.inf, ratio[0], 0.0, -self._level * self._variable(ratio[1]))
        else:
            self._constrain(-math.inf, form, 0.0, -self._level)

    def _add_row(self, lower: float, form: Form, upper: float) -> None:
        if is_constant(form):
            if not lower - _FEASIBLE <= _checked(form.get(CONSTANT, 0.0)) <= upper + _FEASIBLE:
                self.scip.addCons(self.scip.addVar(ub=0) >= 1)
        elif ratio := self._positive_ratio(form):
            for side, allowed in ((lower, (0.0, math.inf)), (upper, (-math.inf, 0.0))):
                if math.isfinite(side):
                    self._constrain(allowed[0], add(ratio[0], ratio[1], -side), allowed[1])
        else:
            self._constrain(lower, form, upper)

    def _constrain(self, lower: float, form: Form, upper: float, extra: Expr | float = 0.0) -> None:
        """lower <= form + extra <= upper. Coefficients that SCIP would drop are kept in a magnified sum."""
        tiny = {key: weight for key, weight in varying(form).items() if abs(_checked(weight)) < _TINY}
        body = pyscipopt.quicksum(w * self._term(key) for key, w in varying(form).items() if key not in tiny)
        least, most = self._intervals.of(tiny)
        if most - least > _TINY:
            body += self._variable(add({}, tiny, _MAGNIFIED)) / _MAGNIFIED
            least = most = 0.0
        shift = _checked(form.get(CONSTANT, 0.0))
        sides = _sides((lower - shift - most, upper - shift - least))
        if sides != (None, None):
            self.scip.addCons(ExprCons(body + extra, *sides))

    def _term(self, key: int) -> Variable:
        if key not in self._terms:
            term = self._factored.terms[key]
            whole = term.kind == "variable" and self.problem.program.integer[int(term.number)]
            variable = self._new_variable(self._intervals.terms[key], whole)
            arguments = [buildGenExprObj(self._argument(form)) for form in term.arguments]
            if term.kind == "product":
                self.scip.addCons(arguments[0] * arguments[1] - variable == 0)
            elif term.kind == "power":
                self.scip.addCons(arguments[0] ** term.number - variable == 0)
            elif arguments:
                function = abs if term.kind == "abs" else getattr(pyscipopt, term.kind)
                self.scip.addCons(function(arguments[0]) - variable == 0)
            self._terms[key] = variable
        return self._terms[key]

    def _argument(self, form: FrozenForm) -> Expr:
        if len(form) == 1 and abs(form[0][1]) >= _TINY:
            return _checked(form[0][1]) * self._term(form[0][0])
        if form not in self._arguments:
            self._arguments[form] = self._variable(dict(form))
        return self._arguments[form]

    def _variable(self, form: Form) -> Variable:
        variable = self._new_variable(self._intervals.of(form))
        self._constrain(0.0, form, 0.0, -variable)
        self._sums.append((variable, form))
        return variable

    def _new_variable(self, interval: Interval, whole: bool = False) -> Variable:
        lower, upper = _sides(interval)
        if whole:
            lower, upper = lower and math.ceil(lower - _FEASIBLE), upper and math.floor(upper + _FEASIBLE)
        if lower is not None and upper is not None and lower > upper:
            lower, upper = upper, lower  # the rows that contradict each other are added too
        return self.scip.addVar(lb=lower, ub=upper, vtype="I" if whole else "C")


def _sides(interval: Interval) -> tuple[float | None, float | None]:
    """Sides that SCIP can take, and that allow no less."""
    lower, upper = interval
    return min(lower, _HUGE) if lower > -_HUGE else None, max(upper, -_HUGE) if upper < _HUGE else None


def _checked(number: float) -> float:
    if not abs(number) < _HUGE:
        raise OverflowError("the problem holds a number that is too large for SCIP")
    return number
