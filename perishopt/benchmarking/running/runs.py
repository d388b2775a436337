"""One row of a benchmark, and the verdict on it."""

from dataclasses import dataclass
from typing import Any

from perishopt.benchmarking.problem_set.catalogue import one_line
from perishopt.benchmarking.problem_set.problem import Problem, relative_gap

MOST_VIOLATION, MOST_GAP = 1e-6, 1e-5
SUCCESSES = ("solved", "better")
STATUSES = (*SUCCESSES, "suboptimal", "infeasible", "failed", "timeout", "crashed")
_LONGEST_MESSAGE = 200


@dataclass(frozen=True, kw_only=True)
class Run:
    """`status` is our verdict. `claim`, `iterations` and `message` are the solver's word."""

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


def judged(problem: Problem, solver: str, start: int, measured: dict[str, Any], time_limit: float) -> Run:
    row = {name: round(cell, 6) if name.endswith("_seconds") else cell for name, cell in measured.items()}
    if row.get("objective") is not None:
        row["gap"] = relative_gap(row["objective"], problem.best_known, problem.sense)
    row["status"] = row.get("status") or _verdict(row, time_limit)
    row["message"] = one_line(row.get("message", "")[:_LONGEST_MESSAGE]) or None
    about: dict[str, Any] = {"family": problem.family, "variables": problem.variables, "best_known": problem.best_known}
    return Run(problem=problem.name, solver=solver, start=start, **about, **row)


def _verdict(row: dict[str, Any], time_limit: float) -> str:
    """The solver's claim never decides success. It only tells a wrong answer from an admitted failure."""
    if row["solve_seconds"] > time_limit:
        return "timeout"
    feasible = "gap" in row and row["violation"] <= MOST_VIOLATION
    if feasible and row["gap"] <= MOST_GAP:
        return "better" if row["gap"] < -MOST_GAP else "solved"
    if row["claim"] != "converged":
        return "failed"
    return "suboptimal" if feasible else "infeasible"
