"""Bonmin's branch and bound, from CasADi's wheel. It can crash when a node fails, so it runs in a child process."""

import math
import time
from functools import partial

import casadi as ca
import numpy as np

from perishopt.solvers.child_process import Crashed, TimedOut, isolated
from perishopt.solvers.errors import SolverUnavailable
from perishopt.solvers.local.attempt import Attempt, Claim
from perishopt.solvers.local.ipopt import QUIET, run_plugin
from perishopt.solvers.translation.program import Subproblem
from perishopt.solvers.types import Vector

_OPTIONS = QUIET | {
    "algorithm": "B-BB",
    "bb_log_level": 0,
    "nlp_log_level": 0,
    "nlp_failure_behavior": "fathom",
    "tol": 1e-9,
    "bound_relax_factor": 1e-10,
    "max_iter": 500,
    "cutoff_decr": 1e-8,
}
# Tried in turn while Bonmin crashes or raises an error: each leads it through other nodes.
_VARIANTS: tuple[dict[str, str], ...] = (
    {"warm_start": "optimum"},
    {},
    {"warm_start": "optimum", "variable_selection": "most-fractional"},
)
_CLAIMS: dict[str, Claim] = {"SUCCESS": "converged", "INFEASIBLE": "infeasible"}
_GRACE = 2.0  # seconds past the limit in which Bonmin may still hand over its best point


def require_bonmin() -> None:
    """Raise `SolverUnavailable` if CasADi has no Bonmin, as in its wheel for Linux on ARM."""
    if not ca.has_nlpsol("bonmin"):
        raise SolverUnavailable(
            "solver: bigm and hull use Bonmin by default, and this build of CasADi lacks it. "
            "Choose SCIP (--solver scip, after pip install '.[scip]'), or another strategy."
        )


def bonmin(problem: Subproblem, start: Vector, seconds: float) -> Attempt:
    """Bonmin as a back end for MINLPs. The integer variables must not be scaled."""
    end, message = time.monotonic() + seconds, ""
    for variant in _VARIANTS:
        left = max(end - time.monotonic(), 0.0)
        try:
            attempt = isolated(partial(_solve, problem, start, variant, left), left + _GRACE)
        except TimedOut:
            return Attempt("failed", start, "out of time")
        except Crashed:
            attempt = "Bonmin crashed"
        if isinstance(attempt, Attempt):
            return attempt
        message = attempt
    return Attempt("failed", start, message)


def _solve(problem: Subproblem, start: Vector, variant: dict[str, str], seconds: float) -> Attempt | str:
    """A message, if Bonmin raises an error."""
    options = _OPTIONS | variant | ({"time_limit": max(seconds, 1e-3)} if math.isfinite(seconds) else {})
    settings = {"bonmin": options, "discrete": problem.program.integer.tolist(), "calc_multipliers": False}
    try:
        point, statistics = run_plugin("bonmin", settings, problem, np.clip(start, problem.lower, problem.upper))
    except RuntimeError as error:
        return str(error).splitlines()[-1].split(": ", 1)[-1]
    status = statistics["return_status"]
    return Attempt(_CLAIMS.get(status, "failed"), point, status.lower().replace("_", " "))
