"""The Pyomo solver `perishopt.ipopt`: the embedded Ipopt for any smooth NLP, used as `SolverFactory("ipopt")` is."""

import os
import re
import time
import warnings
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import casadi as ca
import numpy as np
from pyomo.common.collections import Bunch, ComponentMap
from pyomo.core import ConcreteModel, Constraint, Objective, Suffix, Var
from pyomo.core.base.block import BlockData
from pyomo.core.base.component import ComponentData
from pyomo.core.base.PyomoModel import ModelSolutions
from pyomo.core.base.suffix import active_import_suffix_generator
from pyomo.core.base.symbol_map import SymbolMap
from pyomo.opt import OptSolver, Solution, SolutionStatus, SolverResults, SolverStatus, TerminationCondition

from perishopt.solvers.backends.known import KNOWN
from perishopt.solvers.interrupts import keeping_interrupts
from perishopt.solvers.local.ipopt import QUIET
from perishopt.solvers.local.ipopt_options import Options, ipopt_options, refused_option
from perishopt.solvers.translation.plain import PlainNLP
from perishopt.solvers.types import Vector

# Ipopt relaxes every bound a little. At its own 1e-8, that shows in the objective's ninth digit.
_DEFAULTS: Options = QUIET | {"honor_original_bounds": "yes", "bound_relax_factor": 1e-9}
_CASADI_OPTIONS = {"print_time": False, "show_eval_warnings": False, "calc_lam_p": False, "inputs_check": False}
# Arguments of Pyomo's `solve` that say how to write and read files, and so change nothing here.
_FILE_ARGUMENTS = frozenset(
    {"keepfiles", "symbolic_solver_labels", "io_options", "file_determinism", "skip_trivial_constraints", "select"}
    | {"export_defined_variables", "export_nonlinear_variables", "row_order", "column_order", "show_section_timing"}
    | {"linear_presolve", "scale_model", "use_signal_handling"}
)
_End = TerminationCondition
# Ipopt's status as Pyomo's status and termination condition, and as AMPL's solve code.
_ENDINGS = {
    "Solve_Succeeded": (SolverStatus.ok, _End.optimal, 0),
    "Solved_To_Acceptable_Level": (SolverStatus.ok, _End.optimal, 1),
    "Feasible_Point_Found": (SolverStatus.ok, _End.optimal, 2),
    "Infeasible_Problem_Detected": (SolverStatus.warning, _End.infeasible, 200),
    "Diverging_Iterates": (SolverStatus.warning, _End.unbounded, 300),
    "Maximum_Iterations_Exceeded": (SolverStatus.warning, _End.maxIterations, 400),
    "Maximum_CpuTime_Exceeded": (SolverStatus.warning, _End.maxTimeLimit, 401),
    "Maximum_WallTime_Exceeded": (SolverStatus.warning, _End.maxTimeLimit, 402),
    "Search_Direction_Becomes_Too_Small": (SolverStatus.warning, _End.minStepLength, 500),
    "Not_Enough_Degrees_Of_Freedom": (SolverStatus.error, _End.invalidProblem, 500),
    "Invalid_Problem_Definition": (SolverStatus.error, _End.invalidProblem, 500),
}
_ERROR = (SolverStatus.error, _End.error, 500)


class EmbeddedIpopt(OptSolver):
    """What `SolverFactory("perishopt.ipopt")` returns. `options` are Ipopt's own."""

    def __init__(
        self,
        options: Options | None = None,
        solver_io: str | None = None,
        executable: str | None = None,
        validate: bool = True,
    ) -> None:
        super().__init__(type="perishopt.ipopt", options=options)
        self._capabilities = Bunch(linear=True, quadratic_objective=True, quadratic_constraint=True)
        if executable is not None:
            warnings.warn(f"perishopt.ipopt runs in this process, so it does not use {executable}.", stacklevel=4)

    def _get_version(self) -> tuple[int, ...] | None:
        found = re.match(r"Ipopt (\d+)\.(\d+)\.(\d+)", KNOWN["ipopt"].version())
        return (*map(int, found.groups()), 0) if found else None

    def has_linear_solver(self, linear_solver: str) -> bool:
        """Whether the option `linear_solver` can take this value."""
        model = ConcreteModel()
        model.x = Var()
        model.objective = Objective(expr=(model.x - 1) ** 2)
        try:
            results = self.solve(model, options={"linear_solver": linear_solver, "print_level": 0})
        except ValueError:
            return False
        return bool(results.solver.status != SolverStatus.error)

    def solve(
        self,
        model: BlockData,
        *,
        tee: bool = False,
        timelimit: float | None = None,
        options: Options | None = None,
        options_string: str = "",
        load_solutions: bool = True,
        logfile: str | os.PathLike[str] | None = None,
        suffixes: Iterable[str] = (),
        report_timing: bool = False,
        solnfile: str | None = None,
        **about_files: object,
    ) -> SolverResults:
        """Solve `model` from its present values, and fill its `dual` and `ipopt_z*_out` suffixes.

        `suffixes` are regular expressions for more of these to keep with the solution.
        """
        if unknown := sorted(about_files.keys() - _FILE_ARGUMENTS):
            raise TypeError(f"solve() got an unexpected keyword argument '{unknown[0]}'")
        if solnfile is not None:
            warnings.warn(f"perishopt.ipopt writes no .sol file, so there will be no {solnfile}.", stacklevel=2)
        began = time.monotonic()
        nlp = PlainNLP(model)
        from_string = EmbeddedIpopt()
        from_string.set_options(options_string)
        given = ipopt_options(self.options, from_string.options, options or {})
        if "option_file_name" not in given and os.path.isfile("ipopt.opt"):
            warnings.warn("perishopt.ipopt reads ipopt.opt only if `option_file_name` names it.", stacklevel=2)
        settings = {**_DEFAULTS, "print_level": 5 * bool(tee), **given}
        if logfile is not None:
            settings = {"file_print_level": 5, **settings, "output_file": os.fspath(logfile)}
        translated = time.monotonic()
        if timelimit is not None:
            settings["max_wall_time"] = max(timelimit - (translated - began), 1e-9)
        run = _run(nlp, settings, _multipliers_in(model, nlp))
        solved = time.monotonic()
        results = self._results(model, nlp, run, solved - began)
        if results.solver.status != SolverStatus.error:
            wanted = [*suffixes, *(f"{re.escape(name)}$" for name, _ in active_import_suffix_generator(model))]
            _hand_over(results, _solution_values(nlp, run, wanted), model if load_solutions else None)
        if report_timing:
            spans = {"presolve": translated - began, "solver": solved - translated}
            for step, seconds in (spans | {"postsolve": time.monotonic() - solved}).items():
                print(f"{seconds:12.2f} seconds required for {step}")
        return results

    def _results(self, model: BlockData, nlp: PlainNLP, run: "_Run", seconds: float) -> SolverResults:
        results = SolverResults()
        solver, problem = results.solver, results.problem
        solver.status, solver.termination_condition, solver.id = _ENDINGS.get(run.status, _ERROR)
        solver.name, solver.message, solver.iterations = self.name, run.status, run.iterations
        solver.time, solver.error_rc = seconds, 0
        problem.name, problem.number_of_objectives = model.name, int(nlp.objective is not None)
        problem.number_of_variables, problem.number_of_constraints = len(nlp.variables), len(nlp.constraints)
        if nlp.objective is not None:
            problem.sense = nlp.objective.sense
        return results


@dataclass(frozen=True)
class _Run:
    """How Ipopt ended, with its scaled point and multipliers under CasADi's names."""

    status: str
    iterations: int
    x: Vector
    lam_x: Vector
    lam_g: Vector


def _run(nlp: PlainNLP, settings: Options, multipliers: dict[str, Vector]) -> _Run:
    at_start = (nlp.start, np.zeros_like(nlp.start), np.zeros_like(nlp.row_lower))
    if nlp.contradictory:
        return _Run("Infeasible_Problem_Detected", 0, *at_start)
    if not nlp.variables:
        return _Run("Solve_Succeeded" if np.isfinite(float(nlp.f)) else "Invalid_Number_Detected", 0, *at_start)
    # Ipopt refuses more equalities than variables, though some may be redundant, as after GDPopt's presolve.
    # Idle variables make up the number. One more keeps it from taking the problem for a mere system of equations.
    surplus = int((nlp.row_lower == nlp.row_upper).sum() - (nlp.lower < nlp.upper).sum())
    idle = ca.SX.sym("idle", surplus + 1 if surplus > 0 else 0)
    columns = {"x0": nlp.start, "lbx": nlp.lower, "ubx": nlp.upper, "lam_x0": multipliers["lam_x0"]}
    fillers = {"x0": 0.0, "lbx": -1.0, "ubx": 1.0, "lam_x0": 0.0}
    columns = {key: np.append(column, [fillers[key]] * idle.numel()) for key, column in columns.items()}
    problem = {"x": ca.vertcat(nlp.x, idle), "f": ca.densify(nlp.f), "g": ca.densify(nlp.g)}
    try:
        with keeping_interrupts():
            solver = ca.nlpsol("nlp", "ipopt", problem, {**_CASADI_OPTIONS, "ipopt": settings})
            output = solver(**columns, lbg=nlp.row_lower, ubg=nlp.row_upper, lam_g0=multipliers["lam_g0"])
    except RuntimeError as error:
        raise refused_option(settings) or error from None
    statistics = solver.stats()
    status = statistics["return_status"]
    if status == "Invalid_Option" and settings.get("linear_solver", "mumps") != "mumps":
        raise ValueError(f"This Ipopt cannot load the linear solver '{settings['linear_solver']}'. Use 'mumps'.")
    x, lam_x = (output[key].full().ravel()[: len(nlp.variables)] for key in ("x", "lam_x"))
    return _Run(status, statistics["iter_count"], x, lam_x, output["lam_g"].full().ravel())


def _multipliers_in(model: BlockData, nlp: PlainNLP) -> dict[str, Vector]:
    """The exported suffixes, which Ipopt uses if `warm_start_init_point` is set."""
    declared = [suffix for suffix in model.component_objects(Suffix, active=True) if suffix.export_enabled()]

    def exported(name: str, components: Sequence[ComponentData]) -> Vector:
        found = ComponentMap(
            item for suffix in reversed(declared) if suffix.local_name == name for item in suffix.items()
        )
        return np.array([found.get(component, 0.0) for component in components], dtype=float)

    at_bounds = exported("ipopt_zL_in", nlp.variables) + exported("ipopt_zU_in", nlp.variables)
    return {
        "lam_x0": -at_bounds * nlp.objective_factor / nlp.factors,
        "lam_g0": -exported("dual", nlp.constraints) * nlp.objective_factor / nlp.row_factors,
    }


def _solution_values(nlp: PlainNLP, run: _Run, wanted: Sequence[str]) -> dict[str, ComponentMap]:
    """The point and the `wanted` multipliers, under the keys of a Pyomo solution.

    Multipliers are signed as by the AMPL interface: the objective's change per unit of the bound.
    """
    duals = -run.lam_g * nlp.row_factors / nlp.objective_factor
    to_user = -nlp.factors / nlp.objective_factor
    found = {
        "Value": (nlp.variables, run.x / nlp.factors),
        "dual": (nlp.constraints + nlp.constant_constraints, np.pad(duals, (0, len(nlp.constant_constraints)))),
        "ipopt_zL_out": (nlp.variables, np.minimum(run.lam_x, 0) * to_user),
        "ipopt_zU_out": (nlp.variables, np.maximum(run.lam_x, 0) * to_user),
    }
    return {
        name.replace("dual", "Dual"): ComponentMap(zip(components, (numbers + 0.0).tolist(), strict=True))
        for name, (components, numbers) in found.items()
        if name == "Value" or any(re.match(pattern, name) for pattern in wanted)
    }


def _hand_over(results: SolverResults, values: dict[str, ComponentMap], model: BlockData | None) -> None:
    """Load a solution into `model` and its `solutions`. Without a model, keep it in `results` for `load_from`."""
    symbols, solution = SymbolMap(), Solution()
    converged = results.solver.termination_condition == _End.optimal
    solution.status = SolutionStatus.optimal if converged else SolutionStatus.other
    solution._cuid = False
    label = (lambda component: component.name) if model is None else (lambda component: str(id(component)))
    for key, numbers in values.items():
        for component, number in numbers.items():
            table = solution.constraint if component.ctype is Constraint else solution.variable
            table.setdefault(symbols.getSymbol(component, label), {})[key] = number
    if model is None:
        results.solution.insert(solution)
        results._smap = symbols
        return
    # Not `load_from`, which prints a warning for every ending but `optimal`. A block has no `solutions`.
    solutions = model.solutions if isinstance(model, ConcreteModel) else ModelSolutions(model)
    solutions.clear(clear_symbol_maps=False)
    solutions.add_symbol_map(symbols)
    solutions.select(solutions.add_solution(solution, id(symbols)))
