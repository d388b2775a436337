"""One row of a benchmark, and the rule that gives its status."""

import math
from dataclasses import dataclass, replace
from typing import TypedDict

from perishopt.benchmarking.problem_set.catalogue import one_line
from perishopt.benchmarking.problem_set.problem import MOST_GAP, MOST_VIOLATION, Problem, relative_gap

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
    setup_seconds: float
    evaluations: int | None
    gradient_evaluations: int | None
    hessian_evaluations: int | None
    kkt_residual: float | None


@dataclass(frozen=True, kw_only=True)
class Run:
    """One solve. `status` comes from our own check; the claim, the counts and the message are the solver's."""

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
    # The first release's files end here.
    setup_seconds: float | None = None
    evaluations: int | None = None
    gradient_evaluations: int | None = None
    hessian_evaluations: int | None = None
    kkt_residual: float | None = None

    @property
    def key(self) -> tuple[str, str, int]:
        return self.problem, self.solver, self.start


def scored(problem: Problem, solver: str, start: int, measured: Measurement, time_limit: float) -> Run:
    """The row of a measurement, with its gap to the best known objective and its status."""
    objective = measured.get("objective")
    gap = math.nan if objective is None else relative_gap(objective, problem.best_known, problem.sense)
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
        gap=gap if math.isfinite(gap) else None,
        violation=measured.get("violation"),
        iterations=measured.get("iterations"),
        build_seconds=_rounded(measured.get("build_seconds")),
        solve_seconds=_rounded(measured.get("solve_seconds")),
        cpu_seconds=_rounded(measured.get("cpu_seconds")),
        message=one_line(measured.get("message", "")[:_LONGEST_MESSAGE]) or None,
        setup_seconds=_rounded(measured.get("setup_seconds")),
        evaluations=measured.get("evaluations"),
        gradient_evaluations=measured.get("gradient_evaluations"),
        hessian_evaluations=measured.get("hessian_evaluations"),
        kkt_residual=measured.get("kkt_residual"),
    )
    return run if run.status else replace(run, status=_status(run, gap, time_limit))


def _rounded(seconds: float | None) -> float | None:
    return seconds and round(seconds, 6)


def _status(run: Run, gap: float, time_limit: float) -> str:
    """The claim decides success only on an infeasible problem. Elsewhere it tells a wrong answer from a failure."""
    if (run.solve_seconds or 0.0) > time_limit:
        return "timeout"
    feasible = run.violation is not None and run.violation <= MOST_VIOLATION
    if feasible and gap <= MOST_GAP:
        return "better" if gap < -MOST_GAP else "solved"
    if run.claim == "infeasible" and math.isinf(run.best_known):
        return "solved"
    if run.claim != "converged":
        return "failed"
    return "suboptimal" if feasible else "infeasible"
