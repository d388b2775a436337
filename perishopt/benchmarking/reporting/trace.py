"""The runs as a GAMS trace file, which PAVER reads (Bussieck, Dirkse and Vigerske, "PAVER 2.0")."""

from collections.abc import Iterable, Mapping

from perishopt.benchmarking.names import name_at_start, plain_name
from perishopt.benchmarking.problem_set.problem import MOST_VIOLATION, Problem
from perishopt.benchmarking.running.runs import Run

_FIELDS = (
    *("InputFileName", "ModelType", "SolverName", "Direction", "NumberOfEquations", "NumberOfVariables"),
    *("NumberOfDiscreteVariables", "NumberOfNonZeros", "ModelStatus", "SolverStatus", "ObjectiveValue"),
    *("ObjectiveValueEstimate", "SolverTime", "NumberOfIterations", "PrimalConInfeas"),
)
# GAMS's codes for the state of the model, and for how the solver ended.
_LOCALLY_OPTIMAL, _LOCALLY_INFEASIBLE, _INTERMEDIATE_INFEASIBLE, _FEASIBLE, _ERROR, _NO_SOLUTION = 2, 5, 6, 7, 13, 14
_NORMAL, _OUT_OF_TIME, _TERMINATED_BY_SOLVER, _SOLVER_FAILURE = 1, 3, 4, 10


def trace_text(runs: Iterable[Run], problems: Mapping[str, Problem], time_limit: float) -> str:
    """A comment that defines the fields, and a line for each run. An empty comment ends the definition."""
    lines = ["* Trace Record Definition", f"* {','.join(_FIELDS)}", "*"]
    for run in runs:
        problem = problems[run.problem]
        names = (name_at_start(run.problem, run.start), "NLP", plain_name(run.solver))
        sizes = (int(problem.sense == "maximise"), problem.constraints, problem.variables, 0, problem.nonzeros)
        seconds = time_limit if run.solve_seconds is None else run.solve_seconds
        fields = (*names, *sizes, *_statuses(run), run.objective, None, seconds, run.iterations, run.violation)
        lines.append(",".join("NA" if field is None else str(field) for field in fields))
    return "".join(f"{line}\n" for line in lines)


def _statuses(run: Run) -> tuple[int, int]:
    """The model's status rests on our own violation, so PAVER never takes an infeasible point's value as a bound."""
    if run.status in ("crashed", "timeout"):
        return (_ERROR, _SOLVER_FAILURE) if run.status == "crashed" else (_NO_SOLUTION, _OUT_OF_TIME)
    ending = _TERMINATED_BY_SOLVER if run.claim == "failed" else _NORMAL
    if run.violation is not None and run.violation <= MOST_VIOLATION:
        return _LOCALLY_OPTIMAL if run.claim == "converged" else _FEASIBLE, ending
    if run.claim == "infeasible":
        return _LOCALLY_INFEASIBLE, ending
    return _NO_SOLUTION if run.violation is None else _INTERMEDIATE_INFEASIBLE, ending
