"""The Pyomo solver `perishopt.ipopt`: the embedded Ipopt, for any smooth NLP."""

import os
import shlex
import time
from contextlib import suppress
from typing import Any

import casadi as ca
import numpy as np
from pyomo.common.collections import Bunch
from pyomo.core import Constraint, Suffix
from pyomo.core.base.symbol_map import SymbolMap
from pyomo.opt import Solution, SolutionStatus, SolverResults, SolverStatus, TerminationCondition

from perishopt.solvers.local.ipopt import QUIET
from perishopt.solvers.translation.plain import PlainNLP
from perishopt.solvers.translation.program import Vector

# Ipopt relaxes every bound a little. At its own 1e-8, that shows in the objective's ninth digit.
_DEFAULTS = QUIET | {"honor_original_bounds": "yes", "bound_relax_factor": 1e-9}
_CASADI_OPTIONS = {"print_time": False, "show_eval_warnings": False, "calc_lam_p": False, "inputs_check": False}
_Suffixes = dict[str, list[tuple[Any, float]]]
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

    def __init__(self, options: dict[str, Any] | None = None, solver_io: str | None = None) -> None:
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
        options_string: str = "",
        load_solutions: bool = True,
        logfile: str | os.PathLike[str] | None = None,
        symbolic_solver_labels: bool = False,
        keepfiles: bool = False,
    ) -> SolverResults:
        """Solve `model` from its present values, and fill its `dual` and `ipopt_z*_out` suffixes.

        The last two arguments concern solver files, of which there are none.
        """
        began = time.monotonic()
        nlp = PlainNLP(model)
        given = dict(self.options) | dict(word.partition("=")[::2] for word in shlex.split(options_string))
        given |= options or {}
        given.pop("halt_on_ampl_error", None)  # common in scripts, but known only to the executable
        settings = _DEFAULTS | {"print_level": 5 * tee} | {name: _typed(setting) for name, setting in given.items()}
        if logfile is not None:
            settings = {"file_print_level": 5} | settings | {"output_file": os.fspath(logfile)}
        if timelimit is not None:
            settings["max_wall_time"] = max(timelimit - (time.monotonic() - began), 1e-9)
        status, iterations, output = _run(nlp, settings, _multipliers_in(model, nlp))
        results = SolverResults()
        solver = results.solver
        solver.status, solver.termination_condition = _ENDINGS.get(status, (SolverStatus.error, _End.error))
        solver.name, solver.message, solver.iterations = self.name, status, iterations
        solver.time = time.monotonic() - began
        results.problem.name = model.name
        if nlp.objective is not None:
            results.problem.sense = nlp.objective.sense
        results.problem.number_of_variables = len(nlp.variables)
        results.problem.number_of_constraints = len(nlp.constraints)
        if solver.status != SolverStatus.error:
            values = list(zip(nlp.variables, (output["x"] / nlp.factors).tolist(), strict=True))
            suffixes = _multipliers_out(model, nlp, output)
            if load_solutions:
                _load(model, values, suffixes)
            else:
                _store(results, values, suffixes)
        return results


def _typed(setting: Any) -> Any:
    """An option as CasADi takes it. Scripts for the Ipopt executable often give numbers as text."""
    if isinstance(setting, str):
        for kind in (int, float):
            with suppress(ValueError):
                return kind(setting)
    return setting.item() if isinstance(setting, np.generic) else setting


def _run(nlp: PlainNLP, settings: dict[str, Any], multipliers: dict[str, Vector]) -> tuple[str, int, dict[str, Vector]]:
    idle = {"x": nlp.start, "lam_x": np.zeros_like(nlp.start), "lam_g": np.zeros_like(nlp.row_lower)}
    if nlp.contradictory:
        return "Infeasible_Problem_Detected", 0, idle
    if not nlp.variables:
        return "Solve_Succeeded" if np.isfinite(float(nlp.f)) else "Invalid_Number_Detected", 0, idle
    try:
        problem = {"x": nlp.x, "f": ca.densify(nlp.f), "g": ca.densify(nlp.g)}
        solver = ca.nlpsol("nlp", "ipopt", problem, _CASADI_OPTIONS | {"ipopt": settings})
        output = solver(x0=nlp.start, lbx=nlp.lower, ubx=nlp.upper, lbg=nlp.row_lower, ubg=nlp.row_upper, **multipliers)
    except RuntimeError as error:
        if "option" not in str(error).lower():
            raise
        raise ValueError(f"Ipopt refused an option: {str(error).splitlines()[-1].split(': ', 1)[-1]}") from None
    statistics = solver.stats()
    if statistics["return_status"] == "NonIpopt_Exception_Thrown":
        raise KeyboardInterrupt  # CasADi swallows Ctrl-C and reports it this way
    return statistics["return_status"], statistics["iter_count"], {key: output[key].full().ravel() for key in idle}


def _multipliers_in(model: Any, nlp: PlainNLP) -> dict[str, Vector]:
    """The exported suffixes, which Ipopt uses if `warm_start_init_point` is set."""

    def exported(name: str, components: list[Any]) -> Vector:
        suffix = model.component(name)
        if not (isinstance(suffix, Suffix) and suffix.export_enabled()):
            return np.zeros(len(components))
        return np.array([suffix.get(component, 0.0) for component in components], dtype=float)

    at_bounds = exported("ipopt_zL_in", nlp.variables) + exported("ipopt_zU_in", nlp.variables)
    return {
        "lam_x0": -at_bounds * nlp.objective_factor / nlp.factors,
        "lam_g0": -exported("dual", nlp.constraints) * nlp.objective_factor / nlp.row_factors,
    }


def _multipliers_out(model: Any, nlp: PlainNLP, output: dict[str, Vector]) -> _Suffixes:
    """Multipliers as the AMPL interface signs them: the objective's change per unit of the bound."""
    duals = -output["lam_g"] * nlp.row_factors / nlp.objective_factor
    to_user = -nlp.factors / nlp.objective_factor
    found = {
        "dual": (nlp.constraints + nlp.constant_constraints, np.pad(duals, (0, len(nlp.constant_constraints)))),
        "ipopt_zL_out": (nlp.variables, np.minimum(output["lam_x"], 0) * to_user),
        "ipopt_zU_out": (nlp.variables, np.maximum(output["lam_x"], 0) * to_user),
    }
    return {
        name: list(zip(components, (numbers + 0.0).tolist(), strict=True))
        for name, (components, numbers) in found.items()
        if isinstance(suffix := model.component(name), Suffix) and suffix.import_enabled()
    }


def _load(model: Any, values: list[tuple[Any, float]], suffixes: _Suffixes) -> None:
    for variable, number in values:
        variable.set_value(number, skip_validation=True)
    for name, entries in suffixes.items():
        model.component(name).clear()
        model.component(name).update(entries)


def _store(results: Any, values: list[tuple[Any, float]], suffixes: _Suffixes) -> None:
    """Keep the solution in `results`, for a later `model.solutions.load_from(results)`."""
    symbols, solution = SymbolMap(), Solution()
    converged = results.solver.termination_condition == _End.optimal
    solution.status = SolutionStatus.optimal if converged else SolutionStatus.other
    for name, entries in {"Value": values, **suffixes}.items():
        for component, number in entries:
            label = symbols.getSymbol(component, lambda item: item.name)
            table = solution.constraint if component.ctype is Constraint else solution.variable
            table.setdefault(label, {})["Dual" if name == "dual" else name] = number
    solution._cuid = False
    results.solution.insert(solution)
    results._smap = symbols
