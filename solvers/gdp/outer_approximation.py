"""GDPopt's logic-based outer approximation, with the embedded Ipopt and HiGHS."""

import logging
import math
from typing import Any

from pyomo.common.errors import PyomoException
from pyomo.core.expr import is_potentially_variable
from pyomo.environ import Constraint, Objective, SolverFactory, TerminationCondition, value

_MOST_ITERATIONS = 100
_REACH = 1e4  # how far the master problem's objective may go, relative to that of the start
_PENALTY = 1e2  # on a cut's slack, likewise
_IPOPT = {"tol": 1e-9, "max_iter": 300}
_log = logging.getLogger(__name__)
_log.addHandler(logging.NullHandler())  # GDPopt warns of things that are routine here


@SolverFactory.register("perishopt.gdpopt_highs", doc="HiGHS, as GDPopt expects a solver to behave")
class _Highs:
    """Pyomo's own interface raises an error on an infeasible problem, which is how GDPopt normally ends."""

    def available(self, exception_flag: bool = False) -> bool:
        return True

    def solve(self, model: Any, load_solutions: bool = True) -> Any:
        for presolve in ("on", "off"):
            results = SolverFactory("highs").solve(model, load_solutions=False, options={"presolve": presolve})
            if results.solver.termination_condition != TerminationCondition.infeasibleOrUnbounded:
                break
        if load_solutions and results.solver.termination_condition == TerminationCondition.optimal:
            model.solutions.load_from(results)
        return results


def outer_approximation(model: Any, seconds: float) -> tuple[str, float | None, int]:
    """Solve `model` in place. Returns how GDPopt ended, its best objective if any, and its iterations."""
    solver = SolverFactory("gdpopt.loa")
    objective = next(model.component_data_objects(Objective, active=True))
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
            subproblem_presolve=False,  # it doubles the time, and Ipopt does not need it
            logger=_log,
        )
        ending = str(results.solver.termination_condition)
    except (ArithmeticError, ValueError, RuntimeError, PyomoException) as error:
        _log.debug("GDPopt stopped", exc_info=True)
        ending = f"GDPopt stopped: {' '.join(str(error).split())[:120]}"
    found = solver.incumbent_continuous_soln is not None and ending not in ("infeasible", "unbounded")
    return ending, value(objective) if found else None, solver.iteration


def _steady_master(block: Any, size: float) -> None:
    """Bound the master problem's objective, and charge for the slack in its cuts.

    GDPopt's own fallback bound, 1e15, is too large for HiGHS. Its own charge misses the slack
    variables in Pyomo 6.11, which leaves every cut without effect.
    """
    objective, slack = block.component("oa_obj"), block.component("GDPopt_OA_slacks")
    if objective is None:  # still choosing the first cases
        return
    sense = int(objective.sense)
    if block.component("reach") is None and is_potentially_variable(objective.expr):
        block.reach = Constraint(expr=sense * objective.expr >= -_REACH * size)
    if slack is not None:
        objective.expr = objective.expr + sense * _PENALTY * size * sum(slack.slacks.values())
