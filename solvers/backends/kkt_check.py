"""The KKT check of another solver's attempts, so that a status never rests on that solver's word."""

import math
from dataclasses import replace

import numpy as np

from perishopt.solvers.local.attempt import Attempt, Backend, Claim, Deadline
from perishopt.solvers.local.ipopt import WARM_OPTIONS, Ipopt
from perishopt.solvers.local.multistart import FEASIBLE
from perishopt.solvers.translation.program import Subproblem
from perishopt.solvers.types import Vector

# How much of the scaled objective a point may leave to gain. Interior methods stop about 1e-8 short.
_ALLOWANCE = 1e-7
_ALLOWANCE_UNCLAIMED = 1e-9  # for a solver that stopped at a limit or for lack of progress


class KKTChecked:
    """A back end whose claims the embedded Ipopt tries to refute. The point stays the back end's own.

    `converged` needs a feasible point that Ipopt, started there, cannot improve. `infeasible`
    needs Ipopt to say so too, from the same start. Everything else is `failed`.
    """

    def __init__(self, backend: Backend) -> None:
        self.backend = backend
        self._problem: Subproblem | None = None
        self._least = math.inf  # the best feasible objective that Ipopt has reached on `_problem`

    def __call__(self, problem: Subproblem, start: Vector, seconds: float) -> Attempt:
        deadline = Deadline(seconds)
        if problem is not self._problem:
            self._problem, self._least = problem, math.inf
        start = np.clip(start, problem.lower, problem.upper)
        attempt = self.backend(problem, start, seconds)
        point = np.clip(attempt.point, problem.lower, problem.upper)
        objective, violation = problem.judge(point)
        if violation > FEASIBLE:
            if self._run(Ipopt(), problem, start, deadline) == "infeasible" and self._least == math.inf:
                return replace(attempt, claim="infeasible")
            doubt = "its point is not feasible" if attempt.claim == "converged" else "that could not be confirmed"
            return _as_failure(attempt, doubt)
        if attempt.claim == "infeasible" or (attempt.claim == "failed" and np.array_equal(point, start)):
            # It gave no point of its own. Ipopt's is still worth knowing, to judge its other attempts by.
            self._run(Ipopt(), problem, start, deadline)
            return _as_failure(attempt, "a feasible point exists")
        confirmed = any(
            self._run(ipopt, problem, point, deadline) == "converged" for ipopt in (Ipopt(WARM_OPTIONS), Ipopt())
        )
        allowance = _ALLOWANCE if attempt.claim == "converged" else _ALLOWANCE_UNCLAIMED
        if objective > self._least + allowance + 1e-10 * abs(objective):
            return _as_failure(attempt, "a better feasible point exists")
        return replace(attempt, claim="converged") if confirmed else _as_failure(attempt, "that could not be confirmed")

    def _run(self, ipopt: Ipopt, problem: Subproblem, start: Vector, deadline: Deadline) -> Claim:
        """Ipopt's claim from `start`. Keeps the best feasible objective."""
        attempt = ipopt(problem, start, deadline.remaining())
        objective, violation = problem.judge(attempt.point)
        if violation <= FEASIBLE / 100:  # more slack than that could buy a gain
            self._least = min(self._least, objective)
        return attempt.claim


def _as_failure(attempt: Attempt, reason: str) -> Attempt:
    if attempt.claim == "failed":
        return attempt
    return replace(attempt, claim="failed", message=f"the solver said '{attempt.message}', but {reason}")
