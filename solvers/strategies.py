"""Ways to solve any Pyomo GDP: case by case, as a big-M or hull MINLP, or with GDPopt."""

import contextlib
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from pyomo.common.collections import ComponentSet
from pyomo.common.errors import PyomoException
from pyomo.common.modeling import unique_component_name
from pyomo.core import Block, BooleanVar, Constraint, ConstraintList, Param, Var
from pyomo.core.base.block import BlockData
from pyomo.core.expr import identify_variables
from pyomo.gdp import Disjunct, Disjunction, GDP_Error

from perishopt.solvers.backends import Solver, backend_named
from perishopt.solvers.errors import SolverUnavailable, UnsupportedModel
from perishopt.solvers.gdp.bonmin import bonmin, require_bonmin
from perishopt.solvers.gdp.cases import Disjunctions
from perishopt.solvers.gdp.singular_terms import move_singular_terms
from perishopt.solvers.local.attempt import Claim, Deadline, OutOfTime
from perishopt.solvers.local.multistart import Multistart, Outcome
from perishopt.solvers.translation.components import active_data, enclosing_disjuncts
from perishopt.solvers.translation.folding import Folder, shift_equalities
from perishopt.solvers.translation.program import Program, Subproblem
from perishopt.solvers.translation.reformulation import reformulate
from perishopt.solvers.types import Vector

STRATEGIES = ("enumerate", "bigm", "hull", "gdpopt")
# The first of each is the default. `enumerate` takes any NLP back end.
_SOLVERS = {"bigm": ("bonmin", "scip"), "hull": ("bonmin", "scip"), "gdpopt": ("ipopt",)}
_SCIP_GAP = 1e-5
_FEASIBLE = 1e-5
_STARTS_BEFORE_INFEASIBLE = 16


@dataclass(frozen=True)
class Claimed:
    """A strategy's own word. If there is an `objective`, its point has been loaded into the model."""

    claim: Claim
    message: str
    objective: float | None = None
    iterations: int | None = None  # nodes for SCIP, master problems for GDPopt


def solver_for(strategy: str, solver: Solver | None = None) -> Solver:
    """The solver that a strategy will use. Raises `SolverUnavailable` if it cannot."""
    if not isinstance(strategy, str) or strategy not in STRATEGIES:
        raise SolverUnavailable(f"strategy: {str(strategy)[:60]!r} is not known. Choose from: {', '.join(STRATEGIES)}.")
    if strategy == "enumerate":
        return "ipopt" if solver is None else solver
    choices = _SOLVERS[strategy]
    name = str(solver).strip().lower()
    if solver is None or name == "ipopt":  # Bonmin solves its nodes with Ipopt
        name = choices[0]
    if name not in choices:
        raise SolverUnavailable(f"solver: the strategy '{strategy}' takes {' or '.join(choices)}, not {name[:60]!r}.")
    if name == "scip":
        require_scip("solver")
    if name == "bonmin":
        require_bonmin()
    return name


def require_scip(option: str) -> None:
    try:
        import pyscipopt  # noqa: F401
    except ImportError:
        message = f"{option}: needs SCIP, which is not installed. Install it with: pip install '.[scip]'"
        raise SolverUnavailable(message) from None


def prepare(model: BlockData, strategy: str, solver: Solver | None = None) -> Callable[[float], Claimed]:
    """Transform and compile `model`, in place. The result solves it, given the seconds allowed."""
    solve = _prepared(model, strategy, solver_for(strategy, solver))

    def run(seconds: float) -> Claimed:
        claimed = solve(seconds)
        if claimed.objective is not None:
            _load_booleans(model)
        return claimed

    return run


def _prepared(model: BlockData, strategy: str, solver: Solver) -> Callable[[float], Claimed]:
    reformulate(model)
    if strategy == "enumerate":
        return partial(_enumerate, _cases_of(model), solver)
    cases = None
    if solver != "scip":
        with contextlib.suppress(UnsupportedModel):  # GDPopt takes a few expressions that the case search does not
            cases = _cases_of(model)
    _tie_nested_indicators(model)
    _fold_parameters(model, everywhere=strategy == "gdpopt")
    _bound_disjunct_variables(model)
    if strategy == "gdpopt":
        return partial(_doubting_infeasibility, partial(_gdpopt, model), cases)
    if strategy == "hull":
        move_singular_terms(model)
        shift_equalities(model)
    program = _as_minlp(model, strategy)
    if solver == "scip":
        return partial(_scip, program.subproblem(), program.point())
    return partial(_doubting_infeasibility, partial(_bonmin, program.subproblem(), program.point()), cases)


def _cases_of(model: BlockData) -> Disjunctions:
    return Disjunctions(Program(model, reduce=True).subproblem())


def _load_booleans(model: BlockData) -> None:
    for variable in active_data(model, BooleanVar):
        binary = variable.get_associated_binary()
        if not variable.fixed and binary is not None and binary.value is not None:
            variable.set_value(bool(binary.value > 0.5))


def _as_minlp(model: BlockData, strategy: str) -> Program:
    from pyomo.environ import TransformationFactory

    disjuncts = list(active_data(model, Disjunct))
    try:
        TransformationFactory(f"gdp.{strategy}").apply_to(model)
    except GDP_Error as error:
        reason = " ".join(str(error).split())
        raise UnsupportedModel(f"Pyomo's gdp.{strategy} refuses the model: {reason} Or use 'enumerate'.") from error
    for indicator in (disjunct.binary_indicator_var for disjunct in disjuncts):
        if not indicator.fixed:  # rows are scaled at the start, and a hull's are nearly singular at 0
            indicator.set_value(0.5, skip_validation=True)
    factors = model.component("scaling_factor") or {}
    for component in [c for c in factors if c.ctype is Var and not c.is_indexed() and not c.is_continuous()]:
        del factors[component]  # scaled, it would no longer be a whole number
    return Program(model, reduce=True)


def _tie_nested_indicators(model: BlockData) -> None:
    """Make the indicators inside a disjunct 0 where it is not chosen. Pyomo's hull can leave them free."""
    ties = ConstraintList()
    model.add_component(unique_component_name(model, "_nested_indicators"), ties)
    for disjunction in active_data(model, Disjunction):
        for outer in enclosing_disjuncts(disjunction)[:1]:
            ties.add(sum(inner.binary_indicator_var for inner in disjunction.disjuncts) <= outer.binary_indicator_var)


def _fold_parameters(model: BlockData, everywhere: bool) -> None:
    """Put numbers for the mutable parameters in the disjuncts' rows, or in all rows."""
    mutable = (p for p in model.component_objects(Param, descend_into=(Block, Disjunct)) if p.mutable)
    rows = (row for row in active_data(model, Constraint) if everywhere or enclosing_disjuncts(row))
    Folder(entry for parameter in mutable for entry in parameter.values()).fold_rows(rows)


def unbounded_in_disjuncts(model: BlockData) -> ComponentSet:
    """The variables for which a transformation lacks a bound."""
    inside = (row for row in active_data(model, Constraint) if enclosing_disjuncts(row))
    return ComponentSet(v for row in inside for v in identify_variables(row.body, False) if None in v.bounds)


def _bound_disjunct_variables(model: BlockData) -> None:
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


def _search(cases: Disjunctions, multistart: Multistart) -> Iterator[Outcome]:
    start = cases.whole.program.point()
    return (multistart.solve(case.problem, [start]) for case in cases.cases(multistart.deadline))


def _enumerate(cases: Disjunctions, solver: Solver, seconds: float) -> Claimed:
    multistart = Multistart(backend_named(solver), deadline=Deadline(seconds))
    try:
        outcomes = list(_search(cases, multistart))
        if all(outcome.status == "infeasible" for outcome in outcomes):
            outcomes = list(_search(cases, replace(multistart, starts=_STARTS_BEFORE_INFEASIBLE)))
    except OutOfTime:
        return Claimed("failed", "out of time")
    best = min(outcomes, key=lambda outcome: outcome.objective, default=None)
    objective = None if best is None or best.point is None else _loaded(cases.whole, best.point)
    if failures := sum(outcome.status == "failed" for outcome in outcomes):
        return Claimed("failed", f"{failures} of {len(outcomes)} cases failed", objective)
    return Claimed("infeasible" if objective is None else "converged", f"{len(outcomes)} cases", objective)


def _doubting_infeasibility(solve: Callable[[float], Claimed], cases: Disjunctions | None, seconds: float) -> Claimed:
    """Bonmin and GDPopt also say `infeasible` when their local solves fail, so the case search must agree."""
    multistart = Multistart(starts=_STARTS_BEFORE_INFEASIBLE, deadline=Deadline(seconds))
    claimed = solve(seconds)
    if claimed.claim != "infeasible":
        return claimed
    with contextlib.suppress(OutOfTime, UnsupportedModel):
        if cases and all(outcome.status == "infeasible" for outcome in _search(cases, multistart)):
            return claimed
    return replace(claimed, claim="failed", message="no feasible point found, but the model may have one")


def _bonmin(problem: Subproblem, start: Vector, seconds: float) -> Claimed:
    integer = problem.program.integer
    lower = np.where(integer, np.ceil(problem.lower - 1e-9), problem.lower)  # a fractional bound crashes Bonmin
    problem = replace(problem, lower=lower, upper=np.where(integer, np.floor(problem.upper + 1e-9), problem.upper))
    attempt = bonmin(problem, start, seconds)
    rounded = np.where(integer, attempt.point.round(), attempt.point)
    if problem.judge(rounded)[1] <= _FEASIBLE:
        return Claimed(attempt.claim, attempt.message, _loaded(problem, rounded))
    if attempt.claim != "converged":
        return Claimed(attempt.claim, attempt.message)
    # Times a big M, the little by which Bonmin lets a binary miss 0 or 1 can switch a constraint off.
    mended = Multistart().polish(problem, np.clip(rounded, problem.lower, problem.upper)).point
    objective = None if mended is None else _loaded(problem, mended)
    return Claimed("failed", "success, but at a point that is not feasible", objective)


def _scip(problem: Subproblem, start: Vector, seconds: float) -> Claimed:
    from perishopt.solvers.global_bounds.branch_and_bound import Gap, GlobalSearch

    search = GlobalSearch(problem, start, Gap(_SCIP_GAP, 1.0))
    search.advance(seconds)
    if search.point is None:
        return Claimed("infeasible" if search.bound == math.inf else "failed", search.status, None, search.nodes)
    claim: Claim = "converged" if search.finished else "failed"
    message = "gap closed" if search.finished else search.status
    return Claimed(claim, message, _loaded(problem, search.point), search.nodes)


def _gdpopt(model: BlockData, seconds: float) -> Claimed:
    from perishopt.solvers.gdp.outer_approximation import outer_approximation

    for variable in active_data(model, Var):
        if variable.value is None and variable.is_continuous():  # GDPopt would log an error for each
            variable.set_value(min(max(0.0, variable.lb or 0.0), math.inf if variable.ub is None else variable.ub))
    ending, objective, iterations = outer_approximation(model, seconds)
    if objective is not None and ending in ("optimal", "feasible"):
        return Claimed("converged", ending, objective, iterations)
    return Claimed("infeasible" if ending == "infeasible" else "failed", ending, objective, iterations)
