"""The system's Ipopt through cyipopt, fed with our derivatives."""

import time
from functools import partial
from types import SimpleNamespace

import cyipopt
import numpy as np

from perishopt.solvers.backends.compact import Compact, OnCompact
from perishopt.solvers.backends.configured import Configured, Options, refused
from perishopt.solvers.backends.derivatives import Derivatives, first_derivatives, second_derivatives
from perishopt.solvers.backends.with_casadi import for_ipopt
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


def configure(given: Options, verbose: bool) -> Configured:
    own = for_ipopt(given, verbose)
    # The system's Ipopt may be older than the embedded one, which gave the options their types.
    functions = SimpleNamespace(objective=float, gradient=float)
    probe = cyipopt.Problem(1, 0, functions)
    for name, setting in own.items():
        try:
            probe.add_option(name, setting)
        except TypeError:
            raise refused("the system's Ipopt", f"{name} cannot be {setting!r}") from None
    options = _OPTIONS | own
    return Configured(OnCompact(partial(_solve, options)), options, (first_derivatives, second_derivatives))


def _solve(options: Options, compact: Compact, start: Vector, seconds: float) -> Attempt:
    callbacks = _Callbacks(compact, seconds)
    bounds = {"lb": compact.lower, "ub": compact.upper, "cl": compact.row_lower, "cu": compact.row_upper}
    ipopt = cyipopt.Problem(len(start), len(compact.rows), callbacks, **bounds)
    try:
        for name, setting in options.items():
            ipopt.add_option(name, setting)
        point, report = ipopt.solve(start)
    finally:
        ipopt.close()
    status = _STATUSES.get(report["status"]) or report["status_msg"].decode()
    claim = CLAIMS.get(status, "failed")
    return Attempt(claim, np.array(point), status, callbacks.iterations, evaluations=callbacks.evaluations)
