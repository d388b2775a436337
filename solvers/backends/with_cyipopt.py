"""The system's Ipopt through cyipopt, fed with our derivatives."""

import time

import cyipopt
import numpy as np

from perishopt.solvers.backends.compact import Compact
from perishopt.solvers.backends.derivatives import Derivatives
from perishopt.solvers.local.attempt import Attempt
from perishopt.solvers.local.ipopt import CLAIMS, IPOPT_OPTIONS, QUIET
from perishopt.solvers.types import Vector

# Ipopt's ApplicationReturnStatus, by the names that the embedded Ipopt reports.
_STATUSES = {
    0: "Solve_Succeeded",
    1: "Solved_To_Acceptable_Level",
    2: "Infeasible_Problem_Detected",
    3: "Search_Direction_Becomes_Too_Small",
    4: "Diverging_Iterates",
    5: "Maximum_WallTime_Exceeded",  # a stop on request, which only our clock makes
    6: "Feasible_Point_Found",
    -1: "Maximum_Iterations_Exceeded",
    -2: "Restoration_Failed",
    -3: "Error_In_Step_Computation",
    -10: "Not_Enough_Degrees_Of_Freedom",
    -13: "Invalid_Number_Detected",
}
# Without the check, a NaN in a derivative goes on to MUMPS, which may crash on it.
_OPTIONS = QUIET | IPOPT_OPTIONS | {"check_derivatives_for_naninf": "yes"}


class _Callbacks(Derivatives):
    def __init__(self, compact: Compact, seconds: float) -> None:
        self.end = time.monotonic() + seconds
        self.iterations = 0
        super().__init__(compact)

    def intermediate(self, _mode: int, iteration: int, *_: float) -> bool:
        # Debian's Ipopt predates the option `max_wall_time`.
        self.iterations = iteration
        return time.monotonic() < self.end


def solve(compact: Compact, start: Vector, seconds: float) -> Attempt:
    callbacks = _Callbacks(compact, seconds)
    bounds = {"lb": compact.lower, "ub": compact.upper, "cl": compact.row_lower, "cu": compact.row_upper}
    ipopt = cyipopt.Problem(len(start), len(compact.rows), callbacks, **bounds)
    try:
        for name, setting in _OPTIONS.items():
            ipopt.add_option(name, setting)
        point, report = ipopt.solve(start)
    finally:
        ipopt.close()
    status = _STATUSES.get(report["status"]) or report["status_msg"].decode()
    return Attempt(CLAIMS.get(status, "failed"), np.array(point), status, callbacks.iterations)
