"""Ways to solve any Pyomo GDP: case by case, as a big-M or hull MINLP, or with GDPopt."""

import contextlib
import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from pyomo.common.collections import ComponentSet
from pyomo.common.errors import PyomoException
from pyomo.core import Block, Constraint, Param, Var
from pyomo.core.expr import identify_variables, replace_expressions
from pyomo.gdp import Disjunct

from perishopt.solvers.backends import backend_named
from perishopt.solvers.errors import SolverUnavailable, UnsupportedModel
from perishopt.solvers.gdp.bonmin import bonmin
from perishopt.solvers.gdp.cases import Disjunctions
from perishopt.solvers.local.attempt import Claim, Deadline, OutOfTime
from perishopt.solvers.local.multistart import Multistart
from perishopt.solvers.translation.program import Program, Subproblem, Vector, enclosing_disjuncts

STRATEGIES = ("enumerate", "bigm", "hull", "gdpopt")
# The first of each is the default. `enumerate` takes any NLP back end.
_SOLVERS = {"bigm": ("bonmin", "scip"), "hull": ("bonmin", "scip"), "gdpopt": ("ipopt",)}
_SCIP_GAP = 1e-5
_FEASIBLE = 1e-5


@dataclass(frozen=True)
class Claimed:
    """A strategy's own word. If there is an `objective`, its point has been loaded into the model."""

    claim: Claim
    message: str
    objective: float | None = None
    iterations: int | None = None  # nodes for SCIP, master problems for GDPopt


def solver_for(strategy: str, solver: Any = None) -> Any:
    """The solver that a strategy will use. Raises `SolverUnavailable` if it cannot."""
    if not isinstance(strategy, str) or strategy not in STRATEGIES:
        raise SolverUnavailable(f"strategy: {str(strategy)[:60]!r} is not known. Choose from: {', '.join(STRATEGIES)}.")
    if strategy == "enumerate":
        return "ipopt" if solver is None else solver
    choices = _SOLVERS[strategy]
    name = str(solver).strip().lower()
    if solver is None or name == "ipopt":  # Bonmin solves its nodes with Ipopt
        return choices[0]
    if name not in choices:
        raise SolverUnavailable(f"solver: the strategy '{strategy}' takes {' or '.join(choices)}, not {name[:60]!r}.")
    if name == "scip":
        require_scip("solver")
    return name


def require_scip(option: str) -> None:
    try:
        import pyscipopt  # noqa: F401
    except ImportError:
        message = f"{option}: needs SCIP, which is not installed. Install it with: pip install '.[scip]'"
        raise SolverUnavailable(message) from None


def prepare(model: Any, strategy: str, solver: Any = None) -> Callable[[float], Claimed]:
    """Transform and compile `model`, in place. The result solves it, given the seconds allowed."""
    solver = solver_for(strategy, solver)
    if strategy == "enumerate":
        return partial(_enumerate, Program(model, reduce=True).subproblem(), solver)
    from pyomo.environ import TransformationFactory

    _fold_parameters(model, everywhere=strategy == "gdpopt")
    _bound_disjunct_variables(model)
    if strategy == "gdpopt":
        return partial(_gdpopt, model)
    disjuncts = list(model.component_data_objects(Disjunct, active=True, descend_into=(Block, Disjunct)))
    TransformationFactory(f"gdp.{strategy}").apply_to(model)
    for indicator in (disjunct.binary_indicator_var for disjunct in disjuncts):
        if not indicator.fixed:  # rows are scaled at the start, and a hull's are nearly singular at 0
            indicator.set_value(0.5, skip_validation=True)
    factors = model.component("scaling_factor") or {}
    for component in [c for c in factors if c.ctype is Var and not c.is_indexed() and not c.is_continuous()]:
        del factors[component]  # scaled, it would no longer be a whole number
    program = Program(model, reduce=True)
    return partial(_scip if solver == "scip" else _bonmin, program.subproblem(), program.point())


def _rows(model: Any) -> Any:
    return model.component_data_objects(Constraint, active=True, descend_into=(Block, Disjunct))


def _fold_parameters(model: Any, everywhere: bool) -> None:
    """Put numbers for mutable parameters where Pyomo trips over them.

    The hull cannot take one as a disjunct's right-hand side. GDPopt calls a row linear if a
    parameter of zero multiplies its nonlinear part, and differentiates by a parameter in an exponent.
    """
    mutable = (p for p in model.component_objects(Param, descend_into=(Block, Disjunct)) if p.mutable)
    numbers = {id(entry): entry.value for parameter in mutable for entry in parameter.values()}
    for row in _rows(model):
        if everywhere or enclosing_disjuncts(row):
            row.set_value(replace_expressions(row.expr, numbers))


def unbounded_in_disjuncts(model: Any) -> Any:
    """The variables for which a transformation lacks a bound."""
    inside = (row for row in _rows(model) if enclosing_disjuncts(row))
    return ComponentSet(v for row in inside for v in identify_variables(row.body, False) if None in v.bounds)


def _bound_disjunct_variables(model: Any) -> None:
    """Give each variable inside a disjunct the bounds that the other constraints imply, if it has none."""
    from pyomo.contrib.fbbt.fbbt import fbbt

    lacking = unbounded_in_disjuncts(model)
    if not lacking:
        return
    variables = model.component_data_objects(Var, descend_into=(Block, Disjunct))
    others = [(variable, variable.lower, variable.upper) for variable in variables if variable not in lacking]
    with contextlib.suppress(ArithmeticError, PyomoException):
        fbbt(model)
    for variable, lower, upper in others:
        variable.bounds = (lower, upper)
    for variable in lacking:
        if None in variable.bounds:
            raise UnsupportedModel(
                f"'{variable.name}' is used in a disjunct, so this strategy needs both of its bounds. Set them."
            )


def _loaded(problem: Subproblem, point: Vector) -> float:
    problem.program.load(point, problem.inputs)
    return float(problem.evaluate(point[None])[0][0]) / problem.program.objective_factor


def _enumerate(whole: Subproblem, solver: Any, seconds: float) -> Claimed:
    multistart = Multistart(backend_named(solver), deadline=Deadline(seconds))
    start = whole.program.point()
    try:
        outcomes = [multistart.solve(case.problem, [start]) for case in Disjunctions(whole).cases(multistart.deadline)]
    except OutOfTime:
        return Claimed("failed", "out of time")
    best = min(outcomes, key=lambda outcome: outcome.objective, default=None)
    objective = None if best is None or best.point is None else _loaded(whole, best.point)
    if failures := sum(outcome.status == "failed" for outcome in outcomes):
        return Claimed("failed", f"{failures} of {len(outcomes)} cases failed", objective)
    return Claimed("infeasible" if objective is None else "converged", f"{len(outcomes)} cases", objective)


def _bonmin(problem: Subproblem, start: Vector, seconds: float) -> Claimed:
    attempt = bonmin(problem, start, seconds)
    whole = attempt.point[problem.program.integer]
    feasible = problem.judge(attempt.point)[1] <= _FEASIBLE and np.allclose(whole, whole.round(), 0, _FEASIBLE)
    if attempt.claim == "converged" and not feasible:
        return Claimed("failed", "success, but at a point that is not feasible")
    return Claimed(attempt.claim, attempt.message, _loaded(problem, attempt.point) if feasible else None)


def _scip(problem: Subproblem, start: Vector, seconds: float) -> Claimed:
    from perishopt.solvers.global_bounds.branch_and_bound import Gap, GlobalSearch

    search = GlobalSearch(problem, start, Gap(_SCIP_GAP, 1.0))
    search.advance(seconds)
    if search.point is None:
        return Claimed("infeasible" if search.bound == math.inf else "failed", search.status, None, search.nodes)
    claim: Claim = "converged" if search.finished else "failed"
    message = "gap closed" if search.finished else search.status
    return Claimed(claim, message, _loaded(problem, search.point), search.nodes)


def _gdpopt(model: Any, seconds: float) -> Claimed:
    from perishopt.solvers.gdp.outer_approximation import outer_approximation

    ending, objective, iterations = outer_approximation(model, seconds)
    if objective is not None and ending in ("optimal", "feasible"):
        return Claimed("converged", ending, objective, iterations)
    return Claimed("infeasible" if ending == "infeasible" else "failed", ending, objective, iterations)
