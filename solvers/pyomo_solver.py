"""The Pyomo solver `perishopt.ipopt`: the embedded Ipopt, for any smooth NLP."""

import time
from typing import Any

import numpy as np
from pyomo.common.collections import Bunch
from pyomo.core import Constraint, Suffix
from pyomo.core.base.symbol_map import SymbolMap
from pyomo.opt import Solution, SolutionStatus, SolverResults, SolverStatus, TerminationCondition

from perishopt.solvers.embedded import QUIET, run_plugin
from perishopt.solvers.errors import UnsupportedModel
from perishopt.solvers.program import Program, Subproblem, Vector

_End = TerminationCondition
_ENDINGS = {
    "Solve_Succeeded": (SolverStatus.ok, _End.optimal),
    "Solved_To_Acceptable_Level": (SolverStatus.ok, _End.optimal),
    "Feasible_Point_Found": (SolverStatus.ok, _End.optimal),
    "Infeasible_Problem_Detected": (SolverStatus.warning, _End.infeasible),
    "Diverging_Iterates": (SolverStatus.warning, _End.unbounded),
    "Maximum_Iterations_Exceeded": (SolverStatus.warning, _End.maxIterations),
    "Maximum_CpuTime_Exceeded": (SolverStatus.warning, _End.maxTimeLimit),
    "Maximum_WallTime_Exceeded": (SolverStatus.warning, _End.maxTimeLimit),
    "Search_Direction_Becomes_Too_Small": (SolverStatus.warning, _End.minStepLength),
    "Not_Enough_Degrees_Of_Freedom": (SolverStatus.error, _End.invalidProblem),
    "Invalid_Problem_Definition": (SolverStatus.error, _End.invalidProblem),
}


class EmbeddedIpopt:
    """What `SolverFactory("perishopt.ipopt")` returns. `options` are Ipopt's own."""

    name = "perishopt.ipopt"

    def __init__(self, options: dict[str, Any] | None = None) -> None:
        self.options = Bunch(**(options or {}))

    def __enter__(self) -> "EmbeddedIpopt":
        return self

    def __exit__(self, *_: object) -> None:
        return None

    def available(self, exception_flag: bool = False) -> bool:
        return True

    def license_is_valid(self) -> bool:
        return True

    def solve(
        self,
        model: Any,
        *,
        tee: bool = False,
        timelimit: float | None = None,
        options: dict[str, Any] | None = None,
        load_solutions: bool = True,
        symbolic_solver_labels: bool = False,
        keepfiles: bool = False,
    ) -> SolverResults:
        """Solve `model` from its present values, and fill its `dual` and `ipopt_z*_out` suffixes.

        The last two arguments concern solver files, of which there are none.
        """
        began = time.monotonic()
        program = Program(model)
        _require_nlp(program)
        problem = program.subproblem(scale_rows=False)
        settings = QUIET | {"print_level": 5 * tee, "honor_original_bounds": "yes"}
        settings |= dict(self.options) | (options or {})
        if timelimit is not None:
            settings["max_wall_time"] = max(timelimit - (time.monotonic() - began), 1e-9)
        status, iterations, output = _run(problem, settings)
        results = SolverResults()
        solver = results.solver
        solver.status, solver.termination_condition = _ENDINGS.get(status, (SolverStatus.error, _End.error))
        solver.name, solver.message, solver.iterations = self.name, status, iterations
        solver.time = time.monotonic() - began
        results.problem.name, results.problem.sense = model.name, program.objective.sense
        results.problem.number_of_variables = len(program.variables)
        results.problem.number_of_constraints = len(program.rows)
        if solver.status != SolverStatus.error:
            suffixes = _suffix_values(program, output)
            if load_solutions:
                program.load(output["x"], problem.inputs)
                for name, entries in suffixes.items():
                    model.component(name).clear()
                    model.component(name).update(entries)
            else:
                _store(results, program, output["x"], suffixes)
        return results


def _require_nlp(program: Program) -> None:
    for disjunction in program.disjunctions:
        raise UnsupportedModel(
            f"'{disjunction.name}' is a disjunction. Fix its indicators and apply `gdp.fix_disjuncts` first."
        )
    for variable in program.variables:
        if not variable.is_continuous() and not variable.fixed:
            raise UnsupportedModel(f"'{variable.name}' is discrete, and Ipopt solves NLPs. Fix or relax it.")


def _run(problem: Subproblem, settings: dict[str, Any]) -> tuple[str, int, dict[str, Vector]]:
    start = np.clip(problem.program.point(), problem.lower, problem.upper)
    idle = {"x": start, "lam_x": np.zeros_like(start), "lam_g": np.zeros_like(problem.row_lower)}
    if (problem.lower > problem.upper).any() or (problem.row_lower > problem.row_upper).any():
        return "Infeasible_Problem_Detected", 0, idle
    if (problem.lower == problem.upper).all():
        feasible = problem.judge(start)[1] <= 1e-8
        return "Solve_Succeeded" if feasible else "Infeasible_Problem_Detected", 0, idle
    try:
        output, statistics = run_plugin("ipopt", {"ipopt": settings}, problem, start)
    except RuntimeError as error:
        if "option" not in str(error).lower():
            raise
        raise ValueError(f"Ipopt refused an option: {str(error).splitlines()[-1].split(': ', 1)[-1]}") from None
    arrays = {key: output[key].full().ravel() for key in idle}
    return statistics["return_status"], statistics["iter_count"], arrays


def _suffix_values(program: Program, output: dict[str, Vector]) -> dict[str, list[tuple[Any, float]]]:
    """Multipliers as the AMPL interface signs them: the objective's change per unit of the bound."""
    duals = -output["lam_g"] / program.objective_factor
    to_user = -program.factors / program.objective_factor
    found = {
        "dual": zip((row.component for row in program.rows), duals.tolist(), strict=True),
        "ipopt_zL_out": zip(program.variables, (np.minimum(output["lam_x"], 0) * to_user).tolist(), strict=True),
        "ipopt_zU_out": zip(program.variables, (np.maximum(output["lam_x"], 0) * to_user).tolist(), strict=True),
    }
    wanted = {name: program.model.component(name) for name in found}
    return {
        name: list(found[name])
        for name, suffix in wanted.items()
        if isinstance(suffix, Suffix) and suffix.import_enabled()
    }


def _store(results: Any, program: Program, point: Vector, suffixes: dict[str, list[tuple[Any, float]]]) -> None:
    """Keep the solution in `results`, for a later `model.solutions.load_from(results)`."""
    symbols, solution = SymbolMap(), Solution()
    converged = results.solver.termination_condition == _End.optimal
    solution.status = SolutionStatus.optimal if converged else SolutionStatus.other
    values = list(zip(program.variables, (point / program.factors).tolist(), strict=True))
    for name, entries in {"Value": values, **suffixes}.items():
        for component, number in entries:
            label = symbols.getSymbol(component, lambda item: item.name)
            table = solution.constraint if component.ctype is Constraint else solution.variable
            table.setdefault(label, {})["Dual" if name == "dual" else name] = number
    solution._cuid = False
    results.solution.insert(solution)
    results._smap = symbols
