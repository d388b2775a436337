"""A Pyomo model compiled to CasADi once, and then solved many times with other bounds and parameters.

Two optional suffixes on the model steer the compilation:

- `scaling_factor`, Pyomo's convention, on variables and the objective. Rows are scaled here.
- `defined_by`, which maps a variable to its constraint `variable == expression`, in an order in
  which they can be evaluated. With `reduce=True` these variables are substituted out, so that
  every iterate satisfies their constraints.
"""

from __future__ import annotations

import copy
from collections.abc import Hashable, Iterable
from dataclasses import dataclass, replace
from typing import Any

import casadi as ca
import numpy as np
from pyomo.common.collections import ComponentMap
from pyomo.core import Constraint, Objective, maximize, value
from pyomo.core.base.block import BlockData
from pyomo.core.base.component import ComponentData
from pyomo.core.base.constraint import ConstraintData
from pyomo.core.base.objective import ObjectiveData
from pyomo.core.base.var import VarData
from pyomo.core.expr.numvalue import is_potentially_variable
from pyomo.gdp import Disjunction
from pyomo.gdp.disjunct import DisjunctData

from perishopt.solvers.errors import UnsupportedModel
from perishopt.solvers.translation.components import active_data, check_domain, enclosing_disjuncts
from perishopt.solvers.translation.expressions import Translator
from perishopt.solvers.translation.functions import BatchFunction, Functions, GeneralFunctions, grouped
from perishopt.solvers.translation.reformulation import reformulate
from perishopt.solvers.translation.scaling import row_sizes
from perishopt.solvers.types import Expression, Mask, Symbolic, Vector

_Bounds = tuple[Expression | None, Expression | None]
_OPEN = (-np.inf, np.inf)


@dataclass(frozen=True)
class Row:
    """A constraint, or the bounds of a variable that was substituted out."""

    component: ConstraintData | VarData
    body: Expression
    disjuncts: tuple[DisjunctData, ...]  # those around it, the nearest first: it holds only if that one is chosen


@dataclass(frozen=True)
class Subproblem:
    """An NLP: a program with numbers for its parameters and bounds. Everything is scaled.

    Where the bounds pin disjuncts' indicators, `program` is specialised to that case.
    """

    program: Program
    inputs: Vector  # the model's parameters, then the rows' scale factors
    lower: Vector
    upper: Vector
    row_lower: Vector
    row_upper: Vector
    kept: tuple[int, ...]  # the rows that a solver sees; cases that agree on them share its set-up

    def __post_init__(self) -> None:
        object.__setattr__(self, "program", self.program.specialised(self.lower, self.upper))

    def evaluate(self, points: Vector) -> tuple[Vector, Vector]:
        """The objective to minimise and the rows, for each point (a row of `points`)."""
        objective, rows = self.program.values(points, self.inputs)
        return objective[:, 0], rows

    def excess(self, rows: Vector) -> Vector:
        """How far each row lies outside its bounds, with its sign."""
        with np.errstate(invalid="ignore"):
            free = np.isinf(self.row_lower) & np.isinf(self.row_upper)
            return np.where(free, 0.0, rows - np.clip(rows, self.row_lower, self.row_upper))

    def judge(self, point: Vector) -> tuple[float, float]:
        """The objective and the largest violation of a bound or row, by our own evaluation."""
        objective, rows = self.evaluate(point[None])
        outside = np.concatenate([self.excess(rows[0]), point - np.clip(point, self.lower, self.upper)])
        if not (np.isfinite(outside).all() and np.isfinite(objective[0])):
            return np.inf, np.inf
        return float(objective[0]), float(np.abs(outside).max(initial=0.0))

    def with_switches_as_inputs(self) -> Subproblem:
        """The same NLP in functions that all cases share. It is this one, unless the bounds pin every switch."""
        general = self.program.general
        levels = self.lower[general.switches]
        if (levels < self.upper[general.switches]).any():
            return self
        program = self.program.with_functions(general.with_switches_as_parameters)
        return replace(self, program=program, inputs=np.append(self.inputs, levels))

    def narrowed(self, column: int, lower: float, upper: float) -> Subproblem:
        new_lower, new_upper = self.lower.copy(), self.upper.copy()
        new_lower[column], new_upper[column] = lower, upper
        return replace(self, lower=new_lower, upper=new_upper)


@dataclass(frozen=True)
class Subproblems:
    """A program at many sets of parameters, with a row of each array for each."""

    program: Program
    inputs: Vector
    lower: Vector
    upper: Vector
    row_lower: Vector
    row_upper: Vector
    factors: Vector  # by which the variables are scaled
    objective_factor: Vector
    points: Vector  # at which the rows are scaled


@dataclass
class _Scales:
    """The scale factors at the model's present parameters. A program shares them with its specialisations."""

    variables: Vector
    objective: float


class Program:
    """minimise f(x, p) subject to bounds on x and on g(x, p), with the model's disjunctions."""

    def __init__(self, model: BlockData, reduce: bool = False, reformulated: bool = False) -> None:
        """`reformulated` vouches that the model has only constraints, exclusive disjunctions and plain domains."""
        if not reformulated:
            reformulate(model)
        self.model = model
        self.objective = _single_objective(model)
        self.sense = -1.0 if self.objective.sense == maximize else 1.0
        self.disjunctions = list(active_data(model, Disjunction))
        self._scales = _Scales(np.ones(0), 1.0)
        self._factors = model.component("scaling_factor") or ComponentMap()
        self._indicators = {
            id(disjunct.binary_indicator_var): disjunct.binary_indicator_var
            for disjunction in self.disjunctions
            for disjunct in disjunction.disjuncts
        }
        translate = Translator(scale=self._factor)
        self.defined, definitions = self._substitute(translate) if reduce else ([], set())
        self.rows: list[Row] = []
        bounds: list[_Bounds] = []
        for constraint in active_data(model, Constraint):
            if id(constraint) not in definitions:
                lower, body, upper = constraint.to_bounded_expression()
                self.rows.append(Row(constraint, body, enclosing_disjuncts(constraint)))
                lower, upper = (value(side) if is_potentially_variable(side) else side for side in (lower, upper))
                bounds.append((lower, upper))
        for variable in self.defined:
            if variable.fixed or variable.has_lb() or variable.has_ub():
                self.rows.append(Row(variable, variable, ()))
                bounds.append((variable.value,) * 2 if variable.fixed else (variable.lower, variable.upper))
        self._compile(translate, bounds)

    def _factor(self, component: ComponentData) -> Expression:
        if id(component) in self._indicators:
            return 1.0
        found = self._factors.get(component, self._factors.get(component.parent_component(), 1.0))
        return value(found) if is_potentially_variable(found) else found

    def _substitute(self, translate: Translator) -> tuple[list[VarData], set[int]]:
        defined, definitions = [], set()
        for variable, constraint in (self.model.component("defined_by") or {}).items():
            left, right = constraint.expr.args
            if constraint.active and left is variable and variable.is_continuous():
                expression = translate(right, constraint)
                if not translate.knows(variable):
                    translate.define(variable, expression)
                    defined.append(variable)
                    definitions.add(id(constraint))
        return defined, definitions

    def _compile(self, translate: Translator, row_bounds: list[_Bounds]) -> None:
        def column(items: Iterable[Symbolic]) -> Symbolic:
            return ca.vcat(list(items) or [ca.SX(0, 1)])

        def limits(pairs: list[_Bounds]) -> list[Expression]:
            return [end if pair[side] is None else pair[side] for side, end in enumerate(_OPEN) for pair in pairs]

        objective = translate(self.objective.expr, self.objective)
        bodies = column(translate(row.body, row.component) for row in self.rows)
        defined = column(translate(variable, variable) for variable in self.defined)
        for indicator in self._indicators.values():
            translate(indicator, indicator)
        self.variables = [variable for variable, _ in translate.variables]
        for variable in self.variables:
            check_domain(variable)
        self.has_kinks = translate.has_kinks
        self.column = {id(variable): index for index, variable in enumerate(self.variables)}
        self.integer = np.array([not v.is_continuous() for v in self.variables], dtype=bool)
        self.indicators = np.array(sorted(self.column[key] for key in self._indicators), dtype=np.intp)
        self.non_indicators = np.delete(np.arange(len(self.variables)), self.indicators)
        objective_factor = translate(self.sense * self._factor(self.objective), self.objective)
        bounds = limits([(v.lower, v.upper) for v in self.variables]) + limits(row_bounds)
        data = [translate(each, self.model) for each in (*bounds, *map(self._factor, self.variables))]
        if len(translate.variables) > len(self.variables):
            raise UnsupportedModel("A bound depends on a variable. Write it as a constraint of its own.")
        self.parameters = [parameter for parameter, _ in translate.parameters]
        parameters = column(symbol for _, symbol in translate.parameters)
        self.x = column(symbol for _, symbol in translate.variables)
        row_factors = ca.SX.sym("row_factors", len(self.rows))
        self.p = ca.vertcat(parameters, row_factors)
        scaled = [ca.SX.binary(ca.OP_MUL, *pair) for pair in ((objective_factor, objective), (row_factors, bodies))]
        self._data = BatchFunction(ca.SX(0, 1), parameters, [column(data), objective_factor])
        self.general = GeneralFunctions(self.x, self.p, [*scaled, defined], self.indicators)
        self.functions: Functions = self.general

    def specialised(self, lower: Vector, upper: Vector) -> Program:
        """The program with constants for the indicators that these bounds pin. Its variables and rows stay."""
        functions = self.general.specialised(lower, upper)
        if functions is self.functions:
            return self
        program = copy.copy(self)
        program.functions = functions
        return program

    def with_functions(self, functions: GeneralFunctions) -> Program:
        """The program with other functions of its variables."""
        program = copy.copy(self)
        program.functions = program.general = functions
        program.p = functions.p
        return program

    @property
    def f(self) -> Symbolic:
        return self.functions.f

    @property
    def g(self) -> Symbolic:
        return self.functions.g

    @property
    def nonlinear(self) -> Mask:
        return self.functions.nonlinear

    @property
    def solvers(self) -> dict[Hashable, Any]:
        return self.functions.solvers

    @property
    def factors(self) -> Vector:
        return self._scales.variables

    @property
    def objective_factor(self) -> float:
        return self._scales.objective

    def _functions_at(self, point: Vector) -> Functions:
        """The functions of the case that a point's indicators choose, unless the program is one case already."""
        return self.general.specialised(point, point) if self.functions is self.general else self.functions

    def values(self, points: Vector, inputs: Vector) -> list[Vector]:
        """The objective and the rows at each point."""
        if self.functions is not self.general or not len(self.general.switches) or not len(points):
            return self.functions.values(points, inputs)
        each = [self._functions_at(point).values(point[None], inputs) for point in points]
        return [np.concatenate(part) for part in zip(*each, strict=True)]

    def linearise(self, points: Vector, inputs: Vector) -> tuple[Vector, Vector]:
        """The rows and their dense Jacobian at each point; for small programs."""
        return self.functions.jacobian.dense(points, inputs)

    def subproblem(self, scale_rows: bool = True) -> Subproblem:
        """The program with the model's present parameters, with every row switched on.

        Rows are scaled by their size at the model's present point, in the case that its indicators choose.
        """
        parameters = np.array([[value(parameter) for parameter in self.parameters]], dtype=float)
        levels = np.array([[variable.value or 0.0 for variable in self.variables]], dtype=float)
        each = self.subproblems(parameters, levels, scale_rows)
        self._scales.variables, self._scales.objective = each.factors[0], float(each.objective_factor[0])
        bounds = (each.lower[0], each.upper[0], each.row_lower[0], each.row_upper[0])
        return Subproblem(self, each.inputs[0], *bounds, tuple(range(len(self.rows))))

    def subproblems(self, parameters: Vector, levels: Vector, scale_rows: bool = True) -> Subproblems:
        """The same for each row of `parameters`, with the variables at `levels` in the model's own units."""
        (data, objective_factor), n, m = self._data(parameters[:, :0], parameters), len(self.variables), len(self.rows)
        lower, upper, row_lower, row_upper, factors = np.split(data, [n, 2 * n, 2 * n + m, 2 * n + 2 * m], 1)
        for index, variable in enumerate(self.variables):
            if variable.fixed:
                lower[:, index] = upper[:, index] = value(variable)
        lower, upper = lower * factors, upper * factors
        points, row_factors = np.clip(levels * factors, lower, upper), np.ones(row_lower.shape)
        if scale_rows and self.rows:
            margin = np.minimum(1e-3, (upper - lower) / 2)
            pairs = np.stack([points, np.clip(points, lower + margin, upper - margin)], 1)
            sides = np.abs([row_lower, row_upper])
            inputs, bounds = np.hstack([parameters, row_factors]), np.where(sides < np.inf, sides, 0.0).max(0)
            for functions, members in self.by_functions(points.round()).items():
                row_factors[members] /= row_sizes(
                    functions, self.integer, pairs[members], inputs[members], bounds[members]
                )
        row_bounds = (row_lower * row_factors, row_upper * row_factors)
        inputs = np.hstack([parameters, row_factors])
        return Subproblems(self, inputs, lower, upper, *row_bounds, factors, objective_factor[:, 0], points)

    def by_functions(self, points: Vector) -> dict[Functions, list[int]]:
        """The points whose indicators choose each set of functions."""
        found: dict[Functions, list[int]] = {}
        for members in grouped(map(bytes, points[:, self.general.switches])).values():
            found.setdefault(self._functions_at(points[members[0]]), []).extend(members)
        return found

    def point(self) -> Vector:
        """The model's present values, scaled; 0 where there is none. Follows `subproblem`."""
        return np.array([variable.value or 0.0 for variable in self.variables], dtype=float) * self.factors

    def load(self, point: Vector, inputs: Vector) -> None:
        """Write a point into the model, with the variables that were substituted out."""
        values = (point / self.factors).tolist()
        if self.defined:
            values += self._functions_at(point).outputs(point[None], inputs)[2][0].tolist()
        for variable, number in zip(self.variables + self.defined, values, strict=True):
            if not variable.fixed:
                variable.set_value(number if variable.is_continuous() else round(number), skip_validation=True)


def _single_objective(model: BlockData) -> ObjectiveData:
    objectives = list(active_data(model, Objective))
    if len(objectives) != 1:
        names = "".join(f" '{objective.name}'" for objective in objectives[:5])
        raise UnsupportedModel(f"The model has {len(objectives)} active objectives{names}. It needs exactly one.")
    return objectives[0]
