"""GDPopt's logic-based outer approximation, with the embedded Ipopt and HiGHS."""

import logging
import math
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

import numpy as np
from pyomo.common.collections import ComponentMap
from pyomo.common.errors import PyomoException
from pyomo.contrib.gdpopt.loa import JacInfo
from pyomo.core.base.block import BlockData
from pyomo.core.base.var import VarData
from pyomo.core.expr import differentiate, identify_variables, is_fixed, is_potentially_variable
from pyomo.environ import Block, Constraint, ConstraintList, Objective, SolverFactory, Suffix, Var, sum_product, value
from pyomo.gdp import Disjunct
from pyomo.opt import SolverResults, TerminationCondition
from pyomo.util.vars_from_expressions import get_vars_from_components

_MOST_ITERATIONS = 100
_REACH = 1e4  # how far the master problem's objective may go, relative to that of the start
_PENALTY = 1e2  # on a cut's slack, likewise
_IPOPT = {"tol": 1e-9, "max_iter": 300, "option_file_name": ""}
_HIGHS = {"mip_rel_gap": 1e-9}
_TIE = 1e-7  # solutions of a master problem tie if their objectives are this close, relatively
_NOISE = 1e-20  # of the largest dual; the rows are in the user's units
_log = logging.getLogger(__name__)
_log.addHandler(logging.NullHandler())  # GDPopt warns of things that are routine here


@SolverFactory.register("perishopt.gdpopt_highs", doc="HiGHS, as GDPopt expects a solver to behave")
class _Highs:
    """Pyomo's own interface raises an error on an infeasible problem, which is how GDPopt normally ends."""

    def available(self, exception_flag: bool = False) -> bool:
        return True

    def solve(self, model: Any, load_solutions: bool = True) -> Any:
        with _without_duals(model):
            for presolve in ("on", "off"):
                options = _HIGHS | {"presolve": presolve}
                results = SolverFactory("highs").solve(model, load_solutions=False, options=options)
                if results.solver.termination_condition != TerminationCondition.infeasibleOrUnbounded:
                    break
            if load_solutions and results.solver.termination_condition == TerminationCondition.optimal:
                _load_nearest_optimum(model, results)
        return results


@contextmanager
def _without_duals(model: BlockData) -> Iterator[None]:
    """GDPopt asks for duals in every subproblem. A linear one needs no cuts, and with whole numbers has no duals."""
    duals = model.component("dual")
    if isinstance(duals, Suffix):
        direction, duals.direction = duals.direction, Suffix.LOCAL
    try:
        yield
    finally:
        if isinstance(duals, Suffix):
            duals.direction = direction


def _load_nearest_optimum(master: BlockData, results: SolverResults) -> None:
    """Load the optimum whose whole numbers are nearest their present values. Each HiGHS would pick another."""
    objective = next(master.component_data_objects(Objective, active=True))
    used = get_vars_from_components(master, Constraint, include_fixed=False, active=True)
    present = [(variable, variable.value or 0) for variable in used if not variable.is_continuous()]
    master.solutions.load_from(results)
    if not present:
        return
    master.nearest = nearest = Block()
    nearest.distance, nearest.rows = Var(range(len(present))), ConstraintList()
    for (variable, level), distance in zip(present, nearest.distance.values(), strict=True):
        nearest.rows.add(distance >= variable - level)
        nearest.rows.add(distance >= 1.1 * (level - variable))  # so that one up and one down do not tie
    if not is_fixed(objective.expr):
        best = value(objective)
        nearest.rows.add(int(objective.sense) * (objective.expr - best) <= _TIE * max(abs(best), 1.0))
    weights = np.random.default_rng(0).uniform(1, 2, len(present)).tolist()  # nor do two variables
    nearest.objective = Objective(expr=sum_product(weights, nearest.distance, index=range(len(present))))
    objective.deactivate()
    results = SolverFactory("highs").solve(master, load_solutions=False, options=_HIGHS)
    if results.solver.termination_condition == TerminationCondition.optimal:
        master.solutions.load_from(results)
    objective.activate()
    master.del_component(nearest)


def _select_disjuncts_that_hold(model: BlockData) -> None:
    """Give the indicators that have no value the one that fits the starting point."""
    for disjunct in model.component_data_objects(Disjunct, active=True, descend_into=(Block, Disjunct)):
        if disjunct.indicator_var.value is None:
            rows = disjunct.component_data_objects(Constraint, active=True)
            # Pyomo logs an error for a variable without a value, such as the indicator of a later disjunct.
            known = (row for row in rows if value(row.body, exception=False) is not None)
            with suppress(ArithmeticError, ValueError):  # outside a function's domain
                disjunct.indicator_var.set_value(all(row.slack() >= -1e-6 for row in known))


def outer_approximation(model: Any, seconds: float) -> tuple[str, float | None, int]:
    """Solve `model` in place. Returns how GDPopt ended, its best objective if any, and its iterations."""
    solver = SolverFactory("gdpopt.loa")
    objective = next(model.component_data_objects(Objective, active=True))
    _select_disjuncts_that_hold(model)
    size = max(abs(value(objective, exception=False) or 0.0), 1.0)
    try:
        results = solver.solve(
            model,
            nlp_solver="perishopt.ipopt",
            nlp_solver_args={"options": _IPOPT},
            mip_solver="perishopt.gdpopt_highs",
            force_subproblem_nlp=True,
            iterlim=_MOST_ITERATIONS,
            time_limit=max(math.ceil(seconds), 1) if math.isfinite(seconds) else None,
            call_before_discrete_problem_solve=lambda _solver, _master, block: _steady_master(block, size),
            call_before_subproblem_solve=lambda _solver, subproblem, _block: _scale_objective(subproblem, size),
            call_after_subproblem_solve=lambda _solver, subproblem, _block: _drop_idle_duals(subproblem),
            subproblem_presolve=False,  # it doubles the time, and Ipopt does not need it
            logger=_log,
        )
        ending = str(results.solver.termination_condition)
    except (ArithmeticError, ValueError, RuntimeError, PyomoException) as error:
        _log.debug("GDPopt stopped", exc_info=True)
        ending = f"GDPopt stopped: {' '.join(str(error).split())[:120]}"
    found = solver.incumbent_continuous_soln is not None and ending not in ("infeasible", "unbounded")
    return ending, value(objective) if found else None, solver.iteration


def _scale_objective(subproblem: BlockData, size: float) -> None:
    """GDPopt puts a new variable for a nonlinear objective. In a scaled model it would be the only one unscaled."""
    objective = next(subproblem.component_data_objects(Objective, active=True))
    factors = subproblem.component("scaling_factor")
    if factors is not None and objective not in factors and isinstance(objective.expr, VarData):
        factors[objective] = factors[objective.expr] = 1 / size


def _drop_idle_duals(subproblem: BlockData) -> None:
    """An equality's cut faces the way that its dual says. If that is 0 but for rounding, two cuts may contradict."""
    duals = subproblem.component("dual") or {}
    noise = _NOISE * max(map(abs, duals.values()), default=0.0)
    for row in [row for row, dual in duals.items() if row.equality and abs(dual) <= noise]:
        del duals[row]


def _steady_master(block: Any, size: float) -> None:
    """Bound the master problem's objective, and charge for the slack in its cuts.

    GDPopt's own fallback bound, 1e15, is too large for HiGHS. Its own charge misses the slack
    variables in Pyomo 6.11, which leaves every cut without effect.
    """
    _differentiate_numerically(block)
    objective, slack = block.component("oa_obj"), block.component("GDPopt_OA_slacks")
    if objective is None:  # still choosing the first cases
        return
    sense = int(objective.sense)
    if block.component("reach") is None and is_potentially_variable(objective.expr):
        block.reach = Constraint(expr=sense * objective.expr >= -_REACH * size)
    if slack is not None:
        objective.expr = objective.expr + sense * _PENALTY * size * sum(slack.slacks.values())


def _differentiate_numerically(block: BlockData) -> None:
    """Fill GDPopt's cache of Jacobians, or it would use sympy where that is installed, and round its cuts otherwise."""
    if not hasattr(block, "jacobians"):
        numeric = differentiate.Modes.reverse_numeric
        block.jacobians = ComponentMap(
            (row, JacInfo(numeric, list(identify_variables(row.body, include_fixed=False)), ComponentMap()))
            for row in block.constraint_list
        )
