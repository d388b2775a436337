"""One row of a benchmark, and the rule that gives its status."""

from dataclasses import dataclass, replace
from typing import TypedDict

from perishopt.benchmarking.problem_set.catalogue import one_line
from perishopt.benchmarking.problem_set.problem import Problem, relative_gap

MOST_VIOLATION, MOST_GAP = 1e-6, 1e-5
SUCCESSES = ("solved", "better")
STATUSES = (*SUCCESSES, "suboptimal", "infeasible", "failed", "timeout", "crashed")
_LONGEST_MESSAGE = 200


class Measurement(TypedDict, total=False):
    """The columns of a run that the worker measures. It has a `status` only if the run crashed or was stopped."""

    status: str
    claim: str
    message: str
    iterations: int | None
    objective: float | None
    violation: float | None
    build_seconds: float
    solve_seconds: float
    cpu_seconds: float


@dataclass(frozen=True, kw_only=True)
class Run:
    """One solve. `status` comes from our own check; `claim`, `iterations` and `message` come from the solver."""

    problem: str
    family: str
    variables: int
    solver: str
    start: int
    status: str
    claim: str | None = None
    objective: float | None = None
    best_known: float
    gap: float | None = None
    violation: float | None = None
    iterations: int | None = None
    build_seconds: float | None = None
    solve_seconds: float | None = None
    cpu_seconds: float | None = None
    message: str | None = None

    @property
    def key(self) -> tuple[str, str, int]:
        return self.problem, self.solver, self.start


def scored(problem: Problem, solver: str, start: int, measured: Measurement, time_limit: float) -> Run:
    """The row of a measurement, with its gap to the best known objective and its status."""
    objective = measured.get("objective")
    build, solve, cpu = measured.get("build_seconds"), measured.get("solve_seconds"), measured.get("cpu_seconds")
    run = Run(
        problem=problem.name,
        family=problem.family,
        variables=problem.variables,
        solver=solver,
        start=start,
        status=measured.get("status", ""),
        claim=measured.get("claim"),
        objective=objective,
        best_known=problem.best_known,
        gap=None if objective is None else relative_gap(objective, problem.best_known, problem.sense),
        violation=measured.get("violation"),
        iterations=measured.get("iterations"),
        build_seconds=build and round(build, 6),
        solve_seconds=solve and round(solve, 6),
        cpu_seconds=cpu and round(cpu, 6),
        message=one_line(measured.get("message", "")[:_LONGEST_MESSAGE]) or None,
    )
    return run if run.status else replace(run, status=_status(run, time_limit))


def _status(run: Run, time_limit: float) -> str:
    """The solver's claim never decides success. It only tells a wrong answer from an admitted failure."""
    if (run.solve_seconds or 0.0) > time_limit:
        return "timeout"
    gap = run.gap if run.violation is not None and run.violation <= MOST_VIOLATION else None
    if gap is not None and gap <= MOST_GAP:
        return "better" if gap < -MOST_GAP else "solved"
    if run.claim != "converged":
        return "failed"
    return "infeasible" if gap is None else "suboptimal"
