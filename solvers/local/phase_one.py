"""Phase one: the point of least violation, which tells an infeasible problem from a solver's failure.

    minimise v   subject to   row_lower − v ≤ g(x) ≤ row_upper + v,   v ≥ 0,   and the bounds on x

Ipopt reports infeasibility only if its line search happens to break down, and whether it does so before the iteration
limit can turn on the last bit of the start. This problem always has interior points, so Ipopt simply converges.
"""

import casadi as ca
import numpy as np

from perishopt.solvers.local.attempt import CLEARLY_INFEASIBLE, Attempt
from perishopt.solvers.local.ipopt import CLAIMS, IPOPT_OPTIONS, QUIET, Nlp, kept_plugin, time_limit
from perishopt.solvers.translation.program import Subproblem
from perishopt.solvers.types import Vector


def phase_one(problem: Subproblem, start: Vector, seconds: float) -> Attempt:
    """A back end that ignores the objective. It claims `infeasible` at a local minimum of the violation above 0."""
    program, kept = problem.program, list(problem.kept)

    def nlp() -> Nlp:
        slack, rows = ca.SX.sym("violation"), ca.densify(program.g[kept, 0])
        widened = ca.vertcat(rows + slack, rows - slack)
        return {"x": ca.vertcat(program.x, slack), "p": program.p, "f": slack, "g": widened}

    options = QUIET | IPOPT_OPTIONS | time_limit(problem, seconds)
    solver = kept_plugin("ipopt", {"ipopt": options}, problem, phase_one, nlp)
    unbounded = np.full(len(kept), np.inf)
    point, statistics = solver(
        np.append(start, min(problem.judge(start)[1], 1e6)),
        problem.inputs,
        np.append(problem.lower, 0.0),
        np.append(problem.upper, np.inf),
        np.append(problem.row_lower[kept], -unbounded),
        np.append(unbounded, problem.row_upper[kept]),
    )
    status, violation = statistics["return_status"], point[-1]
    refuted = CLAIMS.get(status) == "converged" and violation > CLEARLY_INFEASIBLE
    return Attempt("infeasible" if refuted else "failed", point[:-1], status, statistics["iter_count"])
